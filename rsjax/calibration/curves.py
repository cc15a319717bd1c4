"""Fitting a stack of independent curves: from quotes to problems, and from lanes to one answer."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration import diagnostics, ordering
from rsjax.calibration.implicit import follow
from rsjax.calibration.least_squares import LeastSquares
from rsjax.calibration.parameters import Freedom, Space
from rsjax.calibration.quotes import Comparison, Layout, Market, Quotes, each_curve, normalised
from rsjax.calibration.search import (
    Expansion,
    Lanes,
    Progress,
    Search,
    Stepper,
    choose,
    descend,
    easy_gain,
    is_stationary,
)
from rsjax.checks import Values
from rsjax.model.model import Model

UNKNOWN = -1
"""In place of a current regime that is to be inferred."""


class Task(NamedTuple):
    """What is to be fitted. Quotes, models and regimes have the curves on their first axis."""

    quotes: Quotes
    models: Model
    regimes: Int[Values, " curves"]
    priors: Model
    freedom: Freedom
    strength_bp: float
    robust_bp: float


class Outcome(NamedTuple):
    """One curve's best fit, or a stack of them. `Fit` describes the fields."""

    model: Model
    regime: Int[Values, ""]
    comparison: Comparison
    rmse_bp: Float[Values, ""]
    converged: Bool[Values, ""]
    interrupted: Bool[Values, ""]
    steps: Int[Values, ""]
    values: Float[Values, " p"]
    standard_errors: Float[Values, " p"]
    at_bound: Bool[Values, " p"]
    rank: Int[Values, ""]
    regime_rmse_bp: Float[Values, " n"]
    jacobian: Float[Values, "q p"]
    slopes: Float[Values, " p"]
    maturities: Float[Values, " q"]
    used: Bool[Values, " q"]
    missing: Bool[Values, " q"]
    half_spreads_bp: Float[Values, " q"]


def fit_curves(
    task: Task, layout: Layout, search: Search, stepper: Stepper, progress: Progress | None
) -> Outcome:
    """Search from many starts, and return each curve's best fit with its regimes in order."""
    infers = checks.is_concrete(task.regimes) and (task.regimes == UNKNOWN).any()
    given = task.models.regimes if infers else 1
    size = (max(search.starts, given), len(task.freedom.entries))
    draws = np.random.default_rng(search.seed).random(size)
    problems, starts = _pose(task, draws, layout)
    traced = not checks.is_concrete(problems)
    fixed, starts = lax.stop_gradient((problems, starts)) if traced else (problems, starts)

    def watch(fraction: float, best: Expansion) -> None:
        assert progress is not None
        progress(fraction, _leading_rmse(best, np.asarray(fixed.market.weights) > 0))

    steps = search.steps or stepper.steps
    lanes, interrupted = descend(fixed, starts, stepper, steps, watch if progress else None)
    relabelled, points = _in_order(fixed, lanes.best.point, task.regimes)
    ordered = descend(relabelled, points, stepper, steps=1)[0].best
    return _conclude(
        problems, lanes, ordered, relabelled.regimes, task.quotes, interrupted, traced=traced
    )


@functools.partial(jax.jit, static_argnames="layout")
def _pose(task: Task, draws: Float[Array, "lanes p"], layout: Layout) -> tuple[LeastSquares, Array]:
    def pose(
        quotes: Quotes, model: Model, regime: Array, prior: Model
    ) -> tuple[LeastSquares, Array]:
        space, lane = Space(model, task.freedom), jnp.arange(len(draws))
        market = Market.of(quotes, layout, model)
        problem = LeastSquares(
            space,
            market._replace(weights=normalised(market.weights)),
            regimes=jnp.where(regime == UNKNOWN, lane % model.regimes, regime),
            robust_bp=jnp.array(task.robust_bp, float),
            centre=space.locate(space.read(prior)),
            strength=jnp.array(task.strength_bp, float),
        )
        given = lane < jnp.where(regime == UNKNOWN, model.regimes, 1)
        return problem, jnp.where(given[:, None], space.origin[None], space.scatter(draws))

    return each_curve(pose, task.quotes, layout, task.models, task.regimes, task.priors)


@jax.jit
@jax.vmap
def _in_order(problem: LeastSquares, points: Array, kept: Array) -> tuple[LeastSquares, Array]:
    """Rank each lane's regimes as the starting model ranks its own."""
    space = problem.space
    wanted = ordering.severity(space.model, space)

    def arrange(point: Array, regime: Array) -> tuple[Array, Array]:
        found = ordering.severity(space.model_at(point), space)
        point, source = ordering.relabel(space, point, ordering.sources(wanted, found, kept))
        return point, jnp.argmax(source == regime).astype(regime.dtype)

    points, regimes = jax.vmap(arrange)(points, problem.regimes)
    return eqx.tree_at(lambda problem: problem.regimes, problem, regimes), points


@functools.partial(jax.jit, static_argnames="traced")
def _conclude(
    problems: LeastSquares,
    lanes: Lanes,
    ordered: Expansion,
    regimes: Array,
    quotes: Quotes,
    interrupted: bool,
    traced: bool,
) -> Outcome:
    def conclude(
        problem: LeastSquares, lanes: Lanes, ordered: Expansion, regimes: Array, missing: Array
    ) -> Outcome:
        stationary = is_stationary(problem, lanes.best)
        converged = lanes.stalled & stationary
        same = abs(ordered.value - lanes.best.value) <= problem.resolution(lanes.best.value)
        best, regimes = choose(same, (ordered, regimes), (lanes.best, problem.regimes))
        problem = eqx.tree_at(lambda problem: problem.regimes, problem, regimes)
        lane = _winner(problem, best, converged)
        winner = jax.tree.map(lambda leaf: leaf[lane], best)
        point, comparison = winner.point, winner.details.comparison
        if traced:
            point = follow(problem, point, lane, stationary[lane])
            comparison = problem.compare(point[None], regimes[lane][None])
            comparison = jax.tree.map(lambda leaf: leaf[0], comparison)

        market, space, spoil = (
            problem.market,
            problem.space,
            checks.nan_unless(jnp.isfinite(winner.value)),
        )
        used, jacobian = market.weights > 0, jnp.nan_to_num(winner.details.jacobian)
        rank = diagnostics.rank(jacobian)
        noise = _noise_bp(lax.stop_gradient(problem), winner, rank)
        slopes, (lower, upper) = lax.stop_gradient((space.slopes(point), space.box))
        errors = diagnostics.unit_errors(jacobian, problem.strength)
        return Outcome(
            model=space.model_at(point * spoil),
            regime=regimes[lane],
            comparison=Comparison(
                comparison.prices * spoil,
                *(jnp.where(market.present, part, jnp.nan) * spoil for part in comparison[1:]),
            ),
            rmse_bp=_rmse(comparison.errors_bp, used) * spoil,
            converged=converged[lane],
            interrupted=interrupted & ~lanes.done,
            steps=lanes.steps,
            values=space.values(point * spoil),
            standard_errors=jnp.where(jnp.isinf(errors), errors, errors * noise) * slopes * spoil,
            at_bound=(point <= lower) | (point >= upper),
            rank=rank,
            regime_rmse_bp=_by_regime(problem, best, used),
            jacobian=jacobian,
            slopes=slopes,
            maturities=market.maturities,
            used=used,
            missing=missing,
            half_spreads_bp=market.half_spreads_bp,
        )

    missing = jnp.isnan(quotes.prices) & (quotes.weights > 0)
    return jax.vmap(conclude)(problems, lanes, ordered, regimes, missing)


def _winner(problem: LeastSquares, best: Expansion, converged: Array) -> Int[Array, ""]:
    """Of the lanes that fit as well as any, take the converged one nearest to the model given.

    With a prior those lanes are at one point, and the one that found it most precisely is taken.
    """
    least = best.value.min()
    tied = converged & (best.value <= least + problem.resolution(least))
    distance = ((best.point - problem.space.origin[None]) ** 2).sum(axis=1)
    distance = jnp.where(problem.strength > 0, easy_gain(problem, best), distance)
    return jnp.where(tied.any(), jnp.where(tied, distance, jnp.inf).argmin(), best.value.argmin())


def _noise_bp(problem: LeastSquares, winner: Expansion, rank: Array) -> Float[Array, ""]:
    """Estimate the quotes' noise from what is left, or take 1 bp if nothing could be left."""
    residuals = problem.residuals(winner.details.comparison.errors_bp[None])
    spare = (problem.market.weights > 0).sum() - rank
    return jnp.where(spare > 0, jnp.sqrt((residuals**2).sum() / jnp.maximum(spare, 1)), 1)


def _by_regime(problem: LeastSquares, best: Expansion, used: Array) -> Float[Array, " n"]:
    """Return the RMSE of the best lane that has each regime as the current one."""
    in_regime = problem.regimes[None] == jnp.arange(problem.space.model.regimes)[:, None]
    values = jnp.where(in_regime, best.value[None], jnp.inf)
    errors = best.details.comparison.errors_bp[values.argmin(axis=1)]
    rmse = jax.vmap(_rmse, (0, None))(errors, used)
    return jnp.where(jnp.isfinite(values.min(axis=1)), rmse, jnp.nan)


def _rmse(errors_bp: Values, used: Values) -> Values:
    xp = checks.namespace(errors_bp, used)
    return xp.sqrt((xp.where(used, errors_bp, 0) ** 2).sum() / xp.maximum(used.sum(), 1))


def _leading_rmse(best: Expansion, used: np.ndarray) -> float:
    """Return the RMSE, over all curves, of each one's best lane so far."""
    leaders = np.asarray(best.value).argmin(axis=1)
    errors = np.asarray(best.details.comparison.errors_bp)[np.arange(len(leaders)), leaders]
    return float(_rmse(errors, used))
