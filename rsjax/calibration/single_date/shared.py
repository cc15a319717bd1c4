"""Curves fitted together, with some fields and the regime in common.

Each curve's errors depend on the shared parameters s and on its own o, so the Gauss-Newton matrix
is an arrow. With a curve's blocks [[A, B], [Bᵀ, D]] in (o, s), eliminating every o leaves

    Σ (D - Bᵀ A⁻¹ B) ds = -Σ (gₛ - Bᵀ A⁻¹ gₒ),

in time and memory that grow as the curves do. Before and after each such step, every curve also
takes one of its own. A curve whose errors are far above the median's has less and less say in s.
Starts compete on a sample of the curves, and the winner is refined on them all.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.calibration import diagnostics
from rsjax.calibration.optimize.search import Progress, Search
from rsjax.calibration.parameters import ordering
from rsjax.calibration.parameters.risk_order import PENALTIES, RiskOrder, Unordered, is_in_order
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.quotes.arrangement import QuoteLayout
from rsjax.calibration.quotes.many_curves import maturities_of
from rsjax.calibration.single_date.ordered_search import UNKNOWN
from rsjax.calibration.single_date.outcome import Outcome, regime_probabilities, rmse
from rsjax.calibration.single_date.task import Task, plain_outcome
from rsjax.calibration.single_date.trials import (
    Slopes,
    Trials,
    held_at_bounds,
    shortened,
    without_held,
)
from rsjax.calibration.stacks import on_host
from rsjax.errors import InputError
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.model import member
from rsjax.model.portfolio import Portfolio

SAMPLED = 16
FIRST_ROUND = 25
FINALISTS = 3
MOST_STEPS = 400
PATIENCE = 8
SERIES_TICKS = 120.0
POOL_TICKS = 75.0
OUTLIER = 5.0
"""A curve counts in full until its errors are this many times the median curve's, and 1 bp."""


class Joint(NamedTuple):
    """The joint objective. `views` and `surprise` have an entry for each start.

    `penalty` is that on named regimes that leave their order.
    """

    trials: Trials
    shared: np.ndarray
    centres: Float[np.ndarray, "curves 1 p"]
    pulls: Float[np.ndarray, "curves 1 p"]
    views: Float[np.ndarray, "starts 1 n"]
    surprise: Float[np.ndarray, " starts"]
    penalty: float

    def squares(self, at: Slopes) -> Float[np.ndarray, "curves starts"]:
        """Return twice each curve's objective, which is infinite where it has no prices."""
        total = (at.residuals**2).sum(-1) + (self.pulls * (at.points - self.centres) ** 2).sum(-1)
        total += ((self.penalty * np.maximum(at.shortfalls_bp, 0)) ** 2).sum(-1)
        return np.where(np.isfinite(total + at.jacobian.sum(axis=(-2, -1))), total, np.inf)

    def limit(self, at: Slopes) -> Float[np.ndarray, " starts"]:
        """Return the sum of squares past which a curve is an outlier."""
        squares = np.minimum(self.squares(at), 1e100)
        if len(squares) < 3:
            return np.full(squares.shape[1], 1e100)
        return np.maximum(OUTLIER**2 * np.median(squares, axis=0), at.residuals.shape[-1])

    def value(self, at: Slopes, limit: np.ndarray) -> Float[np.ndarray, " starts"]:
        """Return the objective, in which no curve adds more than the limit."""
        squares = self.squares(at)
        bounded = np.where(
            squares > limit, limit * (2 - limit / np.maximum(squares, limit)), squares
        )
        return np.where(np.isinf(squares), np.inf, bounded).sum(axis=0) / 2 + self.surprise

    def influence(self, at: Slopes, limit: np.ndarray) -> Float[np.ndarray, "curves starts"]:
        """Return the slope of that in each curve's own objective."""
        return (limit / np.maximum(self.squares(at), limit)) ** 2

    def quadratic(self, at: Slopes) -> tuple[np.ndarray, np.ndarray]:
        """Return each curve's gradient and Gauss-Newton matrix."""
        penalties = self.penalty * (at.shortfalls_bp > 0)
        jacobian = np.concatenate([at.jacobian, penalties[..., None] * at.shortfall_slopes], -2)
        residuals = np.concatenate([at.residuals, penalties * at.shortfalls_bp], -1)
        jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
        residuals = np.nan_to_num(residuals, posinf=0, neginf=0)
        gradient = (residuals[..., None, :] @ jacobian)[..., 0, :]
        matrix = jacobian.swapaxes(-1, -2) @ jacobian
        pulls = self.pulls[..., None] * np.eye(len(self.shared))
        return gradient + self.pulls * (at.points - self.centres), matrix + pulls

    def moved(self, at: Slopes, steps: np.ndarray) -> Slopes:
        """Evaluate after some steps."""
        points = np.clip(at.points + steps, self.trials.lower, self.trials.upper)
        return self.trials.at(points, self.views)


class _Ending(NamedTuple):
    at: Slopes
    steps: int
    converged: bool
    interrupted: bool


def fit_shared(
    task: Task, layout: QuoteLayout, shared: np.ndarray, search: Search, progress: Progress | None
) -> Outcome:
    """Fit concrete curves together. `shared` marks the free entries that they have in common."""
    everyone = Trials.of(task, layout, shared)
    outcome = _search(task, everyone, shared, search, progress, PENALTIES[0])
    order = everyone.order
    if order is None:
        return outcome
    first = on_host(outcome)
    in_order = is_in_order(order.shortfalls_bp(first.model))
    if not in_order.all() and not first.interrupted.any():
        outcome = _search(task, everyone, shared, search, progress, PENALTIES[1])
    rmse_bp = np.where(in_order, np.nan, first.rmse_bp)
    unordered = Unordered(rmse_bp, outcome.rmse_bp, order.risks_bp(first.model))
    return outcome._replace(order=order, unordered=unordered)


def _search(
    task: Task,
    everyone: Trials,
    shared: np.ndarray,
    search: Search,
    progress: Progress | None,
    penalty: float,
) -> Outcome:
    """Search from every start. A penalty that is not 0 grows until the regimes are in order."""
    valid = np.flatnonzero(np.isfinite(everyone.curves.quoted.weights).all(axis=1))
    if not valid.size:
        return plain_outcome(task, everyone.curves, common=True)
    regimes = task.models.regimes
    inferred = task.probabilities is None and task.regimes[0] == UNKNOWN
    count = max(search.starts, regimes if inferred else 1)
    assumed = np.arange(count) % regimes if inferred else np.full(count, task.regimes[0])
    draws = np.random.default_rng(search.seed).random((count, len(shared)))
    centres, random = on_host(_centres_and_starts(everyone.spaces, task.priors, draws))

    def joint(rows: np.ndarray, starts: np.ndarray) -> Joint:
        views = np.eye(regimes)[assumed[starts]]
        if task.probabilities is not None:
            views = np.tile(task.probabilities[0], (len(starts), 1))
        # The prior pulls on the shared parameters once, and not once for each curve.
        pulls = task.strength_bp[rows, None, None] ** 2 / np.where(shared, len(rows), 1)
        surprise = task.surprise[rows].mean(axis=0)[assumed[starts]]
        return Joint(
            everyone.some(rows),
            shared,
            centres[rows, None],
            pulls,
            views[:, None],
            surprise,
            penalty,
        )

    def watch(start: float, share: float) -> Progress | None:
        return progress and (lambda part, error: progress(start + share * part, error))

    most = search.steps or MOST_STEPS
    sample = valid[np.unique(np.linspace(0, len(valid) - 1, SAMPLED).round().astype(int))]
    starts = np.arange(count)
    given = (starts < (regimes if inferred else 1))[:, None] | ~shared
    rivals = _slowed(joint(sample, starts))
    points = np.minimum(np.where(given, everyone.origins[sample], random), rivals.trials.upper)
    ending = _descend(rivals, points, min(FIRST_ROUND, most), watch(0, 0.3))
    ranked = np.argsort(rivals.value(ending.at, rivals.limit(ending.at).min()))
    leaders = ranked[np.unique(assumed[ranked], return_index=True)[1]]
    starts = np.append(leaders, [n for n in ranked if n not in leaders][:FINALISTS]).astype(int)
    rivals = joint(sample, starts)
    budget = 0 if ending.interrupted else most
    finals = _descend(rivals, ending.at.points[:, starts], budget, watch(0.3, 0.4))
    values = rivals.value(finals.at, rivals.limit(finals.at).min())
    if not np.isfinite(values.min()):
        raise InputError("No start gave finite errors. Check that the model prices these claims.")

    best = int(values.argmin())
    points = np.where(shared, finals.at.points[0, best], everyone.origins)
    points[sample, 0] = finals.at.points[:, best]
    final = joint(valid, starts[[best]])
    interrupted = ending.interrupted or finals.interrupted
    ending = _descend(final, points[valid], 0 if interrupted else most, watch(0.7, 0.3))
    ending = ending._replace(interrupted=interrupted or ending.interrupted)
    for higher in PENALTIES[2:] if penalty else ():
        if ending.interrupted or is_in_order(ending.at.shortfalls_bp).all():
            break
        final = final._replace(penalty=higher)
        ending = _descend(final, ending.at.points, most, watch(1, 0))
    at, source = _in_order(final, ending.at, UNKNOWN if inferred else assumed[0])
    regime = int(np.argmax(source == assumed[starts[best]]))

    by_regime = np.where(assumed[starts] == np.arange(regimes)[:, None], values, np.inf)[source]
    used = rivals.trials.curves.quoted.weights > 0
    errors = finals.at.comparison.errors_bp[:, :, 0]
    rmses = np.array([rmse(errors[:, start], used) for start in by_regime.argmin(axis=1)])
    spare = max(used.sum() - len(sample) * (~shared).sum() - shared.sum(), 1)
    outcome = _outcome(final, ending._replace(at=at), task.strength_bp[valid])._replace(
        regime=np.full(len(valid), regime),
        regime_rmse_bp=np.tile(
            np.where(np.isfinite(by_regime).any(1), rmses, np.nan), (len(valid), 1)
        ),
        probabilities=np.tile(regime_probabilities(by_regime.min(axis=1), spare), (len(valid), 1)),
        spare=np.full(len(valid), spare),
    )
    return _among(outcome, valid, len(task.regimes))


def _slowed(joint: Joint) -> Joint:
    """Keep the first round to chains that the shared series prices. Later rounds may leave them."""
    trials = joint.trials
    spaces = trials.spaces
    longest = np.nanmax(maturities_of(trials.curves.quoted))
    fastest = SERIES_TICKS / longest / spaces.model.regimes
    if isinstance(spaces.model, Portfolio):  # Whose defaults come at the rate of all its issuers.
        fastest = np.where(
            spaces.in_field("hazard"), POOL_TICKS / longest / spaces.model.size, fastest
        )
    speeds = spaces.in_field("generator") | spaces.in_field("hazard")
    upper = np.where(speeds, np.arcsinh(fastest / spaces.unit)[:, None], np.inf)
    return joint._replace(
        trials=trials._replace(upper=np.clip(upper, trials.origins, trials.upper))
    )


def _descend(joint: Joint, points: np.ndarray, steps: int, progress: Progress | None) -> _Ending:
    """Run Levenberg-Marquardt from each start, until the best has stalled."""
    at = joint.trials.at(points, joint.views)
    own_damping = np.full(points.shape[:2], 1e-3)
    damping = np.full(points.shape[1], 1e-2)
    history: list[np.ndarray] = []
    try:
        while len(history) < steps:
            at, own_damping = _own_step(joint, at, own_damping)
            limit = joint.limit(at)
            trial = joint.moved(at, _joint_step(joint, at, limit, damping, own_damping))
            trial = _own_step(joint, trial, own_damping)[0]
            better = joint.value(trial, limit) < joint.value(at, limit)
            at = trial.where(better[None], at)
            damping = np.clip(damping * np.where(better, 0.2, 6), 1e-13, 1e6)
            history.append(joint.value(at, joint.limit(at).min()))
            leader = history[-1].argmin()
            if progress:
                used = joint.trials.curves.quoted.weights > 0
                error = rmse(at.comparison.errors_bp[:, leader, 0], used)
                progress(len(history) / steps, float(error))
            if len(history) > PATIENCE and _has_stalled(history[-1 - PATIENCE], history[-1], at):
                return _Ending(at, len(history), True, False)
    except KeyboardInterrupt:
        return _Ending(at, len(history), False, True)
    return _Ending(at, len(history), False, False)


def _has_stalled(before: np.ndarray, now: np.ndarray, at: Slopes) -> bool:
    """Tell whether the leader has ceased to gain, and no other start is catching up with it."""
    if not np.isfinite(least := now.min()):
        return True
    resolution = 1e-5 * least + 1e-9 * at.residuals[:, 0].size
    with np.errstate(invalid="ignore"):
        gains = before - now
    return not ((gains > resolution) & (10 * gains > now - least)).any()


def _damped(matrix: np.ndarray, damping: np.ndarray, held: np.ndarray) -> np.ndarray:
    scale = np.maximum(np.diagonal(matrix, axis1=-2, axis2=-1).max(axis=-1, initial=0), 1e-6)
    return without_held(matrix + (damping * scale)[..., None, None] * np.eye(held.shape[-1]), held)


def _own_step(joint: Joint, at: Slopes, damping: np.ndarray) -> tuple[Slopes, np.ndarray]:
    """Move each curve's own parameters alone, where that helps it."""
    if joint.shared.all():
        return at, damping
    gradient, matrix = joint.quadratic(at)
    held = held_at_bounds(joint.trials, at.points, gradient) | joint.shared
    steps = -np.linalg.solve(_damped(matrix, damping, held), (gradient * ~held)[..., None])[..., 0]
    trial = joint.moved(at, shortened(steps, 2.0))
    better = joint.squares(trial) <= joint.squares(at) * (1 + 1e-9)
    return trial.where(better, at), np.clip(damping * np.where(better, 0.1, 10), 1e-12, 1e3)


def _joint_step(
    joint: Joint, at: Slopes, limit: np.ndarray, damping: np.ndarray, own_damping: np.ndarray
) -> np.ndarray:
    """Step in the shared parameters, with each curve's own following to first order."""
    gradient, matrix = joint.quadratic(at)
    held = held_at_bounds(joint.trials, at.points, gradient) | joint.shared
    right = np.concatenate([matrix * joint.shared, gradient[..., None]], axis=-1) * ~held[..., None]
    solved = np.linalg.solve(_damped(matrix, np.minimum(own_damping, damping), held), right)
    reduced = np.concatenate([matrix, gradient[..., None]], axis=-1) - matrix @ solved
    total = (joint.influence(at, limit)[..., None, None] * reduced).sum(axis=0)
    points = at.points[0]
    lower, upper = joint.trials.lower[0], joint.trials.upper[0]
    stuck = held_at_bounds(joint.trials, at.points[:1], total[..., -1])[0] | ~joint.shared
    schur = _damped(total[..., :-1] * joint.shared, damping, stuck)
    step = -np.linalg.solve(schur, (total[..., -1] * ~stuck)[..., None])[..., 0]
    step = np.clip(points + shortened(step, 1.0), lower, upper) - points
    own = -(solved[..., -1] + (solved[..., :-1] @ step[..., None])[..., 0])
    return np.where(joint.shared, step, shortened(own, 2.0))


def _in_order(joint: Joint, at: Slopes, kept: int) -> tuple[Slopes, np.ndarray]:
    """Rank the regimes as the start ranks its own, if that leaves the fit as good."""
    points, source = on_host(
        _relabelled(joint.trials.spaces, joint.trials.order, at.points[:, 0], kept)
    )
    views = joint.views[..., source]
    ordered = joint.trials.at(points[:, None], views)
    same = np.isclose(joint.squares(ordered).sum(), joint.squares(at).sum(), rtol=1e-6, atol=1e-8)
    return (ordered, source) if same and joint.views.max() == 1 else (at, np.arange(len(source)))


def _outcome(joint: Joint, ending: _Ending, strengths: np.ndarray) -> Outcome:
    """Return each curve's outcome, counting what the other curves say of the shared parameters."""
    at = member(ending.at, np.s_[:, 0])
    influence = joint.influence(ending.at, joint.limit(ending.at))[:, 0]
    own = at.jacobian * ~joint.shared
    common = at.jacobian * joint.shared
    # What a curve's errors say of the shared parameters, once its own have absorbed all they can.
    told = common - own @ (np.linalg.pinv(own, rcond=1e-7) @ common)
    information = influence[:, None, None] * (told.swapaxes(1, 2) @ told)
    sizes, directions = np.linalg.eigh(information.sum(axis=0) - information)
    sizes = np.where(sizes > 1e-12 * sizes.max(initial=0), sizes, 0)
    jacobian = np.hstack([at.jacobian, np.sqrt(sizes)[..., None] * directions.swapaxes(1, 2)])
    quoted = joint.trials.curves.quoted
    used = quoted.weights > 0
    spare = used.sum() - len(used) * (~joint.shared).sum() - joint.shared.sum()
    squares = influence @ (at.residuals**2).sum(axis=1)
    noise_bp = np.sqrt(squares / spare) if spare > 0 else 1.0
    fields = on_host(_at_points(joint.trials.spaces, at.points, jacobian, strengths))
    comparison = member(at.comparison, np.s_[:, 0])
    each = functools.partial(np.full, len(used))
    return Outcome.of(fields.pop("model"), quoted, comparison)._replace(
        **fields | {"standard_errors": noise_bp * fields["standard_errors"]},
        converged=each(ending.converged),
        stationary=each(ending.converged),
        interrupted=each(ending.interrupted),
        steps=each(ending.steps),
        noise_bp=each(noise_bp),
        strength_bp=strengths,
        influence=influence,
        centre=joint.trials.spaces.unit * np.sinh(joint.centres[:, 0]),
    )


def _among(outcome: Outcome, valid: np.ndarray, count: int) -> Outcome:
    """Put the valid curves' outcomes in their places, with NaN for the rest."""

    def placed(values: np.ndarray) -> np.ndarray:
        blank = np.nan if values.dtype.kind == "f" else 0
        whole = np.full((count, *values.shape[1:]), blank, values.dtype)
        whole[valid] = values
        return whole

    return jax.tree.map(placed, on_host(outcome))


@functools.partial(quick_jit, options=UNOPTIMISED)
def _centres_and_starts(
    spaces: ParameterSpace, priors: object, draws: Array
) -> tuple[Array, Array]:
    centres = jax.vmap(lambda space, prior: space.point_of(space.read(prior)))(spaces, priors)
    return centres, member(spaces, 0).random_points(draws)


@functools.partial(quick_jit, options=UNOPTIMISED)
def _relabelled(
    spaces: ParameterSpace, order: RiskOrder | None, points: Array, kept: int
) -> tuple[Array, Array]:
    wanted, found = jnp.median(jax.vmap(ordering.severities)(spaces, order, points), axis=0)
    source = ordering.sources(wanted, found, kept)
    points, sources = jax.vmap(ordering.relabel, (0, 0, None))(spaces, points, source)
    return points, sources[0]


@functools.partial(quick_jit, options=UNOPTIMISED)
@jax.vmap
def _at_points(space: ParameterSpace, point: Array, jacobian: Array, strength: Array) -> dict:
    lower, upper = space.box
    # Differences are good to about this, below which a direction counts as unseen.
    jacobian = diagnostics.truncated(jacobian, 10 * float(jnp.finfo(point.dtype).eps) ** 0.5)
    return {
        "model": space.model_at(point),
        "values": space.values(point),
        "standard_errors": diagnostics.unit_errors(jacobian, strength) * space.slopes(point),
        "at_bound": (point <= lower) | (point >= upper),
        "rank": diagnostics.rank(jacobian),
        "jacobian": jacobian,
        "slopes": space.slopes(point),
        "point": point,
        "box": jnp.stack([lower, upper]),
    }
