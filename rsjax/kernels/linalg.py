"""Matrix products at full precision, and stacks of small matrices with the batch last."""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int, Shaped

# A GPU would otherwise multiply float32 in TF32, which keeps three digits.
dot = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

LARGEST_UNROLLED = 12
"""The largest inner dimension for which a product is written out as multiply-adds."""


@jax.jit
def multiply(
    left: Inexact[Array, "i j *batch"], right: Inexact[Array, "j k *batch"]
) -> Inexact[Array, "i k *batch"]:
    """Multiply two stacks of matrices, broadcasting over the trailing batch axes.

    XLA is slow at many tiny products, so small ones are written as multiply-adds, which it
    vectorises along the batch.
    """
    inner = right.shape[0]
    if inner > LARGEST_UNROLLED:
        if math.prod(left.shape[2:]) > 1:
            return einsum("ij...,jk...->ik...", left, right)
        # With one matrix, XLA would still copy it into the layout of a batch.
        product = dot(left.reshape(-1, inner), right.reshape(inner, -1))
        return product.reshape(len(left), *right.shape[1:])
    # Splitting, unlike indexing, has a transpose that is cheap to compile.
    pairs = zip(jnp.split(left, inner, axis=1), jnp.split(right, inner), strict=True)
    terms = (column * row for column, row in pairs)
    return functools.reduce(operator.add, terms)


def row_sums(matrices: Inexact[Array, "i j *batch"]) -> Inexact[Array, "i 1 *batch"]:
    """Sum each row of a stack of matrices."""
    if matrices.shape[1] > LARGEST_UNROLLED:
        return matrices.sum(axis=1, keepdims=True)
    return functools.reduce(operator.add, jnp.split(matrices, matrices.shape[1], axis=1))


def identity_like(matrices: Inexact[Array, "n n *batch"]) -> Inexact[Array, "n n ..."]:
    """Return the identity, shaped to broadcast against a stack of matrices."""
    size = matrices.shape[0]
    return jnp.eye(size, dtype=matrices.dtype).reshape(size, size, *[1] * (matrices.ndim - 2))


def pick(values: Shaped[Array, "..."], index: Int[Array, "*index"]) -> Shaped[Array, "*index"]:
    """Return `values.ravel()[index]`, much more quickly, for an index that is surely in range."""
    return values.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def running_total(values: Shaped[Array, "k ..."]) -> Shaped[Array, "k ..."]:
    """Return the cumulative sums along a short first axis.

    It is a product with a triangular matrix, which compiles to one operation and `cumsum` to many.
    """
    earlier = np.tri(len(values), dtype=values.dtype)
    return einsum("ij,j...->i...", earlier, values)
