"""The starts of a search: where they begin, where they end, and which of them is the answer."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.objective import NEAR_MINIMUM, Expansion, coordinate_gain
from rsjax.calibration.parameters import ordering
from rsjax.calibration.parameters.free import FreeParameters
from rsjax.calibration.parameters.risk_order import RiskOrder
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.quotes.buckets import Bucket
from rsjax.calibration.quotes.many_curves import Common
from rsjax.calibration.single_date.least_squares import LeastSquares, Tolerance
from rsjax.calibration.single_date.problem import UNKNOWN, Problem
from rsjax.calibration.stacks import joined, on_host
from rsjax.checks import Values
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.model import Model, member
from rsjax.model.portfolio import Portfolio

RESOLVED_BP = 1e-4
"""Without a prior, a start has stalled once its RMSE gains less than this between reviews."""

RESOLVED_SHARE = 1e-4
"""Or once its sum of squares gains less than this share."""

SLOW_EVENTS = 120.0
"""A chain is slow if its switches and defaults come at most so many times by the last maturity."""

MOST_IN_POOL = 1.0
"""The default limit on the hazard times loss of a pool's average issuer.

The work of a tranche's price grows with the sum of the hazard rates, so a start that strayed to the
usual limit would hold up the whole search. Shocks describe still faster defaults at no such cost.
"""


class Region(NamedTuple):
    """The box that is searched, and the point of the model that was given."""

    lower: Float[Values, "*curves p"]
    upper: Float[Values, "*curves p"]
    origin: Float[Values, "*curves p"]


class Starts(NamedTuple):
    """The objectives of one bucket's curves, and the points from which each is minimised.

    Attributes:
        given_regime: The current regime, if it is not to be inferred.
        wanted: Which curves are searched. Padding and curves with unusable quotes are not.
        common: The claims that the curves have in common, for a search that prices them together.
    """

    objectives: LeastSquares
    points: Float[Values, "curves starts p"]
    region: Region
    given_regime: Int[Values, " curves"]
    wanted: Bool[Values, " curves"]
    common: tuple[Common | None, ...]

    @classmethod
    def of(cls, problem: Problem, bucket: Bucket, count: int, seed: int) -> "Starts":
        """Start from the model given, once for each possible regime, and then at random."""
        models, priors, order, regimes = bucket.rows_of(
            (problem.models, problem.priors, problem.order, problem.regimes)
        )
        free_parameters = problem.free_parameters
        size = len(free_parameters.entries)
        draws = np.random.default_rng(seed).random((count, size))
        shared = np.array(problem.shared, bool)
        first = member(on_host(problem.models), 0) if shared.any() else None
        spaces, centres, order, region, random = on_host(
            _spaces(models, priors, order, free_parameters, draws, shared, first)
        )
        xp = checks.namespace(random, regimes)
        numbers = np.arange(count)[None]
        is_inferred = regimes[:, None] == UNKNOWN
        is_given = numbers < xp.where(is_inferred, models.regimes, 1)
        # In a joint fit only the shared entries start at random, as the rest follow from them.
        stays = is_given[..., None] | (~shared & problem.is_joint)[None, None]

        quoted = bucket.quoted.curves
        strength, probabilities, penalty = bucket.rows_of(
            (problem.strength_bp, problem.probabilities, problem.regime_penalty)
        )
        # What curves share is paid for once, and so each of them bears a part.
        curves_sharing = len(problem.regimes) if problem.is_joint else 1
        objectives = LeastSquares(
            spaces,
            quoted,
            regimes=xp.where(is_inferred, numbers % models.regimes, regimes[:, None]),
            probabilities=probabilities,
            regime_penalty=penalty / curves_sharing,
            robust_bp=np.full(len(regimes), problem.request.robust_bp or np.inf),
            centre=centres,
            strength=strength[:, None] / np.sqrt(np.where(shared, curves_sharing, 1))[None],
            holds_jumps=problem.request.holds_jumps,
            order=order,
            tolerance=_tolerance(problem, strength, (quoted.weights > 0).sum(axis=1)),
        )
        wanted = (quoted.weights > 0).any(axis=1) & (np.arange(len(regimes)) < bucket.count)
        points = xp.where(stays, region.origin[:, None], random)
        return cls(objectives, points, region, regimes, wanted, bucket.quoted.common)

    def of_curves(self, rows: np.ndarray) -> "Starts":
        """Return those of some of the curves."""
        common = tuple(each and each.of_curves(rows) for each in self.common)
        return member(self._replace(common=()), rows)._replace(common=common)

    def moved(self, points: Values, regimes: Values | None = None) -> "Starts":
        """Return the starts at other points, and perhaps in other current regimes."""
        regimes = self.objectives.regimes if regimes is None else regimes
        objectives = dataclasses.replace(self.objectives, regimes=regimes)
        return self._replace(objectives=objectives, points=points)

    def slowed(self, maturities: Values) -> "Starts":
        """Return the starts with bounds that keep the chain slow, and so quick to price."""
        space = self.objectives.space
        xp = checks.namespace(space, maturities, self.points)
        entries = space.in_field("generator") | space.in_field("hazard")
        fastest = SLOW_EVENTS / space.model.regimes / xp.nanmax(maturities)
        upper = xp.where(entries[None], xp.arcsinh(fastest / space.unit), np.inf)
        upper = xp.clip(upper, self.region.origin, self.region.upper).astype(self.points.dtype)
        most = xp.where(upper < self.region.upper, space.unit * xp.sinh(upper), space.limits[:, 1])
        limits = xp.stack([space.limits[:, 0], most], axis=1)
        return self._replace(
            objectives=eqx.tree_at(lambda each: each.space.limits, self.objectives, limits),
            points=xp.minimum(self.points, upper[:, None]),
            region=self.region._replace(upper=upper),
        )

    def penalised(self, penalty: Values) -> "Starts":
        """Return the starts with this penalty on named regimes that are out of order."""
        order = self.objectives.order and self.objectives.order.with_penalty(penalty)
        return self._replace(objectives=dataclasses.replace(self.objectives, order=order))


class Score(NamedTuple):
    """How well each start has done. Curves that are fitted jointly all have the same score.

    Attributes:
        resolution: The least difference in `value` that counts.
        converged: Whether it came to rest at a point that is `stationary`.
        tie_break: Of starts that fit equally well, the one for which this is least is taken.
    """

    value: Float[Values, "*starts"]
    resolution: Float[Values, "*starts"]
    stationary: Bool[Values, "*starts"]
    converged: Bool[Values, "*starts"]
    tie_break: Float[Values, "*starts"]
    rmse_bp: Float[Values, "*starts"]
    in_order: Bool[Values, "*starts"]

    @classmethod
    def of(
        cls,
        best: Expansion,
        stalled: Values,
        region: Region,
        tolerance: Tolerance,
        rmse_bp: Values,
        in_order: Values,
    ) -> "Score":
        """Judge the best point of each start. The region and tolerance broadcast against them."""
        xp = checks.namespace(best, region, tolerance)
        resolution = tolerance.at(best.value)
        gain = coordinate_gain(best, region.lower, region.upper)
        stationary = (gain <= NEAR_MINIMUM * resolution) & xp.isfinite(best.value)
        # With a prior, starts that tie are at one point, and the most precise of them is best.
        # Without one they differ, and the nearest to the model given is best.
        distance = ((best.point - region.origin) ** 2).sum(axis=-1)
        tie_break = xp.where(tolerance.relative > 0, distance, gain)
        converged = stalled & stationary
        return cls(best.value, resolution, stationary, converged, tie_break, rmse_bp, in_order)


class Ends(NamedTuple):
    """Where each start of each curve ended. Every array begins with those two axes.

    Attributes:
        details: The objective's `Details` there.
        outlier_limit: In a joint fit, the objective past which the curve counts less and less.
        influence: How much it then counts, from 0 to 1.
    """

    point: Float[Values, "curves starts p"]
    regime: Int[Values, "curves starts"]
    details: Any
    score: Score
    steps: Int[Values, "curves starts"]
    interrupted: Bool[Values, "curves starts"]
    outlier_limit: Float[Values, "curves starts"]
    influence: Float[Values, "curves starts"]

    @classmethod
    def of(
        cls,
        starts: Starts,
        best: Expansion,
        score: Score,
        steps: Values,
        interrupted: Values,
        outlier_limit: Values = np.inf,
        influence: Values = 1.0,
    ) -> "Ends":
        """Gather the results of a search, and repeat those that curves or starts have in common."""
        xp = checks.namespace(best, score, steps, interrupted)
        rest = (score, steps, interrupted, outlier_limit, influence)
        repeated = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, best.value.shape), rest)
        return cls(best.point, starts.objectives.regimes, best.details, *repeated)


class Choice(NamedTuple):
    """Each curve's best start, and the best objective and RMSE in each current regime."""

    end: Ends
    regime_values: Float[Values, "curves n"]
    regime_rmse_bp: Float[Values, "curves n"]

    @classmethod
    def among(cls, ends: Ends, regimes: int) -> "Choice":
        """Of the starts that fit as well as any, prefer those in order, and then the converged."""
        xp = checks.namespace(ends)
        score = ends.score

        def leads(value: Values) -> Values:
            return (value - score.resolution <= value.min(axis=1, keepdims=True)) & (value < np.inf)

        has_ordered = (leads(score.value) & score.in_order).any(axis=1, keepdims=True)
        value = xp.where(has_ordered & ~score.in_order, np.inf, score.value)
        tied = leads(value) & score.converged
        preferred = xp.where(tied, score.tie_break, np.inf).argmin(axis=1)
        start = xp.where(tied.any(axis=1), preferred, value.argmin(axis=1))

        in_regime = ends.regime[:, None] == np.arange(regimes)[None, :, None]
        values = xp.where(in_regime, value[:, None], np.inf)
        least = values.min(axis=2)
        rmse_bp = xp.take_along_axis(score.rmse_bp, values.argmin(axis=2), axis=1)
        end = member(ends, (np.arange(len(start)), start))
        return cls(end, least, xp.where(least < np.inf, rmse_bp, np.nan))


def relabelled(buckets: list[Starts], together: bool) -> list[Starts]:
    """Rank each start's regimes as the starting model ranks its own, or the median curve's."""
    alone = [(s.objectives.space, s.objectives.order, s.points) for s in buckets]
    severities = [on_host(_severities(*arguments)) for arguments in alone]
    if together:
        xp = checks.namespace(severities)
        wanted = joined([starts.wanted for starts in buckets])
        typical = median(joined(severities), wanted[:, None, None, None])
        severities = [xp.broadcast_to(typical, part.shape) for part in severities]

    def rearranged(starts: Starts, severities: Values) -> Starts:
        current = (starts.objectives.regimes, starts.given_regime)
        found = _rearranged(starts.objectives.space, starts.points, severities, *current)
        return starts.moved(*on_host(found))

    return [*map(rearranged, buckets, severities)]


def median(values: Values, counted: Values) -> Values:
    """Return the median over the first axis of the values that count, or infinity if none does."""
    xp = checks.namespace(values, counted)
    return xp.sort(xp.where(counted, values, np.inf), axis=0)[counted.sum() // 2]


def _tolerance(problem: Problem, strength: Values, counts: Values) -> Tolerance:
    xp = checks.namespace(strength, counts)
    rounding_bp = max(2e4 * float(jnp.finfo(jnp.result_type(float)).eps), 1e-6)
    if problem.resolved_share is not None:
        relative = xp.full(len(counts), problem.resolved_share)
    else:  # Only a prior makes the minimum unique, and so worth finding to the last digit.
        relative = xp.where(strength > 0, 0.0, RESOLVED_SHARE)
    absolute_bp = xp.where(relative > 0, RESOLVED_BP * xp.sqrt(counts), 0)
    return Tolerance(relative, xp.maximum(absolute_bp, rounding_bp))


@functools.partial(quick_jit, options=UNOPTIMISED)
@functools.partial(jax.vmap, in_axes=(0, 0, 0, None, None, None, None))
def _spaces(
    model: Model,
    prior: Model,
    order: RiskOrder | None,
    free_parameters: FreeParameters,
    draws: Float[Array, "starts p"],
    shared: Bool[Array, " p"],
    first: Model | None,
) -> tuple[ParameterSpace, Array, RiskOrder | None, Region, Array]:
    """Return a curve's space, its prior's centre, its order, its region and its random starts."""
    most = MOST_IN_POOL / model.scale.mean() if isinstance(model, Portfolio) else np.inf
    space = ParameterSpace(model, free_parameters, most)
    origin = space.origin
    if first is not None:  # A shared entry has the first curve's coordinates in every curve.
        common = ParameterSpace(first, free_parameters, most)
        space = space.with_scales_of(common, shared)
        origin = jnp.where(shared, common.origin, origin)
    centre = space.point_of(space.read(prior))
    region = Region(*space.box, origin)
    return space, centre, order and order.within(space), region, space.random_points(draws)


_severities = quick_jit(jax.vmap(jax.vmap(ordering.severities, (None, None, 0))), UNOPTIMISED)


@functools.partial(quick_jit, options=UNOPTIMISED)
@jax.vmap
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, None))
def _rearranged(
    space: ParameterSpace, point: Array, severities: Array, regime: Array, kept: Array
) -> tuple[Array, Array]:
    wanted, found = severities
    point, source = ordering.relabel(space, point, ordering.sources(wanted, found, kept))
    return point, jnp.argmax(source == regime).astype(regime.dtype)
