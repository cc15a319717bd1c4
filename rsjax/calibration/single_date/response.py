"""How a finished fit follows small changes in its quotes and its curve.

At a minimum the gradient g = Jᵀr + s²(x - x₀) is 0, where r are the weighted errors, J their
derivatives in the point x, and s the prior's strength. It stays 0 if x moves by -H⁻¹ dg, with

    H = JᵀJ + s² + Σ rᵢ ∂Jᵢ/∂x,    dg = Jᵀ dr + dJᵀ r.

`implicit_minima` does the same under any transformation, by compiling second derivatives. Here the
exact r and J that the search has compiled already are differenced, which is good to about 1e-7 and
compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from rsjax import checks
from rsjax.calibration.optimize.search import MARQUARDT, descend
from rsjax.calibration.quotes.comparison import BASIS_POINT
from rsjax.calibration.single_date.bootstrap import Steps
from rsjax.calibration.single_date.least_squares import Details
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.problem import Problem
from rsjax.calibration.single_date.starts import Starts
from rsjax.calibration.stacks import on_host
from rsjax.model.coefficients import array_of, with_array
from rsjax.model.model import Model, member
from rsjax.model.regimes import probabilities_of

STEP = 1e-4
"""In the search's coordinates, in which a parameter's scale is about 1."""

STEP_BP = 0.1
SMALL = 1e-7
"""For one-sided differences, since a parameter may be at 0."""


class Response(NamedTuple):
    """The change in each free parameter, a row each, for a rise of one basis point.

    The values of a profile that reprices the quotes come after those.

    Attributes:
        to_quotes: In each quote's yield, par spread or volatility.
        to_curve: In each of the curve's zero rates.
        moved_bp: The furthest that the fit has moved the model's own value of any quote.
    """

    to_quotes: Float[np.ndarray, "p q"]
    to_curve: Float[np.ndarray, "p knots"]
    moved_bp: float


class _Errors(NamedTuple):
    weighted: Float[np.ndarray, " q"]
    slopes: Float[np.ndarray, "q p"]


def respond(problem: Problem, outcome: Outcome, *, to_curve: bool) -> Response:
    """Return the response of one curve's concrete fit. It is NaN if that is not at a minimum."""
    knots = outcome.model.curve.times.size if to_curve else 0  # type: ignore[union-attr]
    response = Response(np.zeros((0, len(outcome.used))), np.zeros((0, knots)), 0.0)
    if problem.free_parameters.entries:
        response = _of_parameters(problem, outcome, knots)
    return (
        _with_profile(problem, outcome, response) if problem.request.exact == "hazard" else response
    )


def _with_profile(problem: Problem, outcome: Outcome, response: Response) -> Response:
    """Add the moves of the profile, which keep each step's mean error where it is."""
    model = on_host(outcome.model)
    quotes = response.to_quotes.shape[1]
    parameters = np.hstack([response.to_quotes, response.to_curve])
    [bucket] = problem.quotes.buckets
    curves = bucket.quoted
    columns = bucket.columns[:, :quotes]
    steps = member(Steps.of(curves, columns), 0)
    values = array_of(model, "hazard_profile")
    owned = steps.owners[:, None] == np.arange(len(values))
    moving = np.flatnonzero(steps.shares.any(axis=1) & (values > 0))

    def raised(field: str, change: np.ndarray) -> Model:
        return with_array(model, field, array_of(model, field) + change)

    trials = []
    for entry, scale in zip(
        problem.free_parameters.entries, outcome.parameters.slopes, strict=True
    ):
        change = np.zeros(array_of(model, entry.field).shape)
        change[entry.place] = SMALL * scale
        trials.append(raised(entry.field, change))
    trials += [raised("hazard_profile", SMALL * values[step] * owned[:, step]) for step in moving]
    for knot in range(response.to_curve.shape[1]):
        rates = model.curve.zero_rates + SMALL * np.eye(response.to_curve.shape[1])[knot]  # type: ignore[union-attr]
        trials.append(eqx.tree_at(lambda model: model.curve.zero_rates, model, rates))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[None], model, *trials)
    view = (
        probabilities_of(outcome.regime, model.regimes)
        if problem.probabilities is None
        else problem.probabilities[0]
    )
    errors = np.asarray(curves.compare(stacked, view[None, None, None]).errors_bp)[0, :, 0]
    slopes = steps.shares[moving] @ (errors[1:] - errors[0]).T / SMALL
    to_parameters, to_steps, to_rates = np.split(
        slopes, np.cumsum([len(parameters), len(moving)]), 1
    )
    pushes = np.hstack([-steps.shares[moving][:, columns[0]], BASIS_POINT * to_rates])
    pushes += to_parameters / outcome.parameters.slopes @ parameters
    profile = owned[:, moving] @ -np.linalg.solve(to_steps / values[moving], pushes)
    moves = np.vstack([parameters, profile])
    return Response(moves[:, :quotes], moves[:, quotes:], response.moved_bp)


def _of_parameters(problem: Problem, outcome: Outcome, knots: int) -> Response:
    point = np.asarray(outcome.parameters.point)
    # Regimes that the order's penalty holds apart stay held, however the differences move them.
    pulls = np.zeros(0)
    if (order := on_host(outcome.order)) is not None:
        pulls = order.penalty * (order.shortfalls_bp(on_host(outcome.model)) > 0)

    def errors(problem: Problem = problem, point: np.ndarray = point) -> _Errors:
        found = _details_at(problem, point)
        return _Errors(
            np.concatenate([found.residuals, pulls * found.shortfalls_bp]),
            np.vstack([found.jacobian, pulls[:, None] * found.shortfall_jacobian]),
        )

    def along(direction: np.ndarray, step: float) -> _Errors:
        return errors(point=point + step * direction)

    def at_higher_quotes(bp: float) -> _Errors:
        return errors(_with_quotes_raised(problem, outcome, bp))

    def at_higher_rate(knot: int, bp: float) -> _Errors:
        return errors(_with_rate_raised(problem, knot, bp))

    weighted, slopes = errors()
    inside = np.flatnonzero(~np.asarray(outcome.parameters.at_bound))
    lower, upper = np.asarray(outcome.parameters.box)
    hessian = slopes.T @ slopes + problem.strength_bp[0] ** 2 * np.eye(len(point))
    for entry, unit in zip(inside, np.eye(len(point))[inside], strict=True):
        step = min(STEP, point[entry] - lower[entry], upper[entry] - point[entry])
        change = _difference(functools.partial(along, unit), step)
        hessian[entry] += weighted @ change.slopes

    # An error or a jump depends on its own quote alone, so all quotes can be raised at once.
    change = _difference(at_higher_quotes, STEP_BP)
    count = len(outcome.used)
    [columns] = problem.quotes.buckets[0].columns
    by_row = slopes * change.weighted[:, None] + change.slopes * weighted[:, None]
    by_row = by_row[: len(by_row) - len(pulls)]
    pushes = [*by_row.reshape(-1, len(columns), len(point)).sum(axis=0)[columns[:count]]]
    for knot in range(knots):
        change = _difference(functools.partial(at_higher_rate, knot), STEP_BP)
        pushes.append(change.weighted @ slopes + weighted @ change.slopes)

    moves = np.zeros((len(point), len(pushes)))
    held = (hessian + hessian.T)[np.ix_(inside, inside)] / 2
    moves[inside] = -np.linalg.lstsq(held, np.array(pushes).T[inside], rcond=1e-11)[0]
    moves *= np.asarray(outcome.parameters.slopes)[:, None] if outcome.stationary else np.nan
    before = _details_at(problem, None).comparison.errors_bp
    after = _details_at(problem, point).comparison.errors_bp
    moved = np.nanmax(abs(before - after))
    return Response(moves[:, :count], moves[:, count:], float(moved))


def _details_at(problem: Problem, point: np.ndarray | None) -> Details:
    """Evaluate the curve at a point, or at its start, as a search from one start has compiled."""
    starts = Starts.of(problem, problem.quotes.buckets[0], count=1, seed=0)
    points = starts.points if point is None else point[None, None]
    state = descend(starts.objectives, checks.as_array(points), MARQUARDT, steps=1)[0]
    return member(on_host(state.best.details), (0, 0))


def _difference(errors: Callable[[float], _Errors], step: float) -> _Errors:
    return jax.tree.map(lambda up, down: (up - down) / (2 * step), errors(step), errors(-step))


def _with_quotes_raised(problem: Problem, outcome: Outcome, bp: float) -> Problem:
    """Raise a swap's spread, and any other claim's price by what raises its own quote."""
    quotes = problem.quotes.given
    rise = bp * BASIS_POINT
    claims = []
    changes = []
    units = problem.quotes.layout.split(np.nan_to_num(outcome.comparison.units))
    claim: Any
    for claim, unit in zip(quotes.claims, units, strict=True):
        if claim.quoted_as == "spread":
            spread = jax.device_put(np.asarray(claim.spread) + rise)
            claim = eqx.tree_at(lambda swap: swap.spread, claim, spread)
            unit = 0 * unit
        claims.append(claim)
        changes.append(rise * unit.ravel())
    prices = quotes.prices + np.concatenate(changes)[None]
    return problem.requoted(quotes._replace(claims=tuple(claims), prices=prices), problem.curve)


def _with_rate_raised(problem: Problem, knot: int, bp: float) -> Problem:
    rates = np.array(problem.curve.zero_rates)  # type: ignore[union-attr]
    rates[0, knot] += bp * BASIS_POINT
    curve = eqx.tree_at(lambda curve: curve.zero_rates, problem.curve, rates)
    return problem.requoted(problem.quotes.given, curve)
