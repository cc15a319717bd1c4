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
"""The standard deviations at which the quadrature is truncated. The normal tail there is 1e-19."""

PANELS = 128
"""The number of evenly spaced points from which the quadrature starts."""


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
    """Raise a value that numerical error took below its floor, and keep its derivatives."""
    return with_derivatives(jnp.maximum(value, floor), value)


def black(kind: Kind, forward: Array, strike: Array, variance: Array) -> Array:
    """Return an option's mean payoff, given the stock's mean and the variance of its logarithm.

    With v the variance, d₂ = log(F/K)/√v - √v/2 and ω = 1 for a call or -1 for a put, a digital is
    worth N(ωd₂), and the others ω (F N(ω(d₂ + √v)) - K N(ωd₂)). The value and its derivatives are
    finite at zero variance and at a zero strike.
    """
    forward, strike, variance = jnp.broadcast_arrays(forward, strike, variance)
    # The formula divides by zero where the outcome is certain. Those entries get harmless inputs,
    # since a NaN in the branch that `where` discards would still reach the gradient.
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

    With `fixed_rule`, a payoff is integrated on `PANELS` even points and not adaptively. That is
    accurate enough for smoothing a payoff on a grid.
    """

    forward: Array
    variance: Array
    fixed_rule: bool = False

    def option(self, kind: Kind, strike: Array) -> Array:
        """Return the mean payoff of an option."""
        return black(kind, self.forward, strike, self.variance)

    def expect(self, payoff: Payoff) -> Array:
        """Return the mean of any payoff, from some thousands of its values for each entry."""
        forward, variance = jnp.broadcast_arrays(self.forward, self.variance)
        mean = functools.partial(_mean, payoff, self.fixed_rule)
        return jax.vmap(mean)(forward.ravel(), variance.ravel()).reshape(forward.shape)


def _mean(payoff: Payoff, fixed_rule: bool, forward: Array, variance: Array) -> Array:
    """Return the mean of the payoff by quadrature.

    The stock prices at the nodes are held fixed, so that only the density is differentiated (the
    likelihood ratio method). The derivatives are then right for payoffs with kinks and jumps.
    """
    eps = jnp.finfo(variance.dtype).eps
    certain = variance <= eps**2
    deviation = jnp.sqrt(jnp.where(certain, 1e-2, variance))
    fixed_forward, fixed_deviation = lax.stop_gradient((forward, deviation))

    def stock(z: Array) -> Array:
        return fixed_forward * jnp.exp(fixed_deviation * z - fixed_deviation**2 / 2)

    # A payoff Sᵖ moves the peak of the integrand to z = p × deviation. The range extends further
    # upwards, by enough for a cube.
    points = jnp.linspace(-DEVIATIONS, DEVIATIONS + 3 * fixed_deviation, PANELS)
    weights = points[1] - points[0]
    error = jnp.zeros_like(fixed_deviation)
    if not fixed_rule:
        points, weights, error = adaptive_rule(
            lambda z: payoff(stock(z)) * jnp.exp(-(z**2) / 2), points
        )
    # The log price at each node, less the mean log price, log(forward) - variance/2. Its value is
    # fixed_deviation × z, so that `density` is the standard normal density, but both carry the
    # derivatives in the forward and the variance.
    mean_shift = (deviation**2 - fixed_deviation**2) / 2
    centred = fixed_deviation * points + mean_shift - jnp.log(forward / fixed_forward)
    gaussian = jnp.exp(-((centred / deviation) ** 2) / 2)
    density = gaussian * fixed_deviation / deviation / (2 * jnp.pi) ** 0.5
    terms = payoff(stock(points)) * density * weights
    resolved = error <= eps**0.5 * 10 * jnp.maximum(jnp.abs(terms).sum(), 1)

    def slope(price: Array) -> Array:
        return jax.jvp(payoff, (price,), (jnp.ones_like(price),))[1]

    # Near zero variance, E f(S) = f(F) + f''(F) F² variance / 2. The second term is negligible, but
    # gives the derivative in the variance.
    curvature = jax.jacfwd(slope)(fixed_forward)
    curvature = lax.stop_gradient(jnp.nan_to_num(curvature, posinf=0, neginf=0))
    expansion = payoff(forward) + variance * fixed_forward**2 * curvature / 2
    return jnp.where(certain, expansion, terms.sum() * nan_unless(resolved | certain))
