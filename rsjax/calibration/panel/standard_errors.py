"""Standard errors of a maximum-likelihood estimate from a time series.

The estimate sets the sum of the dates' scores to 0, so to first order its error is H⁻¹ times that
sum, with H the Hessian of minus the log-likelihood. If the sum has the covariance Ω, the estimate
has the sandwich H⁻¹ Ω H⁻¹. When the model is right Ω = H, which leaves H⁻¹.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from rsjax.calibration.optimize.objective import Expansion


def autocorrelation(errors: Float[np.ndarray, "dates q"]) -> float:
    """Return the correlation of errors with those of the date before."""
    return float((errors[1:] * errors[:-1]).sum() / max((errors**2).sum(), 1e-6))


def coordinate_errors(
    best: Expansion,
    box: Float[np.ndarray, "2 p"],
    evaluate: Callable[[np.ndarray], Expansion],
    persistence: float,
) -> Float[np.ndarray, " p"]:
    """Return the coordinates' standard errors: infinite where the likelihood is flat.

    Each is the larger of that from the observed information and that from Newey and West's
    sandwich, which still holds when errors are correlated across quotes and dates.
    """
    hessian = _hessian(np.asarray(best.point), box, evaluate)
    # On a bound the likelihood falls off like an exponential density, with 95 % within 3 / slope.
    at_bound = (best.point <= box[0]) | (best.point >= box[1])
    # A Gaussian has the same reach, 1.96 σ = 3 / slope, if its curvature is (1.96 slope / 3)².
    hessian += np.diag(np.where(at_bound, best.gradient * 1.96 / 3, 0) ** 2)
    eigenvalues, directions = np.linalg.eigh(hessian)
    rounding = np.finfo(best.point.dtype).eps ** (2 / 3) * np.abs(best.curvature).max()
    seen = eigenvalues > rounding
    # H⁻¹, in the directions in which the likelihood is curved.
    covariance = directions[:, seen] / eigenvalues[seen] @ directions[:, seen].T
    sandwich = covariance @ _long_run_covariance(best.details.scores, persistence) @ covariance
    errors = np.sqrt(np.maximum(np.diag(covariance), np.diag(sandwich)))
    return np.where((directions[:, ~seen] ** 2).sum(axis=1) > 1e-3, np.inf, errors)


def _hessian(
    point: np.ndarray, box: np.ndarray, evaluate: Callable[[np.ndarray], Expansion]
) -> Float[np.ndarray, "p p"]:
    """Difference the gradient, which is compiled already, as a second derivative is not."""
    steps = np.finfo(point.dtype).eps ** (1 / 3) * np.eye(len(point), dtype=point.dtype)
    above = np.clip(point + steps, *box)
    below = np.clip(point - steps, *box)
    gradients = np.split(evaluate(np.concatenate([above, below])).gradient.astype(float), 2)
    hessian = (gradients[0] - gradients[1]) / np.diag(above - below)[:, None]
    return (hessian + hessian.T) / 2


def _long_run_covariance(scores: Float[np.ndarray, "dates p"], persistence: float) -> np.ndarray:
    """Sum the scores' autocovariances under Bartlett's window, with Andrews's choice of width."""
    dates = len(scores)
    # Ω = Γ₀ + Σₖ (1 - k / width)(Γₖ + Γₖᵀ) over lags k below the width, where Γₖ = Σ s[d] s[d-k]ᵀ.
    # For an AR(1) with correlation ρ, the best width is 1.1447 (dates × (2ρ / (1 - ρ²))²)^(1/3).
    correlation = min(abs(persistence), 0.97)
    width = 1.1447 * (dates * (2 * correlation / (1 - correlation**2)) ** 2) ** (1 / 3)
    scores = scores - scores.mean(axis=0)
    total = scores.T @ scores
    for lag in range(1, min(int(width) + 1, dates)):
        product = scores[lag:].T @ scores[:-lag]
        total += (1 - lag / width) * (product + product.T)
    return total
