"""The Laplace transform of the flat Dirichlet distribution.

A path with m switches splits a step into m + 1 stays, whose shares λ are uniform on the simplex.
With x the exponents of its regimes, the transform is E[exp(-⟨x, λ⟩)]. In the paper's notation, that
is exp(-x_m) times L_m of the differences x_j - x_m.

The exponents run along the first axis. A path has `jumps` + 1 of them, and is padded by repeating
the last.

Call the transform D. By the formula of Hermite and Genocchi, it is (-1)ᵐ m! times the divided
difference of exp(-x) at x₀, …, xₘ. So it is symmetric in its arguments, and

    D(x + s) = exp(-s) D(x),    D(0, g) = (1 - exp(-g)) / g,    ∂D/∂xⱼ = -D(xⱼ, x) / (m + 1).
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax.kernels.linalg import identity_like, multiply

Exponents = Float[Array, "stays paths batch"]


def exact_transform(exponents: Exponents, jumps: Int[np.ndarray, " paths"]) -> Array:
    """Return the transform to rounding, whether the exponents are equal, close or far apart.

    It is a divided difference of the exponential. Its derivative in an exponent is the transform
    with that exponent repeated, so derivatives of every order are as accurate as the value.
    """

    @jax.custom_jvp
    def transform(exponents: Exponents) -> Float[Array, "paths batch"]:
        # Shift by the lowest exponent, so that no exponential overflows.
        lowest = functools.reduce(jnp.minimum, exponents)
        excess = exponents - lowest[None]
        if len(excess) == 2:
            gap = excess[0] + excess[1]
            return jnp.exp(-lowest) * jnp.where(gap > 0, -jnp.expm1(-gap) / gap, 1)
        return jnp.exp(-lowest) * _divided_difference_table(excess)[0, jumps, np.arange(len(jumps))]

    @transform.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (exponents,) = primals
        (change,) = tangents
        stays, paths, batch = exponents.shape
        # ∂D/∂xⱼ = -D(xⱼ, x) / (m + 1): one longer path for each j. `shares` masks the padding.
        repeated = exponents.reshape(1, stays * paths, batch)
        longer = jnp.concatenate([repeated, jnp.tile(exponents, (1, stays, 1))])
        slopes = exact_transform(longer, np.tile(jumps + 1, stays)).reshape(exponents.shape)
        shares = ((np.arange(stays)[:, None] <= jumps) / (jumps + 1)).astype(exponents.dtype)
        return transform(exponents), -(slopes * shares[..., None] * change).sum(axis=0)

    return transform(exponents)


def taylor_transform(exponents: Exponents, jumps: Int[np.ndarray, " paths"], order: int) -> Array:
    """Return the transform with L_m replaced by its Taylor polynomial.

    The term of order l is m! h_l / (m + l)!, where h_l is the complete homogeneous polynomial in
    x_m - x_j. Those differences are 0 on the padding, which h_l ignores.

    That follows from E[⟨g, λ⟩ˡ] = l! m! h_l(g) / (m + l)! on the simplex. The remainder is of order
    `order` + 1 in the differences, so they must be small.
    """
    gaps = [exponents[-1] - exponent for exponent in exponents[:-1]]
    ones = jnp.ones_like(exponents[-1])
    divisors = (jumps[:, None] + np.arange(1, order + 1)[:, None, None]).astype(ones.dtype)

    def raise_order(state: tuple[list[Array], Array], divisor: Array) -> tuple[tuple, None]:
        # The j-th of `terms` is the term of this order in the first j + 1 gaps alone.
        terms, total = state
        # h_l(g₀, …, gⱼ) = h_l(g₀, …, gⱼ₋₁) + gⱼ h_(l-1)(g₀, …, gⱼ), and the divisor is m + l.
        raised = [gaps[0] * terms[0] / divisor]
        for gap, term in zip(gaps[1:], terms[1:], strict=True):
            raised.append(raised[-1] + gap * term / divisor)
        return (raised, total + raised[-1]), None

    (_, total), _ = lax.scan(raise_order, ([ones] * len(gaps), ones), divisors, unroll=4)
    return jnp.exp(-exponents[-1]) * total


def _divided_difference_table(excess: Exponents) -> Float[Array, "stays stays paths batch"]:
    """Return at (i, j) the binomial coefficient C(j, i) times the transform of exponents i to j.

    The exponents must not be negative.

    By Opitz's formula this is the exponential of the matrix with -x on its diagonal and 1, 2, ...
    above it. It is computed by scaling and squaring, which cancels nothing: no entry is negative.
    """
    stays = len(excess)
    dtype = excess.dtype
    largest = jnp.where(excess < jnp.inf, excess, 0).max()
    # Enough halvings to bring every exponent below 1/2.
    doublings = jnp.maximum(jnp.frexp(largest)[1] + 1, 0)
    scale = jnp.ldexp(jnp.ones((), dtype), -doublings)
    scaled = excess * scale
    # Entry (i, j) first appears in the power j - i, so the series needs that many more terms.
    powers = stays + _order_to_rounding(largest * scale)
    index = np.arange(stays)
    column = index.astype(dtype)[None, :, None, None]
    # Squaring doubles the entries above the diagonal as well as x. That multiplies entry (i, j) of
    # the exponential by 2^(j - i), which this undoes.
    halving = np.triu(0.5 ** abs(index - index[:, None])).astype(dtype)[..., None, None]
    blank = jnp.zeros((stays, *excess.shape), dtype)
    identity = identity_like(blank)

    def horner(done: Array, table: Array) -> Array:
        shifted = jnp.pad(table[:, :-1], ((0, 0), (1, 0), (0, 0), (0, 0)))
        return identity + (shifted * column - table * scaled[None]) / (powers - done)

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, scaled = state
        # Recomputing the diagonal keeps its rounding error from doubling with each squaring.
        fresh = jnp.exp(-2 * scaled)[None]
        return jnp.where(identity > 0, fresh, multiply(table, table) * halving), 2 * scaled

    table = lax.fori_loop(0, powers, horner, blank + identity)
    return lax.fori_loop(0, doublings, double, (table, scaled))[0]


def _order_to_rounding(largest: Float[Array, ""]) -> Int[Array, ""]:
    """Return the Taylor order that gives exp(`largest`) to rounding, for `largest` up to 1/2."""
    eps = float(jnp.finfo(largest.dtype).eps)
    limits = [(eps / 4 * math.factorial(n)) ** (1 / n) for n in range(1, 16)]
    return (largest > jnp.asarray(limits, largest.dtype)).sum()
