"""From the starts of a finished search to one answer, with its diagnostics."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration import diagnostics
from rsjax.calibration.optimize.implicit import implicit_minimum
from rsjax.calibration.optimize.objective import Expansion, coordinate_gain, is_stationary
from rsjax.calibration.optimize.search import SearchState, select_starts
from rsjax.calibration.parameters.risk_order import RiskOrder, Unordered, is_in_order
from rsjax.calibration.quotes.comparison import Comparison, QuotedCurve
from rsjax.calibration.quotes.many_curves import maturities_of
from rsjax.calibration.single_date.least_squares import LeastSquares
from rsjax.calibration.stacks import on_host
from rsjax.checks import Values
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.model import Model

RESOLVED_BP = 0.01
"""Errors below this say nothing of the regime."""


class Moves(NamedTuple):
    """How far each part of the change from an earlier fit moves each quote, in basis points."""

    curve: Float[Values, " q"]
    parameters: Float[Values, " q"]
    regime: Float[Values, " q"]
    profile: Float[Values, " q"]


class Outcome(NamedTuple):
    """One curve's best fit, or a stack of them. `Fit` describes most of the fields.

    Attributes:
        spare: The number of quotes beyond those that the free parameters use up.
        centre: The values towards which a prior of `strength_bp` pulled.
        influence: The curve's say in what it shares with others, from 0 to 1.
        quotes: The claims, their prices, weights and half spreads, as they were given.
        order: The order that named regimes keep, with the penalty that it took.
        unordered: The best fit without that order.
    """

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
    half_spreads_bp: Float[Values, " q"]
    point: Float[Values, " p"]
    box: Float[Values, "2 p"]
    stationary: Bool[Values, ""]
    probabilities: Float[Values, " n"]
    noise_bp: Float[Values, ""]
    spare: Int[Values, ""]
    centre: Float[Values, " p"]
    strength_bp: Float[Values, ""]
    influence: Float[Values, ""]
    quotes: Any = None
    moves: Moves | None = None
    order: RiskOrder | None = None
    unordered: Unordered | None = None

    @classmethod
    def of(cls, models: Model, quoted: QuotedCurve, comparison: Comparison) -> "Outcome":
        """Return a stack of outcomes in which nothing was free, and the first regime is current."""
        curves, count = quoted.weights.shape
        ones = np.ones(curves)
        none = np.zeros((curves, 0))
        first = np.tile(np.eye(models.regimes)[0], (curves, 1))
        zeros = np.zeros(curves, int)
        blank = cls(
            models,
            regime=zeros,
            comparison=comparison,
            rmse_bp=ones,
            converged=ones > 0,
            interrupted=ones < 0,
            steps=zeros,
            values=none,
            standard_errors=none,
            at_bound=none > 0,
            rank=zeros,
            regime_rmse_bp=np.full(first.shape, np.nan),
            jacobian=np.zeros((curves, count, 0)),
            slopes=none,
            maturities=maturities_of(quoted),
            used=on_host(quoted.weights) > 0,
            half_spreads_bp=quoted.half_spreads_bp,
            point=none,
            box=np.zeros((curves, 2, 0)),
            stationary=ones > 0,
            probabilities=first,
            noise_bp=ones,
            spare=zeros,
            centre=none,
            strength_bp=0 * ones,
            influence=ones,
        )
        return blank.with_model(models, quoted, comparison)

    def with_model(self, models: Model, quoted: QuotedCurve, comparison: Comparison) -> "Outcome":
        """Return a stack of outcomes with other models, which compare so with the quotes."""
        comparison, present, weights = on_host((comparison, quoted.present, quoted.weights))
        xp = checks.namespace(comparison, present, weights)
        nan_if_invalid = xp.where(xp.isfinite(weights).all(axis=1, keepdims=True), 1, np.nan)
        by_quote = (xp.where(present, part, np.nan) * nan_if_invalid for part in comparison[1:])
        return self._replace(
            model=models,
            comparison=Comparison(comparison.prices * nan_if_invalid, *by_quote),
            rmse_bp=rmse(comparison.errors_bp, weights > 0, axis=1) * nan_if_invalid[:, 0],
        )


@functools.partial(quick_jit, options=UNOPTIMISED, static_argnums=5)
def conclude(
    objectives: LeastSquares,
    state: SearchState,
    ordered: Expansion,
    regimes: Int[Array, "curves starts"],
    interrupted: bool,
    traced: bool,
) -> Outcome:
    """Return each curve's outcome.

    `ordered` and `regimes` are the starts with their regimes relabelled, and are preferred where
    they fit as well. If the objectives are `traced`, the outcome is differentiable in them.
    """
    one = functools.partial(_conclude, interrupted=interrupted, traced=traced)
    return jax.vmap(one)(objectives, state, ordered, regimes)


def _conclude(
    objective: LeastSquares,
    state: SearchState,
    ordered: Expansion,
    regimes: Array,
    interrupted: bool,
    traced: bool,
) -> Outcome:
    stationary = is_stationary(objective, state.best)
    converged = state.stalled & stationary
    best, regimes = preferred(objective, state.best, ordered, regimes)
    if objective.order is not None:
        in_order = is_in_order(best.details.shortfalls_bp) & jnp.isfinite(best.value)
        best = best._replace(value=jnp.where(in_order | ~in_order.any(), best.value, jnp.inf))
    objective = eqx.tree_at(lambda objective: objective.regimes, objective, regimes)
    start = _winner(objective, best, converged)
    winner = jax.tree.map(lambda leaf: leaf[start], best)
    point = winner.point
    comparison = winner.details.comparison
    if traced:
        point = implicit_minimum(objective, point, start, stationary[start])
        comparison = objective.compare(point[None], regimes[start][None])[0]
        comparison = jax.tree.map(lambda leaf: leaf[0], comparison)

    quoted = objective.quoted
    space = objective.space
    nan_if_invalid = checks.nan_unless(jnp.isfinite(winner.value))
    used = quoted.weights > 0
    model = space.model_at(point * nan_if_invalid)
    levels = quoted.levels_in(model, regimes[start], comparison.levels)
    by_quote = jnp.stack([levels, comparison.units, comparison.errors_bp])
    jacobian = jnp.nan_to_num(winner.details.jacobian)
    lower, upper = space.box
    rank = diagnostics.rank(jacobian)
    slopes = space.slopes(point)
    errors = diagnostics.unit_errors(jacobian, lax.stop_gradient(objective.strength))
    noise_bp = _noise_bp(objective, winner, rank)
    errors = jnp.where(jnp.isinf(errors), errors, errors * noise_bp)
    least, by_regime = _by_regime(objective, best, used)
    spare = jnp.maximum(used.sum() - rank, 1)
    return Outcome(
        model=model,
        regime=regimes[start],
        comparison=Comparison(
            comparison.prices * nan_if_invalid,
            *jnp.where(quoted.present[None], by_quote, jnp.nan) * nan_if_invalid,
        ),
        rmse_bp=rmse(comparison.errors_bp, used) * nan_if_invalid,
        converged=converged[start],
        interrupted=interrupted & state.running.any(),
        steps=state.steps,
        values=space.values(point * nan_if_invalid),
        standard_errors=lax.stop_gradient(errors * slopes * nan_if_invalid),
        at_bound=(point <= lower) | (point >= upper),
        rank=rank,
        regime_rmse_bp=by_regime,
        jacobian=jacobian,
        slopes=slopes,
        maturities=quoted.maturities,
        used=used,
        half_spreads_bp=quoted.half_spreads_bp,
        point=point,
        box=jnp.stack([lower, upper]),
        stationary=stationary[start],
        probabilities=regime_probabilities(least, spare),
        noise_bp=noise_bp,
        spare=spare,
        centre=space.unit * jnp.sinh(objective.centre),
        strength_bp=objective.strength,
        influence=jnp.ones_like(noise_bp),
        order=objective.order,
    )


def preferred(
    objective: LeastSquares, best: Expansion, ordered: Expansion, regimes: Array
) -> tuple[Expansion, Array]:
    """Return each start and its current regime, relabelled if it then fits as well."""
    same = abs(ordered.value - best.value) <= objective.resolution(best.value)
    return select_starts(same, (ordered, regimes), (best, objective.regimes))


def _winner(objective: LeastSquares, best: Expansion, converged: Array) -> Int[Array, ""]:
    """Of the starts that fit as well as any, take the converged one nearest to the model given.

    With a prior those starts are at one point, and the one that found it most precisely is taken.
    """
    least = best.value.min()
    tied = converged & (best.value <= least + objective.resolution(least))
    distance = ((best.point - objective.space.origin[None]) ** 2).sum(axis=1)
    distance = jnp.where(objective.strength > 0, coordinate_gain(objective, best), distance)
    return jnp.where(tied.any(), jnp.where(tied, distance, jnp.inf).argmin(), best.value.argmin())


def _noise_bp(objective: LeastSquares, winner: Expansion, rank: Array) -> Float[Array, ""]:
    """Estimate the quotes' noise from what is left, or take 1 bp if nothing could be left."""
    residuals = objective.residuals(winner.details.comparison.errors_bp[None])
    spare = (objective.quoted.weights > 0).sum() - rank
    return jnp.where(spare > 0, jnp.sqrt((residuals**2).sum() / jnp.maximum(spare, 1)), 1)


def _by_regime(objective: LeastSquares, best: Expansion, used: Array) -> tuple[Array, Array]:
    """Return the objective and the RMSE of the best start with each regime as the current one."""
    in_regime = objective.regimes[None] == jnp.arange(objective.space.model.regimes)[:, None]
    values = jnp.where(in_regime, best.value[None], jnp.inf)
    errors = best.details.comparison.errors_bp[values.argmin(axis=1)]
    by_regime = jax.vmap(rmse, (0, None))(errors, used)
    return values.min(axis=1), jnp.where(jnp.isfinite(values.min(axis=1)), by_regime, jnp.nan)


def regime_probabilities(values: Float[Values, "... n"], spare: Values) -> Float[Values, "... n"]:
    """Return each regime's probability, given the least objective with it as the current one.

    With Gaussian errors of unknown size, a likelihood is the squares to the power -spare / 2.
    """
    xp = checks.namespace(values, spare)
    values = xp.minimum(values, 1e30) + spare * RESOLVED_BP**2 / 2
    odds = xp.where(values < 1e30, (values.min(axis=-1, keepdims=True) / values) ** (spare / 2), 0)
    return odds / xp.where(
        odds.any(axis=-1, keepdims=True), odds.sum(axis=-1, keepdims=True), np.nan
    )


def rmse(errors_bp: Values, used: Values, axis: int | None = None) -> Values:
    """Return the root mean square of the errors that were used."""
    xp = checks.namespace(errors_bp, used)
    return xp.sqrt((xp.where(used, errors_bp, 0) ** 2).sum(axis) / xp.maximum(used.sum(axis), 1))
