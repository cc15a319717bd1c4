"""What the methods for claims on the stock share. Here a `model` has no batch axes.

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
    """Apply a pricer of one model and a flat batch of claims, to `chunk` models at a time.

    An expired claim is worth 0, and one with invalid terms is NaN.
    """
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
    """Apply a pricer of one model and one claim to every pair.

    One pair's grid fills a CPU's cache, so there the pairs are priced one at a time.
    """

    def price_all(chunks: tuple[int, int]) -> Array:
        models_at_once, claims_at_once = chunks

        def of_model(model: Model, claims: EquityClaim) -> Array:
            return map_rows(lambda one: function(model, at, one), claims, claims_at_once)

        return price_each_model(of_model, models, claim, at, models_at_once)

    claim_count = min(claim.maturity.size, PAIRS_ON_ACCELERATOR)
    model_count = min(len(models.rate), PAIRS_ON_ACCELERATOR // claim_count)
    return by_platform(price_all, on_cpu=(1, 1), elsewhere=(model_count, claim_count))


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
        # The four-point Gauss-Legendre rule on [0, 1], which is exact to degree 7.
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
    """Return the discounted propagators from `start` to `end`.

    A path that makes a switch which is not `allowed` contributes nothing. `discount` includes the
    model's `risky_rate`, and any hazard profile is applied to that part of it here.
    """
    if model.hazard_profile is None:
        return _transitions(model, start, end, discount, tol, allowed)

    def extend(product: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        start, end, excess = step
        matrix = _transitions(model, start, end, discount + excess[:, None], tol, allowed)
        return multiply(product, matrix), None

    edges = _edges(profile_knots(model), start, end)
    steps = (edges[:-1], edges[1:], each_step(model).risky_rate - model.risky_rate[None])
    zeros = jnp.zeros((model.regimes, *discount.shape), discount.dtype)
    return lax.scan(extend, zeros + identity_like(zeros), steps)[0]


def risky_rates(model: Model, times: Float[Array, " times"]) -> Float[Array, "times n"]:
    """Return r + hL just after each time, without the curve."""
    return jax.vmap(lambda time: frozen_at(model, time).risky_rate)(times)


def _transitions(
    model: Model, start: Array, end: Array, discount: Array, tol: float, allowed: Array | bool
) -> Array:
    """Return `transitions` over intervals on which the hazard profile is constant."""

    # A switch that is not allowed ends the path, so its rate is added to the discount rate.
    def rates(switches: Array) -> tuple[Array, Array]:
        switches = jnp.broadcast_to(switches, (model.regimes, *discount.shape))
        kept = jnp.where(allowed, switches, 0)
        return kept, discount + row_sums(switches - kept)[:, 0]

    if is_smooth(model):
        matrix = _smooth_transitions(model, start, end, rates, tol)
        return matrix if jnp.iscomplexobj(discount) else matrix.real

    def over_piece(piece: tuple[Array, Array]) -> Array:
        return propagator(*rates(piece[0][..., None]), piece[1], tol)

    def extend(product: Array, piece: tuple[Array, Array]) -> tuple[Array, None]:
        return multiply(product, over_piece(piece)), None

    switches, lengths = _pieces(model, start, end)
    if len(switches) == 1:
        return over_piece((switches[0], lengths[0]))
    zeros = jnp.zeros((model.regimes, *discount.shape), discount.dtype)
    return lax.scan(extend, zeros + identity_like(zeros), (switches, lengths))[0]


def _pieces(
    model: Model, start: Array, end: Array
) -> tuple[Float[Array, "pieces n n"], Float[Array, "pieces batch"]]:
    """Return each constant piece's switching rates, and the time spent in it."""
    switches = off_diagonal(array_of(model, "generator")).reshape(-1, model.regimes, model.regimes)
    return switches, jnp.diff(_edges(generator_knots(model), start, end), axis=0)


def _edges(knots: Array, start: Array, end: Array) -> Float[Array, "knots+2 batch"]:
    """Cut each interval at the knots. Those outside it leave empty pieces."""
    knots = knots[:, None]
    start = start[None]
    end = end[None]
    inside = jnp.where(knots <= start, start, jnp.where(knots > end, end, knots))
    return jnp.concatenate([start, inside, end])


def _smooth_transitions(
    model: Model, start: Array, end: Array, rates: Callable[[Array], tuple], tol: float
) -> Array:
    """Return the propagators of a smooth generator, by the real-valued Magnus scheme.

    The batch shares its time steps, so each interval is rescaled to the length of the longest.
    """
    size = model.regimes
    longest = lax.stop_gradient(jnp.nanmax(end - start, initial=1e-3))
    relative_length = (end - start) / longest

    def matrix_at(time: Array) -> Array:
        switches = off_diagonal(jax.vmap(model.generator_at)(start + relative_length * time))
        matrix = system_matrix(*rates(switches.transpose(1, 2, 0))) * relative_length[None, None]
        real, imaginary = matrix.real, matrix.imag
        # X + iY acts on the real and imaginary parts of a vector as [[X, -Y], [Y, X]].
        doubled = jnp.vstack([jnp.hstack([real, -imaginary]), jnp.hstack([imaginary, real])])
        # An extra constant state keeps the propagator's norm at 1 or more. The relative tolerance
        # then acts as an absolute one, and no steps are spent on transforms that have decayed.
        return jnp.pad(doubled, ((0, 1), (0, 1), (0, 0)))

    def column(payoff: Array) -> Array:
        payoff = jnp.broadcast_to(payoff[:, None], (len(payoff), len(start)))
        values = propagate_smooth(matrix_at, payoff, 0 * longest, longest[None], tol)[:, 0]
        return lax.complex(values[:size], values[size:-1])

    return jax.vmap(column, out_axes=1)(jnp.eye(size, 2 * size + 1))
