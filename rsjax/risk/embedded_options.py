"""The option-adjusted spread, option value, effective duration and convexity of a bond."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Claim
from rsjax.claims.callable import CallableBond
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.kernels.roots import Start, rough_root, secant_search
from rsjax.methods.base import Method
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.methods.sweep.solver import ClaimSolver
from rsjax.model.coefficients import with_array
from rsjax.model.model import Model
from rsjax.model.regimes import as_probabilities, mean_over
from rsjax.pricing.evaluation import as_prices, evaluate_pairs, prepare
from rsjax.pricing.plans import apply, make_plan, review_results
from rsjax.pricing.prices import price
from rsjax.pricing.routing import Job, as_jax

SPREADS = (-0.9, 20.0)
"""The range in which a spread is sought."""

# With continuous exercise, the coarse search and the full one end at steps shorter than these. The
# remaining error is that step times the relative error of the slope, which is a few percent.
COARSE_STEP = 5e-5
LAST_STEP = 2.5e-5

SHIFTS = {np.dtype("float64"): 1e-4, np.dtype("float32"): 5e-3}
"""The shift in rates for central differences, by precision."""


def oas(
    model: Model,
    claim: Claim,
    prices: Numbers,
    method: BackwardSweep | None = None,
    *,
    at: ArrayLike = 0.0,
    regime: int | str | Numbers | None = None,
    issuer: Any = None,
) -> Float[Array, "*models_then_claims n"]:
    """Return the option-adjusted spread: what must be added to all discounting to give each price.

    It is a continuously compounded decimal, on top of the model's own credit spread, so it is 0 at
    the model's price. In a model with no hazard it is the market's OAS over the curve, and for a
    bullet the Z-spread. Floating coupons do not move with it. The result is differentiable.

    The spread reproduces the price to rounding, with one exception. A bond that is callable at any
    time, under a rate factor, is first solved on few dates and a small grid, and then corrected at
    full resolution. Its spread reproduces the price to 1e-5 of face value, and usually to 1e-7.

    Args:
        model, at, issuer: As in `price`.
        claim: Bonds of any kind, or other claims on the chain whose value is positive.
        prices: Dirty, and per unit of face value: one for each claim, or shaped like `price`.
        method: A `BackwardSweep`, if not the default one.
        regime: The current regime, or a probability for each, if only today's spread is wanted.
            The last axis is then dropped.

    Returns:
        A spread for each model, claim and starting regime. It is NaN, with a warning, for a price
        that no spread gives, such as one above a call price that is in force now.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.04, rate_factor=rs.HullWhite(0.03, 0.01))
        >>> bullet = rs.CouponBond.regular(0.06, 10.0)
        >>> print(rs.oas(model, bullet, 1.0).round(4))  # 2 log(1.03) - 0.04
        [0.0191]
        >>> print(rs.oas(model, rs.CallableBond(bullet, call_times=[5.0]), 1.0).round(4))
        [0.0148]
    """
    spreads = solve_spreads(model, claim, prices, method, at, regime, issuer)
    if checks.is_concrete(spreads) and (missed := int(np.isnan(spreads).sum())):
        warn(
            f"No spread gives {missed:,} of {spreads.size:,} prices, and theirs are NaN. A price "
            "cannot pass a call or a put that can be exercised now.",
            AccuracyWarning,
        )
    return spreads


def solve_spreads(
    model: Model,
    claim: Claim,
    prices: Numbers,
    method: BackwardSweep | None = None,
    at: ArrayLike = 0.0,
    regime: int | str | Numbers | None = None,
    issuer: Any = None,
) -> Array:
    """Return what `oas` does, with no warning of the prices that have no spread."""
    if getattr(claim, "quoted_as", None) in ("spread", "volatility"):
        raise InputError(
            f"claim is {shown(claim)}, which has no option-adjusted spread. Give a bond, or use "
            "par_spread or implied_volatility."
        )
    if not isinstance(method, BackwardSweep | None):
        raise InputError(f"method is {shown(method)}. Give a BackwardSweep, or leave it out.")
    plan, models = make_plan(model, claim, method or BackwardSweep(), at, issuer)
    model = model if issuer is None else models.at(0)
    targets = as_prices(model, claim, prices)
    targets = checks.require("prices", targets, targets > 0, "is not positive, so has no spread.")
    if claim.quoted_as == "yield":
        suspicious = targets > 20
        checks.suspect("prices", targets, suspicious, "looks like a price per 100. Face is 1.")
    regimes = np.eye(model.regimes) if regime is None else as_probabilities(regime, model)
    given = (checks.as_array(targets),), (checks.as_array(regimes),)
    spreads, _ = apply(plan, Job(_spreads, "method"), models, *given)
    review_results(plan, models, spreads)
    return spreads


def price_as_searched(model: Model, claim: Claim, probabilities: Values) -> Array:
    """Return what `price` does, by the program that `solve_spreads` compiles for this regime.

    A report that has both prices and spreads then compiles one program, and not two.
    """
    plan, _ = make_plan(model, claim, BackwardSweep(), 0.0)
    # With no target, the search ends after its first evaluation, at a spread of 0.
    targets = np.full((*claim.batch_shape, model.regimes), np.nan)
    given = (checks.as_array(targets),), (checks.as_array(probabilities),)
    _, prices = apply(plan, Job(_spreads, "method"), model, *given)
    review_results(plan, model, prices)
    return prices


def option_value(
    model: Model, bond: CallableBond, method: Method | None = None, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return the price of a bond without its options, less its price with them.

    It is what the issuer's calls are worth, less the holder's puts, per unit of face value. The
    arguments and the result's shape are those of `price`.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.05, rate_factor=rs.HullWhite(0.03, 0.01))
        >>> bond = rs.CallableBond(rs.CouponBond.regular(0.05, 10.0), call_times=[5.0])
        >>> print(rs.option_value(model, bond).round(4))
        [0.0259]
    """
    if not isinstance(bond, CallableBond):
        raise InputError(f"bond is {shown(bond)}. Give a CallableBond.")
    with_options = price(model, bond, method, at=at)
    straight = price(model, bond.bond, at=at)
    xp = checks.where_it_lies(straight, with_options)  # In NumPy, a new size compiles nothing.
    return as_jax(xp.subtract(xp.asarray(straight), xp.asarray(with_options)))


def effective_duration(
    model: Model, claim: Claim, method: Method | None = None, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return -P'/P, in years, for a parallel shift of all interest rates.

    Floating coupons and the decisions to exercise move with the rates. The derivative is a central
    difference over a basis point (50 in float32). The arguments and the result's shape are those of
    `price`.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.05, rate_factor=rs.HullWhite(0.03, 0.01))
        >>> bullet = rs.CouponBond.regular(0.05, 10.0)
        >>> print(rs.effective_duration(model, bullet).round(2))
        [7.98]
        >>> print(rs.effective_duration(model, rs.CallableBond(bullet, [5.0])).round(2))
        [6.25]
    """
    return _rate_measures_of(model, claim, method, at)[0]


def effective_convexity(
    model: Model, claim: Claim, method: Method | None = None, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return P''/P, in years squared, for a parallel shift of all interest rates.

    It is found as `effective_duration` is. A call near the money makes it negative, if the model
    has a rate factor: without one, exercise does not move with a small shift.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.05, rate_factor=rs.HullWhite(0.03, 0.01))
        >>> bond = rs.CallableBond(rs.CouponBond.regular(0.05, 10.0), call_times=[5.0])
        >>> print(rs.effective_convexity(model, bond).round())
        [-26.]
    """
    return _rate_measures_of(model, claim, method, at)[1]


def rate_measures(
    model: Model, value: Callable[[Model], Values], middle: Values | None = None
) -> tuple[Array, Array]:
    """Return the effective duration and convexity of `value(model)`, which is `middle` if known."""
    shift = SHIFTS[jnp.result_type(float)]

    def shifted(change: float) -> Values:
        rates = checks.as_array(checks.namespace(model).asarray(model.rate) + change)
        values = value(with_array(model, "rate", rates))
        return checks.namespace(values).asarray(values)

    down = shifted(-shift)
    up = shifted(shift)
    middle = shifted(0.0) if middle is None else middle
    xp = checks.namespace(middle)
    divisor = xp.where(middle == 0, np.nan, middle)
    duration = (down - up) / (2 * shift) / divisor
    convexity = (up - 2 * middle + down) / shift**2 / divisor
    return checks.as_array(duration), checks.as_array(convexity)


def _rate_measures_of(
    model: Model, claim: Claim, method: Method | None, at: ArrayLike
) -> tuple[Array, Array]:
    prepare(model, claim, method, at)
    return rate_measures(model, lambda shifted: price(shifted, claim, method, at=at))


def _spreads(
    model: Model, claim: Claim, method: Method, at: Array, targets: Array, regimes: Array
) -> tuple[Array, Array]:
    """Return the spreads, and the prices at the last spread that was tried."""

    def of_pair(solver: ClaimSolver, model: Model, at: Array, targets: Array) -> Any:
        # The logarithm of a price falls with the spread at about the bond's duration.
        years = jnp.clip(solver.contract.dates.max() - at, 0.1, 10.0)
        guess = Start(0.0, 0.7 * years)
        coarse = solver.coarsened()

        def in_regime(weights: Array) -> tuple[Array, Array]:
            terms = (model, at, targets, weights)
            exact = functools.partial(_log_price_ratio, solver, *terms)
            if coarse is None:
                return secant_search(exact, guess, *SPREADS, 0.0, targets)

            def cheap(spread: Array) -> Array:
                return _log_price_ratio(coarse, *lax.stop_gradient(terms), spread)[0]

            start = rough_root(cheap, lax.stop_gradient(guess), *SPREADS, COARSE_STEP)
            return secant_search(exact, start, *SPREADS, LAST_STEP, targets)

        return jnp.vectorize(in_regime, signature="(n)->(),(n)")(regimes)

    return evaluate_pairs(of_pair, model, claim, method, at, targets)


def _log_price_ratio(
    solver: ClaimSolver, model: Model, at: Array, targets: Array, weights: Array, spread: Array
) -> tuple[Array, Array]:
    """Return log(target / price), which is nearly linear in the spread, and the regimes' prices."""
    prices = solver.price(model, at, spread)
    return jnp.log(mean_over(targets, weights) / mean_over(prices, weights)), prices
