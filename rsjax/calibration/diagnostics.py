"""What the quotes determine: the rank of their Jacobian, their noise, and standard errors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from rsjax import checks
from rsjax.checks import Values
from rsjax.errors import InputError


class Evidence(NamedTuple):
    """What each curve's quotes say of its coordinates. `Outcome` describes the fields."""

    jacobian: Float[Values, "curves p p"]
    rank: Int[Values, " curves"]
    spare: Int[Values, " curves"]
    noise_bp: Float[Values, " curves"]
    standard_errors: Float[Values, "curves p"]


def triangular_factor(jacobian: Float[Values, "curves q p"]) -> Float[Values, "curves p p"]:
    """Return the R of J = QR. It has the same rank and the same RᵀR, in a shape that is fixed."""
    xp = checks.namespace(jacobian)
    _, rows, size = jacobian.shape
    tall = xp.pad(jacobian, ((0, 0), (0, max(size - rows, 0)), (0, 0)))
    return xp.linalg.qr(tall, mode="r")


def evidence(
    jacobian: Float[Values, "curves p p"],
    squares: Float[Values, " curves"],
    counts: Int[Values, " curves"],
    strength: Float[Values, " curves"],
    influence: Float[Values, " curves"],
    shared: Bool[np.ndarray, " p"] | None,
) -> Evidence:
    """Weigh each curve's quotes, given their count and the sum of their squared errors.

    If the curves were fitted jointly, `shared` marks what they have in common. They then have one
    level of noise, and each learns of the shared parameters from the others.
    """
    xp = checks.namespace(jacobian, squares, counts, strength)
    if shared is None:
        spare = counts - _rank(jacobian)
    else:
        jacobian = triangular_factor(
            xp.hstack([jacobian, _from_others(jacobian, influence, shared)])
        )
        spare = xp.full(len(counts), xp.maximum(counts - (~shared).sum(), 0).sum() - shared.sum())
        squares = (influence * squares).sum()
    # With no quote to spare, the errors say nothing of the noise, which is then taken as 1 bp.
    noise_bp = xp.where(spare > 0, xp.sqrt(squares / xp.maximum(spare, 1)), 1)
    errors = _unit_errors(jacobian, strength)
    errors = errors * xp.where(xp.isinf(errors), 1, noise_bp[:, None])
    return Evidence(jacobian, _rank(jacobian), xp.maximum(spare, 1), noise_bp, errors)


def check_level(level: float) -> float:
    """Return a level of confidence, unless it is not a probability."""
    chance = checks.as_values("level", level)
    if chance.size != 1 or not 0 < chance < 1:
        raise InputError(f"level is {level!r}. Give a probability, such as 0.95.")
    return level


def _from_others(jacobian: Values, influence: Values, shared: np.ndarray) -> Values:
    """Return, for each curve, rows that hold what the others say of the shared parameters."""
    xp = checks.namespace(jacobian, influence)
    own = jacobian * ~shared[None, None]
    common = jacobian * shared[None, None]
    # Only the part of a curve's slopes that is orthogonal to its own parameters' is informative.
    projected = common - own @ (xp.linalg.pinv(own, 1e-7) @ common)
    information = influence[:, None, None] * (projected.swapaxes(1, 2) @ projected)
    sizes, directions = xp.linalg.eigh(information.sum(axis=0, keepdims=True) - information)
    sizes = xp.where(sizes > 1e-12 * sizes.max(initial=0), sizes, 0)
    return (xp.sqrt(sizes)[..., None] * directions.swapaxes(1, 2)).astype(jacobian.dtype)


def _is_seen(singular_values: Values) -> Values:
    """Tell which singular values, in basis points, are not lost in rounding."""
    eps = float(jnp.finfo(singular_values.dtype).eps)
    return singular_values > eps**0.5 * (singular_values.max(-1, keepdims=True, initial=0) + 100)


def _rank(jacobian: Values) -> Values:
    """Count the independent combinations of parameters that move the quotes."""
    return _is_seen(checks.namespace(jacobian).linalg.svd(jacobian, compute_uv=False)).sum(axis=-1)


def _unit_errors(jacobian: Values, strength: Values) -> Values:
    """Return the coordinates' standard errors for quotes that are good to 1 bp.

    A coordinate that can move, with others, at no cost in fit or prior has an infinite one.
    """
    # The covariance is (JᵀJ + s²I)⁻¹ for a prior of strength s. With [J; sI] = U Σ Vᵀ that is
    # V Σ⁻² Vᵀ, whose diagonal sums (V / Σ)² over the directions that the quotes or the prior see.
    xp = checks.namespace(jacobian, strength)
    pulls = strength[:, None, None] * np.eye(jacobian.shape[-1])[None]
    stacked = xp.hstack([jacobian, pulls.astype(jacobian.dtype)])
    _, singular_values, directions = xp.linalg.svd(stacked, full_matrices=False)
    seen = _is_seen(singular_values)[..., None]
    variances = xp.where(seen, directions / xp.where(seen, singular_values[..., None], 1), 0) ** 2
    unseen = xp.where(seen, 0, directions**2).sum(axis=1)
    return xp.where(unseen > 1e-6, np.inf, xp.sqrt(variances.sum(axis=1)))
