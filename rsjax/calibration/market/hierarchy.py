"""A hierarchical model of the issuers' profiles, by which each borrows its shape from its peers.

An issuer's levels x are the logarithms of its profile's steps. Their mean is free. Their shape is
its group's plus a smooth Gaussian deviation, and so is a group's shape about the common one:

    x = constant + group + τ d,    group = common + τ' d',    d, d' ~ N(0, C).

C is a Matérn covariance in the logarithm of time. The quotes' errors have the variance

    v = (θ₀ + θ₁ spread² + θ₂ / maturity²) / weight.

Each quote depends on one issuer, so the normal equations have an arrow structure. A Gauss-Newton
step eliminates the issuers and then the groups, in time that is linear in their number. Between
steps, θ, τ and τ' take a fixed-point step towards their greatest marginal likelihood.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rsjax.calibration.market.approximation import EDGES, HIGHEST, LOWEST, Approximation
from rsjax.calibration.stacks import joined

STEPS = len(EDGES) - 1

CORRELATION_LENGTH = 2.0
"""In log(1 + years). Beyond the last quotes, a shape levels off over about this distance."""

COMMON_SCALE = 1.5
USUAL_SCALE = 0.2
"""The standard deviation of the common shape, and that of a deviation before any quote is seen."""

SCALE_PER_QUOTE = 0.1
"""An issuer's own τ is at most this times its count of quotes, unless everyone's is larger."""

DEGREES_OF_FREEDOM = 4.0
"""The issuers' deviations have Student's distribution, so that a few may be far from the rest."""

LEVEL_SCALE = 30.0
"""The standard deviation of a level about its usual value. It matters only if no quote shows it."""

FIRST_NOISE = np.array([5.0, 0.05, 5.0]) ** 2
LEAST_NOISE = np.array([1.0, 0.003, 1.0]) ** 2
"""θ at the start, and the θ that one imaginary quote shows, which keeps the estimate above 0."""

HUBER = 3.0
OUTLIER = 5.0
"""In standard deviations: where an error starts to count linearly, and where it is set aside."""

LEAST_OUTLIER_BP = 25.0


def _roughness_matrix() -> Float[np.ndarray, "steps steps"]:
    """Return the precision of a deviation to which any constant may be added at no cost."""
    places = np.log1p((EDGES[1:] + EDGES[:-1]) / 2)
    distances = np.sqrt(3) * abs(places[:, None] - places) / CORRELATION_LENGTH
    precision = np.linalg.inv((1 + distances) * np.exp(-distances))
    of_constant = precision.sum(axis=1)
    return precision - np.outer(of_constant, of_constant) / of_constant.sum()


ROUGHNESS = _roughness_matrix()

FIVE_YEARS = np.diff(EDGES.clip(max=5.0)) / 5.0
"""The weights of the steps in an issuer's one level: their mean over five years."""


class Sample(NamedTuple):
    """What stays the same throughout a fit.

    Attributes:
        weights: Those of the squared errors, with a mean of 1. A quote that is not used has 0.
        spreads_bp: Each quote's spread over the value that it would have with no hazard.
        distances: How far from its issuer's usual level each quote alone would put it.
        usual: The level expected of each issuer before its quotes are seen.
    """

    issuer: Int[np.ndarray, " q"]
    weights: Float[np.ndarray, " q"]
    spreads_bp: Float[np.ndarray, " q"]
    maturities: Float[np.ndarray, " q"]
    distances: Float[np.ndarray, " q"]
    group: Int[np.ndarray, " issuers"]
    usual: Float[np.ndarray, " issuers"]
    robust_bp: float | None

    def by_issuer(self, values: np.ndarray) -> np.ndarray:
        """Add up values for each issuer's quotes."""
        return _sums(self.issuer, values, len(self.group))


class Estimate(NamedTuple):
    """The state of the search.

    Attributes:
        shapes: The mean and covariance of each group's shape, and last of the common one.
        noise, scale, scales, group_scale: θ, the typical τ, each issuer's own τ, and τ'.
        outliers: Which quotes are set aside, as too far from what the others imply.
    """

    levels: Float[np.ndarray, "issuers steps"]
    shapes: "Gaussians | None"
    noise: Float[np.ndarray, " 3"]
    scale: float
    scales: Float[np.ndarray, " issuers"]
    group_scale: float
    outliers: Bool[np.ndarray, " q"]

    @classmethod
    def first(cls, sample: Sample, levels: np.ndarray) -> "Estimate":
        """Return the state from which the search starts."""
        scales = np.full(len(levels), USUAL_SCALE)
        outliers = np.zeros(len(sample.issuer), bool)
        return cls(levels, None, FIRST_NOISE, USUAL_SCALE, scales, USUAL_SCALE, outliers)


class Gaussians(NamedTuple):
    """A stack of normal distributions of levels."""

    means: Float[np.ndarray, "members steps"]
    covariances: Float[np.ndarray, "members steps steps"]


class _Tier(NamedTuple):
    """Issuers, or groups, each with a normal distribution given the shape s of its parent.

    A member's own evidence is the quadratic xᵀHx/2 - bᵀx, and its deviation x - s has the precision
    P. So x has the covariance S = (H + P)⁻¹ and the mean S b + T s, where T = S P. Eliminating x
    leaves the parent the evidence (H T, Tᵀ b), which is the Schur complement.
    """

    parent: Int[np.ndarray, " members"]
    alone: Gaussians
    follow: Float[np.ndarray, "members steps steps"]
    hessians: Float[np.ndarray, "parents steps steps"]
    gradients: Float[np.ndarray, "parents steps"]

    @classmethod
    def of(
        cls, hessians: np.ndarray, gradients: np.ndarray, scales: np.ndarray, parent: np.ndarray
    ) -> "_Tier":
        precisions = ROUGHNESS / scales[:, None, None] ** 2
        covariances = np.linalg.inv(hessians + precisions)
        follow = covariances @ precisions
        count = parent.max() + 1
        # A shape has no level of its own. Adding 1 to every entry holds its mean at 0.
        return cls(
            parent,
            Gaussians(np.einsum("mij,mj->mi", covariances, gradients), covariances),
            follow,
            _sums(parent, hessians @ follow, count) + 1,
            _sums(parent, np.einsum("mij,mi->mj", follow, gradients), count),
        )

    def given(self, parents: Gaussians) -> Gaussians:
        """Return the members' distributions, once their parents' are known."""
        means, covariances = (part[self.parent] for part in parents)
        return Gaussians(
            self.alone.means + np.einsum("mij,mj->mi", self.follow, means),
            self.alone.covariances + self.follow @ covariances @ self.follow.swapaxes(1, 2),
        )

    @property
    def freedom(self) -> Float[np.ndarray, " members"]:
        """The degrees of freedom that each member's evidence gives its deviation."""
        return (STEPS - 1 - np.trace(self.follow, axis1=1, axis2=2)).clip(0)


class _Posterior(NamedTuple):
    """The solution of the model, linearised around some levels.

    Attributes:
        shapes: Each group's, and last the common one.
        deviations, freedom: Each issuer's from its group, and their degrees of freedom.
        group_scale: The next estimate of τ'.
    """

    levels: Gaussians
    shapes: Gaussians
    deviations: Float[np.ndarray, "issuers steps"]
    freedom: Float[np.ndarray, " issuers"]
    group_scale: float

    @classmethod
    def of(
        cls, estimate: Estimate, sample: Sample, hessians: np.ndarray, gradients: np.ndarray
    ) -> "_Posterior":
        """Solve the normal equations, given what each issuer's quotes add to them."""
        pull = FIVE_YEARS / LEVEL_SCALE**2
        hessians = hessians + np.outer(pull, FIVE_YEARS)
        gradients = gradients + np.outer(sample.usual, pull)
        issuers = _Tier.of(hessians, gradients, estimate.scales, sample.group)
        count = len(issuers.hessians)
        scales = np.full(count, estimate.group_scale)
        groups = _Tier.of(issuers.hessians, issuers.gradients, scales, np.zeros(count, int))
        top = _Tier.of(
            groups.hessians, groups.gradients, np.full(1, COMMON_SCALE), np.zeros(1, int)
        )
        shapes = groups.given(top.alone)
        levels = issuers.given(shapes)
        return cls(
            levels,
            joined([shapes, top.alone if count > 1 else shapes]),
            levels.means - shapes.means[sample.group],
            issuers.freedom,
            _scale(_squares(shapes.means - top.alone.means), groups.freedom),
        )


def improved(
    estimate: Estimate, sample: Sample, errors: Approximation, *, adapts: bool, screens: bool
) -> Estimate:
    """Take a Gauss-Newton step. It `adapts` the variances and `screens` for outliers, if asked.

    An outlier that is no longer far from the rest always comes back.
    """
    issuer = sample.issuer
    errors_bp, slopes = errors.at(estimate.levels)
    is_used = sample.weights > 0
    counted = is_used & ~estimate.outliers
    counts = sample.by_issuer(counted)
    sizes = [np.ones(len(issuer)), sample.spreads_bp + errors_bp, 1 / sample.maturities]
    terms = estimate.noise * np.stack(sizes, axis=1) ** 2
    variances = terms.sum(axis=1) / np.where(is_used, sample.weights, 1)
    # The pseudo-Huber loss, by iteratively reweighted least squares.
    bend_bp = sample.robust_bp or HUBER * np.sqrt(variances)
    precisions = counted / variances / np.hypot(1, errors_bp / bend_bp)
    weighted = precisions[:, None] * slopes
    targets = (slopes * estimate.levels[issuer]).sum(axis=1) - errors_bp
    hessians = sample.by_issuer(weighted[:, :, None] * slopes[:, None])
    found = _Posterior.of(estimate, sample, hessians, sample.by_issuer(weighted * targets[:, None]))

    # Far from the fit the exponentials are not nearly linear, so a step is at most a factor of e.
    change = found.levels.means.clip(LOWEST, HIGHEST) - estimate.levels
    change /= abs(change).max(axis=1, keepdims=True).clip(1)
    errors_bp = errors_bp + (slopes * change[issuer]).sum(axis=1)

    # Leave each quote out, by the Sherman-Morrison formula. `spare` is 1 less its leverage.
    pulls = np.einsum("qij,qj->qi", found.levels.covariances[issuer], slopes)
    uncertainties = (slopes * pulls).sum(axis=1)
    spare = (1 - precisions * uncertainties).clip(1e-9)
    left_out_bp = errors_bp / spare
    # One wrong quote would widen its issuer's τ and so hide itself. τ is taken without it too.
    deviations = found.deviations[issuer] + (precisions * left_out_bp)[:, None] * pulls
    scales = _own_scales(estimate.scale, deviations, found.freedom[issuer]).clip(SCALE_PER_QUOTE)
    narrowing = np.where(counts[issuer] > 2, scales / estimate.scales[issuer], 1).clip(max=1)
    scores = is_used * abs(left_out_bp) / np.sqrt(variances + narrowing**2 * uncertainties / spare)
    is_far = (scores > OUTLIER) & (abs(left_out_bp) > LEAST_OUTLIER_BP)
    outliers = estimate.outliers & is_far
    if screens:
        outliers |= _worst_of_each(sample, counted, is_far, scores)
    estimate = estimate._replace(
        levels=estimate.levels + change, shapes=found.shapes, outliers=outliers
    )
    if not adapts:
        return estimate

    # Each variance is a sum of squares over its degrees of freedom. A quote's error is divided
    # among the terms of its variance, and is capped so that an outlier counts for little.
    parts = counted[:, None] * terms / terms.sum(axis=1, keepdims=True)
    squares = np.minimum(errors_bp**2 / variances, HUBER**2)
    noise = (LEAST_NOISE + estimate.noise * (squares @ parts)) / (1 + spare @ parts)
    says = (estimate.scale / estimate.scales) ** 2
    scale = _scale(says * _squares(found.deviations), found.freedom)
    most = (SCALE_PER_QUOTE * counts).clip(max=COMMON_SCALE).clip(scale)
    scales = np.minimum(_own_scales(scale, found.deviations, found.freedom), most)
    return estimate._replace(noise=noise, scale=scale, scales=scales, group_scale=found.group_scale)


def _squares(deviations: Float[np.ndarray, "members steps"]) -> Float[np.ndarray, " members"]:
    """Return the squared Mahalanobis length of each deviation."""
    return ((deviations @ ROUGHNESS) * deviations).sum(axis=1)


def _own_scales(scale: float, deviations: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Return the τ that each deviation shows, where the typical one is `scale`."""
    squares = DEGREES_OF_FREEDOM * scale**2 + _squares(deviations)
    return np.sqrt(squares / (DEGREES_OF_FREEDOM + freedom))


def _scale(squares: np.ndarray, freedom: np.ndarray) -> float:
    """Estimate a standard deviation, with one more degree of freedom at the usual size."""
    return float(np.sqrt((USUAL_SCALE**2 + squares.sum()) / (1 + freedom.sum())))


def _worst_of_each(
    sample: Sample, counted: np.ndarray, is_far: np.ndarray, scores: np.ndarray
) -> Bool[np.ndarray, " q"]:
    """Mark one quote of each issuer that has any far from the rest, since it may explain them all.

    Two quotes that disagree are equally far from each other. The more unusual one is then marked.
    """
    counts = sample.by_issuer(counted)[sample.issuer]
    suspects = counted & (counts > 1) & (sample.by_issuer(counted & is_far) > 0)[sample.issuer]
    badness = np.where(counts == 2, sample.distances, scores * is_far)
    order = np.flatnonzero(suspects)[np.argsort(-badness[suspects], kind="stable")]
    marked = np.zeros(len(counted), bool)
    marked[order[np.unique(sample.issuer[order], return_index=True)[1]]] = True
    return marked


def _sums(owner: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up the rows that have each owner."""
    columns = values.reshape(len(owner), -1).T
    totals = np.stack([np.bincount(owner, column, count) for column in columns], axis=1)
    return totals.reshape(count, *values.shape[1:])
