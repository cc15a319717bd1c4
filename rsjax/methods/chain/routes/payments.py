"""The work on a claim that all models share: its dates, its accruals and the curve.

Let V(t) be the value of a stream's payoff at t, without the curve. A claim is a linear function of
V, and on a mesh V is a linear function of its values at the nodes. So every claim, running payments
included, is worth Σₖ wₖ D(tₖ) V(tₖ) for some lump amounts w, with D the curve's discount factor.
"""

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax.kernels import chebyshev
from rsjax.kernels.linalg import einsum
from rsjax.kernels.loops import in_any_lane
from rsjax.methods.chain.routes.mesh import Mesh, horizon, points_needed
from rsjax.methods.chain.streams import Payments
from rsjax.model.coefficients import chain_knots, curve_knots
from rsjax.model.curve import Curve
from rsjax.model.model import Model

ROUNDING = 64
"""A coefficient below so many times the machine's precision, per unit paid, is left out."""

Product = Callable[[Float[Array, "claims k"], Float[Array, "models k n"]], Array]
_EVERY_PAIR: Product = functools.partial(einsum, "ck,mkn->mcn")


class MeshedPayments(eqx.Module):
    """A claim's payments, as weights of the polynomials of a mesh.

    Attributes:
        integrals, stream: Those of each leg, as in `Payments`.
        weights: A column for each leg, panel and degree, apart from those in `high_weights`.
        high_weights: The columns of high degrees, whose coefficients are below rounding in most
            models. The product with a large book is bound by memory, so it reads these only if a
            coefficient needs them.
        order: The place of each column, those of `weights` first, among the coefficients.
    """

    mesh: Mesh
    weights: Float[Array, "claims columns"]
    integrals: tuple[int, ...] = eqx.field(static=True)
    stream: tuple[int, ...] = eqx.field(static=True)
    high_weights: Float[Array, "claims others"] | None = None
    order: Int[Array, " coefficients"] | None = None

    @classmethod
    def of(
        cls,
        payments: Payments,
        model: Model,
        at: Array,
        speed: Array,
        depth: int,
        error: float,
        more_cuts: Float[Array, " more"] | None = None,
    ) -> "MeshedPayments":
        """Put the payments on a new mesh, for chains of this speed that have a model's knots."""
        end = horizon(at, payments.dates)
        points = points_needed(model.regimes, error)
        knots = chain_knots(model), curve_knots(model)
        return cls.on(Mesh(at, end, *knots, speed, depth, points, more_cuts), payments, at)

    @classmethod
    def on(cls, mesh: Mesh, payments: Payments, at: Array) -> "MeshedPayments":
        """Put the payments that are not yet past on a mesh that starts at `at`."""
        dates = jnp.broadcast_to(payments.dates, payments.amounts.shape[1:])
        past = dates < at
        amounts = jnp.where(past[None], 0, payments.amounts)
        weights = mesh.weights(jnp.where(past, mesh.starts[0], dates), amounts)
        return cls(mesh, weights.reshape(len(weights), -1), payments.integrals, payments.stream)

    def coefficients(
        self, values: Float[Array, "streams panels points columns"]
    ) -> Float[Array, "legs panels points columns"]:
        """Return what the weights multiply, given each stream's value at the mesh's nodes."""
        return self._of_legs(self.mesh.coefficients(values))

    def by_stream(self) -> Float[Array, "claims streams*panels*points"]:
        """Return the weights of the streams' own coefficients, so that no model need integrate."""
        if not any(self.integrals) and len(set(self.stream)) == len(self.stream):
            return self.weights
        return self._pulled_back(self._of_legs, self.weights.T).reshape(-1, len(self.weights)).T

    def prices(
        self, coefficients: Float[Array, "models k n"], product: Product = _EVERY_PAIR
    ) -> Array:
        """Return the claims' prices, given each model's `coefficients` on one axis."""
        if self.high_weights is None:
            return product(self.weights, coefficients)
        low, high = jnp.split(coefficients[:, self.order], [self.weights.shape[1]], axis=1)
        prices = product(self.weights, low)

        @jax.checkpoint
        def rest(high_weights: Array, high: Array) -> Array:
            matters = in_any_lane((abs(high) > ROUNDING * jnp.finfo(high.dtype).eps).any())
            return lax.cond(
                matters, product, lambda *_: jnp.zeros(prices.shape), high_weights, high
            )

        return prices + rest(self.high_weights, high)

    def at_nodes(self) -> Float[Array, "streams claims nodes"]:
        """Return lump payments at the nodes that are worth the same."""
        weights = self.weights.T
        if self.high_weights is not None:
            weights = jnp.concatenate([weights, self.high_weights.T])
            weights = jnp.zeros_like(weights).at[self.order].set(weights)
        amounts = self._pulled_back(self.coefficients, weights)
        return amounts.reshape(len(amounts), -1, weights.shape[1]).swapaxes(1, 2)

    def _of_legs(self, coefficients: Array) -> Float[Array, "legs panels points columns"]:
        integrals = self.mesh.integrals(coefficients, max(self.integrals))
        legs = zip(self.integrals, self.stream, strict=True)
        return jnp.stack([integrals[count][stream] for count, stream in legs])

    def _pulled_back(
        self, linear: Callable[[Array], Array], weights: Float[Array, "columns claims"]
    ) -> Float[Array, "streams panels points claims"]:
        """Return weights on the argument of a linear map C, since w · C(x) = Cᵀ(w) · x."""
        shape = (*self.mesh.starts.shape, self.mesh.points, weights.shape[1])
        argument = jax.ShapeDtypeStruct((max(self.stream) + 1, *shape), weights.dtype)
        return jax.linear_transpose(linear, argument)(weights.reshape(-1, *shape))[0]


class LumpPayments(NamedTuple):
    """Lump payments that are worth what a claim is, in each of its streams.

    Attributes:
        times: A row for each claim, or one for all.
        anchors: For each time, a time in the piece of the generator and of the curve that applies
            to it. A narrow panel's nodes may lie past the end of that piece.
        mesh: The mesh whose nodes the times are, unless they are the claim's own dates.
    """

    times: Float[Array, "#claims times"]
    anchors: Float[Array, "#claims times"]
    amounts: Float[Array, "streams claims times"]
    mesh: Mesh | None

    @classmethod
    def on_dates(cls, payments: Payments, at: Array) -> "LumpPayments":
        """Keep the dates of a claim that has lump payments only."""
        past = payments.dates < at
        times = jnp.where(past, at, payments.dates)
        amounts = jnp.where(past[None], 0, payments.amounts)
        membership = jax.nn.one_hot(payments.stream, max(payments.stream) + 1)
        by_stream = (membership[:, :, None, None] * amounts[:, None]).sum(axis=0)
        return cls(times, lax.stop_gradient(times), by_stream, None)

    @classmethod
    def on_mesh(cls, meshed: MeshedPayments) -> "LumpPayments":
        """Move any claim's payments to the nodes of a mesh."""
        mesh = meshed.mesh
        anchors = jnp.repeat(mesh.starts, mesh.points)
        return cls(mesh.nodes.reshape(1, -1), anchors[None], meshed.at_nodes(), mesh)


def interpolated(mesh: Any, payments: Payments, coefficients: np.ndarray, at: float) -> np.ndarray:
    """Return one model's prices, claims by regimes, from its polynomials' values at each date.

    All the arrays are NumPy's. Padding and past payments are skipped, and the rest are sorted by
    panel, so that each panel takes one matrix product.
    """
    legs, claims, times = payments.amounts.shape
    amounts = payments.amounts.reshape(legs, -1)
    dates = np.broadcast_to(payments.dates, (claims, times)).ravel()
    due = np.flatnonzero((amounts != 0).any(axis=0) & ~(dates < at))
    panel = mesh.starts[1:].searchsorted(dates[due], "right").astype(np.int16)
    order = panel.argsort(kind="stable")
    due = due[order]
    panel = panel[order]

    by_panel = coefficients.reshape(legs, len(mesh.starts), mesh.points, -1).transpose(1, 0, 3, 2)
    # A slow chain needs about half of the degrees. Those below rounding are left out.
    sizes = abs(by_panel).max(axis=(0, 1, 2))
    negligible = sizes < ROUNDING / 4 * np.finfo(sizes.dtype).eps * sizes.max()
    by_panel = by_panel[..., : max(len(sizes) - negligible[::-1].argmin(), 2)]
    basis = chebyshev.polynomials_on_host(mesh.position(dates[due], panel), by_panel.shape[-1])
    values = np.empty((legs, by_panel.shape[2], len(due)), amounts.dtype)
    for number, (start, end) in enumerate(pairwise(panel.searchsorted(range(len(by_panel) + 1)))):
        if end > start:
            values[..., start:end] = by_panel[number] @ basis[:, start:end]
    paid = np.einsum("lnd,ld->nd", values, amounts[:, due])
    prices = np.column_stack([np.bincount(due // times, row, claims) for row in paid])
    # A model with no price gives none to a claim that has nothing left to pay, either.
    return (prices + 0 * coefficients[0, 0]).astype(amounts.dtype)


def discount_factors(curve: Curve | None, at: Array, times: Array, anchors: Array) -> Array:
    """Discount each time to `at`, at the forward rate of its anchor's part of the curve."""
    if curve is None:
        return jnp.ones_like(times)
    forwards, logs = on_curve(curve, at, anchors)
    return jnp.exp(logs - forwards * (times - anchors))


def on_curve(curve: Curve, at: Array, times: Array) -> tuple[Array, Array]:
    """Return the forward rate just after each time, and the log of its discount factor to `at`."""
    both = jnp.append(times, at)
    forwards, logs = curve.forward(both), curve.log_discount(both)
    return forwards[:-1].reshape(times.shape), (logs[:-1] - logs[-1]).reshape(times.shape)
