"""A Gaussian factor in the short rate."""

import math

import jax.numpy as jnp
import numpy as np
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


def mean_level(factor: HullWhite, time: Array) -> Array:
    """Return the factor's risk-neutral mean, σ²B(t)²/2. Under the forward measure of t it is 0."""
    return (factor.volatility * decayed_time(factor.speed, time)) ** 2 / 2


def squared_duration(speed: Array, start: Array, length: Array, nodes: int = 4) -> Array:
    """Return ∫ B(s)² ds over an interval, by Gauss and Legendre's rule.

    From 0, it is the variance of the factor's integral at a volatility of 1.
    """
    points, weights = np.polynomial.legendre.leggauss(nodes)
    squares = (decayed_time(speed, start + length * (1 + x) / 2) ** 2 for x in points.tolist())
    pairs = zip(weights.tolist(), squares, strict=True)
    return length * sum(weight * square for weight, square in pairs) / 2


def advance(
    factor: HullWhite, time: Array, length: Array, level: Array, normals: Float[Array, "2 ..."]
) -> tuple[Array, Array]:
    """Draw the factor after an interval, and its integral over it, from two standard normals.

    The factor is its mean plus an Ornstein-Uhlenbeck process. Over a time t, that process's
    increment and its integral are jointly normal, with the variances σ²∫exp(-2as) ds and
    σ²∫B(s)² ds, and the covariance σ²B(t)²/2.
    """
    speed = factor.speed
    first, second = normals
    duration = decayed_time(speed, length)
    # The Cholesky factor of that covariance is σ [[spread, 0], [shared, own]].
    spread = root(decayed_time(2 * speed, length))
    shared = duration**2 / 2 / jnp.where(spread > 0, spread, 1)
    own = root(squared_duration(speed, 0 * length, length) - shared**2)
    centred = level - mean_level(factor, time)
    end = mean_level(factor, time + length) + centred * jnp.exp(-speed * length)
    integral = factor.volatility**2 * squared_duration(speed, time, length) / 2 + centred * duration
    return (
        end + factor.volatility * spread * first,
        integral + factor.volatility * (shared * first + own * second),
    )


def root(square: Array) -> Array:
    """Return a square root that is 0, with a derivative of 0, where the square is not positive."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def _checked(name: str, value: Numbers) -> Values:
    field = f"The rate factor's {IN_FACTOR[name]}"
    values = checks.as_values(field, value)
    checks.suspect(field, values, values >= FACTOR_FIELDS[name].like_percent, PERCENT_FOR_DECIMAL)
    return checks.require(field, values, values >= 0, "is negative. Give 0 or more.")
