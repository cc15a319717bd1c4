"""Payoffs of a lognormal stock: Black's formula, and quadrature for any other function."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from rsjax.checks import nan_unless
from rsjax.kernels.quadrature import adaptive_rule

Kind = Literal["call", "put", "digital_call", "digital_put"]
Payoff = Callable[[Array], Array]

DEVIATIONS = 9.0
"""How far the quadrature reaches: the normal law has 1e-19 beyond it."""

PANELS = 128


def direction(kind: Kind) -> int:
    """Return 1 for the kinds that pay above the strike, and -1 for those that pay below."""
    return 1 if kind.endswith("call") else -1


def is_digital(kind: Kind) -> bool:
    """Tell whether the kind pays a fixed amount."""
    return kind.startswith("digital")


def normal_cdf(x: Array) -> Array:
    """Return the standard normal distribution function, accurate far into the left tail."""
    return erfc(x * -(0.5**0.5)) / 2


def intrinsic(kind: Kind, stock: Array, strike: Array) -> Array:
    """Return what an option pays. A digital pays a half on its strike, the limit of its price."""
    stock, strike = jnp.broadcast_arrays(stock, strike)
    gain = direction(kind) * (stock - strike)
    return (1 + jnp.sign(gain)) / 2 if is_digital(kind) else jnp.maximum(gain, 0)


def with_derivatives(value: Array, source: Array) -> Array:
    """Return `value`, with the derivatives of `source`."""
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


def at_least(value: Array, floor: Array | float) -> Array:
    """Lift a value that numerical error took below its floor, and leave its derivatives alone."""
    return with_derivatives(jnp.maximum(value, floor), value)


def black(kind: Kind, forward: Array, strike: Array, variance: Array) -> Array:
    """Return an option's mean payoff, given the stock's mean and the variance of its logarithm.

    With v the variance, d₂ = log(F/K)/√v - √v/2 and ω = 1 for a call or -1 for a put, a digital is
    worth N(ωd₂), and the others ω (F N(ω(d₂ + √v)) - K N(ωd₂)). The value and its derivatives are
    finite at zero variance and at a zero strike.
    """
    forward, strike, variance = jnp.broadcast_arrays(forward, strike, variance)
    certain = (variance <= jnp.finfo(variance.dtype).eps ** 2) | (strike == 0)
    deviation = jnp.sqrt(jnp.where(certain, 1, variance))
    d2 = jnp.log(forward / jnp.where(certain, 1, strike)) / deviation - deviation / 2
    sign = direction(kind)
    value = normal_cdf(sign * d2)
    if not is_digital(kind):
        value = sign * (forward * normal_cdf(sign * (d2 + deviation)) - strike * value)
    return jnp.where(certain, intrinsic(kind, forward, strike), at_least(value, 0.0))


class Lognormal(NamedTuple):
    """The law of a stock with mean `forward`, whose logarithm is normal with this `variance`.

    A `rough` law integrates a payoff on a few fixed points, which is enough to smooth it on a grid.
    """

    forward: Array
    variance: Array
    rough: bool = False

    def option(self, kind: Kind, strike: Array) -> Array:
        """Return the mean payoff of an option."""
        return black(kind, self.forward, strike, self.variance)

    def expect(self, payoff: Payoff) -> Array:
        """Return the mean of any payoff, from some thousands of its values for each entry."""
        forward, variance = jnp.broadcast_arrays(self.forward, self.variance)
        mean = functools.partial(_mean, payoff, self.rough)
        return jax.vmap(mean)(forward.ravel(), variance.ravel()).reshape(forward.shape)


def _mean(payoff: Payoff, rough: bool, forward: Array, variance: Array) -> Array:
    """Integrate on fixed stock prices, so that derivatives fall on the density, not the payoff."""
    eps = jnp.finfo(variance.dtype).eps
    certain = variance <= eps**2
    deviation = jnp.sqrt(jnp.where(certain, 1e-2, variance))
    anchor, unit = lax.stop_gradient((forward, deviation))

    def stock(z: Array) -> Array:
        return anchor * jnp.exp(unit * z - unit**2 / 2)

    # The range reaches further up, where a payoff that grows like a power has its weight.
    # The power p moves the peak of the integrand to z = p × deviation, so this allows for cubes.
    points = jnp.linspace(-DEVIATIONS, DEVIATIONS + 3 * unit, PANELS)
    weights = points[1] - points[0]
    error = jnp.zeros_like(unit)
    if not rough:
        points, weights, error = adaptive_rule(
            lambda z: payoff(stock(z)) * jnp.exp(-(z**2) / 2), points
        )
    # Each fixed log price less the mean log price, log(forward) - variance/2. In value it is
    # unit × z, and `density` is the standard normal's; only their derivatives differ.
    moved = unit * points + (deviation**2 - unit**2) / 2 - jnp.log(forward / anchor)
    density = jnp.exp(-((moved / deviation) ** 2) / 2) * unit / deviation / (2 * jnp.pi) ** 0.5
    terms = payoff(stock(points)) * density * weights
    resolved = error <= eps**0.5 * 10 * jnp.maximum(jnp.abs(terms).sum(), 1)

    def slope(price: Array) -> Array:
        return jax.jvp(payoff, (price,), (jnp.ones_like(price),))[1]

    # Near zero variance, E f(S) = f(F) + f''(F) F² variance / 2, which keeps the slope in it.
    bend = lax.stop_gradient(jnp.nan_to_num(jax.jacfwd(slope)(anchor), posinf=0, neginf=0))
    sure = payoff(forward) + variance * anchor**2 * bend / 2
    return jnp.where(certain, sure, terms.sum() * nan_unless(resolved | certain))
