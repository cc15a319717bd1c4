"""Yield, Z-spread, duration and convexity: what a bond's price says without a model.

Prices are dirty and per unit of face value, and broadcast against the batch of bonds. `frequency`
is the number of times a year that a yield compounds, and None means continuously. Everything is
differentiable, to any order, in the price, the payments and the curve.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.bonds import CouponBond, ZeroBond
from rsjax.claims.callable import CallableBond
from rsjax.claims.floating import FloatingBond
from rsjax.claims.schedule import SAME_DATE
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.roots import MAX_ITERATIONS, find_root
from rsjax.market.curves import discount_factors
from rsjax.model.curve import Curve

Bond = ZeroBond | CouponBond | CallableBond

# The root finder brackets each continuous yield between minus and plus this.
WIDEST_YIELD = 1000.0
LARGEST_EXPONENT = 60.0  # Its exponential is finite in float32 too.
USUAL_YIELD = 0.05  # The secant method's second starting point.
SECANT_RESOLUTION = 1e-13

MOST_IN_NUMPY = 2**20
"""Up to this many payments, solving in NumPy takes less time than compiling for a new shape."""


def bond_yield(
    bond: Bond, price: Numbers, frequency: Numbers | None = None
) -> Float[Array, "*bonds"]:
    """Return the yield to maturity: the y at which Σ amount × (1 + y/f)^(-f t) is the price.

    `price` is dirty and per unit of face value, and broadcasts against the batch of bonds.
    `frequency` is how many times a year the yield compounds, and None is continuously.

    Examples:
        >>> import rsjax as rs
        >>> round(float(rs.bond_yield(rs.CouponBond.regular(0.05, 10.0), 1.0, frequency=2)), 4)
        0.05
    """
    return yield_measures(*_inputs(bond, price, frequency))[0]


def yield_to_call(
    bond: CallableBond, price: Numbers, frequency: Numbers | None = None
) -> Float[Array, "*bonds"]:
    """Return the yield if the bond is called on its first date after today, or NaN if it has none.

    The arguments are those of `bond_yield`.

    Examples:
        >>> import rsjax as rs
        >>> bond = rs.CallableBond(rs.CouponBond.regular(0.06, 10.0), call_times=[2.0, 5.0])
        >>> round(float(rs.yield_to_call(bond, 1.04, frequency=2)), 4)
        0.039
    """
    if not isinstance(bond, CallableBond):
        raise InputError(f"bond is {shown(bond)}. Give a CallableBond.")
    return _yields_with_calls(bond, price, frequency)[1]


def yield_to_worst(
    bond: Bond, price: Numbers, frequency: Numbers | None = None
) -> Float[Array, "*bonds"]:
    """Return the least of the yields to each call date after today, and to maturity.

    Puts are the holder's to choose, and play no part. The arguments are those of `bond_yield`.

    Examples:
        >>> import rsjax as rs
        >>> bond = rs.CallableBond(rs.CouponBond.regular(0.06, 10.0), call_times=[2.0, 5.0])
        >>> rs.yield_to_worst(bond, [1.04, 0.96], frequency=2).round(4).tolist()  # To 2, and to 10
        [0.039, 0.0655]
    """
    if not isinstance(bond, CallableBond):
        return bond_yield(bond, price, frequency)
    return _yields_with_calls(bond, price, frequency)[2]


def duration(
    bond: Bond, price: Numbers, frequency: Numbers | None = None
) -> Float[Array, "*bonds"]:
    """Return the modified duration, -P'(y) / P, in years: Macaulay's too, if y is continuous.

    `price` is dirty and per unit of face value, and broadcasts against the batch of bonds.
    `frequency` is how many times a year the yield compounds, and None is continuously.

    Examples:
        >>> import rsjax as rs
        >>> round(float(rs.duration(rs.ZeroBond(10.0), 0.6)), 4)
        10.0
    """
    return yield_measures(*_inputs(bond, price, frequency))[1]


def convexity(
    bond: Bond, price: Numbers, frequency: Numbers | None = None
) -> Float[Array, "*bonds"]:
    """Return the convexity, P''(y) / P, in years squared.

    `price` is dirty and per unit of face value, and broadcasts against the batch of bonds.
    `frequency` is how many times a year the yield compounds, and None is continuously.

    Examples:
        >>> import rsjax as rs
        >>> round(float(rs.convexity(rs.ZeroBond(10.0), 0.6)), 4)
        100.0
    """
    return yield_measures(*_inputs(bond, price, frequency))[2]


def z_spread(bond: Bond, price: Numbers, curve: Curve) -> Float[Array, "*bonds"]:
    """Return the Z-spread: the z at which Σ amount × D(t) × exp(-z t) is the price, on one curve.

    `price` is dirty and per unit of face value, and z is a continuously compounded decimal.

    Examples:
        >>> import rsjax as rs
        >>> round(float(rs.z_spread(rs.ZeroBond(10.0), 0.606531, rs.Curve([10.0], [0.03]))), 4)
        0.02
    """
    if not isinstance(curve, Curve) or curve.times.ndim > 1:
        raise InputError("curve must be one Curve. For a batch of curves, use jax.vmap.")
    times, amounts, prices, _ = _inputs(bond, price, None)
    if checks.is_on_host(times, amounts, curve):
        values = np.asarray(amounts) * discount_factors(curve, 0.0, np.asarray(times))
    else:
        values = amounts * curve.discount(times)
    return yield_measures(times, values, prices, None)[0]


def _inputs(
    bond: Bond, price: Numbers, frequency: Numbers | None
) -> tuple[Array, Array, Array, Array | None]:
    """Return times, amounts, prices and frequencies, checked and with one batch shape."""
    if getattr(bond, "quoted_as", None) != "yield":
        raise InputError(f"bond is {shown(bond)}. Give a ZeroBond or a CouponBond.")
    if isinstance(getattr(bond, "bond", bond), FloatingBond):
        raise InputError("Floating coupons are not known, so they give no yield. Use oas.")
    prices = checks.as_values("price", price)
    prices = checks.require("price", prices, prices > 0, "is not positive, so it has no yield.")
    xp = checks.namespace(bond)
    dates, amounts = bond.cash_flows
    frequencies = checks.as_values("frequency", 1 if frequency is None else frequency)
    frequencies = checks.require(
        "frequency", frequencies, frequencies > 0, "is not positive. None is continuous."
    )
    shape = checks.common_shape(
        bond=bond.batch_shape, price=prices.shape, frequency=frequencies.shape
    )
    prices = checks.broadcast(prices, shape)
    times, amounts = (xp.broadcast_to(x, shape + x.shape[-1:]) for x in (dates, amounts))
    too_large = prices > 10 * amounts.sum(axis=-1)
    checks.suspect(
        "price", prices, too_large, "looks like a price per 100. Give it per unit of face."
    )
    frequencies = (
        None if frequency is None else checks.as_array(checks.broadcast(frequencies, shape))
    )
    return times, amounts, checks.as_array(prices), frequencies


def _yields_with_calls(
    bond: CallableBond, price: Numbers, frequency: Numbers | None
) -> tuple[Array, Array, Array]:
    """Return the yields to maturity, to the first call and to worst."""
    times, amounts, prices, frequencies = _inputs(bond, price, frequency)
    calls = (
        checks.broadcast(x, prices.shape + x.shape[-1:])
        for x in (bond.call_times, bond.call_prices)
    )
    return yields_to_ends(times, amounts, prices, *calls, frequencies)


def _in_numpy_or_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a function of arrays in NumPy if they are few and on the host, and otherwise compiled."""
    compiled = quick_jit(function)

    @functools.wraps(function)
    def call(*arrays: Values) -> Any:
        size = max(array.size for array in jax.tree.leaves(arrays))
        if size > MOST_IN_NUMPY or not checks.is_on_host(arrays):
            return compiled(*arrays)
        with np.errstate(all="ignore"):
            results = function(*jax.tree.map(lambda array: np.asarray(array, float), arrays))
        return jax.tree.map(checks.as_array, results)

    return call


@_in_numpy_or_compiled
def yields_to_ends(
    times: Values,
    amounts: Values,
    price: Values,
    call_times: Values,
    call_prices: Values,
    frequency: Values | None,
) -> tuple[Array, Array, Array]:
    """Return the yields to maturity, to the first call and to worst.

    Each call date and the maturity is a date on which the bond may be redeemed. The yield to worst
    is the lowest of the yields to these dates, and takes only one root to find.
    """
    xp = checks.namespace(times, amounts, price, call_times, call_prices)
    if not call_times.shape[-1]:
        rate = _compounded(_continuous_yield(times, amounts, price), frequency)
        return rate, rate * xp.nan, rate
    order = xp.argsort(times, axis=-1)
    times = xp.take_along_axis(times, order, -1)
    amounts = xp.take_along_axis(amounts, order, -1)
    maturity = xp.where(amounts != 0, times, 0).max(axis=-1, keepdims=True)
    usable = (call_times > SAME_DATE) & (call_times < maturity - SAME_DATE)
    first = usable & (call_times == xp.where(usable, call_times, xp.inf).min(-1, keepdims=True))
    # The maturity follows the call dates. `chosen` has a row for each of the three yields, and
    # masks the redemption dates that it considers. The last payment already holds the principal.
    always = xp.ones(maturity.shape, bool)
    calls = xp.stack([xp.zeros_like(usable), first, usable])
    chosen = xp.concatenate([calls, xp.stack([always, ~always, always])], axis=-1)
    redemption_times = xp.concatenate([call_times, maturity], axis=-1)
    call_amounts = xp.concatenate([call_prices, xp.zeros_like(maturity)], axis=-1)
    payments_made = (times[..., None, :] <= redemption_times[..., None] + SAME_DATE).sum(axis=-1)[
        None
    ]

    def excess(rates: Values) -> Values:
        def discounted(payments: Values, years: Values) -> Values:
            exponents = -rates[..., None] * years[None]
            return payments[None] * xp.exp(xp.minimum(exponents, LARGEST_EXPONENT))

        totals = xp.cumsum(discounted(amounts, times), axis=-1)
        coupons = xp.where(
            payments_made > 0, xp.take_along_axis(totals, xp.maximum(payments_made - 1, 0), -1), 0
        )
        # The value to each date falls as the yield rises. So the lowest yield is the one at which
        # the lowest value equals the price.
        least = xp.where(chosen, coupons + discounted(call_amounts, redemption_times), xp.inf).min(
            axis=-1
        )
        return xp.log(xp.maximum(least, xp.finfo(least.dtype).tiny) / price[None])

    rates = _root(excess, xp.zeros((3, *price.shape), price.dtype), xp)
    to_maturity, to_call, to_worst = (_compounded(rate, frequency) for rate in rates)
    return to_maturity, to_call, to_worst


@_in_numpy_or_compiled
def yield_measures(
    times: Values, amounts: Values, price: Values, frequency: Values | None
) -> tuple[Array, Array, Array]:
    """Return the yield, the modified duration and the convexity."""
    xp = checks.namespace(times, amounts, price)
    rate = _continuous_yield(times, amounts, price)
    # With P = Σ amount × exp(-r t), the moments of t under these weights are -P'/P and P''/P in r.
    weights = amounts * xp.exp(-rate[..., None] * times) / price[..., None]
    first = (weights * times).sum(axis=-1)
    second = (weights * times**2).sum(axis=-1)
    if frequency is None:
        return rate, first, second
    # For y = f (exp(r/f) - 1), dr/dy = 1 / growth and d²r/dy² = -1 / (f growth²).
    growth = xp.exp(rate / frequency)
    return _compounded(rate, frequency), first / growth, (second + first / frequency) / growth**2


def _compounded(rate: Values, frequency: Values | None) -> Values:
    return rate if frequency is None else frequency * checks.namespace(rate).expm1(rate / frequency)


def _continuous_yield(times: Values, amounts: Values, price: Values) -> Values:
    """Solve log(value / price) = 0, which is nearly linear in the yield and cannot overflow."""
    xp = checks.namespace(times, amounts, price)
    paid = amounts != 0
    # A bond with nothing left to wait for has the same price at every yield.
    has_yield = (paid & (times > 0)).any(axis=-1) & (price > 0)
    times = xp.where(has_yield[..., None], times, 1.0)

    def excess(rate: Values) -> Values:
        exponents = -rate[..., None] * times
        # This is log-sum-exp. Padding has an amount of 0, and its exponent is capped to stay
        # finite.
        largest = xp.where(paid, exponents, -xp.inf).max(axis=-1)
        largest = largest if xp is np else jax.lax.stop_gradient(largest)
        scaled = exponents - largest[..., None]
        value = (amounts * xp.exp(xp.where(paid, scaled, xp.minimum(scaled, 30)))).sum(axis=-1)
        return largest + xp.log(xp.maximum(value, xp.finfo(value.dtype).tiny) / price)

    return xp.where(has_yield, _root(excess, xp.zeros_like(price), xp), xp.nan)


def _root(excess: Callable[[Values], Values], start: Values, xp: ModuleType) -> Values:
    """Return the continuous yields at which `excess` is 0, or NaN where there is none.

    NumPy has no derivatives for Newton's method, so there it takes secant steps. It bisects when a
    step would leave the bracket, or is more than half as long as the step before last.
    """
    if xp is not np:
        return find_root(excess, -WIDEST_YIELD, WIDEST_YIELD, start)
    low = start - WIDEST_YIELD
    high = start + WIDEST_YIELD
    sign_low = np.sign(excess(low))
    bracketed = sign_low * np.sign(excess(high)) <= 0
    moving = bracketed
    before = start + USUAL_YIELD
    value_before = excess(before)
    rate = start
    step = step_before = high - low
    for _ in range(MAX_ITERATIONS):
        value = excess(rate)
        below = np.sign(value) == sign_low
        low = np.where(below, rate, low)
        high = np.where(below, high, rate)
        secant = np.where(value == 0, rate, rate - value * (rate - before) / (value - value_before))
        trusted = (low <= secant) & (secant <= high) & (2 * abs(secant - rate) <= step_before)
        before = rate
        value_before = value
        rate = np.where(moving, np.where(trusted, secant, (low + high) / 2), rate)
        step_before = step
        step = abs(rate - before)
        moving = moving & (step > SECANT_RESOLUTION * np.maximum(abs(rate), 1))
        if not moving.any():
            break
    return np.where(bracketed, rate, np.nan)
