"""The sum of the curves' objectives, in which an outlier counts for less.

Each curve's objective f is added as ρ(f), which is f up to a limit L and L (2 - L / f) beyond it.
So a curve whose errors are far above the median curve's has less and less say in what is shared.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion
from rsjax.calibration.single_date.joint.projection import Projection
from rsjax.calibration.single_date.least_squares import Tolerance
from rsjax.calibration.single_date.starts import Starts, median
from rsjax.calibration.stacks import joined
from rsjax.checks import Values

OUTLIER = 5.0
"""A curve counts in full until its errors exceed 1 bp and this many times the median curve's."""


def capped(value: Values, limit: Values) -> Values:
    """Return ρ, which never exceeds twice the limit."""
    xp = checks.namespace(value, limit)
    is_outlier = (value > limit) & (value < np.inf)
    limit = xp.where(is_outlier, limit, 1)
    return xp.where(is_outlier, limit * (2 - limit / xp.where(is_outlier, value, 1)), value)


def cap_slope(value: Values, limit: Values) -> Values:
    """Return ρ′, which is how much a curve counts, from 0 to 1."""
    xp = checks.namespace(value, limit)
    is_outlier = value > limit
    return (xp.where(is_outlier, limit, 1) / xp.where(is_outlier, value, 1)) ** 2


class Total(NamedTuple):
    """What it takes to add up the curves of all the buckets.

    Attributes:
        used: Which quotes count, in each bucket.
        counts, spare: Each curve's quotes, and those beyond the number of its own parameters.
    """

    wanted: Bool[Values, " curves"]
    used: list[Bool[Values, "rows q"]]
    counts: Values
    spare: Values
    tolerance: Tolerance

    @classmethod
    def of(cls, buckets: list[Starts], shared: np.ndarray) -> "Total":
        xp = checks.namespace(buckets)
        wanted = joined([starts.wanted for starts in buckets])
        used = [(s.objectives.quoted.weights > 0) & s.wanted[:, None] for s in buckets]
        counts = joined([part.sum(axis=1) for part in used])
        relative, absolute_bp = joined([starts.objectives.tolerance for starts in buckets])
        tolerance = Tolerance(relative.min(), xp.sqrt((wanted * absolute_bp**2).sum()))
        return cls(wanted, used, counts, counts - (~shared).sum(), tolerance)

    def values(self, projections: list[Projection]) -> Float[Values, "curves starts"]:
        """Return each curve's objective, or 0 if it is not wanted."""
        values = joined([part.best.value for part in projections])
        return checks.namespace(values).where(self.wanted[:, None], values, 0)

    def typical(self, projections: list[Projection]) -> Float[Values, " starts"]:
        """Return the median objective for a spare quote, if at least three curves have one.

        It is rounded to a power of 2, which a small change in the quotes leaves as it is.
        """
        xp = checks.namespace(self, projections)
        informative = self.spare[:, None] > 0
        middle = median(self.values(projections) / xp.maximum(self.spare[:, None], 1), informative)
        rounded = 2 ** xp.round(xp.log2(xp.maximum(middle, 1e-9)))
        return xp.where(informative.sum() >= 3, rounded, np.inf).astype(middle.dtype)

    def limits(self, typical: Values) -> Float[Values, "curves starts"]:
        """Return L for each curve."""
        xp = checks.namespace(self, typical)
        usual = xp.maximum(self.spare[:, None], 1) * typical[None]
        return xp.maximum(OUTLIER**2 * usual, xp.maximum(self.counts[:, None], 1) / 2)

    def expansion(
        self, points: Values, projections: list[Projection], typical: Values
    ) -> Expansion:
        """Return Σ ρ(f) to second order in the shared parameters, with ρ″ left out."""
        xp = checks.namespace(self, projections)
        values = self.values(projections)
        limits = self.limits(typical)
        weights = cap_slope(values, limits) * self.wanted[:, None]
        gradients, curvatures = joined([(part.gradient, part.curvature) for part in projections])
        value = capped(values, limits).sum(axis=0)
        gradient = xp.einsum("cs,csp->sp", weights, xp.nan_to_num(gradients))
        curvature = xp.einsum("cs,cspq->spq", weights, xp.nan_to_num(curvatures))
        expansion = Expansion(points, value, gradient, curvature, None)
        return jax.tree.map(lambda term: term.astype(points.dtype), expansion)

    def tolerance_without_outliers(
        self, projections: list[Projection], typical: Values
    ) -> Tolerance:
        """Return the tolerance for the other curves alone, at the best start.

        An outlier adds almost a constant to the sum, which must not make their gains look small.
        """
        xp = checks.namespace(self, projections)
        values = self.values(projections)
        limits = self.limits(typical)
        totals = xp.nan_to_num(capped(values, limits).sum(axis=0), nan=np.inf)
        best = totals.argmin()
        others = xp.where(values <= limits, values, 0).sum(axis=0)
        share = xp.nan_to_num(others[best] / xp.maximum(totals[best], 1e-30))
        relative, absolute_bp = self.tolerance
        return Tolerance(relative * share, absolute_bp * xp.sqrt(share))

    def rmse_bp(self, projections: list[Projection]) -> Float[Values, " starts"]:
        """Return the RMSE of all the quotes."""
        xp = checks.namespace(self, projections)
        squares = (
            (xp.where(used[:, None], part.best.details.comparison.errors_bp, 0) ** 2).sum((0, 2))
            for used, part in zip(self.used, projections, strict=True)
        )
        return xp.sqrt(sum(squares) / xp.maximum(self.counts.sum(), 1))
