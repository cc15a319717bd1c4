"""What the quotes determine: the rank of their Jacobian, and standard errors."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rsjax.checks import Values
from rsjax.kernels.linalg import dot


def negligible(singular_values: Values) -> Values:
    """Return the size below which a singular value, in basis points, is lost in rounding."""
    eps = float(jnp.finfo(singular_values.dtype).eps)
    return eps**0.5 * (singular_values.max() + 100)


def rank(jacobian: Float[Array, "q p"]) -> Int[Array, ""]:
    """Count the independent combinations of parameters that move the quotes."""
    singular_values = jnp.linalg.svd(jacobian, compute_uv=False)
    return (singular_values > negligible(singular_values)).sum()


def unit_errors(jacobian: Float[Array, "q p"], strength: Float[Array, ""]) -> Float[Array, " p"]:
    """Return the coordinates' standard errors for quotes that are good to 1 bp.

    A coordinate that can move, with others, at no cost in fit or prior has an infinite one.
    """
    # The covariance is (JᵀJ + s²I)⁻¹ for a prior of strength s. With [J; sI] = U Σ Vᵀ that is
    # V Σ⁻² Vᵀ, whose diagonal sums (V / Σ)² over the directions that the quotes or the prior see.
    stacked = jnp.concatenate([jacobian, strength * jnp.eye(jacobian.shape[1])])
    _, singular_values, directions = jnp.linalg.svd(stacked, full_matrices=False)
    seen = (singular_values > negligible(singular_values))[:, None]
    variances = jnp.where(seen, directions / singular_values[:, None], 0) ** 2
    unseen = jnp.where(seen, 0, directions**2).sum(axis=0)
    return jnp.where(unseen > 1e-6, jnp.inf, jnp.sqrt(variances.sum(axis=0)))


def truncated(jacobian: Float[Array, "q p"], share: float) -> Float[Array, "q p"]:
    """Drop the directions whose singular values are less than this share of the largest."""
    left, sizes, right = jnp.linalg.svd(jacobian, full_matrices=False)
    return dot(left * jnp.where(sizes > share * sizes.max(), sizes, 0)[None], right)
