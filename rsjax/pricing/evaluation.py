"""The checks before a price, the one traced computation, and the explanation after it."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.errors import InputError, shown, warn
from rsjax.methods.base import Method, attempt, nan_outside_mask
from rsjax.methods.defaults import DEFAULT_METHODS
from rsjax.model.coefficients import check_generator, is_smooth
from rsjax.model.model import AbstractModel, Model, is_valid, market_of, reshape_batch
from rsjax.precision import in_default_precision, warn_of_float32

Quantity = Literal["value", "error_bound", "standard_error"]

MOST_PRICES = 2**31


def default_method(claim: Claim) -> Method:
    """Return the method that prices a claim when none is named."""
    for method in DEFAULT_METHODS:
        if method.accepts(claim):
            return method
    raise InputError(f"No method prices a {type(claim).__name__}. Derive it from ChainClaim.")


def model_for(model: Any, claim: Any) -> Any:
    """Return the model that prices a claim: of a pool, its market if the claim cannot default."""
    is_free = isinstance(model, AbstractModel) and not getattr(claim, "can_default", True)
    return market_of(model) if is_free else model


def prepare(
    model: AbstractModel,
    claim: Claim,
    method: Method | None,
    at: ArrayLike,
    summed: bool = False,
) -> tuple[Method, checks.Values]:
    """Check what can be checked before compiling, and return the method and time to use.

    If the prices are paired or `summed`, there is no limit to models times claims.
    """
    for name, value, kind, example in (
        ("model", model, AbstractModel, "Model(generator, ...)"),
        ("claim", claim, Claim, "ZeroBond(maturity)"),
        ("method", DEFAULT_METHODS[0] if method is None else method, Method, "FactoredSeries()"),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name} is {shown(value)}. Give a {name}, such as {example}.")
    claim._check_kind(model)
    if type(at) is not float or not 0 <= at < math.inf:
        at = checks.as_years("at", at)
        if np.ndim(at):
            raise InputError(f"at has shape {np.shape(at)}. Give one time, and jax.vmap for more.")
        at = float(at) if checks.is_concrete(at) else at
    if market_of(model).rate.dtype != np.float64:
        warn_of_float32()
    claim.check(model)
    count = math.prod((*model.batch_shape, *claim.batch_shape, model.regimes))
    if count > MOST_PRICES and not summed:
        raise InputError(
            f"Models {model.batch_shape} by claims {claim.batch_shape} make {count:,} prices, and "
            f"the limit is {MOST_PRICES:,}. Every model prices every claim: split the batch, or "
            "give issuer or positions."
        )
    if method is None:
        method = default_method(claim)
    elif not method.accepts(claim):
        raise InputError(
            f"{type(method).__name__} cannot price this {type(claim).__name__}. Use "
            f"{type(default_method(claim)).__name__}, or leave the method out."
        )
    return method.prepare(model, claim, at), at


def evaluate(
    model: AbstractModel, claim: Claim, method: Method, at: ArrayLike, quantity: Quantity = "value"
) -> Float[Array, "*models_then_claims n"]:
    """Compute with prepared arguments. Invalid models give NaN, as do their derivatives."""
    return prices_and_mask(model, claim, method, at, quantity)[0]


@functools.partial(jax.jit, static_argnames="quantity")
def _prices_and_mask(
    model: Model, claim: Claim, method: Method, at: ArrayLike, quantity: Quantity
) -> tuple[Float[Array, "*models_then_claims n"], Bool[Array, "*models"]]:
    batch = model.batch_shape
    shape = (*batch, *claim.batch_shape, model.regimes)
    if math.prod(shape) == 0:
        return jnp.zeros(shape), jnp.ones(batch, bool)
    model, claim, at = in_default_precision((model, claim, jnp.asarray(at, float)))
    models = reshape_batch(model, (math.prod(batch),))
    valid = is_valid(models)
    if quantity == "value":
        result, covered = attempt(method, models, claim, at)
    else:
        result, covered = getattr(method, quantity)(models, claim, at), valid
    prices = nan_outside_mask(result, valid & covered)
    # An invalid model counts as covered, since no other route would price it either.
    return prices.reshape(shape), (covered | ~valid).reshape(batch)


def prices_and_mask(
    model: AbstractModel, claim: Claim, method: Method, at: ArrayLike, quantity: Quantity = "value"
) -> tuple[Float[Array, "*models_then_claims n"], Bool[Array, "*models"]]:
    """Return what `evaluate` does, and a mask of the models that no other route need price."""
    return _prices_and_mask(model, claim, method, at, quantity)


def weighted_prices(
    model: Model, claim: Claim, method: Method, at: ArrayLike, weights: Float[Array, "*claims n"]
) -> Float[Array, "*models n"]:
    """Return the prices times their weights, summed over the claims."""
    prices = evaluate(model, claim, method, at)
    axes = range(len(model.batch_shape), prices.ndim - 1)
    return (prices * jnp.broadcast_to(weights, prices.shape)).sum(axis=tuple(axes))


def evaluate_pairs(
    function: Callable[..., PyTree],
    model: Model,
    claim: Claim,
    method: Any,
    at: ArrayLike,
    *arrays: Float[Array, "..."],
) -> PyTree:
    """Like `evaluate`, but of `function(pair, model, at, *entries)`, with a `BackwardSweep`.

    The arrays and the results begin with the axes of the models and the claims.
    """
    model, claim, at = in_default_precision((model, claim, jnp.asarray(at, float)))
    batch = model.batch_shape
    models = reshape_batch(model, (math.prod(batch),))

    def of_pair(pair: Any, model: Model, *entries: Array) -> PyTree:
        nan_if_invalid = checks.nan_unless(is_valid(model))
        results = function(pair, model, at, *entries)
        return jax.tree.map(lambda result: result * nan_if_invalid, results)

    flat = (array.reshape(len(models.rate), *array.shape[len(batch) :]) for array in arrays)
    results = method.map_pairs(of_pair, models, claim, at, *flat)
    return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)


def as_prices(
    models: tuple[int, ...], claim: Claim, regimes: int, prices: checks.Numbers
) -> checks.Values:
    """Return given prices shaped like `price`'s, for a batch of models of the shape `models`.

    One price for each claim serves all the regimes.
    """
    values = checks.as_values("prices", prices)
    shape = (*models, *claim.batch_shape, regimes)
    try:
        return checks.broadcast(values if values.ndim == len(shape) else values[..., None], shape)
    except ValueError:
        raise InputError(
            f"prices has shape {values.shape}. Give one for each option or bond, with shape "
            f"{claim.batch_shape}, or one for each regime too, with shape {shape}."
        ) from None


def review(
    model: AbstractModel, claim: Claim, method: Method, at: ArrayLike, prices: Array
) -> None:
    """Explain concrete prices that fell short."""
    if isinstance(prices, jax.core.Tracer):
        return
    # A batch's prices may be many, and are read only if there may be something to say.
    if (not model.batch_shape or is_smooth(model)) and checks.has_nan(prices):
        check_generator(market_of(model), float(at), np.nanmax(claim.maturity))  # type: ignore[arg-type]
        if not model.batch_shape and (faults := model.faults()):
            warn(f"The prices are NaN, as the model is not valid: {' '.join(faults)}")
    method.review(model, claim, float(at), prices)  # type: ignore[arg-type]
