"""Functions of a Gaussian factor that grow exponentially, on a grid as wide as their mass.

Let y be standard normal. Its density times exp(βy - β²/2) is the normal density centred on β. So a
sum of such terms, with β between 0 and some largest value (the tilt), needs a grid from below 0 to
above the tilt. Across that grid the sum spans hundreds of orders of magnitude. Values are therefore
stored divided by their envelope, which is the largest of those terms at each point, and conditional
means are taken by quadrature. Unlike the eigenfunctions of `gaussian_grid`, that keeps the relative
accuracy of each value. It costs an exponential for each pair of points.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.kernels.linalg import dot

TAILS = 6.0
"""The standard deviations that the grid reaches beyond the mass, on each side."""

NARROWEST = 1.3
"""In steps of the grid: the narrowest normal density that the trapezoid rule sums to 1e-9."""

KERNEL_TERMS = 6


class WideGrid(NamedTuple):
    """Even points, in standard deviations, for the terms with β from 0 to `tilt`."""

    points: Float[Array, " m"]
    tilt: Float[Array, ""]

    @classmethod
    def of(cls, count: int, tilt: Array, beyond: Array) -> "WideGrid":
        """Return a grid of `count` points from -`TAILS` to `tilt` + `beyond` + `TAILS`."""
        shares = jnp.asarray(np.linspace(0, 1, count), tilt.dtype)
        return cls(shares * (tilt + beyond + 2 * TAILS) - TAILS, tilt)

    @property
    def step(self) -> Float[Array, ""]:
        return (self.points[-1] - self.points[0]) / (len(self.points) - 1)

    @property
    def log_envelope(self) -> Float[Array, " m"]:
        """The largest βy - β²/2 at each point."""
        nearest = jnp.clip(self.points, 0, self.tilt)
        return nearest * (self.points - nearest / 2)

    def term(self, beta: Float[Array, ""]) -> Float[Array, " m"]:
        """Return exp(βy - β²/2) divided by the envelope."""
        return jnp.exp(beta * (self.points - beta / 2) - self.log_envelope)


def conditional_mean(
    earlier: WideGrid, later: WideGrid, values: Float[Array, "rows m"], log_correlation: Array
) -> Float[Array, "rows m"]:
    """Return the mean of a later time's values, given the point at an earlier time.

    Given y, the later point z is normal with the mean μ = ρy and the variance v = 1 - ρ². Near μ
    the values grow about as exp(bz), where b is the envelope's slope. With f(z) = exp(bz) g(z),

        E f(z) = exp(bμ + b²v/2) E g(z + bv),

    and g varies slowly. If v is too small for the grid to resolve, the density is expanded around
    a wider one, of the variance w² > v (a Gram-Charlier series):

        φ(u) Σⱼ (-s/2)ʲ He₂ⱼ(u) / j!,    s = 1 - v/w²,    u = (z - μ - bv) / w.
    """
    mean = jnp.exp(log_correlation) * earlier.points
    variance = -jnp.expm1(2 * log_correlation)
    kernel_variance = jnp.maximum(variance, (NARROWEST * later.step) ** 2)
    slope = jnp.clip(mean, 0, later.tilt)
    gaps = later.points[:, None] - mean[None]
    squares = (gaps - variance * slope[None]) ** 2 / kernel_variance
    exponent = slope[None] * (variance * slope[None] / 2 - gaps) - squares / 2
    exponent += later.log_envelope[:, None] - earlier.log_envelope[None]
    series = jnp.zeros_like(squares)
    for coefficient in _heat_series(1 - variance / kernel_variance):
        series = series * squares + coefficient
    sums = dot(values, jnp.exp(exponent) * series)
    return sums * later.step / jnp.sqrt(2 * math.pi * kernel_variance)


def slopes(grid: WideGrid, values: Float[Array, "rows m"]) -> Float[Array, "rows m"]:
    """Return an estimate of the change over one step, which is accurate near the values' roots.

    It is √(f'² - f f''), by which Ostrowski's method divides f to find the distance to a root. No
    exponential factor in f changes that distance, so a steep f is not mistaken for one near a root.
    """
    envelope_ratio = jnp.exp(jnp.diff(grid.log_envelope, 2))
    squares = values[:, 1:-1] ** 2 - values[:, 2:] * values[:, :-2] * envelope_ratio[None]
    inner = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    return jnp.pad(inner, ((0, 0), (1, 1)))


def _heat_series(share: Array) -> list[Array]:
    """Return the coefficients of Σⱼ (-share/2)ʲ He₂ⱼ(u) / j! in u², the highest first."""
    # The coefficient of u²ᵏ in He₂ⱼ is (2j)! (-½)ʲ⁻ᵏ / ((j - k)! (2k)!).
    coefficients = []
    for k in reversed(range(KERNEL_TERMS)):
        total = jnp.zeros_like(share)
        for j in reversed(range(KERNEL_TERMS)):
            ways = math.comb(2 * j, 2 * k) * math.perm(2 * (j - k), j - k) if j >= k else 0
            total = total * share + ways * (-0.5) ** (2 * j - k) / math.factorial(j)
        coefficients.append(total)
    return coefficients
