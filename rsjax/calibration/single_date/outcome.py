"""From each curve's best start to its fitted model, with the diagnostics."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration import diagnostics
from rsjax.calibration.parameters.risk_order import RiskOrder, Unordered, is_in_order
from rsjax.calibration.quotes.buckets import Market
from rsjax.calibration.quotes.comparison import Comparison
from rsjax.calibration.single_date.least_squares import LeastSquares, rmse
from rsjax.calibration.single_date.problem import Problem
from rsjax.calibration.single_date.starts import Choice, Ends, Starts
from rsjax.calibration.stacks import on_host, without_derivatives
from rsjax.checks import Values
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.model import Model

RESOLVED_BP = 0.01
"""Errors below this say nothing of the regime."""


class Solution(NamedTuple):
    """What a search found for each curve of a bucket. The first three fields are a `Choice`.

    Attributes:
        points: Where all its starts ended.
        penalty: That on the order of the regimes, in its last search.
        unordered: The best point and its RMSE in the first search, which had no penalty.
    """

    end: Ends
    regime_values: Float[Values, "curves n"]
    regime_rmse_bp: Float[Values, "curves n"]
    points: Float[Values, "curves starts p"]
    penalty: Float[Values, " curves"]
    unordered: tuple[Values, Values]

    @classmethod
    def of(cls, choice: Choice, points: Values, penalty: Values) -> "Solution":
        """Return the solution of one search."""
        xp = checks.namespace(choice, penalty)
        score = choice.end.score
        unordered = (choice.end.point, xp.where(score.in_order, np.nan, score.rmse_bp))
        return cls(*choice, points, xp.full(len(points), penalty, points.dtype), unordered)

    def interrupted(self, where: Values) -> "Solution":
        """Return it with these curves marked as cut short by the user."""
        return self._replace(end=self.end._replace(interrupted=self.end.interrupted | where))

    def with_regimes_of(self, other: "Solution") -> "Solution":
        """Return it with what one curve of another search found of the current regime."""
        values, rmse_bp = (
            checks.broadcast(row, self.regime_values.shape)
            for row in (other.regime_values, other.regime_rmse_bp)
        )
        return self._replace(regime_values=values, regime_rmse_bp=rmse_bp)


class Moves(NamedTuple):
    """How far each part of the change from an earlier fit moves each quote, in basis points."""

    curve: Float[Values, " q"]
    parameters: Float[Values, " q"]
    regime: Float[Values, " q"]
    profile: Float[Values, " q"]


class Parameters(NamedTuple):
    """The free parameters at the end of a fit.

    Attributes:
        point: Their coordinates in the search, within the corners of `box`.
        slopes: The derivative of each value in its coordinate.
        centre: The values towards which any prior pulled.
    """

    values: Float[Values, " p"]
    point: Float[Values, " p"]
    slopes: Float[Values, " p"]
    box: Float[Values, "2 p"]
    at_bound: Bool[Values, " p"]
    centre: Float[Values, " p"]


class Outcome(NamedTuple):
    """One curve's best fit, or a stack of them. `Fit` describes most of the fields.

    Attributes:
        jacobian: A square matrix R with RᵀR = JᵀJ, for the Jacobian J of the weighted errors. In a
            joint fit it also holds what the other curves say of the shared parameters.
        spare: The number of quotes beyond those that the free parameters use up.
        influence: The curve's say in what it shares with others, from 0 to 1.
        order: The order that named regimes keep, with the penalty that it took.
        unordered: The best fit without that order.
    """

    model: Model
    regime: Int[Values, ""]
    market: Market
    comparison: Comparison
    parameters: Parameters
    converged: Bool[Values, ""]
    stationary: Bool[Values, ""]
    interrupted: Bool[Values, ""]
    steps: Int[Values, ""]
    jacobian: Float[Values, "p p"]
    rank: Int[Values, ""]
    standard_errors: Float[Values, " p"]
    noise_bp: Float[Values, ""]
    spare: Int[Values, ""]
    regime_rmse_bp: Float[Values, " n"]
    probabilities: Float[Values, " n"]
    strength_bp: Float[Values, ""]
    influence: Float[Values, ""]
    order: RiskOrder | None
    unordered: Unordered | None
    moves: Moves | None = None

    @property
    def used(self) -> Bool[Values, " q"]:
        """Which quotes counted in the fit."""
        return self.market.used

    @property
    def rmse_bp(self) -> Float[Values, ""]:
        """The RMSE of those quotes, or NaN if the curve was not fitted."""
        return rmse(self.comparison.errors_bp, self.used)


def conclude(problem: Problem, buckets: list[Starts], solutions: list[Solution]) -> Outcome:
    """Return every curve's outcome, in the user's order."""
    quotes = problem.quotes
    by_curve: list[Any] = []
    comparisons = []
    for starts, solution in zip(buckets, solutions, strict=True):
        end = solution.end
        xp = checks.namespace(solution)
        objectives = starts.penalised(solution.penalty).moved(None, end.regime).objectives
        count = objectives.quoted.weights.shape[1]
        is_fitted = (objectives.quoted.weights > 0).any(axis=1) & (end.score.value < np.inf)
        comparison = end.details.comparison
        points = (end.point, solution.unordered[0])
        *found, levels = on_host(_at_points(objectives, *points, comparison.levels, is_fitted))
        comparisons.append(comparison._replace(levels=levels))
        residuals, jacobian = without_derivatives((end.details.residuals, end.details.jacobian))
        squares = (xp.where(is_fitted[:, None], residuals[:, :count], 0) ** 2).sum(axis=1)
        jacobian = xp.nan_to_num(jacobian[:, :count]) * is_fitted[:, None, None]
        rest = solution._replace(end=end._replace(details=None), points=None)
        factor = diagnostics.triangular_factor(jacobian)
        by_curve.append((*found, rest, objectives.order, is_fitted, squares, factor))
    whole = quotes.by_curve(by_curve)
    model, parameters, risks_bp, solution, order, is_fitted, squares, factor = whole

    market = quotes.market
    end = solution.end
    strength_bp = without_derivatives(problem.strength_bp)
    counts = market.used.sum(axis=1)
    shared = np.array(problem.shared, bool) if problem.is_joint else None
    evidence = diagnostics.evidence(factor, squares, counts, strength_bp, end.influence, shared)
    xp = checks.namespace(evidence, solution, parameters)
    errors = evidence.standard_errors * without_derivatives(parameters.slopes)
    probabilities = regime_probabilities(solution.regime_values, evidence.spare[:, None])
    outcome = Outcome(
        model,
        end.regime,
        market,
        masked(quotes.by_quote(comparisons), market, is_fitted),
        parameters,
        converged=end.score.converged & is_fitted,
        stationary=end.score.stationary,
        interrupted=end.interrupted,
        steps=end.steps,
        jacobian=evidence.jacobian,
        rank=evidence.rank * is_fitted,
        standard_errors=xp.where(is_fitted[:, None], errors, np.nan),
        noise_bp=evidence.noise_bp,
        spare=evidence.spare,
        regime_rmse_bp=solution.regime_rmse_bp,
        probabilities=probabilities if problem.probabilities is None else problem.probabilities,
        strength_bp=strength_bp,
        influence=end.influence,
        order=order,
        unordered=None,
    )
    if order is None:
        return outcome
    # A joint search has one RMSE for all its curves, and only some of them may be out of order.
    is_reversed = ~is_in_order(order.shortfalls_from(risks_bp))
    free_rmse_bp = xp.where(is_reversed, solution.unordered[1], np.nan)
    return outcome._replace(unordered=Unordered(free_rmse_bp, end.score.rmse_bp, risks_bp))


def masked(
    comparison: Comparison, market: Market, is_fitted: Bool[Values, " curves"]
) -> Comparison:
    """Put NaN for the curves that were not fitted, and for the errors of missing quotes."""
    xp = checks.namespace(comparison, market, is_fitted)
    prices, *rest = (xp.where(is_fitted[:, None], part, np.nan) for part in comparison)
    return Comparison(prices, *(xp.where(market.present, part, np.nan) for part in rest))


def regime_probabilities(values: Float[Values, "... n"], spare: Values) -> Float[Values, "... n"]:
    """Return each regime's probability, given the least objective with it as the current one.

    With Gaussian errors of unknown size, a likelihood is the squares to the power -spare / 2.
    """
    xp = checks.namespace(values, spare)
    values = xp.minimum(values, 1e30) + spare * RESOLVED_BP**2 / 2
    odds = xp.where(values < 1e30, (values.min(axis=-1, keepdims=True) / values) ** (spare / 2), 0)
    total = odds.sum(axis=-1, keepdims=True)
    return odds / xp.where(total > 0, total, np.nan)


@functools.partial(quick_jit, options=UNOPTIMISED)
@jax.vmap
def _at_points(
    objective: LeastSquares, point: Array, unordered: Array, levels: Array, is_fitted: Array
) -> tuple[Model, Parameters, Array | None, Array]:
    """Return a curve's model and parameters, the risks at `unordered`, and its quotes' levels."""
    space = objective.space
    lower, upper = space.box
    # NaN is added, since a factor of NaN would spoil the derivatives of what curves share.
    values = space.values(point) + jnp.where(is_fitted, 0, jnp.nan)
    parameters = Parameters(
        values,
        point,
        space.slopes(point),
        jnp.stack([lower, upper]),
        at_bound=((point <= lower) | (point >= upper)) & is_fitted,
        centre=space.unit * jnp.sinh(objective.centre),
    )
    order = objective.order
    risks_bp = None if order is None else order.risks_bp(space.model_at(unordered))
    levels = objective.quoted.levels_in(space.model_at(point), objective.regimes, levels)
    return space.model_with(values), parameters, risks_bp, levels
