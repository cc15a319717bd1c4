"""Prices and their errors."""

import functools
import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.swaps import CDS
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.methods.base import Method
from rsjax.methods.defaults import DEFAULT_METHODS
from rsjax.model.generators import SmoothGenerator
from rsjax.model.model import Model, is_valid, reshape_batch
from rsjax.precision import warn_of_float32

Quantity = Literal["value", "error_bound", "standard_error"]

MOST_PRICES = 2**31


def price(
    model: Model, claim: Claim, method: Method | None = None, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return the price before default, for each model, claim and regime at time `at`.

    Payments before `at` are gone, and one at that very time still counts. The function is pure:
    it works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    >>> import rsjax as rs
    >>> rs.price(rs.Model([[0.0]], rate=0.03), rs.ZeroBond([1.0, 5.0])).shape
    (2, 1)
    """
    method, at = prepare(model, claim, method, at)
    prices = evaluate(*method.specialise(model, claim, at), at)
    review(model, claim, method, at, prices)
    return prices


def error_bound(
    model: Model, claim: Claim, method: Method | None = None, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return a bound on the error of `price` with this method, shaped like the price.

    For a `SmoothGenerator` no bound follows from finitely many of the function's values: the
    result is then an estimate, and an `AccuracyWarning` says so.
    """
    bound = evaluate(model, claim, *prepare(model, claim, method, at), quantity="error_bound")
    if isinstance(model.generator, SmoothGenerator):
        warn(
            "With a SmoothGenerator, error_bound is an estimate, not a bound: it cannot see what "
            "the function does between the times at which it is evaluated.",
            AccuracyWarning,
        )
    return bound


def standard_error(
    model: Model, claim: Claim, method: Method, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return the standard error of `price` with a `MonteCarlo` method, shaped like the price."""
    return evaluate(model, claim, *prepare(model, claim, method, at), quantity="standard_error")


def par_spread(
    model: Model, cds: CDS, method: Method | None = None, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return the spread, as a decimal a year, at which a default swap is worth nothing."""
    if not isinstance(cds, CDS):
        raise InputError(f"cds is a {type(cds).__name__}. Give a CDS(times, spread).")
    return _par_spread(model, cds, *prepare(model, cds, method, at))


@jax.jit
def _par_spread(model: Model, cds: CDS, method: Method, at: Array) -> Array:
    def value(spread: Array) -> Array:
        swap = eqx.tree_at(lambda swap: swap.spread, cds, jnp.full_like(cds.spread, spread))
        return evaluate(model, swap, method, at)

    protection, net = jax.vmap(value)(jnp.array([0.0, 1.0]))
    return protection / (protection - net)


def default_method(claim: Claim) -> Method:
    """Return the method that prices a claim when none is named."""
    for method in DEFAULT_METHODS:
        if method.accepts(claim):
            return method
    raise InputError(f"No method prices a {type(claim).__name__}. Derive it from ChainClaim.")


def prepare(
    model: Model, claim: Claim, method: Method | None, at: ArrayLike
) -> tuple[Method, checks.Values]:
    """Check what can be checked before compiling, and return the method and time to use."""
    for name, value, kind, example in (
        ("model", model, Model, "Model(generator, ...)"),
        ("claim", claim, Claim, "ZeroBond(maturity)"),
        ("method", DEFAULT_METHODS[0] if method is None else method, Method, "FactoredSeries()"),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name} is {shown(value)}. Give a {name}, such as {example}.")
    if type(at) is not float or not 0 <= at < math.inf:
        at = checks.as_years("at", at)
        if np.ndim(at):
            raise InputError(f"at has shape {np.shape(at)}. Give one time, and jax.vmap for more.")
        at = float(at) if checks.is_concrete(at) else at
    if model.rate.dtype != np.float64:
        warn_of_float32()
    claim.check(model)
    if (count := model.rate.size * math.prod(claim.batch_shape)) > MOST_PRICES:
        raise InputError(
            f"Models {model.batch_shape} by claims {claim.batch_shape} make {count:,} prices, and "
            f"the limit is {MOST_PRICES:,}. Every model prices every claim: split the batch, or "
            "pair them with jax.vmap."
        )
    if method is None:
        method = default_method(claim)
    elif not method.accepts(claim):
        raise InputError(
            f"{type(method).__name__} cannot price a {type(claim).__name__}. Use "
            f"{type(default_method(claim)).__name__}, or leave the method out."
        )
    return method.prepare(model, claim, at), at


@functools.partial(jax.jit, static_argnames="quantity")
def evaluate(
    model: Model, claim: Claim, method: Method, at: ArrayLike, quantity: Quantity = "value"
) -> Float[Array, "*models_then_claims n"]:
    """Compute with prepared arguments. Invalid models give NaN, as do their derivatives."""
    shape = (*model.batch_shape, *claim.batch_shape, model.regimes)
    if math.prod(shape) == 0:
        return jnp.zeros(shape)
    model, claim, at = jax.tree.map(_in_default_precision, (model, claim, jnp.asarray(at, float)))
    models = reshape_batch(model, (math.prod(model.batch_shape),))
    result = getattr(method, quantity)(models, claim, at)
    spoil = checks.nan_unless(is_valid(models))
    return (result * spoil.reshape(-1, *[1] * (result.ndim - 1))).reshape(shape)


def review(model: Model, claim: Claim, method: Method, at: ArrayLike, prices: Array) -> None:
    """Explain concrete prices that fell short."""
    if isinstance(prices, jax.core.Tracer):
        return
    if isinstance(model.generator, SmoothGenerator) and np.isnan(prices).any():
        model.generator.check(np.linspace(float(at), np.nanmax(claim.maturity), 257))  # type: ignore[arg-type]
    method.review(model, claim, float(at), prices)  # type: ignore[arg-type]


def _in_default_precision(leaf: Array) -> Array:
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
