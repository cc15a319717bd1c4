"""Minimising a problem: from many starts, with the regimes in order, and differentiably."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.calibration.optimize.implicit import Minima, implicit_minima
from rsjax.calibration.optimize.objective import Expansion
from rsjax.calibration.optimize.search import Progress, Search, Stepper, descend, in_round, part_of
from rsjax.calibration.parameters.risk_order import PENALTIES, is_in_order
from rsjax.calibration.quotes.buckets import Bucket
from rsjax.calibration.single_date.joint.search import search_jointly
from rsjax.calibration.single_date.joint.total import capped
from rsjax.calibration.single_date.least_squares import (
    Details,
    LeastSquares,
    rmse,
    weighted_residuals,
)
from rsjax.calibration.single_date.outcome import Outcome, Solution, conclude
from rsjax.calibration.single_date.problem import UNKNOWN, Problem
from rsjax.calibration.single_date.starts import Choice, Ends, Score, Starts, relabelled
from rsjax.calibration.stacks import (
    joined,
    on_host,
    repeat_while,
    select,
    without_derivatives,
    zeros_like_result,
)
from rsjax.checks import Values
from rsjax.kernels.loops import in_chunks
from rsjax.model.model import member
from rsjax.padding import padded

SAMPLED = 16
"""The starts of a joint fit compete on so many curves, and the winner goes on to all of them."""


class Searcher(NamedTuple):
    """A way to advance every start: `advance(buckets, steps, progress)` returns their ends."""

    advance: Callable[[list[Starts], int, Progress | None], list[Ends]]
    steps: int
    is_joint: bool


def minimise(
    problem: Problem, search: Search, stepper: Stepper, progress: Progress | None
) -> Outcome:
    """Return each curve's best fit. If the problem is traced, the fit is differentiable in it."""
    is_traced = not checks.is_concrete(problem)
    fixed = without_derivatives(problem)
    size = len(problem.free_parameters.entries)
    inferred = checks.is_concrete(fixed.regimes) and (fixed.regimes == UNKNOWN).any()
    count = problem.models.regimes if inferred else 1
    if any(problem.shared) if problem.is_joint else size:
        count = max(count, search.starts)
    buckets = [Starts.of(fixed, bucket, count, search.seed) for bucket in fixed.quotes.buckets]

    steps = search.steps or stepper.steps
    if not size:
        solutions = _without_parameters(fixed, buckets)
    elif problem.is_joint:
        solutions = _sample_and_then_all(fixed, buckets, steps, progress)
    else:
        searcher = Searcher(functools.partial(_search_each, stepper), steps, is_joint=False)
        solutions = _search_in_order(searcher, buckets, progress)

    # A row of padding was not searched. It takes the solution of the curve that it repeats.
    solutions = [
        member(solution, np.minimum(np.arange(len(bucket.curves)), bucket.count - 1))
        for solution, bucket in zip(solutions, problem.quotes.buckets, strict=True)
    ]
    if is_traced:
        buckets = [Starts.of(problem, bucket, 1, search.seed) for bucket in problem.quotes.buckets]
        solutions = _with_derivatives(problem, buckets, solutions) if size else solutions
    return conclude(problem, buckets, solutions)


def _search_each(
    stepper: Stepper, buckets: list[Starts], steps: int, progress: Progress | None
) -> list[Ends]:
    """Search every curve on its own. After an interrupt, the buckets that remain are not begun."""
    edges = np.cumsum([0, *(len(starts.wanted) for starts in buckets)])
    found: list[Ends] = []
    interrupted = False
    for starts, start, end in zip(buckets, edges / edges[-1], edges[1:] / edges[-1], strict=False):
        objectives = starts.objectives
        used = objectives.quoted.weights > 0
        watch = _watcher(part_of(progress, start, end), used)
        run = functools.partial(descend, objectives, starts.points, stepper, wanted=starts.wanted)
        try:
            state, stopped = run(0 if interrupted else steps, watch)
        except KeyboardInterrupt:
            if not found:
                raise
            state, stopped = run(0)[0], True
        interrupted |= stopped
        state = on_host(state)
        best = state.best
        score = Score.of(
            best,
            state.stalled,
            *member((starts.region, objectives.tolerance), np.s_[:, None]),
            rmse(best.details.comparison.errors_bp, used[:, None]),
            is_in_order(best.details.shortfalls_bp),
        )
        unfinished = state.running.any(axis=1, keepdims=True)
        found.append(Ends.of(starts, best, score, state.steps[:, None], interrupted & unfinished))
    return found


def _watcher(progress: Progress | None, used: Values) -> Callable[[float, Expansion], None] | None:
    """Return the function that reports the RMSE, over all curves, of each one's best start."""

    def watch(fraction: float, best: Expansion) -> None:
        assert progress is not None
        leaders = np.asarray(best.value).argmin(axis=1)
        errors = np.asarray(best.details.comparison.errors_bp)[np.arange(len(leaders)), leaders]
        progress(fraction, float(rmse(errors, used & np.isfinite(errors), axis=None)))

    return watch if progress else None


def _search_in_order(
    searcher: Searcher, buckets: list[Starts], progress: Progress | None
) -> list[Solution]:
    """Search, and again under a growing penalty while a best fit has its regimes out of order."""
    regimes = buckets[0].objectives.space.model.regimes

    def attempt(buckets: list[Starts], penalty: Values, progress: Any) -> list[Solution]:
        buckets = [starts.penalised(penalty) for starts in buckets]
        ends = searcher.advance(buckets, searcher.steps, progress)
        ended = [
            starts.moved(end.point)._replace(wanted=starts.wanted & _has_fit(end).any(axis=1))
            for starts, end in zip(buckets, ends, strict=True)
        ]
        others = searcher.advance(relabelled(ended, searcher.is_joint), 1, None)
        choices = (
            Choice.among(_preferred(*pair), regimes) for pair in zip(ends, others, strict=True)
        )
        return [Solution.of(c, end.point, penalty) for c, end in zip(choices, ends, strict=True)]

    if buckets[0].objectives.order is None:
        return attempt(buckets, 0.0, progress)
    unpinned = [s._replace(given_regime=np.full(len(s.wanted), UNKNOWN)) for s in buckets]
    ordered = [starts.points for starts in relabelled(unpinned, searcher.is_joint)]

    def is_settled(solution: Solution) -> Values:
        return solution.end.score.in_order | ~_has_fit(solution.end)

    def again(carry: tuple[Any, list[Solution]]) -> tuple[Any, list[Solution]]:
        number, earlier = carry
        xp = checks.namespace(carry)
        rounds = []
        settled = [is_settled(solution) & (number > 0) for solution in earlier]
        for starts, in_order, solution, done in zip(
            buckets, ordered, earlier, settled, strict=True
        ):
            # The first search under a penalty starts afresh, in order. Later ones go on from it.
            points = xp.where(number > 1, solution.points, in_order)
            points = xp.where(number > 0, points, starts.points)
            rounds.append(starts.moved(points)._replace(wanted=starts.wanted & ~done))
        share = in_round(progress, number) if xp is np else None
        try:
            later = attempt(rounds, xp.asarray(PENALTIES)[number], share)
        except KeyboardInterrupt:
            if xp is not np:
                raise
            return number + 1, [solution.interrupted(True) for solution in earlier]
        merged = []
        for before, after, done in zip(earlier, later, settled, strict=True):
            is_repeat = xp.full(len(done), number > 0)
            after = after._replace(unordered=select(is_repeat, before.unordered, after.unordered))
            # An interrupt may come before a curve is searched again, and it then keeps its fit.
            is_kept = done | (is_repeat & ~_has_fit(after.end))
            stopped = after.end.interrupted & ~done
            merged.append(select(is_kept, before, after).interrupted(stopped))
        return number + 1, merged

    def unfinished(carry: tuple[Any, list[Solution]]) -> Values:
        number, solutions = carry
        settled, stopped = joined([(is_settled(s), s.end.interrupted) for s in solutions])
        return (number == 0) | ((number < len(PENALTIES)) & ~settled.all() & ~stopped.any())

    first = functools.partial(attempt, buckets, PENALTIES[0])
    if checks.is_eager(buckets):
        carry = (1, first(in_round(progress, 0)))
    else:  # The first search is in the loop too, so that the program holds only one.
        carry = (0, zeros_like_result(functools.partial(first, None)))
    return repeat_while(unfinished, again, carry, buckets)[1]


def _has_fit(ends: Ends) -> Values:
    return ends.score.value < np.inf


def _preferred(ends: Ends, others: Ends) -> Ends:
    """Return each start with its regimes relabelled, if it then fits as well."""
    score = ends.score
    xp = checks.namespace(ends, others)
    change = others.score.value - xp.where(_has_fit(ends), score.value, 0)
    changed = ends._replace(
        point=others.point,
        regime=others.regime,
        details=others.details,
        score=score._replace(tie_break=others.score.tie_break, in_order=others.score.in_order),
    )
    return select(abs(change) <= score.resolution, changed, ends)


def _sample_and_then_all(
    problem: Problem, buckets: list[Starts], steps: int, progress: Progress | None
) -> list[Solution]:
    """Let the starts of a joint fit compete on a sample of the curves, and refine the winner."""
    shared = np.array(problem.shared)
    searcher = Searcher(functools.partial(search_jointly, shared), steps, is_joint=True)
    pairs = [
        (starts._replace(common=bucket.quoted.planned(starts.objectives.space.model)), bucket)
        for starts, bucket in zip(buckets, problem.quotes.buckets, strict=True)
    ]
    if buckets[0].points.shape[1] == 1:
        return _search_in_order(searcher, [starts for starts, _ in pairs], progress)

    chosen = _sample(problem, own_parameters=int((~shared).sum()))
    rows = [np.flatnonzero(np.isin(bucket.curves[: bucket.count], chosen)) for _, bucket in pairs]
    sample = {}
    for number, (starts, bucket) in enumerate(pairs):
        if rows[number].size:
            some = starts.slowed(bucket.quoted.maturities).of_curves(padded(rows[number], SAMPLED))
            is_real = np.arange(SAMPLED) < len(rows[number])
            sample[number] = some._replace(wanted=some.wanted & is_real)
    found = _search_in_order(searcher, [*sample.values()], part_of(progress, 0, 0.5))
    solved = dict(zip(sample, found, strict=True))
    winner = member(found[0], 0)
    xp = checks.namespace(found)

    def from_winner(number: int, starts: Starts) -> Starts:
        points = starts.region.origin
        if number in solved:
            is_sampled = np.isin(np.arange(len(points)), rows[number])
            own = solved[number].end.point[is_sampled.cumsum() - 1]
            points = xp.where((is_sampled & starts.wanted)[:, None], own, points)
        points = xp.where(shared[None], winner.end.point[None], points)
        regimes = xp.full(len(points), winner.end.regime)
        return starts.moved(points[:, None], regimes[:, None])._replace(given_regime=regimes)

    buckets = [from_winner(number, starts) for number, (starts, _) in enumerate(pairs)]
    stopped = xp is np and bool(winner.end.interrupted)
    if stopped:
        searcher, progress = searcher._replace(steps=1), None
    solutions = _search_in_order(searcher, buckets, part_of(progress, 0.5, 1))
    return [solution.interrupted(stopped).with_regimes_of(winner) for solution in solutions]


def _sample(problem: Problem, own_parameters: int) -> np.ndarray:
    """Choose curves evenly, among those with enough quotes to say something of what is shared."""
    used = problem.quotes.market.used
    counts = used.sum(axis=1) if checks.is_concrete(used) else problem.quotes.counts
    quoted = np.minimum(counts, 2 * own_parameters + 2)
    fewest = max(np.sort(quoted)[-SAMPLED:][0], min(quoted.max(), 1))
    eligible = np.flatnonzero(quoted >= fewest)
    return eligible[np.linspace(0, len(eligible) - 1, SAMPLED).round().astype(int)]


def _without_parameters(problem: Problem, buckets: list[Starts]) -> list[Solution]:
    """Choose the current regime alone. There is a start for each that is possible."""
    regimes = problem.models.regimes

    def evaluated(starts: Starts, bucket: Bucket) -> Expansion:
        objectives = starts.objectives
        xp = checks.namespace(starts)
        probabilities = xp.eye(regimes)[objectives.regimes]
        if objectives.probabilities is not None:
            probabilities = xp.broadcast_to(objectives.probabilities[:, None], probabilities.shape)
        trials = member(objectives.space.model, np.s_[:, None])
        found = member(on_host(bucket.quoted.compare(trials, probabilities[:, None])), np.s_[:, 0])
        weights = objectives.quoted.weights[:, None]
        residuals = weighted_residuals(found.errors_bp, weights, objectives.robust_bp[0])
        xp = checks.namespace(residuals, starts)
        penalties = xp.take_along_axis(objectives.regime_penalty, objectives.regimes, axis=1)
        value = xp.nan_to_num(
            (residuals**2).sum(axis=-1) / 2 + penalties, nan=np.inf, posinf=np.inf
        )
        none = starts.points
        details = Details(found, residuals, residuals[..., None][..., :0], none, none[..., None])
        return Expansion(none, value, none, none[..., None][..., :0], details)

    bests = [*map(evaluated, buckets, problem.quotes.buckets)]
    xp = checks.namespace(bests)
    values, wanted = joined([(b.value, s.wanted) for b, s in zip(bests, buckets, strict=True)])
    total = xp.where(wanted[:, None], values, 0).sum(axis=0)
    solutions = []
    for starts, best in zip(buckets, bests, strict=True):
        errors = rmse(
            best.details.comparison.errors_bp, starts.objectives.quoted.weights[:, None] > 0
        )
        score = Score(total if problem.is_joint else best.value, 0.0, True, True, 0.0, errors, True)
        ends = Ends.of(starts, best, score, 0, False)
        solutions.append(Solution.of(Choice.among(ends, regimes), best.point, 0.0))
    return solutions


def _with_derivatives(
    problem: Problem, buckets: list[Starts], solutions: list[Solution]
) -> list[Solution]:
    """Return the solutions with points and comparisons that move with the problem's numbers."""
    data = []
    counted = []
    for starts, solution, bucket in zip(buckets, solutions, problem.quotes.buckets, strict=True):
        end = solution.end
        # A curve fitted on its own has a derivative of its own, which is NaN if it is invalid.
        counts = starts.wanted if problem.is_joint else problem.quotes.counts[bucket.curves] > 0
        objectives = starts.penalised(solution.penalty).moved(None, end.regime[:, None]).objectives
        weights = jnp.where(counts[:, None], objectives.quoted.weights, 0)
        objectives = dataclasses.replace(
            objectives, quoted=objectives.quoted._replace(weights=weights)
        )
        data.append((objectives, end.outlier_limit))
        counted.append(counts)
    points, stationary = joined([(s.end.point, s.end.score.stationary) for s in solutions])
    lower, upper, _ = joined([starts.region for starts in buckets])
    is_counted = joined(counted)
    minima = Minima(data, points, lower, upper, is_counted, stationary | ~is_counted)
    moving = _moving(minima, problem.shared)
    return [
        solution._replace(
            end=solution.end._replace(
                point=point, details=solution.end.details._replace(comparison=comparison)
            )
        )
        for solution, (point, comparison) in zip(solutions, moving, strict=True)
    ]


def _capped_value(data: tuple[LeastSquares, Array], point: Float[Array, " p"]) -> Array:
    objective, limit = data
    return capped(objective.value(point, jnp.zeros((), int)), limit)


@functools.partial(jax.jit, static_argnums=1)
def _moving(minima: Minima, shared: tuple[bool, ...]) -> list[tuple[Array, Any]]:
    """Return each bucket's points with their derivatives, and the comparisons there."""

    def compared(objective: LeastSquares, point: Array) -> Any:
        return member(objective.evaluate(point[None], jnp.zeros(1, int))[1], 0)

    points = implicit_minima(minima, function=_capped_value, shared=shared)
    ends = np.cumsum([len(limits) for _, limits in minima.data])
    return [
        (own, in_chunks(lambda rows: jax.vmap(compared)(*rows), (objectives, own), 8))
        for (objectives, _), own in zip(minima.data, jnp.split(points, ends[:-1]), strict=True)
    ]
