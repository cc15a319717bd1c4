"""Yield, Z-spread, duration and convexity: what a bond's price says without a model.

Prices are dirty and per unit of face value, and broadcast against the batch of bonds. `frequency`
is the number of times a year that a yield compounds, and None means continuously. Everything is
differentiable, to any order, in the price, the payments and the curve.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.claims.bonds import CouponBond, ZeroBond
from rsjax.claims.callable import CallableBond
from rsjax.claims.floating import FloatingBond
from rsjax.claims.schedule import SAME_DATE
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.roots import find_root
from rsjax.model.curve import Curve

Bond = ZeroBond | CouponBond | CallableBond

# Continuous yields are sought between minus and plus this.
WIDEST_YIELD = 1000.0
LARGEST_EXPONENT = 60.0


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
    return _to_exercise(bond, price, frequency)[1]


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
    return _to_exercise(bond, price, frequency)[2]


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
    return _spread(times, amounts, prices, curve)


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
    counts = checks.as_values("frequency", 1 if frequency is None else frequency)
    counts = checks.require("frequency", counts, counts > 0, "is not positive. None is continuous.")
    shape = checks.common_shape(bond=bond.batch_shape, price=prices.shape, frequency=counts.shape)
    prices = checks.broadcast(prices, shape)
    times, amounts = (xp.broadcast_to(x, shape + x.shape[-1:]) for x in (dates, amounts))
    odd = prices > 10 * amounts.sum(axis=-1)
    checks.suspect("price", prices, odd, "looks like a price per 100. Give it per unit of face.")
    counts = None if frequency is None else checks.as_array(checks.broadcast(counts, shape))
    return times, amounts, checks.as_array(prices), counts


@jax.jit
def _spread(times: Array, amounts: Array, price: Array, curve: Curve) -> Array:
    return _continuous_yield(times, amounts * curve.discount(times), price)


def _to_exercise(bond: CallableBond, price: Numbers, frequency: Numbers | None) -> Array:
    times, amounts, prices, counts = _inputs(bond, price, frequency)
    calls = (
        checks.broadcast(x, prices.shape + x.shape[-1:])
        for x in (bond.call_times, bond.call_prices)
    )
    rates = yields_to_ends(times, amounts, prices, *calls)
    return rates if counts is None else counts[None] * jnp.expm1(rates / counts[None])


@quick_jit
def yields_to_ends(
    times: Array, amounts: Array, price: Array, call_times: Array, call_prices: Array
) -> Float[Array, "3 *bonds"]:
    """Return the continuous yields to maturity, to the first call, and to the worst of all ends."""
    if not call_times.shape[-1]:
        rate = _continuous_yield(times, amounts, price)
        return jnp.stack([rate, rate * jnp.nan, rate])

    @functools.partial(jnp.vectorize, signature="(t),(t),(),(k),(k)->(3)")
    def solve(times: Array, amounts: Array, price: Array, ends: Array, repaid: Array) -> Array:
        order = jnp.argsort(times)
        times = times[order]
        amounts = amounts[order]
        maturity = jnp.where(amounts != 0, times, 0).max()
        usable = (ends > SAME_DATE) & (ends < maturity - SAME_DATE)
        first = usable & (ends == jnp.where(usable, ends, jnp.inf).min())
        chosen = jnp.stack([usable & False, first, usable])
        chosen = jnp.column_stack([chosen, jnp.array([True, False, True])])
        ends = jnp.append(ends, maturity)
        repaid = jnp.append(repaid, 0.0)
        paid = jnp.searchsorted(times, ends + SAME_DATE, side="right")

        @jax.vmap
        def excess(rate: Array, chosen: Array) -> Array:
            def discount(years: Array) -> Array:
                return jnp.exp(jnp.minimum(-rate * years, LARGEST_EXPONENT))

            # Every end's value falls as the yield rises, so the least yield is the least value's.
            coupons = jnp.append(0, jnp.cumsum(amounts * discount(times)))[paid]
            least = jnp.where(chosen, coupons + repaid * discount(ends), jnp.inf).min()
            return jnp.log(jnp.maximum(least, jnp.finfo(least.dtype).tiny) / price)

        guess = jnp.zeros(3, price.dtype)
        return find_root(lambda rate: excess(rate, chosen), -WIDEST_YIELD, WIDEST_YIELD, guess)

    return jnp.moveaxis(solve(times, amounts, price, call_times, call_prices), -1, 0)


@quick_jit
def yield_measures(
    times: Array, amounts: Array, price: Array, frequency: Array | None
) -> tuple[Array, Array, Array]:
    """Return the yield, the modified duration and the convexity."""
    rate = _continuous_yield(times, amounts, price)
    weights = amounts * jnp.exp(-rate[..., None] * times) / price[..., None]
    first, second = (weights * times).sum(axis=-1), (weights * times**2).sum(axis=-1)
    if frequency is None:
        return rate, first, second
    growth = jnp.exp(rate / frequency)
    quoted = frequency * jnp.expm1(rate / frequency)
    return quoted, first / growth, (second + first / frequency) / growth**2


def _continuous_yield(times: Array, amounts: Array, price: Array) -> Array:
    """Solve in logarithms, where the equation is nearly linear and nothing overflows."""
    paid = amounts != 0
    # A bond with nothing left to wait for has the same price at every yield.
    has_yield = (paid & (times > 0)).any(axis=-1) & (price > 0)
    times = jnp.where(has_yield[..., None], times, 1.0)

    def excess(rate: Array) -> Array:
        exponents = -rate[..., None] * times
        largest = jax.lax.stop_gradient(jnp.where(paid, exponents, -jnp.inf).max(axis=-1))
        scaled = exponents - largest[..., None]
        value = (amounts * jnp.exp(jnp.where(paid, scaled, jnp.minimum(scaled, 30)))).sum(axis=-1)
        return largest + jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny) / price)

    rate = find_root(excess, -WIDEST_YIELD, WIDEST_YIELD, jnp.zeros_like(price))
    return jnp.where(has_yield, rate, jnp.nan)
