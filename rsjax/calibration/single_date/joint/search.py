"""The search in the parameters that curves share.

At every trial of the shared parameters, each curve first minimises over its own (`projection.py`),
and the curves' objectives are then added up (`total.py`). Both minimisations take the steps of any
other fit, and time and memory grow as the curves do.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion
from rsjax.calibration.optimize.optimizers import (
    anchored_at,
    shortened,
)
from rsjax.calibration.optimize.search import (
    Progress,
    SearchState,
    fraction_done,
    improves,
    next_point,
    review,
)
from rsjax.calibration.parameters.risk_order import is_in_order
from rsjax.calibration.single_date.joint.projection import STEPPER, Projection, project
from rsjax.calibration.single_date.joint.total import Total, cap_slope
from rsjax.calibration.single_date.least_squares import Tolerance
from rsjax.calibration.single_date.starts import Ends, Region, Score, Starts
from rsjax.calibration.stacks import joined, on_host, repeat_while, select, zeros_like_result
from rsjax.checks import Values
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.model import member

SLIGHT_DAMPING = 1e-7
"""A share of the largest curvature. Below it, damping hardly shortens a step."""

FIRST_OWN_STEPS = 8
OWN_STEPS = 4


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


def search_jointly(
    shared: np.ndarray, buckets: list[Starts], steps: int, progress: Progress | None
) -> list[Ends]:
    """Minimise the sum over all the curves, from each start."""
    total = Total.of(buckets, shared)
    is_eager = checks.is_eager(buckets)
    xp: Any = np if is_eager else jnp
    # The curves' own entries are held at 0 in the search over the shared ones.
    region = Region(*(corner[0] * shared for corner in buckets[0].region))

    def projected(state: _JointState) -> list[Projection]:
        count = xp.where(state.outer.steps == 0, min(FIRST_OWN_STEPS, steps), OWN_STEPS)
        pairs = zip(buckets, state.trials, strict=True)
        return [project(s, *trial, state.outer.running, shared, count) for s, trial in pairs]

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
    influence = cap_slope(total.values(projections), limits)
    edges = np.cumsum([0, *(len(starts.wanted) for starts in buckets)])
    return [
        Ends.of(starts, part.best, score, state.steps, interrupted, limits[a:b], influence[a:b])
        for starts, part, a, b in zip(buckets, projections, edges, edges[1:], strict=False)
    ]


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
