"""Standard errors of a maximum-likelihood estimate from a time series.

The estimate sets the sum of the dates' scores to 0, so to first order its error is H⁻¹ times that
sum, with H the Hessian of minus the log-likelihood. If the sum has the covariance Ω, the estimate
has the sandwich H⁻¹ Ω H⁻¹. When the model is right Ω = H, which leaves H⁻¹.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rsjax.calibration.optimize.objective import Expansion
from rsjax.checks import Values


class Uncertainty(NamedTuple):
    """Two estimates of the coordinates' covariance, and the directions that they leave out.

    Attributes:
        covariance: The inverse of the observed information.
        sandwich: Newey and West's, which holds even if errors are correlated over quotes and dates.
        flat: Orthonormal columns, along which the likelihood does not change.
        shifts: Rows that lead towards other maxima, by what counts as one standard deviation.
    """

    covariance: Float[np.ndarray, "p p"]
    sandwich: Float[np.ndarray, "p p"]
    flat: Float[np.ndarray, "p directions"]
    shifts: Float[np.ndarray, "rivals p"]

    def errors(self, slopes: Float[np.ndarray, "*functions p"]) -> Float[np.ndarray, "*functions"]:
        """Return the standard errors of functions with these gradients, by the largest estimate.

        That of a function which changes along a flat direction is infinite.
        """
        variances = [(slopes @ each * slopes).sum(-1) for each in (self.covariance, self.sandwich)]
        variances.append(((slopes @ self.shifts.T) ** 2).max(-1, initial=0))
        undetermined = ((slopes @ self.flat) ** 2).sum(-1) > 1e-3 * (slopes**2).sum(-1)
        return np.where(undetermined, np.inf, np.sqrt(np.max(variances, axis=0).clip(0)))


def autocorrelation(errors: Float[np.ndarray, "dates q"]) -> float:
    """Return the correlation of errors with those of the date before."""
    return float((errors[1:] * errors[:-1]).sum() / max((errors**2).sum(), 1e-6))


def uncertainty_at(
    best: Expansion,
    box: Float[np.ndarray, "2 p"],
    evaluate: Callable[[np.ndarray], Expansion],
    persistence: float,
) -> Uncertainty:
    """Return the uncertainty of the coordinates at a maximum."""
    hessian = hessian_at(np.asarray(best.point), box, lambda points: evaluate(points).gradient)
    # On a bound the likelihood falls off like an exponential density, with 95 % within 3 / slope.
    at_bound = (best.point <= box[0]) | (best.point >= box[1])
    # A Gaussian has the same reach, 1.96 σ = 3 / slope, if its curvature is (1.96 slope / 3)².
    hessian += np.diag(np.where(at_bound, best.gradient * 1.96 / 3, 0) ** 2)
    eigenvalues, directions = np.linalg.eigh(hessian)
    rounding = np.finfo(best.point.dtype).eps ** (2 / 3) * np.abs(best.curvature).max()
    curved = eigenvalues > rounding
    # H⁻¹, in the directions in which the likelihood is curved.
    covariance = directions[:, curved] / eigenvalues[curved] @ directions[:, curved].T
    sandwich = covariance @ _long_run_covariance(best.details.scores, persistence) @ covariance
    return Uncertainty(covariance, sandwich, directions[:, ~curved], np.zeros((0, len(hessian))))


def hessian_at(
    point: np.ndarray, box: np.ndarray, gradients_at: Callable[[np.ndarray], Values]
) -> Float[np.ndarray, "p p"]:
    """Return the Hessian by central differences of the gradient, at rows of points in the box.

    The gradient is compiled already, and a second derivative would have to be.
    """
    steps = np.finfo(point.dtype).eps ** (1 / 3) * np.eye(len(point), dtype=point.dtype)
    above = np.clip(point + steps, *box)
    below = np.clip(point - steps, *box)
    gradients = np.split(gradients_at(np.concatenate([above, below])).astype(float), 2)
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
