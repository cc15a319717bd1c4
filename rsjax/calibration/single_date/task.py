"""Fitting a stack of independent curves."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion
from rsjax.calibration.optimize.search import MARQUARDT, Progress, Search, Stepper, descend
from rsjax.calibration.parameters.free import FreeParameters
from rsjax.calibration.parameters.risk_order import RiskOrder
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.quotes.arrangement import QuoteLayout, QuoteRows, each_curve
from rsjax.calibration.quotes.comparison import QuotedCurve, normalised
from rsjax.calibration.quotes.many_curves import QuotedCurves
from rsjax.calibration.single_date.least_squares import LeastSquares, weighted_residuals
from rsjax.calibration.single_date.ordered_search import UNKNOWN, search_in_order, with_penalty
from rsjax.calibration.single_date.outcome import Outcome, conclude, regime_probabilities, rmse
from rsjax.calibration.stacks import on_host
from rsjax.checks import Values
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.model import Model, member


class Task(NamedTuple):
    """What is to be fitted. Arrays have the curves on their first axis. See `LeastSquares`."""

    quotes: QuoteRows
    models: Model
    regimes: Int[Values, " curves"]
    priors: Model
    free_parameters: FreeParameters
    strength_bp: Float[Values, " curves"]
    robust_bp: float
    probabilities: Float[Values, "curves n"] | None
    surprise: Float[Values, "curves n"]
    holds_jumps: tuple[()] | None = None
    """() if it does, and None if not: a pytree's structure, and so known while tracing."""
    order: RiskOrder | None = None


def fit_curves(
    task: Task, layout: QuoteLayout, search: Search, stepper: Stepper, progress: Progress | None
) -> Outcome:
    """Search from many starts, and return each curve's best fit with its regimes in order."""
    infers = checks.is_concrete(task.regimes) and (task.regimes == UNKNOWN).any()
    given = task.models.regimes if infers else 1
    size = (max(search.starts, given), len(task.free_parameters.entries))
    draws = np.random.default_rng(search.seed).random(size)
    objectives, starting_points = _objectives(task, draws, layout)
    traced = not checks.is_concrete(objectives)
    fixed = objectives
    if traced:
        fixed, starting_points = lax.stop_gradient((objectives, starting_points))

    def watch(fraction: float, best: Expansion) -> None:
        assert progress is not None
        progress(fraction, _leading_rmse(best, np.asarray(fixed.quoted.weights) > 0))

    steps = search.steps or stepper.steps
    watcher = watch if progress else None
    found = search_in_order(fixed, starting_points, task.regimes, stepper, steps, watcher)
    objectives = with_penalty(objectives, found.penalty)
    outcome = conclude(
        objectives, found.state, found.relabelled, found.regimes, found.interrupted, traced
    )
    if found.unordered is None:
        return outcome
    return outcome._replace(unordered=found.unordered._replace(ordered_rmse_bp=outcome.rmse_bp))


def plain_outcome(task: Task, curves: QuotedCurves, *, common: bool = False) -> Outcome:
    """Return the outcome with nothing free. The regime is chosen, for all at once if `common`."""
    regimes = task.models.regimes
    xp = checks.namespace(task, curves)
    views = xp.broadcast_to(np.eye(regimes), (len(task.regimes), regimes, regimes))
    if task.probabilities is not None:
        views = xp.broadcast_to(task.probabilities[:, None], views.shape)
    trials = jax.tree.map(lambda leaf: leaf[:, None], task.models)
    found = member(on_host(curves.compare(trials, views[:, None])), np.s_[:, 0])
    xp = checks.namespace(found)
    weights = on_host(curves.quoted.weights)
    squares = (weighted_residuals(found.errors_bp, weights[:, None], task.robust_bp) ** 2).sum(-1)
    counts = (weights > 0).sum(axis=1)
    noise_bp = xp.sqrt(squares / xp.maximum(counts, 1)[:, None])
    values = squares / 2 + task.surprise
    if common:
        values = xp.broadcast_to(xp.nansum(values, axis=0), values.shape)
        counts = 0 * counts + counts.sum()
    allowed = (task.regimes[:, None] == np.arange(regimes)[None]) | (task.regimes == UNKNOWN)[
        :, None
    ]
    values = xp.where(allowed, xp.nan_to_num(values, nan=1e30), np.inf)
    regime = values.argmin(axis=1)
    chosen = np.arange(len(regime)), regime
    rmses = rmse(found.errors_bp, (weights > 0)[:, None], axis=-1)
    return Outcome.of(task.models, curves.quoted, member(found, chosen))._replace(
        regime=regime,
        regime_rmse_bp=xp.where(allowed, rmses, np.nan),
        probabilities=regime_probabilities(values, counts[:, None]),
        noise_bp=noise_bp[chosen],
        spare=counts,
    )


def expand_at(task: Task, layout: QuoteLayout, point: np.ndarray | None) -> Expansion:
    """Evaluate one curve at a point, or at its start, as a search from one start has compiled."""
    draws = np.zeros((1, len(task.free_parameters.entries)))
    objectives, starting_points = _objectives(task, draws, layout)
    points = starting_points if point is None else checks.as_array(point[None, None])
    best = descend(objectives, points, MARQUARDT, steps=1)[0].best
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0, 0], best)


@functools.partial(quick_jit, options=UNOPTIMISED, static_argnums=2)
def _objectives(
    task: Task, draws: Float[Array, "starts p"], layout: QuoteLayout
) -> tuple[LeastSquares, Array]:
    """Return each curve's objective, and its starting points."""

    def for_curve(
        quotes: QuoteRows, model: Model, regime: Array, prior: Model, *beliefs: Any
    ) -> tuple[LeastSquares, Array]:
        strength, probabilities, surprise, order = beliefs
        space = ParameterSpace(model, task.free_parameters)
        starts = jnp.arange(len(draws))
        quoted = QuotedCurve.of(quotes, layout, model)
        objective = LeastSquares(
            space,
            quoted._replace(weights=normalised(quoted.weights)),
            regimes=jnp.where(regime == UNKNOWN, starts % model.regimes, regime),
            robust_bp=jnp.array(task.robust_bp, float),
            centre=space.point_of(space.read(prior)),
            strength=strength,
            probabilities=probabilities,
            surprise=surprise,
            holds_jumps=task.holds_jumps is not None,
            order=order and order.within(space),
        )
        given = starts < jnp.where(regime == UNKNOWN, model.regimes, 1)
        return objective, jnp.where(given[:, None], space.origin[None], space.random_points(draws))

    beliefs = (task.strength_bp, task.probabilities, task.surprise, task.order)
    return each_curve(
        for_curve, task.quotes, layout, task.models, task.regimes, task.priors, *beliefs
    )


def _leading_rmse(best: Expansion, used: np.ndarray) -> float:
    """Return the RMSE, over all curves, of each one's best start so far."""
    leaders = np.asarray(best.value).argmin(axis=1)
    errors = np.asarray(best.details.comparison.errors_bp)[np.arange(len(leaders)), leaders]
    return float(rmse(errors, used & np.isfinite(errors)))
