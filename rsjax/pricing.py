"""Prices and their errors."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.pools import PoolClaim
from rsjax.claims.swaps import CDS
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.kernels.compiling import quick_jit
from rsjax.methods.base import Method, Problem
from rsjax.methods.defaults import DEFAULT_METHODS
from rsjax.methods.fallback import with_fallback
from rsjax.methods.pools.method import PoolSolver
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.model.coefficients import check_generator, is_smooth
from rsjax.model.model import Model, is_valid, reshape_batch
from rsjax.model.portfolio import Portfolio
from rsjax.precision import warn_of_float32

Quantity = Literal["value", "error_bound", "standard_error"]

MOST_PRICES = 2**31


def price(
    model: Model | Portfolio, claim: Claim, method: Method | None = None, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return the price before default, for each model, claim and regime at time `at`.

    It is the risk-neutral mean of the discounted payments. Under recovery of market value, a claim
    that pays Ξ at T is worth, in regime i at time t,

        E[ Ξ exp(-∫ (r + hL) ds) | Xₜ = i ],

    where the short rate r, the hazard rate h and the loss given default L follow the chain X. The
    function is pure: it works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    Args:
        model: A market or a `Portfolio`, or a batch of them. Every model prices every claim.
        claim: A contract, or a batch of them.
        method: By default `FactoredSeries` for claims on the chain, `Fourier` for European claims
            on the stock, `FiniteDifference` for early exercise and barriers on the stock, and
            `BackwardSweep` for floating and callable bonds and options on claims, and `PoolSolver`
            for claims on a pool.
        at: One time of valuation, in years from today. Payments before it are gone, and one at
            that very time still counts.

    Returns:
        Prices in the claim's units, with shape `model.batch_shape + claim.batch_shape + (N,)`.
        The last axis is the regime at `at`.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> print(rs.price(model, rs.ZeroBond(5.0)).round(4))  # exp(-5 × (0.03 + 0.02 × 0.6))
        [0.8106]
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> print(rs.price(model, rs.ZeroBond(5.0)).round(4))  # From the calm regime, and the other
        [0.7607 0.7113]
    """
    method, at = prepare(model, claim, method, at)
    prices = solve(evaluate, model, claim, method, at)
    review(model, claim, method, at, prices)
    return prices


def error_bound(
    model: Model | Portfolio, claim: Claim, method: Method | None = None, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return a bound on the absolute error of `price` with this method, shaped like the price.

    The arguments are those of `price`. `BackwardSweep` and `PoolSolver` find their bounds by
    solving again more finely, and `FactoredSeries` and `PathSeries` from the terms that they drop.
    With constant rates, `PathSeries` with M terms and k steps misses a payment Ξ at T by at most

        max|Ξ| × exp(-cT) × (ΛT)ᴹ / (M! k^(M-1)),

    where Λ is the largest rate of leaving a regime and c the least discount rate. This differs from
    the bound printed by Capponi, Figueroa-López and Nisen, which fails for a fast chain. Rounding
    is added, and so is the effect of a Taylor polynomial.

    For a `SmoothGenerator` no bound follows from finitely many of the function's values: the result
    is then an estimate, and an `AccuracyWarning` says so.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bond = rs.ZeroBond(5.0)
        >>> method = rs.PathSeries(terms=3, steps=20)
        >>> print(rs.error_bound(model, bond, method).round(4))  # exp(-0.18) × 2³ / (3! × 20²)
        [0.0028 0.0028]
        >>> print((rs.price(model, bond) - rs.price(model, bond, method)).round(4))  # The error
        [0.0009 0.0007]
    """
    bound = evaluate(model, claim, *prepare(model, claim, method, at), quantity="error_bound")
    if is_smooth(model):
        warn(
            "With a SmoothGenerator, error_bound is an estimate, not a bound: it cannot see what "
            "the function does between the times at which it is evaluated.",
            AccuracyWarning,
        )
    return bound


def standard_error(
    model: Model | Portfolio, claim: Claim, method: Method, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return the standard error of `price` with a method that samples, shaped like the price.

    It is the standard deviation of the estimate, in the price's units, and falls as 1/√paths. The
    arguments are those of `price`, and the same method draws the same paths in both. The price is
    within two standard errors of the true one about 95 % of the time.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bond = rs.ZeroBond(5.0)
        >>> method = rs.MonteCarlo(paths=1000)
        >>> error = rs.standard_error(model, bond, method)
        >>> print(error.round(3))
        [0.002 0.001]
        >>> print(abs(rs.price(model, bond, method) - rs.price(model, bond)) < 4 * error)
        [ True  True]
    """
    return evaluate(model, claim, *prepare(model, claim, method, at), quantity="standard_error")


def par_spread(
    model: Model | Portfolio,
    cds: CDS | PoolClaim,
    method: Method | None = None,
    *,
    at: ArrayLike = 0.0,
) -> Float[Array, "*models_then_claims n"]:
    """Return the spread, as a decimal a year, at which a default swap is worth nothing.

    It is the protection leg over the risky annuity (RPV01), which includes the premium accrued at
    default. With one regime and no interest it is hazard × loss, the credit triangle. The swap's
    own `spread` plays no part. The arguments and the result's shape are those of `price`: models,
    then swaps, then the regime at `at`.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> swap = rs.CDS.regular(spread=0.01, maturity=5.0)
        >>> print(rs.par_spread(model.replace(rate=0.0), swap).round(6))  # 0.02 × 0.6
        [0.012]
        >>> print(rs.par_spread(model, swap).round(6))  # A little more, as premiums are in arrears
        [0.012045]
    """
    if getattr(cds, "quoted_as", None) != "spread":
        raise InputError(f"cds is {shown(cds)}. Give a CDS, a Tranche or an NthToDefault.")
    protection, annuity = swap_legs(model, cds, method, at)
    return protection / annuity


def swap_legs(
    model: Model | Portfolio,
    cds: CDS | PoolClaim,
    method: Method | None = None,
    at: ArrayLike = 0.0,
) -> tuple[Array, Array]:
    """Return the value of the protection, and the risky annuity, shaped like the price."""
    prepare(model, cds, method, at)
    both = at_two_spreads(cds)
    return solve(_swap_legs, model, both, *prepare(model, both, method, at))


def at_two_spreads(cds: CDS | PoolClaim) -> CDS | PoolClaim:
    """Return the swaps at the spreads 0 and 1, on a new first axis."""
    xp = checks.namespace(cds)
    both = jax.tree.map(lambda leaf: xp.stack([leaf, leaf]), cds)
    spreads = xp.stack([xp.zeros(cds.spread.shape), xp.ones(cds.spread.shape)])
    return jax.tree.map(checks.as_array, eqx.tree_at(lambda swap: swap.spread, both, spreads))


@jax.jit
def _swap_legs(model: Model, swaps: Claim, method: Method, at: Array) -> tuple[Array, Array]:
    protection, net = jnp.moveaxis(evaluate(model, swaps, method, at), len(model.batch_shape), 0)
    return protection, protection - net


def solve(
    function: Callable[..., PyTree],
    model: Model | Portfolio,
    claim: Claim,
    method: Method,
    at: Any,
    *others: Any,
) -> PyTree:
    """Apply a function such as `evaluate` to the quickest problem that gives the same prices."""
    quick = method.specialise(model, claim, at)
    if quick.method.fallback is None:
        slow_to_compile = isinstance(method, BackwardSweep | PoolSolver)
        return (_quickly_compiled(function) if slow_to_compile else function)(
            *quick[:3], at, *others
        )

    def run(problem: Problem) -> PyTree:
        return _quickly_compiled(function)(*problem[:3], at, *others)

    return with_fallback(run, quick, Problem(model, claim, method))


_quickly_compiled = functools.cache(quick_jit)


def default_method(claim: Claim) -> Method:
    """Return the method that prices a claim when none is named."""
    for method in DEFAULT_METHODS:
        if method.accepts(claim):
            return method
    raise InputError(f"No method prices a {type(claim).__name__}. Derive it from ChainClaim.")


def prepare(
    model: Model | Portfolio, claim: Claim, method: Method | None, at: ArrayLike
) -> tuple[Method, checks.Values]:
    """Check what can be checked before compiling, and return the method and time to use."""
    for name, value, kind, example in (
        ("model", model, Model | Portfolio, "Model(generator, ...)"),
        ("claim", claim, Claim, "ZeroBond(maturity)"),
        ("method", DEFAULT_METHODS[0] if method is None else method, Method, "FactoredSeries()"),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name} is {shown(value)}. Give a {name}, such as {example}.")
    if isinstance(model, Portfolio) and not isinstance(claim, PoolClaim):
        raise InputError(
            f"A pool prices a Tranche or an NthToDefault, and this is {shown(claim)}. For each "
            "issuer's own claims, give pool.issuers."
        )
    if isinstance(claim, PoolClaim) and not isinstance(model, Portfolio):
        raise InputError(
            f"claim is {shown(claim)}, which needs a pool. Give Portfolio(model, size=...)."
        )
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
            f"{type(method).__name__} cannot price this {type(claim).__name__}. Use "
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
    nan_if_invalid = checks.nan_unless(is_valid(models))
    return (result * nan_if_invalid.reshape(-1, *[1] * (result.ndim - 1))).reshape(shape)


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
    model, claim, at = jax.tree.map(_in_default_precision, (model, claim, jnp.asarray(at, float)))
    batch = model.batch_shape
    models = reshape_batch(model, (math.prod(batch),))

    def of_pair(pair: Any, model: Model, *entries: Array) -> PyTree:
        nan_if_invalid = checks.nan_unless(is_valid(model))
        results = function(pair, model, at, *entries)
        return jax.tree.map(lambda result: result * nan_if_invalid, results)

    flat = (array.reshape(len(models.rate), *array.shape[len(batch) :]) for array in arrays)
    results = method.map_pairs(of_pair, models, claim, at, *flat)
    return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)


def as_prices(model: Model, claim: Claim, prices: checks.Numbers) -> checks.Values:
    """Return given prices shaped like `price`'s. One for each claim serves all the regimes."""
    values = checks.as_values("prices", prices)
    shape = (*model.batch_shape, *claim.batch_shape, model.regimes)
    try:
        return checks.broadcast(values if values.ndim == len(shape) else values[..., None], shape)
    except ValueError:
        raise InputError(
            f"prices has shape {values.shape}. Give one for each option or bond, with shape "
            f"{claim.batch_shape}, or one for each regime too, with shape {shape}."
        ) from None


def review(
    model: Model | Portfolio, claim: Claim, method: Method, at: ArrayLike, prices: Array
) -> None:
    """Explain concrete prices that fell short."""
    if isinstance(prices, jax.core.Tracer):
        return
    if is_smooth(model) and checks.has_nan(prices):
        check_generator(model, float(at), np.nanmax(claim.maturity))  # type: ignore[arg-type]
    if not model.batch_shape and checks.has_nan(prices) and (faults := model.faults()):
        warn(f"The prices are NaN, as the model is not valid: {' '.join(faults)}")
    method.review(model, claim, float(at), prices)  # type: ignore[arg-type]


def _in_default_precision(leaf: Array) -> Array:
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
