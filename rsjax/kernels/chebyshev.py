"""Polynomials on [-1, 1], held as their values at Chebyshev points.

The interpolant through n points is Σₖ cₖ Tₖ(x), where Tₖ(cos θ) = cos kθ and Tₖ₊₁ = 2x Tₖ - Tₖ₋₁.
For a function that is analytic in the ellipse with foci ±1 whose semi-axes add up to ρ (a Bernstein
ellipse), its error falls as ρ⁻ⁿ.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev


def points(count: int) -> Float[np.ndarray, " count"]:
    """Return the points of the first kind, in increasing order. None is an end of the interval."""
    return chebyshev.chebpts1(count)


def polynomials(x: Float[Array, "*shape"], count: int) -> Float[Array, "count *shape"]:
    """Return T₀(x), T₁(x) and so on, by the recurrence, which is smooth at the ends too."""

    def next_degree(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        before, current = pair
        return (current, 2 * x * current - before), current

    # T₋₁ is T₁, which is x.
    return lax.scan(next_degree, (x, jnp.ones_like(x)), length=count)[1]


def polynomials_on_host(
    x: Float[np.ndarray, " size"], count: int
) -> Float[np.ndarray, "count size"]:
    """Return `polynomials` in NumPy. It avoids the temporary arrays that slow `chebvander`."""
    basis = np.empty((count, len(x)), x.dtype)
    basis[0] = 1
    basis[1] = x
    twice = 2 * x
    for degree in range(2, count):
        np.multiply(twice, basis[degree - 1], out=basis[degree])
        basis[degree] -= basis[degree - 2]
    return basis


@functools.cache
def to_coefficients(count: int) -> Float[np.ndarray, "count count"]:
    """Return the matrix that takes values at the points to coefficients of T₀, T₁ and so on."""
    # The polynomials are orthogonal under summation over the points.
    norms = np.where(np.arange(count) == 0, count, count / 2)
    return chebyshev.chebvander(points(count), count - 1).T / norms[:, None]


@functools.cache
def antiderivative(count: int) -> Float[np.ndarray, "count count"]:
    """Return the matrix that takes a polynomial's coefficients to those of its integral from -1.

    The term of the highest degree, which integration adds, is truncated.
    """
    return chebyshev.chebint(np.eye(count), lbnd=-1)[:count]
