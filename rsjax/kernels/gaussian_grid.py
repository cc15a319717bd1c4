"""Functions of a Gaussian factor, on a grid that widens with its standard deviation.

Let y be a Gaussian Markov process divided by its standard deviation. After a change of time it is
a stationary Ornstein-Uhlenbeck process, whatever its speed and volatility. So one set of
eigenfunctions (modes) serves every step of every model. If y at two times has the correlation ρ,
then the mean of the mode fₖ at the later time, given y at the earlier, is ρ^λₖ fₖ(y). On the whole
line fₖ is the k-th Hermite polynomial and λₖ = k (Mehler's formula). Here the modes are the
eigenvectors of the generator f'' - y f' on an even grid, which stay bounded.

The trapezoid rule on an even grid is exact to rounding for smooth functions, but not for the kink
of max(f, 0). There its error is of the order of the step squared, and oscillates as the kink moves
between grid points. `positive_part` smooths the kink over a few steps, with a kernel whose moments
vanish up to the eleventh. That leaves means against smooth densities unchanged, and makes them
smooth in the position of the kink.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from rsjax.kernels.elementwise import elementwise
from rsjax.kernels.linalg import dot, pick

KERNEL_WIDTH = 0.9
"""In steps of the grid. This width damps the oscillating error by a factor of about 300."""

KERNEL_TERMS = 6

KERNEL_RADIUS = 9.0
"""The number of widths from a kink beyond which the smoothing is negligible."""


class Grid(NamedTuple):
    """Points in standard deviations, and what is tabulated on them.

    Attributes:
        rates: Each mode's rate of decay λ. The first is 0, and its mode is constant.
        to_modes, from_modes: The matrices that take a row of values to its modes, and back.
        hermite: Heₙ(y) / n!, so that exp(βy - β²/2) is the sum of βⁿ times row n.
    """

    points: Float[np.ndarray, " m"]
    rates: Float[np.ndarray, " m"]
    to_modes: Float[np.ndarray, "m m"]
    from_modes: Float[np.ndarray, "m m"]
    hermite: Float[np.ndarray, "terms m"]

    @property
    def step(self) -> float:
        return float(self.points[1] - self.points[0])


def half_width(count: int) -> float:
    """Return how many standard deviations a grid of `count` points extends to each side."""
    return min(5.25 * (count / 64) ** 0.2, 8.0)


@functools.cache
def grid_of(count: int) -> Grid:
    """Return the grid of `count` points."""
    step = 2 * half_width(count) / count
    points = step * (np.arange(count) - (count - 1) / 2)
    # With w = exp(-y²/4), the generator acts on w f as d²/dy² less a potential, so its matrix is
    # symmetric. `curvature` is -d²/dy² by sinc interpolation. The potential is chosen to make the
    # constant function an exact eigenvector, so that probabilities sum to 1.
    gaps = np.subtract.outer(np.arange(count), np.arange(count))
    curvature = np.where(gaps, 2 * (-1.0) ** gaps / np.maximum(gaps**2, 1), np.pi**2 / 3) / step**2
    weights = np.exp(-(points**2) / 4)
    rates, modes = np.linalg.eigh(curvature - np.diag(curvature @ weights / weights))
    rates[0] = 0.0
    modes[:, 0] = weights / np.linalg.norm(weights)
    terms = min(count // 4, 48)
    factorials = np.cumprod(np.maximum(np.arange(terms), 1.0))
    hermite = hermite_e.hermevander(points, terms - 1).T / factorials[:, None]
    return Grid(points, rates, modes * weights[:, None], modes.T / weights, hermite)


def conditional_mean(
    grid: Grid, values: Float[Array, "rows m"], log_correlation: Float[Array, ""]
) -> Float[Array, "rows m"]:
    """Return the mean of a later time's values, given the point at an earlier time."""
    to_modes, from_modes, rates = (
        jnp.asarray(table, values.dtype) for table in (grid.to_modes, grid.from_modes, grid.rates)
    )
    return dot(dot(values, to_modes) * jnp.exp(log_correlation * rates)[None], from_modes)


def interpolate(
    grid: Float[Array, " m"], values: Float[Array, "rows m"], rows: Array, points: Array
) -> Float[Array, " k"]:
    """Interpolate `values[rows[i]]` at `points[i]`, by Lagrange's cubic on four nearest nodes."""
    count = len(grid)
    position = jnp.clip((points - grid[0]) / (grid[-1] - grid[0]), 0, 1) * (count - 1)
    first = jnp.clip(jnp.floor(position).astype(np.int32) - 1, 0, count - 4)
    total = jnp.zeros_like(points)
    for node in range(4):
        others = (
            (position - first - other) / (node - other) for other in range(4) if other != node
        )
        total += pick(values, rows * count + first + node) * math.prod(others)
    return total


def slopes(values: Float[Array, "rows m"]) -> Float[Array, "rows m"]:
    """Return the change in the values over one step of the grid."""
    central = (values[:, 2:] - values[:, :-2]) / 2
    return jnp.concatenate([central[:, :1], central, central[:, -1:]], axis=1)


@elementwise
def positive_part(values: Array, slopes: Array) -> Array:
    """Return max(f, 0), smoothed near its kinks, given f and its change over one step.

    With u = f/w, the average of max(f, 0) over a kernel of width w is f Φ(u) + w φ(u) q(u²). The
    width need only be a smooth function, so the slopes may be rough estimates.
    """
    smallest_square = float(jnp.finfo(values.dtype).eps) ** 1.5
    width = KERNEL_WIDTH * jnp.sqrt(slopes**2 + smallest_square)
    near = abs(values) < KERNEL_RADIUS * width
    u = jnp.where(near, values, 0) / width
    density = jnp.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)
    correction = jnp.zeros_like(u)
    for coefficient in _kernel_polynomial():
        correction = correction * u**2 + coefficient
    averaged = values * (1 + lax.erf(u / math.sqrt(2))) / 2 + width * density * correction
    return jnp.where(near, averaged, jnp.maximum(values, 0))


@functools.cache
def _kernel_polynomial() -> list[float]:
    """Return q's coefficients, the highest first.

    The kernel is Σⱼ (-½)ʲ φ⁽²ʲ⁾ / j!. Integrated twice, its first term gives u Φ + φ, and each
    later one φ times He₂ⱼ₋₂.
    """
    series = np.zeros(2 * KERNEL_TERMS - 3)
    series[::2] = [(-0.5) ** j / math.factorial(j) for j in range(1, KERNEL_TERMS)]
    series[0] += 1
    return hermite_e.herme2poly(series)[::-2].tolist()
