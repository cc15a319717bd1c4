"""The option-adjusted spread, option value, effective duration and convexity of a bond."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Claim
from rsjax.claims.callable import CallableBond
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.methods.base import Method
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.model.coefficients import with_array
from rsjax.model.model import Model
from rsjax.model.regimes import as_probabilities, mean_over
from rsjax.pricing.plans import make_plan
from rsjax.pricing.prices import price
from rsjax.pricing.routing import as_jax
from rsjax.risk.spreads import SpreadSolver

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
    solver = SpreadSolver.of(model, claim, method, at, regime, issuer)
    spreads = solver.spreads(model, solver.targets(model, prices))
    _warn_of_missing(spreads)
    return spreads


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
    model: Model,
    claim: Claim,
    method: Method | None = None,
    *,
    at: ArrayLike = 0.0,
    prices: Numbers | None = None,
    regime: int | str | Numbers | None = None,
    issuer: Any = None,
) -> Float[Array, "*models_then_claims n"]:
    """Return -P'/P, in years, for a parallel shift of all interest rates.

    Floating coupons and the decisions to exercise move with the rates. The derivative is a central
    difference over a basis point (50 in float32). The arguments and the result's shape are those of
    `price`.

    With `prices`, each bond is held at the option-adjusted spread that gives its price, so this is
    its duration in the market. `prices`, `regime` and `issuer` are as in `oas`.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.05, rate_factor=rs.HullWhite(0.03, 0.01))
        >>> bullet = rs.CouponBond.regular(0.05, 10.0)
        >>> print(rs.effective_duration(model, bullet).round(2))
        [7.98]
        >>> bond = rs.CallableBond(bullet, [5.0])
        >>> print(rs.effective_duration(model, bond).round(2))
        [6.25]
        >>> print(rs.effective_duration(model, bond, prices=0.85).round(2))  # A call is less likely
        [7.25]
    """
    return _measures(model, claim, method, at, prices, regime, issuer)[0]


def effective_convexity(
    model: Model,
    claim: Claim,
    method: Method | None = None,
    *,
    at: ArrayLike = 0.0,
    prices: Numbers | None = None,
    regime: int | str | Numbers | None = None,
    issuer: Any = None,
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
    return _measures(model, claim, method, at, prices, regime, issuer)[1]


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


def _measures(
    model: Model,
    claim: Claim,
    method: Method | None,
    at: ArrayLike,
    prices: Numbers | None,
    regime: int | str | Numbers | None,
    issuer: Any,
) -> tuple[Array, Array]:
    if prices is not None:
        solver = SpreadSolver.of(model, claim, method, at, regime, issuer)
        spreads = solver.spreads(model, solver.targets(model, prices))
        _warn_of_missing(spreads)
        return rate_measures(
            model, lambda shifted: mean_over(solver.prices(shifted, spreads), solver.regimes)
        )
    make_plan(model, claim, method, at, issuer)
    probabilities = None if regime is None else as_probabilities(regime, model)

    def value(shifted: Model) -> Values:
        by_regime = price(shifted, claim, method, at=at, issuer=issuer)
        return by_regime if probabilities is None else mean_over(by_regime, probabilities)

    return rate_measures(model, value)


def _warn_of_missing(spreads: Array) -> None:
    if checks.is_concrete(spreads) and (missed := int(np.isnan(spreads).sum())):
        warn(
            f"No spread gives {missed:,} of {spreads.size:,} prices, and theirs are NaN. A price "
            "cannot pass a call or a put that can be exercised now.",
            AccuracyWarning,
        )
