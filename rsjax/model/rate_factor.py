"""A Gaussian factor in the short rate."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.display import Displayed
from rsjax.kernels.elementwise import elementwise
from rsjax.model.curve import PERCENT_FOR_DECIMAL
from rsjax.model.fields import FACTOR_FIELDS, IN_FACTOR


class HullWhite(Displayed):
    """A factor x in the short rate, which moves within a regime, to give `Model` as `rate_factor`.

    It starts at 0 and is independent of the chain, and

        dx = (θ(t) - speed × x) dt + volatility × dW.

    The drift θ, which is the variance of x(t), makes E[exp(-∫ x ds)] equal to 1 at every horizon.
    So the model still fits its curve exactly, and only prices with an option in them change. A
    price `at` a later time starts the factor again at 0, on the forward curve.

    Attributes:
        speed: The rate of mean reversion, a year. At 0 this is the model of Ho and Lee.
        volatility: That of the short rate, as a decimal: 0.01 is 100 basis points a year. Arrays of
            the two broadcast into a batch.

    Examples:
        >>> import rsjax as rs
        >>> fixed = rs.Model([[0.0]], rate=0.04, hazard=0.02, loss=0.6)
        >>> moving = fixed.replace(rate_factor=rs.HullWhite(speed=0.03, volatility=0.01))
        >>> bullet = rs.CouponBond.regular(0.05, 10.0)
        >>> print(rs.price(fixed, bullet).round(4), rs.price(moving, bullet).round(4))
        [0.9794] [0.9794]
        >>> bond = rs.CallableBond(bullet, call_times=[5.0])
        >>> print(rs.price(fixed, bond).round(4), rs.price(moving, bond).round(4))
        [0.9794] [0.9571]

    References:
        Hull and White (1990), "Pricing Interest-Rate-Derivative Securities".
    """

    speed: Float[Array, "*batch"]
    volatility: Float[Array, "*batch"]

    def __init__(self, speed: Numbers, volatility: Numbers) -> None:
        speed = _checked("mean_reversion", speed)
        volatility = _checked("rate_volatility", volatility)
        shape = checks.common_shape(speed=speed.shape, volatility=volatility.shape)
        self.speed = checks.as_array(checks.broadcast(speed, shape))
        self.volatility = checks.as_array(checks.broadcast(volatility, shape))


def decayed_time(speed: Values, time: Values) -> Values:
    """Return ∫₀ᵗ exp(-speed × s) ds, with all its derivatives where the speed is 0.

    It is the duration in the factor of a payment that far off: Hull and White's B. At twice the
    speed, it is the factor's variance at a volatility of 1.
    """
    xp = checks.namespace(speed, time)
    decay = xp.multiply(*xp.broadcast_arrays(speed, time))
    return time * (_traced_mean_decay if xp is jnp else _mean_decay)(decay)


def _mean_decay(decay: Values) -> Values:
    """Return (1 - exp(-x)) / x. Near 0 its derivatives would cancel, so there it is a series."""
    xp = checks.namespace(decay)
    small = abs(decay) < 0.05
    near = xp.where(small, decay, 0)
    far = xp.where(small, 1, decay)
    series = 0.0
    for power in range(8, -1, -1):
        series = 1 / math.factorial(power + 1) - near * series
    return xp.where(small, series, -xp.expm1(-far) / far)


_traced_mean_decay = elementwise(_mean_decay)


def deviation(factor: HullWhite, time: Array) -> Array:
    """Return one factor's standard deviation after a time, with finite derivatives at 0."""
    begun = time > 0
    variance = decayed_time(2 * factor.speed, jnp.where(begun, time, 1))
    return jnp.where(begun, factor.volatility * jnp.sqrt(variance), 0)


def _checked(name: str, value: Numbers) -> Values:
    field = f"The rate factor's {IN_FACTOR[name]}"
    values = checks.as_values(field, value)
    checks.suspect(field, values, values >= FACTOR_FIELDS[name].like_percent, PERCENT_FOR_DECIMAL)
    return checks.require(field, values, values >= 0, "is negative. Give 0 or more.")
