"""What the methods for claims on the stock share. A `model` here has no batch axes.

Under the pricing measure, in regime i and with f the curve's forward rate, the stock obeys

    dS/S = (f(t) + rᵢ - qᵢ) dt + σᵢ dW,

and a claim on it is discounted at f(t) + rᵢ + hᵢLᵢ. The stock jumps neither at a switch nor at the
writer's default. So given the chain's path, its logarithm is normal with the variance ∫ σ² dt.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.options import EquityClaim
from rsjax.kernels.linalg import einsum, identity_like, multiply, row_sums
from rsjax.kernels.loops import by_platform, map_rows
from rsjax.kernels.propagators.doubling import propagator, system_matrix
from rsjax.kernels.propagators.magnus import propagate_smooth
from rsjax.model.coefficients import (
    array_of,
    each_step,
    frozen_at,
    generator_knots,
    is_smooth,
    profile_knots,
)
from rsjax.model.model import Model
from rsjax.model.rate_matrix import off_diagonal

PAIRS_ON_ACCELERATOR = 1024
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def price_each_model(
    function: Callable[[Model, EquityClaim], Float[Array, "claims n"]],
    models: Model,
    claim: Claim,
    at: Float[Array, ""],
    chunk: int,
) -> Float[Array, "models *claims n"]:
    """Apply a pricer of one model and a flat batch of claims, to `chunk` models at a time."""
    assert isinstance(claim, EquityClaim)
    batch = claim.batch_shape
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]), claim)
    prices = map_rows(lambda model: function(model, flat), models, chunk)
    finite = [jnp.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in jax.tree.leaves(flat)]
    valid = jnp.stack(finite).all(0) & (flat.spot > 0) & (flat.maturity >= 0) & (at >= 0)
    prices = jnp.where((flat.maturity < at)[None, :, None], 0, prices)
    return (prices * checks.nan_unless(valid)[None, :, None]).reshape(-1, *batch, models.regimes)


def price_each_pair(
    function: Callable[[Model, Array, EquityClaim], Float[Array, " n"]],
    models: Model,
    claim: Claim,
    at: Float[Array, ""],
) -> Float[Array, "models *claims n"]:
    """Apply a pricer of one model and one claim, whose grid alone fills a CPU's cache."""

    def price_all(chunks: tuple[int, int]) -> Array:
        def of_model(model: Model, claims: EquityClaim) -> Array:
            return map_rows(lambda one: function(model, at, one), claims, chunks[1])

        return price_each_model(of_model, models, claim, at, chunks[0])

    claims = min(claim.maturity.size, PAIRS_ON_ACCELERATOR)
    return by_platform(
        price_all, (1, 1), (min(len(models.rate), PAIRS_ON_ACCELERATOR // claims), claims)
    )


def carry_and_variance(model: Model) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Return the stock's growth rate, without the curve, and its variance a year."""
    assert model.volatility is not None
    return model.rate - model.dividend, model.volatility**2


def not_before(time: Array, at: Array) -> Array:
    """Return the later time. Unlike `maximum`, a tie keeps the whole derivative in `time`."""
    return jnp.where(time < at, at, time)


def switching_integral(
    model: Model, start: Float[Array, " steps"], end: Float[Array, " steps"]
) -> Float[Array, "steps n n"]:
    """Integrate the switching rates over short steps."""
    if is_smooth(model):
        # Gauss and Legendre's four points on [0, 1], which are exact to degree 7.
        nodes, weights = jnp.asarray(np.stack([_NODES + 1, _WEIGHTS]) / 2, start.dtype)
        times = start[None] + nodes[:, None] * (end - start)[None]
        rates = off_diagonal(jax.vmap(jax.vmap(model.generator_at))(times))
        return einsum("q,s,qsij->sij", weights, end - start, rates)
    return einsum("pij,ps->sij", *_pieces(model, start, end))


def transitions(
    model: Model,
    start: Float[Array, " batch"],
    end: Float[Array, " batch"],
    discount: Inexact[Array, "n batch"],
    tol: float,
    allowed: Bool[Array, "n n #batch"] | bool = True,
) -> Inexact[Array, "n n batch"]:
    """Return the discounted propagators, in which a switch that is not `allowed` ends a path.

    `discount` holds the model's `risky_rate`, to which any hazard profile is applied here.
    """
    if model.hazard_profile is None:
        return _transitions(model, start, end, discount, tol, allowed)

    def extend(product: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        start, end, excess = step
        matrix = _transitions(model, start, end, discount + excess[:, None], tol, allowed)
        return multiply(product, matrix), None

    edges = _edges(profile_knots(model), start, end)
    steps = (edges[:-1], edges[1:], each_step(model).risky_rate - model.risky_rate[None])
    blank = jnp.zeros((model.regimes, *discount.shape), discount.dtype)
    return lax.scan(extend, blank + identity_like(blank), steps)[0]


def risky_rates(model: Model, times: Float[Array, " times"]) -> Float[Array, "times n"]:
    """Return r + hL just after each time, without the curve."""
    return jax.vmap(lambda time: frozen_at(model, time).risky_rate)(times)


def _transitions(
    model: Model, start: Array, end: Array, discount: Array, tol: float, allowed: Array | bool
) -> Array:
    def rates(switches: Array) -> tuple[Array, Array]:
        switches = jnp.broadcast_to(switches, (model.regimes, *discount.shape))
        kept = jnp.where(allowed, switches, 0)
        return kept, discount + row_sums(switches - kept)[:, 0]

    if is_smooth(model):
        matrix = _smooth_transitions(model, start, end, rates, tol)
        return matrix if jnp.iscomplexobj(discount) else matrix.real

    def cross(piece: tuple[Array, Array]) -> Array:
        return propagator(*rates(piece[0][..., None]), piece[1], tol)

    def extend(product: Array, piece: tuple[Array, Array]) -> tuple[Array, None]:
        return multiply(product, cross(piece)), None

    switches, lengths = _pieces(model, start, end)
    if len(switches) == 1:
        return cross((switches[0], lengths[0]))
    blank = jnp.zeros((model.regimes, *discount.shape), discount.dtype)
    return lax.scan(extend, blank + identity_like(blank), (switches, lengths))[0]


def _pieces(
    model: Model, start: Array, end: Array
) -> tuple[Float[Array, "pieces n n"], Float[Array, "pieces batch"]]:
    """Return each constant piece's switching rates, and the time spent in it."""
    switches = off_diagonal(array_of(model, "generator")).reshape(-1, model.regimes, model.regimes)
    return switches, jnp.diff(_edges(generator_knots(model), start, end), axis=0)


def _edges(knots: Array, start: Array, end: Array) -> Float[Array, "knots+2 batch"]:
    """Cut each interval at the knots. Those outside it leave empty pieces."""
    knots = knots[:, None]
    start, end = start[None], end[None]
    inside = jnp.where(knots <= start, start, jnp.where(knots > end, end, knots))
    return jnp.concatenate([start, inside, end])


def _smooth_transitions(
    model: Model, start: Array, end: Array, rates: Callable[[Array], tuple], tol: float
) -> Array:
    """Run every interval on one clock, the longest's, with real and imaginary parts as states."""
    size = model.regimes
    longest = lax.stop_gradient(jnp.nanmax(end - start, initial=1e-3))
    pace = (end - start) / longest

    def matrix_at(clock: Array) -> Array:
        switches = off_diagonal(jax.vmap(model.generator_at)(start + pace * clock))
        matrix = system_matrix(*rates(switches.transpose(1, 2, 0))) * pace[None, None]
        real, imaginary = matrix.real, matrix.imag
        # X + iY acts on the real and imaginary parts of a vector as [[X, -Y], [Y, X]].
        doubled = jnp.vstack([jnp.hstack([real, -imaginary]), jnp.hstack([imaginary, real])])
        # A last state that never decays makes the tolerance absolute, for nodes that die away.
        return jnp.pad(doubled, ((0, 1), (0, 1), (0, 0)))

    def column(payoff: Array) -> Array:
        payoff = jnp.broadcast_to(payoff[:, None], (len(payoff), len(start)))
        values = propagate_smooth(matrix_at, payoff, 0 * longest, longest[None], tol)[:, 0]
        return lax.complex(values[:size], values[size:-1])

    return jax.vmap(column, out_axes=1)(jnp.eye(size, 2 * size + 1))
