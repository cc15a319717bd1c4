"""Derivatives of prices in every parameter."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.batch.mapping import Batching
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Claim
from rsjax.claims.options import EquityClaim
from rsjax.claims.swept import exercise_count
from rsjax.display import Displayed, Table, by_price
from rsjax.errors import InputError
from rsjax.methods.base import Method
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.methods.sweep.solver import ClaimSolver
from rsjax.model.coefficients import array_of, with_profile
from rsjax.model.curve import slopes_in_own_curve
from rsjax.model.fields import FACTOR_FIELDS, FIELDS
from rsjax.model.model import Model, reshape_batch
from rsjax.model.portfolio import Portfolio
from rsjax.model.profile import ShiftedProfile
from rsjax.pricing.evaluation import evaluate, evaluate_pairs, weighted_prices
from rsjax.pricing.plans import Plan, apply, make_plan, precomputed, review_results
from rsjax.pricing.routing import Job
from rsjax.risk.exposures import along_spot
from rsjax.risk.pools.slopes import pool_slopes
from rsjax.sharding import on_any_mesh

NUMBERS_AT_ONCE = 2**22
"""Directions are taken in groups small enough for a working array to hold about this many."""


class Sensitivities(Displayed):
    """A price and its derivatives. Each has the price's axes, then its parameter's.

    Attributes:
        generator: In each switching rate, with the diagonal moving so that rows sum to 0. It is
            shaped like the matrix, a `PiecewiseGenerator`'s `matrices` or a `SmoothGenerator`'s
            `params`.
        theta: In the time `at`, a year.
        curve: In the curve's `zero_rates`, if the model has one.
        volatility, dividend, delta, gamma: For claims on the stock, and otherwise `None`.
        rate_volatility, mean_reversion: In the rate factor's, for claims that it changes.
        hazard_profile: In each of the profile's `values`, if the model has one.
        hazard_shift: In an amount added to a regime's hazard rate at all times, after the profile.
        shock, scale: In a pool's.
        hazard, loss: In a pool whose issuers have their own, an axis of issuers comes before the
            last. A pool's loss that is the same in all regimes moves as one, on a last axis of 1.
        issuer_spread: In an amount added to one issuer's hazard × loss in every regime.
        issuer_default: The gain if one issuer defaults now, with what that pays.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> found = rs.sensitivities(model, rs.ZeroBond(5.0))
        >>> print((found.hazard / found.price[:, None]).round(4))  # -5 years × the loss
        [[-3.]]
    """

    price: Float[Array, "*prices"]
    generator: PyTree[Array]
    rate: Float[Array, "*prices n"]
    hazard: Float[Array, "*prices n"]
    loss: Float[Array, "*prices n"]
    theta: Float[Array, "*prices"]
    curve: Float[Array, "*prices knots"] | None = None
    volatility: Float[Array, "*prices n"] | None = None
    dividend: Float[Array, "*prices n"] | None = None
    delta: Float[Array, "*prices"] | None = None
    gamma: Float[Array, "*prices"] | None = None
    rate_volatility: Float[Array, "*prices"] | None = None
    mean_reversion: Float[Array, "*prices"] | None = None
    hazard_profile: Float[Array, "*prices steps"] | None = None
    hazard_shift: Float[Array, "*prices n"] | None = None
    shock: Float[Array, "*prices n n"] | None = None
    scale: Float[Array, "*prices #issuers"] | None = None
    issuer_spread: Float[Array, "*prices issuers"] | None = None
    issuer_default: Float[Array, "*prices issuers"] | None = None

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each price and present regime."""
        return by_price(self, self.price.shape)


@on_any_mesh
def sensitivities(
    model: Model | Portfolio,
    claim: Claim,
    method: Method | None = None,
    *,
    at: ArrayLike = 0.0,
    issuer: Any = None,
) -> Sensitivities:
    """Return the price and its derivatives in every parameter, by automatic differentiation.

    The arguments are those of `price`. In a batch of models, each price is differentiated in its
    own model's parameters, and with `issuer` in its own issuer's. Derivatives are per unit of the
    parameter, not per basis point: `book_risk` has a desk's units.

    Returns:
        A `Sensitivities`, with `price`, `generator`, `rate`, `hazard`, `loss` and `theta` (in `at`,
        a year). A model with a curve adds `curve`, and a claim on the stock adds `volatility`,
        `dividend`, `delta` and `gamma`. A claim that the rate factor changes adds `rate_volatility`
        and `mean_reversion`, and a profile adds `hazard_profile` and `hazard_shift`. A pool adds
        `shock`, `scale`, `issuer_spread` and `issuer_default`.

        Each has the price's axes, then its parameter's. For one claim, `hazard[i, j]` is the
        derivative of the price in regime i in the hazard of regime j.

    Examples:
        The price is P = exp(-(r + hL)(T - at)), which is 0.8106.

        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> slopes = rs.sensitivities(model, rs.ZeroBond(5.0))
        >>> print(slopes.rate.round(4), slopes.hazard.round(4))  # -TP and -LTP
        [[-4.0529]] [[-2.4318]]
        >>> print(slopes.theta.round(4))  # (r + hL) P
        [0.034]
    """
    made, models = make_plan(model, claim, method, at, issuer)
    result = apply(made, Job(differentiate), models)
    review_results(made, models, result.price)
    if result.curve is None:
        return result
    knots = knots_by_claim(made, models)[..., None, :]
    return dataclasses.replace(result, curve=slopes_in_own_curve(result.curve, knots))


def knots_by_claim(plan: Plan, models: Any) -> Values:
    """Return the knots of the curve, or of each claim's own if the claims are paired."""
    curve = (models if plan.issuer is None else models.at(plan.issuer)).curve
    return checks.where_it_lies(curve).asarray(curve.times)


@on_any_mesh
def sensitivities_batch(
    models: Model | Portfolio,
    claim: Claim,
    method: Method | None = None,
    *,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    memory: float | None = None,
) -> Sensitivities:
    """Return what `sensitivities` does today, computed in chunks on every core or device.

    Each field has the models' axes, the claims', the present regime, and then its parameter's. That
    is a whole Jacobian for each model: if only a portfolio's derivatives are wanted,
    `gradient_batch` is quicker and smaller. The arguments are those of `price_batch`.

    Examples:
        >>> import rsjax as rs
        >>> models = rs.Model([[0.0]], rate=0.03, hazard=[[0.02], [0.04]], loss=0.6)
        >>> slopes = rs.sensitivities_batch(models, rs.ZeroBond(5.0))
        >>> slopes.rate.shape  # Models, present regimes, and the regimes whose rate moves
        (2, 1, 1)
        >>> print((slopes.rate[..., 0] / slopes.price).round(4))  # Minus the duration
        [[-5.]
         [-5.]]
    """
    made, models = make_plan(models, claim, method, 0.0)
    result = apply(made, Job(differentiate), models, batching=Batching(devices, progress, memory))
    review_results(made, models, result.price)
    return result


@on_any_mesh
def gradient_batch(
    models: Model | Portfolio,
    claim: Claim,
    method: Method | None = None,
    *,
    weights: Numbers = 1.0,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    memory: float | None = None,
) -> tuple[Float[Array, "*models"], Model]:
    """Return each model's weighted sum of prices, and its gradient as a `Model` of derivatives.

    `weights` broadcast against one model's prices, claims by starting regimes. However many
    parameters and claims there are, this is one reverse pass, on every core or device. The other
    arguments are those of `price_batch`.

    Returns:
        The sums, with the models' batch shape, and a `Model` whose every array holds the sum's
        derivatives in that array of `models`. It is not a market, and cannot be priced.

    Examples:
        >>> import rsjax as rs
        >>> models = rs.Model([[0.0]], rate=0.03, hazard=[[0.02], [0.04]], loss=0.6)
        >>> value, gradient = rs.gradient_batch(models, rs.ZeroBond(5.0), weights=100.0)
        >>> print(value.round(2))
        [81.06 76.34]
        >>> print(gradient.hazard[:, 0].round(1))  # -0.6 × 5 × value
        [-243.2 -229. ]
    """
    made, models = make_plan(models, claim, method, 0.0, summed=True)
    amounts = checks.as_values("weights", weights)
    shape = (*claim.batch_shape, models.regimes)
    if checks.common_shape(weights=amounts.shape, prices=shape) != shape:
        raise InputError(
            f"weights has shape {amounts.shape}, but one model's prices have shape {shape}. Give "
            "a weight for each claim and starting regime."
        )
    weights = checks.as_array(checks.broadcast(amounts, shape))
    made = precomputed(made, models, weights)
    batching = Batching(devices, progress, memory)
    job = Job(_weighted_gradient, "gradient")
    totals, slopes = apply(made, job, models, weights=weights, batching=batching)
    review_results(made, models, totals)
    return totals, slopes


@jax.jit
def differentiate(
    model: Model, claim: Claim, method: Method, at: Array, probabilities: Array | None = None
) -> Sensitivities:
    """Compute `sensitivities` with prepared arguments.

    If the regimes' `probabilities` are given, only the mean over the regimes is wanted. Each
    regime's derivatives may then be replaced by that mean.
    """
    at = jnp.asarray(at, float)
    if isinstance(model, Portfolio):
        return _of_pools(model, claim, method, at)
    if model.hazard_profile is not None:
        model = with_profile(model, ShiftedProfile(model.hazard_profile, 0 * model.hazard))
    if isinstance(method, BackwardSweep) and model.rate.size * math.prod(claim.batch_shape):
        return _by_sweep(model, claim, method, at, probabilities)
    batch = model.batch_shape
    count = math.prod(model.batch_shape)
    models = reshape_batch(model, (count,))
    # Each model's parameters are flattened into one vector, to take unit directions in.
    leaves, layout = jax.tree.flatten(_parameters(models, claim))
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    vector = jnp.concatenate(
        [leaf.reshape(count, size) for leaf, size in zip(leaves, sizes, strict=True)], -1, float
    )

    def split(flat: Array) -> dict[str, Any]:
        parts = jnp.split(flat, np.cumsum(sizes)[:-1], axis=-1)
        shapes = (flat.shape[:-1] + leaf.shape[1:] for leaf in leaves)
        return jax.tree.unflatten(layout, map(jnp.reshape, parts, shapes))

    def value(vector: Array, at: Array) -> Array:
        varied = eqx.tree_at(
            lambda m: jax.tree.leaves(_parameters(m, claim)), models, jax.tree.leaves(split(vector))
        )
        return evaluate(varied, claim, method, at)

    outputs = math.prod(claim.batch_shape) * model.regimes
    terms = max(model.regimes, *(leaf.size for leaf in jax.tree.leaves(claim)))
    group = max(NUMBERS_AT_ONCE // max(count * model.regimes * terms, 1), 1)
    # A reverse pass costs a few forward ones, and takes longer to compile.
    mode = _reverse if sum(sizes) > 64 + 4 * outputs else _forward
    price, slopes, theta = mode(value, vector, at, group)
    fields = {"price": price, "theta": theta, **split(slopes)}
    if isinstance(claim, EquityClaim):
        delta = along_spot(lambda claim: evaluate(models, claim, method, at))
        fields["delta"], fields["gamma"] = along_spot(lambda claim: delta(claim)[1])(claim)
    return Sensitivities(**jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), fields))


def _of_pools(pools: Any, claim: Claim, method: Any, at: Array) -> Sensitivities:
    fields = lax.map(lambda pool: pool_slopes(pool, claim, method, at), reshape_batch(pools, (-1,)))
    del fields["switch"]
    batch = pools.batch_shape
    return Sensitivities(**jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), fields))


def _by_sweep(
    model: Model, claim: Claim, method: Method, at: Array, probabilities: Array | None
) -> Sensitivities:
    """Differentiate each pair of a model and a claim in reverse mode.

    The sweep shares no work between claims, so this costs the same for any number of parameters.
    """
    regimes = model.regimes

    def of_pair(solver: ClaimSolver, model: Model, at: Array) -> Sensitivities:
        price, pull_back = jax.vjp(solver.price, model, at)
        if probabilities is None:
            slopes, theta = jax.vmap(pull_back)(jnp.eye(regimes))
        else:
            slopes, theta = jax.tree.map(
                lambda leaf: jnp.broadcast_to(leaf, (regimes, *leaf.shape)),
                pull_back(probabilities),
            )
        return Sensitivities(price=price, theta=theta, **_parameters(slopes, claim))

    return evaluate_pairs(of_pair, model, claim, method, at)


def _weighted_gradient(
    models: Model, claim: Claim, method: Method, at: Array, weights: Array
) -> tuple[Array, Model]:
    def totals(models: Model) -> Array:
        return weighted_prices(models, claim, method, at, weights).sum(axis=-1)

    total, pull_back = jax.vjp(totals, models)
    return total, pull_back(jnp.ones_like(total))[0]


def _parameters(model: Model, claim: Claim) -> dict[str, Any]:
    """Return the arrays to differentiate in, by the names of their sensitivities."""
    on_stock = isinstance(claim, EquityClaim)
    names = [name for name, field in FIELDS.items() if on_stock or not field.of_stock]
    names += FACTOR_FIELDS if exercise_count(claim) else ()
    curve = None if model.curve is None else model.curve.zero_rates
    shift = getattr(model.hazard_profile, "shift", None)
    arrays = {name: array_of(model, name) for name in (*names, "hazard_profile")}
    return arrays | {"curve": curve, "hazard_shift": shift}


def _forward(
    value: Callable[[Array, Array], Array], vector: Array, at: Array, group: int
) -> tuple[Array, Array, Array]:
    """Move one parameter at a time, in all models at once, and then the time."""

    def push(direction: Array) -> tuple[Array, Array]:
        tangents = (jnp.broadcast_to(direction[:-1], vector.shape), direction[-1])
        return jax.jvp(value, (vector, at), tangents)

    prices, slopes = _over_unit_vectors(push, vector.shape[-1] + 1, group)
    return prices[0], jnp.moveaxis(slopes[:-1], 0, -1), slopes[-1]


def _reverse(
    value: Callable[[Array, Array], Array], vector: Array, at: Array, group: int
) -> tuple[Array, Array, Array]:
    """Pull back one price at a time, in all models at once."""
    price, pull_back = jax.vjp(lambda vector: value(vector, at), vector)

    def pull(direction: Array) -> Array:
        return pull_back(jnp.broadcast_to(direction.reshape(price.shape[1:]), price.shape))[0]

    slopes = _over_unit_vectors(pull, math.prod(price.shape[1:]), group)
    # The models share the time, so pulling back to it would add up their thetas.
    theta = jax.jvp(lambda at: value(vector, at), (at,), (jnp.ones_like(at),))[1]
    return price, slopes.swapaxes(0, 1).reshape(*price.shape, vector.shape[-1]), theta


def _over_unit_vectors(function: Callable[[Array], Any], size: int, group: int) -> Any:
    """Stack a function's results at each unit vector, taking at most `group` together."""
    rounds = max(math.ceil(size / group), 1)
    width = math.ceil(size / rounds)
    # Padding to whole groups keeps `lax.map` from compiling a second copy for the remainder.
    results = lax.map(
        lambda index: function(jax.nn.one_hot(index, size)),
        jnp.arange(rounds * width),
        batch_size=width if rounds > 1 else 0,
    )
    return jax.tree.map(lambda leaf: leaf[:size], results)
