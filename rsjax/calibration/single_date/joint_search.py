"""The search for curves that have the regime, and perhaps some parameters, in common.

Each curve's objective f depends on the shared parameters s and on its own o. At every trial of s,
each curve first minimises over o alone, which leaves a function of s (variable projection). With
the curve's gradient (gₒ, gₛ) and Gauss-Newton blocks [[A, B], [Bᵀ, D]], its best o follows s by
-A⁻¹ B, so that function has

    the gradient gₛ - Bᵀ A⁻¹ gₒ,    and the curvature D - Bᵀ A⁻¹ B (the Schur complement).

Both minimisations take the steps of any other fit, and time and memory grow as the curves do.

The curves are added up as ρ(f), which is f up to a limit L and L (2 - L / f) beyond it. So one
whose errors are far above the median curve's has less and less say in s.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion, value_and_jacobian
from rsjax.calibration.optimize.optimizers import (
    active_bounds,
    anchored_at,
    shortened,
    without_held,
)
from rsjax.calibration.optimize.search import (
    MARQUARDT,
    Progress,
    SearchState,
    fraction_done,
    improves,
    lower_of,
    next_point,
    review,
)
from rsjax.calibration.parameters.risk_order import is_in_order
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.quotes.many_curves import Common, values_in_own_models
from rsjax.calibration.single_date.least_squares import LeastSquares, Tolerance
from rsjax.calibration.single_date.starts import Ends, Region, Score, Starts, median
from rsjax.calibration.stacks import joined, on_host, repeat_while, select, zeros_like_result
from rsjax.checks import Values
from rsjax.kernels.compiling import OPTIMISED, UNOPTIMISED, quick_jit
from rsjax.kernels.linalg import einsum
from rsjax.kernels.loops import in_chunks
from rsjax.model.model import member
from rsjax.padding import padded

STEPPER = MARQUARDT._replace(patience=4, stops_on_small_step=False)
"""Each step in the shared parameters holds several in the curves' own, so reviews come sooner."""

SLIGHT_DAMPING = 1e-7
"""A share of the largest curvature. Below it, damping hardly shortens a step."""

FIRST_OWN_STEPS = 8
OWN_STEPS = 4

OUTLIER = 5.0
"""A curve counts in full until its errors exceed 1 bp and this many times the median curve's."""

ROWS_IN_COMMON = 96
"""So many pairs of a curve and a start are evaluated in one call, if all claims are in common."""

ROWS_OF_THEIR_OWN = 4


class Projection(NamedTuple):
    """A curve's best own parameters for one start's shared ones. Arrays begin with those axes.

    Attributes:
        damping: The λ with which its own steps go on.
        follow: How its point moves with the shared entries.
        gradient, curvature: Those of its objective in the shared entries, if the rest follow.
        priced: Whether the route that priced it covered every model that it tried.
    """

    best: Expansion
    damping: Float[Values, "curves starts"]
    follow: Float[Values, "curves starts p p"]
    gradient: Float[Values, "curves starts p"]
    curvature: Float[Values, "curves starts p p"]
    priced: Bool[Values, "curves starts"]


class _JointState(NamedTuple):
    """The state of the search in the shared parameters, and of each bucket's curves.

    Attributes:
        trials: The points at which the curves are evaluated next, and the damping of their steps.
        projections: The curves at each start's best point so far.
        typical: The objective of the median curve there, for each spare quote.
    """

    outer: SearchState
    trials: list[tuple[Values, Values]]
    projections: Any
    typical: Float[Values, " starts"]
    interrupted: Values


def capped(value: Values, limit: Values) -> Values:
    """Return ρ, which never exceeds twice the limit."""
    xp = checks.namespace(value, limit)
    is_outlier = (value > limit) & (value < np.inf)
    limit = xp.where(is_outlier, limit, 1)
    return xp.where(is_outlier, limit * (2 - limit / xp.where(is_outlier, value, 1)), value)


def search_jointly(
    shared: np.ndarray, buckets: list[Starts], steps: int, progress: Progress | None
) -> list[Ends]:
    """Minimise the sum over all the curves, from each start."""
    total = _Sum.of(buckets, shared)
    is_eager = checks.is_eager(buckets)
    xp: Any = np if is_eager else jnp
    # The curves' own entries are held at 0 in the search over the shared ones.
    region = Region(*(corner[0] * shared for corner in buckets[0].region))

    def projected(state: _JointState) -> list[Projection]:
        count = xp.where(state.outer.steps == 0, min(FIRST_OWN_STEPS, steps), OWN_STEPS)
        pairs = zip(buckets, state.trials, strict=True)
        return [_project(s, *trial, state.outer.running, shared, count) for s, trial in pairs]

    def advanced(state: _JointState) -> _JointState:
        outer = state.outer
        tried = projected(state)
        # A trial is judged under the limits that held before it. They then fall with the errors.
        here = total.expansion(outer.points, tried, state.typical)
        better = outer.running & (improves(here.value, outer.best.value) | (outer.steps == 0))
        kept = select(better[None], tried, state.projections or tried)
        typical = xp.minimum(state.typical, total.typical(kept))
        best = total.expansion(select(better, outer.points, outer.best.point), kept, typical)
        tolerance = total.tolerance_without_outliers(kept, typical)
        outer = on_host(_step(outer, here, best, region, tolerance))

        def predicted(starts: Starts, last: Projection) -> tuple[Values, Values]:
            change = last.follow @ (outer.points - best.point)[None, ..., None]
            own = last.best.point + xp.nan_to_num(shortened(change[..., 0]))
            own = xp.clip(own, starts.region.lower[:, None], starts.region.upper[:, None])
            return xp.where(shared[None, None], outer.points[None], own), last.damping

        return _JointState(
            outer, [*map(predicted, buckets, kept)], kept, typical, state.interrupted
        )

    def step(state: _JointState) -> _JointState:
        try:
            state = advanced(state)
            if progress and is_eager:
                error = total.rmse_bp(state.projections)[state.outer.best.value.argmin()]
                progress(fraction_done(state.outer, steps, STEPPER), float(error))
        except KeyboardInterrupt:
            if not (is_eager and state.projections):
                raise
            return state._replace(interrupted=np.True_)
        return state

    def unfinished(state: _JointState) -> Values:
        return state.outer.running.any() & (state.outer.steps < steps) & ~state.interrupted

    outer = on_host(_begin(buckets[0].points[0] * shared[None]))
    trials = [(starts.points, 0 * starts.points[..., 0]) for starts in buckets]
    first = _JointState(outer, trials, None, outer.best.value, np.False_)
    if not is_eager:
        first = first._replace(projections=zeros_like_result(lambda: projected(first)))
    state, _, projections, typical, interrupted = repeat_while(unfinished, step, first, buckets)

    shortfalls = joined([part.best.details.shortfalls_bp for part in projections])
    in_order = (is_in_order(shortfalls) | ~total.wanted[:, None]).all(axis=0)
    errors = total.rmse_bp(projections)
    score = Score.of(
        state.best, state.stalled, member(region, None), total.tolerance, errors, in_order
    )
    limits = total.limits(typical)
    influence = _slope(total.values(projections), limits)
    edges = np.cumsum([0, *(len(starts.wanted) for starts in buckets)])
    return [
        Ends.of(starts, part.best, score, state.steps, interrupted, limits[a:b], influence[a:b])
        for starts, part, a, b in zip(buckets, projections, edges, edges[1:], strict=False)
    ]


class _Sum(NamedTuple):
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
    def of(cls, buckets: list[Starts], shared: np.ndarray) -> "_Sum":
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
        weights = _slope(values, limits) * self.wanted[:, None]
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


def _slope(value: Values, limit: Values) -> Values:
    """Return ρ′."""
    xp = checks.namespace(value, limit)
    is_outlier = value > limit
    return (xp.where(is_outlier, limit, 1) / xp.where(is_outlier, value, 1)) ** 2


@functools.partial(quick_jit, options=UNOPTIMISED)
def _begin(points: Float[Array, "starts p"]) -> SearchState:
    example = Expansion(points, points[:, 0], points, points[:, None] * points[..., None], None)
    return SearchState.at(points, example, STEPPER)


@functools.partial(quick_jit, options=UNOPTIMISED)
def _step(
    state: SearchState, here: Expansion, best: Expansion, region: Region, tolerance: Tolerance
) -> SearchState:
    """Step from the best point so far, which has been added up again under the latest limits."""

    def propose(here: Expansion, best: Expansion, optimizer_state: Any) -> Any:
        optimizer_state = next_point(STEPPER, here, optimizer_state, *region[:2])[1]
        return anchored_at(optimizer_state, best, *region[:2])

    moved = jax.vmap(propose)(here, best, state.optimizer_state)
    points, optimizer_state = select(state.running, moved, (state.points, state.optimizer_state))
    # While λ is large and falling, it is what keeps the gains small, so a start has not stalled.
    damping = optimizer_state.damping
    scale = jnp.diagonal(best.curvature, axis1=1, axis2=2).max(axis=1)
    is_held_back = (damping < state.optimizer_state.damping) & (damping > SLIGHT_DAMPING * scale)
    state = state._replace(points=points, optimizer_state=optimizer_state, best=best)
    reviewed = review(state, tolerance.at, STEPPER)
    goes_on = state.running & reviewed.stalled & is_held_back
    return reviewed._replace(
        running=reviewed.running | goes_on, stalled=reviewed.stalled & ~goes_on
    )


def _project(
    starts: Starts, points: Values, damping: Values, running: Values, shared: Values, steps: Values
) -> Projection:
    """Minimise over each curve's own entries, for each running start. Other results are void."""
    curves, count, _ = points.shape
    curve_of, start_of = np.divmod(np.arange(curves * count), count)

    def of_pairs(pairs: Values, common: tuple[Common | None, ...]) -> Projection:
        xp = checks.namespace(pairs)
        index = xp.asarray(curve_of)[pairs], xp.asarray(start_of)[pairs]
        whole = jax.tree.map(xp.asarray, (starts._replace(common=common), points, damping))
        rows = whole[0].of_curves(index[0])
        regimes = whole[0].objectives.regimes[index][:, None]
        objectives = dataclasses.replace(rows.objectives, regimes=regimes)
        return _own_steps(objectives, rows.common, *member(whole[1:], index), shared, steps)

    def of_some(pairs: np.ndarray, common: tuple[Common | None, ...]) -> Projection:
        size = ROWS_IN_COMMON if all(common) else ROWS_OF_THEIR_OWN
        if not checks.is_eager(starts, points):
            return in_chunks(lambda pairs: of_pairs(pairs, common), jnp.asarray(pairs), size)
        chunks = [padded(pairs[i : i + size], size) for i in range(0, len(pairs), size)]
        return joined(on_host([of_pairs(chunk, common) for chunk in chunks]))

    if not checks.is_eager(starts, points):
        found = of_some(np.arange(curves * count), starts.common)
        return jax.tree.map(lambda leaf: leaf.reshape(curves, count, *leaf.shape[1:]), found)
    needed = (starts.wanted[:, None] & running[None]).ravel()
    needed[0] |= not needed.any()
    pairs = np.flatnonzero(needed)
    found = of_some(pairs, starts.common)
    places = np.maximum(needed.cumsum() - 1, 0)
    # A plan for claims in common does not cover very fast chains. Each curve's own mesh does.
    missed = pairs[~found.priced[: len(pairs)]]
    if missed.size and any(starts.common):
        places[missed] = len(found.priced) + np.arange(len(missed))
        found = joined([found, of_some(missed, (None,) * len(starts.common))])
    return member(found, places.reshape(curves, count))


@functools.partial(quick_jit, options=OPTIMISED)
def _own_steps(
    objectives: LeastSquares,
    common: tuple[Common | None, ...],
    points: Float[Array, "rows p"],
    damping: Float[Array, " rows"],
    shared: Bool[Array, " p"],
    steps: Array,
) -> Projection:
    """Take some steps for each row's objective, with its shared entries held."""
    if not all(common):
        objectives = lax.map(LeastSquares.prepared, objectives)
    lower, upper = jax.vmap(lambda objective: objective.box)(objectives)
    lower, upper = (jnp.where(shared[None], points, bound) for bound in (lower, upper))

    def step(_: Array, carry: Any) -> Any:
        points, optimizer_state, best, priced = carry
        here = _expand_rows(objectives, common, points)
        propose = jax.vmap(functools.partial(next_point, STEPPER))
        moved = propose(here, optimizer_state, lower, upper)
        return *moved, lower_of(here, best), priced & jnp.isfinite(here.value)

    state = SearchState.at(
        points, jax.eval_shape(_expand_rows, objectives, common, points), STEPPER
    )
    carry = (points, state.optimizer_state._replace(damping=damping), state.best, state.running)
    _, optimizer_state, best, priced = lax.fori_loop(0, steps, step, carry)

    # The point follows the shared entries by T = [-A⁻¹ B; I], and own entries at a bound stay. A is
    # damped, as it is singular where a curve has fewer quotes than parameters.
    held = active_bounds(best.point, best.gradient, lower, upper)
    identity = jnp.eye(len(shared))[None]
    scale = jnp.diagonal(best.curvature, axis1=1, axis2=2).max(axis=1) + 1e-6
    ridge = jnp.clip(optimizer_state.damping, 1e-10 * scale, 1e-4 * scale)
    own = without_held(best.curvature + ridge[:, None, None] * identity, held)
    cross = jnp.where(held[..., None], 0, best.curvature)
    follow = (identity - jnp.linalg.solve(own, cross)) * shared[None, None]
    gradient = einsum("rps,rp->rs", follow, best.gradient)
    curvature = einsum("rps,rpt->rst", follow, einsum("rpq,rqt->rpt", best.curvature, follow))
    return Projection(best, optimizer_state.damping, follow, gradient, curvature, priced)


@jax.jit
def _expand_rows(
    objectives: LeastSquares, common: tuple[Common | None, ...], points: Float[Array, "rows p"]
) -> Expansion:
    """Expand each row's objective at its own point. Claims in common are priced in one batch."""
    first = jnp.zeros((len(points), 1), int)

    def evaluate(points: Array) -> Any:
        models = jax.vmap(ParameterSpace.model_at)(objectives.space, points)
        values = values_in_own_models(objectives.quoted, common, models)
        return jax.vmap(LeastSquares.compare)(objectives, values, first)

    (residuals, comparison), (jacobian, _) = value_and_jacobian(evaluate, points)
    expand = jax.vmap(LeastSquares.expansion)
    found = expand(objectives, points[:, None], first, comparison, residuals, jacobian)
    return member(found, np.s_[:, 0])
