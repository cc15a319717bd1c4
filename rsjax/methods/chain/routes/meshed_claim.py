"""A batch of claims whose dates have become weights on a mesh, once for any number of models."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.claims.base import ChainClaim, Leg
from rsjax.claims.rows import as_rows, has_rows, with_standard_schedules
from rsjax.kernels.compiling import quick_jit, side_by_side
from rsjax.kernels.loops import is_differentiated
from rsjax.methods.base import Request
from rsjax.methods.chain.routes.mesh import (
    FIRST_PANEL,
    FULL_DEPTH,
    MOST_POINTS,
    STEEPEST,
    Mesh,
    horizon,
    points_needed,
    usual_depth,
)
from rsjax.methods.chain.routes.payments import ROUNDING, MeshedPayments
from rsjax.methods.chain.streams import Payments, outline, payments_of
from rsjax.model.coefficients import (
    all_knots,
    chain_knots,
    curve_knots,
    forwards_of,
    speed_limits,
)
from rsjax.model.model import Model, flat_batch, member
from rsjax.padding import padded

HEADROOM = 4.0
"""A mesh covers chains at least this many times as fast as the fastest that it was made for."""

ROWS_AT_ONCE = 256
FEWEST_DEGREES = 6
"""So many coefficients of each panel are always read, since derivatives need them."""


class MeshedClaim(ChainClaim):
    """Claims as weights on a mesh. Only the routes that know of meshes can price it.

    Attributes:
        terms: A claim with the same payoffs and discounting. Its dates and amounts play no part.
        knots: Those of the models that the mesh serves.
    """

    terms: ChainClaim
    payments: MeshedPayments
    knots: Float[Array, " knots"]
    shape: tuple[int, ...] = eqx.field(static=True)
    depth: int = eqx.field(static=True)

    @property
    def span(self) -> float:
        """The years that a concrete mesh covers."""
        return float(np.ptp(np.asarray(self.payments.mesh.edges)))

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return jnp.broadcast_to(self.payments.mesh.edges[-1], self.shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.shape

    def legs(self, model: Model) -> tuple[Leg, ...]:
        return tuple(dataclasses.replace(leg, amounts=np.nan) for leg in self.terms.legs(model))

    def has_knots_of(self, models: Model) -> Bool[Array, "*models"]:
        """Tell which models have the mesh's knots."""
        knots = all_knots(models)
        same = (knots == jnp.broadcast_to(self.knots, knots.shape)).all(axis=-1)
        # The limits of an integral stay where they are, so it follows a knot to first order only.
        if outline(models, self.terms).runs:
            same &= ~is_differentiated(knots, order=2)
        return same


def meshed_to_depth(request: Request, depth: int, error: float) -> MeshedClaim:
    """Put a claim on a mesh with every panel that this depth allows. It may be traced."""
    model, claim, at = request[:3]
    payments = payments_of(claim, model)  # type: ignore[arg-type]
    speed = jnp.asarray(jnp.inf)
    meshed = MeshedPayments.of(payments, model, jnp.asarray(at, float), speed, depth, error)
    return MeshedClaim(claim, meshed, all_knots(model), claim.batch_shape, depth)  # type: ignore[arg-type]


def meshed_for(request: Request, error: float) -> tuple[MeshedClaim, Array | None] | None:
    """Put a concrete claim on a mesh that resolves these models, or return None if none would.

    With weights, the claims are added up, and the weights of those sums are returned as well.
    """
    claim: Any = request.claim
    at = float(request.at)
    models = flat_batch(request.model)
    speeds = np.asarray(speed_limits(models)[0])
    finite = np.isfinite(speeds)
    count = math.prod(claim.batch_shape)
    if not (finite.any() and count):
        return None
    speed = speeds[finite].max()
    model = member(models, int(finite.argmax()))
    blocks = _in_blocks(claim)
    payments = [_payments(block, model) for block in blocks]
    end = float(max(horizon(at, np.asarray(part.dates)) for part in payments))
    points = points_needed(model.regimes, error)
    depth = _depth_for(speed * (end - at), points)
    if depth is None or is_too_steep(models, end - at):
        return None
    mesh, knots = _mesh(model, at, end, depth, points)
    mesh = mesh.without_spare_panels()
    size = math.prod(blocks[0].batch_shape)
    streams = tuple(range(max(payments[0].stream) + 1))

    def weights_of(block: int) -> np.ndarray:
        return np.asarray(_weights(mesh, payments[block], at))[: count - block * size]

    def each_block(function: Callable[[int], Any]) -> list[Any]:
        return side_by_side(function, range(len(blocks)))

    high = order = regime_weights = None
    shape = claim.batch_shape
    if request.weights is not None:
        holdings, regime_weights = distinct_holdings(request.weights)
        held = np.split(holdings, range(size, count, size), axis=1)
        weights = sum(each_block(lambda block: held[block] @ weights_of(block)))
        shape = (len(holdings),)
    elif count < ROWS_AT_ONCE:
        weights = np.concatenate(each_block(weights_of))
    else:
        order, needed = _by_size(mesh, len(streams), speed + _steepest(models))
        columns = np.split(order, [needed])

        def low_and_high(block: int) -> list[np.ndarray]:
            whole = weights_of(block)
            return [whole.take(part, axis=1) for part in columns]

        weights, high = map(np.concatenate, zip(*each_block(low_and_high), strict=True))
    weights, high, order = jax.device_put((weights, high, order))
    meshed = MeshedPayments(mesh, weights, (0,) * len(streams), streams, high, order)
    terms = jax.device_put(member(blocks[0], slice(1))) if has_rows(claim) else claim
    return MeshedClaim(terms, meshed, knots, shape, depth), regime_weights


def _depth_for(switches: float, points: int) -> int | None:
    """Return the depth of a mesh for a chain whose speed × span is `switches`, if any will do."""
    most = usual_depth() if points == MOST_POINTS else FULL_DEPTH
    needed = math.log2(max(switches, 1e-9) / FIRST_PANEL)
    if needed > most:
        return None
    # Only even depths are taken, since each is compiled.
    wanted = 2 * math.ceil((needed + math.log2(HEADROOM)) / 2)
    return min(max(wanted, usual_depth()), most)


def is_too_steep(models: Model, span: float) -> bool:
    """Tell whether the rates of some concrete models are too high for a mesh made beforehand."""
    # The widest panel is half of the span, which reaches a little past the last date.
    return _steepest(models) * 1.02 * span / 2 > STEEPEST


def distinct_holdings(weights: Float[Array, "*claims n"]) -> tuple[np.ndarray, Array]:
    """Return the distinct columns of the weights as rows, and a 1 for each regime that has each.

    Usually every starting regime has the same weights, and the book then has to be added up once.
    """
    columns = np.asarray(weights).reshape(-1, weights.shape[-1]).T
    wanted = columns.any(axis=1) | ~columns.any()
    holdings = np.array([*{column.tobytes(): column for column in columns[wanted]}.values()])
    return holdings, checks.as_array((holdings[:, None] == columns[None]).all(axis=2))


def _steepest(models: Model) -> float:
    """Return the most that the forward rate and any growth come to, in concrete models."""
    parts = speed_limits(models)[1], abs(forwards_of(models))
    return sum(np.nanmax(np.asarray(part), initial=0) for part in parts)


def _by_size(mesh: Mesh, streams: int, speed: float) -> tuple[np.ndarray, int]:
    """Order the coefficients by their likely size, and count those that chains this fast need."""
    # On a panel of width w, the coefficient of degree k of exp(tG) is at most 2 (‖G‖w/4)ᵏ / k!. The
    # norm is at most twice the speed, and this allows for half as much again.
    reach = 0.75 * speed * np.asarray(mesh.widths)[:, None]
    degrees = np.arange(mesh.points)
    sizes = 2 * np.cumprod(np.where(degrees, reach / np.maximum(degrees, 1), 1), axis=1)
    sizes = np.tile(np.where(degrees < FEWEST_DEGREES, np.inf, sizes).ravel(), streams)
    needed = int((sizes > ROUNDING * np.finfo(mesh.starts.dtype).eps).sum())
    step = len(sizes) // 8  # Few sizes, since each is compiled.
    return np.argsort(-sizes, kind="stable").astype(np.int32), min(-(-needed // step), 7) * step


def _in_blocks(claim: ChainClaim) -> list[Any]:
    """Cut a claim into blocks of one standard shape, if it has rows."""
    if not has_rows(claim):
        return [claim]
    rows = with_standard_schedules(as_rows(claim))
    starts = range(0, rows.batch_shape[0], ROWS_AT_ONCE)
    blocks = (member(rows, slice(start, start + ROWS_AT_ONCE)) for start in starts)
    return [jax.tree.map(lambda leaf: padded(leaf, ROWS_AT_ONCE), block) for block in blocks]


@quick_jit
def _payments(claim: ChainClaim, model: Model) -> Payments:
    return payments_of(claim, model)


@functools.partial(quick_jit, static_argnums=(3, 4))
def _mesh(model: Model, at: Array, end: Array, depth: int, points: int) -> tuple[Mesh, Array]:
    at, end = jnp.asarray(at, float), jnp.asarray(end, float)
    speed = FIRST_PANEL * 2**depth / (end - at)
    mesh = Mesh(at, end, chain_knots(model), curve_knots(model), speed, depth, points)
    return mesh, all_knots(model)


@quick_jit
def _weights(mesh: Mesh, payments: Payments, at: Array) -> Array:
    return MeshedPayments.on(mesh, payments, at).by_stream()
