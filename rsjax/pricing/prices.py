"""Prices and their errors."""

import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.batch.mapping import Batching
from rsjax.checks import Numbers
from rsjax.claims.base import Claim
from rsjax.claims.pools import PoolClaim
from rsjax.claims.rate_swaps import InterestRateSwap
from rsjax.claims.swaps import CDS
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.methods.base import Method
from rsjax.model.coefficients import is_smooth
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.pricing.evaluation import evaluate, model_for, prepare
from rsjax.pricing.plans import make_plan, precomputed, prices_of
from rsjax.sharding import on_any_mesh

Swap: TypeAlias = CDS | PoolClaim | InterestRateSwap


@on_any_mesh
def price(
    model: Model | Portfolio,
    claim: Claim,
    method: Method | None = None,
    *,
    at: ArrayLike = 0.0,
    issuer: Any = None,
) -> Float[Array, "*models_then_claims n"]:
    """Return the price before default, for each model, claim and regime at time `at`.

    It is the risk-neutral mean of the discounted payments. Under recovery of market value, a claim
    that pays Ξ at T is worth, in regime i at time t,

        E[ Ξ exp(-∫ (r + hL) ds) | Xₜ = i ],

    where the short rate r, the hazard rate h and the loss given default L follow the chain X. The
    function is pure: it works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    Args:
        model: A market or a `Portfolio`, or a batch of them. Every model prices every claim,
            unless `issuer` is given.
        claim: A contract, or a batch of them.
        method: By default `FactoredSeries` for claims on the chain, `Fourier` for European claims
            on the stock, `FiniteDifference` for early exercise and barriers on the stock, and
            `BackwardSweep` for floating and callable bonds and options on claims, and `PoolSolver`
            for claims on a pool.
        at: One time of valuation, in years from today. Payments before it are gone, and one at
            that very time still counts.
        issuer: For each claim, the issuer that prices it: a number or a name in a `Portfolio`, or
            an entry of a batch's last axis, which then leaves the result. A claim that cannot
            default, such as an `InterestRateSwap`, needs none: a `Portfolio`'s own model prices it.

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
    made, models = make_plan(model, claim, method, at, issuer)
    return prices_of(made if issuer is None else precomputed(made, models), models)


@on_any_mesh
def price_batch(
    models: Model | Portfolio,
    claim: Claim,
    method: Method | None = None,
    *,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    memory: float | None = None,
    issuer: Any = None,
    positions: Numbers | None = None,
) -> Float[Array, "*models_then_claims n"]:
    """Return what `price` does today, computed in chunks on every core or device.

    It is for batches of models too large for one call. Memory is that of the result, and batches of
    any large size share one compilation. The result has the models' axes, then the claims', then
    the present regime.

    Args:
        models: A `Model` with batch axes.
        claim, method, issuer: As in `price`.
        positions: A weight for each claim, if only the book's value is wanted. The claims' axes
            then leave the result. A model costs the same however many bonds or swaps there are.
        devices: Where to compute, and where the result stays. By default, all of this process's.
        progress: Whether to show a progress bar on standard error.
        memory: The bytes that the work may take on each device, beside the models and the result.
            By default it is `RSJAX_MEMORY`, or half of what the device has free.

    Examples:
        >>> import rsjax as rs
        >>> models = rs.Model([[0.0]], rate=0.03, hazard=[[0.02], [0.04]], loss=0.6)
        >>> print(rs.price_batch(models, rs.ZeroBond(5.0)).round(4))  # exp(-5 (0.03 + 0.6 h))
        [[0.8106]
         [0.7634]]
    """
    made, models = make_plan(models, claim, method, 0.0, issuer, positions)
    if issuer is not None or positions is not None:
        made = precomputed(made, models)
    return prices_of(made, models, Batching(devices, progress, memory))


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
    model = model_for(model, claim)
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
    cds: Swap,
    method: Method | None = None,
    *,
    at: ArrayLike = 0.0,
) -> Float[Array, "*models_then_claims n"]:
    """Return the spread, as a decimal a year, at which a default swap is worth nothing.

    It is the protection leg over the risky annuity (RPV01), which includes the premium accrued at
    default. With one regime and no interest it is hazard × loss, the credit triangle. The swap's
    own `spread` plays no part. The arguments and the result's shape are those of `price`: models,
    then swaps, then the regime at `at`. For an `InterestRateSwap` it is the par rate: the value of
    the floating leg over the annuity of the fixed one, with the current periods in full.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> swap = rs.CDS.regular(spread=0.01, maturity=5.0)
        >>> print(rs.par_spread(model.replace(rate=0.0), swap).round(6))  # 0.02 × 0.6
        [0.012]
        >>> print(rs.par_spread(model, swap).round(6))  # A little more, as premiums are in arrears
        [0.012045]
    """
    if getattr(cds, "quoted_as", None) != "spread" and not isinstance(cds, InterestRateSwap):
        raise InputError(
            f"cds is {shown(cds)}. Give a CDS, a Tranche or an NthToDefault, or else an "
            "InterestRateSwap."
        )
    protection, annuity = swap_legs(model, cds, method, at)
    if not checks.is_on_host(protection):
        return protection / annuity
    with np.errstate(all="ignore"):  # In NumPy, a new number of swaps compiles nothing.
        return checks.as_array(np.divide(np.asarray(protection), np.asarray(annuity)))


def swap_legs(
    model: Model | Portfolio,
    cds: Swap,
    method: Method | None = None,
    at: ArrayLike = 0.0,
) -> tuple[Array, Array]:
    """Return the value of the protection, and the risky annuity, shaped like the price."""
    prepare(model_for(model, cds), cds, method, at)
    both = price(model, at_two_spreads(cds), method, at=at)
    xp = checks.where_it_lies(both)
    protection, net = xp.moveaxis(xp.asarray(both), len(model.batch_shape), 0)
    return checks.as_array(protection), checks.as_array(protection - net)


def at_two_spreads(cds: Swap) -> Swap:
    """Return the swaps at the spreads 0 and 1, on a new first axis."""
    xp = checks.namespace(cds)
    both = jax.tree.map(lambda leaf: xp.stack([leaf, leaf]), cds)
    spreads = xp.stack([xp.zeros(cds.batch_shape), xp.ones(cds.batch_shape)])
    paid = operator.attrgetter("rate" if isinstance(cds, InterestRateSwap) else "spread")
    return jax.tree.map(checks.as_array, eqx.tree_at(paid, both, spreads))
