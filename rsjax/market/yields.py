"""Yield, Z-spread, duration and convexity: what a bond's price says without a model.

Prices are dirty and per unit of face value, and broadcast against the batch of bonds. `frequency`
is the number of times a year that a yield compounds, and None means continuously. Everything is
differentiable, to any order, in the price, the payments and the curve.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.claims.bonds import CouponBond, ZeroBond
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.roots import find_root
from rsjax.model.curve import Curve

Bond = ZeroBond | CouponBond

# Continuous yields are sought between minus and plus this.
WIDEST_YIELD = 1000.0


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
    return _measures(*_inputs(bond, price, frequency))[0]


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
    return _measures(*_inputs(bond, price, frequency))[1]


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
    return _measures(*_inputs(bond, price, frequency))[2]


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


@quick_jit
def _measures(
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
