"""The positive part of a value, and its quantiles, where the value is known on an even grid."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.kernels.black_scholes import normal_cdf

KERNEL_WIDTH = 0.8
"""In steps of the grid. A kink that is smoothed so far is integrated as if it were smooth."""

BISECTIONS = 24


def slopes_of(values: Float[Array, "... m"]) -> Float[Array, "... m"]:
    """Return the change in the values over one step of their grid, which may be a single point."""
    if values.shape[-1] == 1:
        return jnp.zeros_like(values)
    return jnp.gradient(values, axis=-1)  # type: ignore[return-value]


def positive_part(means: Array, variances: Array, slopes: Array) -> Array:
    """Return the mean of max(V, 0) for a normal V, to be summed over a grid.

    That is Bachelier's formula, f = m Φ(m/s) + s φ(m/s). A kink between grid points would spoil
    the sum, so the variance is raised by w² = (width × slope)². The next two terms take that out
    again: f - w² f''/2 + w⁴ f''''/8 has the same sum against a smooth density, up to w⁶.
    """
    added = (KERNEL_WIDTH * slopes) ** 2
    total = variances + added + float(jnp.finfo(means.dtype).tiny) ** 0.25
    deviation = jnp.sqrt(total)
    distance = jnp.clip(means / deviation, -9, 9)
    share = added / total
    density = jnp.exp(-(distance**2) / 2) / math.sqrt(2 * math.pi)
    correction = 1 - share / 2 + share**2 * (distance**2 - 1) / 8
    return means * normal_cdf(distance) + deviation * density * correction


def chance_above(means: Array, variances: Array, slopes: Array) -> Array:
    """Return the probability that V is positive, smoothed in the same way."""
    ones = jnp.ones_like(means)
    return jax.jvp(lambda means: positive_part(means, variances, slopes), (means,), (ones,))[1]


def quantile(
    tail: Callable[[Array], Array],
    expected: Float[Array, " times"],
    level: Array,
    rough_tail: Callable[[Array], Array] | None = None,
) -> Float[Array, " times"]:
    """Return the exposure that is exceeded with the probability 1 - level, at each time.

    `tail` gives that probability, and `rough_tail` may stand in for it during the search.
    `expected` is the exposure's mean, which bounds its quantiles by Markov's inequality.
    """

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        is_above = lax.stop_gradient((rough_tail or tail)(middle)) > 1 - level
        return jnp.where(is_above, middle, low), jnp.where(is_above, high, middle)

    highest = lax.stop_gradient(1.01 * jnp.maximum(expected, 0) / (1 - level))
    found = lax.fori_loop(0, BISECTIONS, halve, (jnp.zeros_like(highest), highest))[0]
    # The search has no derivatives. They follow from holding the tail at 1 - level.
    chance, slope = jax.jvp(tail, (found,), (jnp.ones_like(found),))
    gap = chance - (1 - level)
    moves = (found > 0) & (slope < 0)
    slope = lax.stop_gradient(jnp.where(moves, slope, 1))
    return found - moves * (gap - lax.stop_gradient(gap)) / slope
