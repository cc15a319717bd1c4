"""How a finished fit follows small changes in its quotes and its curve.

At a minimum the gradient g = Jᵀr + s²(x - x₀) is 0, where r are the weighted errors, J their
derivatives in the point x, and s the prior's strength. It stays 0 if x moves by -H⁻¹ dg, with

    H = JᵀJ + s² + Σ rᵢ ∂Jᵢ/∂x,    dg = Jᵀ dr + dJᵀ r.

`implicit_minimum` does the same under any transformation, by compiling second derivatives. Here the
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

from rsjax.calibration.quotes.arrangement import QuoteLayout
from rsjax.calibration.quotes.comparison import BASIS_POINT
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.task import Task, expand_at

STEP = 1e-4
"""In the search's coordinates, in which a parameter's scale is about 1."""

STEP_BP = 0.1


class Response(NamedTuple):
    """The change in each free parameter, a row each, for a rise of one basis point.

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


def respond(task: Task, layout: QuoteLayout, outcome: Outcome, *, to_curve: bool) -> Response:
    """Return the response of one curve's concrete fit. It is NaN if that is not at a minimum."""
    point = np.asarray(outcome.point)

    def errors(task: Task = task, point: np.ndarray = point) -> _Errors:
        found = expand_at(task, layout, point)
        return _Errors(found.details.residuals, found.details.jacobian)

    def along(direction: np.ndarray, step: float) -> _Errors:
        return errors(point=point + step * direction)

    def at_higher_quotes(bp: float) -> _Errors:
        return errors(_with_quotes_raised(task, layout, outcome, bp))

    def at_higher_rate(knot: int, bp: float) -> _Errors:
        return errors(_with_rate_raised(task, knot, bp))

    weighted, slopes = errors()
    inside = np.flatnonzero(~np.asarray(outcome.at_bound))
    lower, upper = np.asarray(outcome.box)
    hessian = slopes.T @ slopes + task.strength_bp**2 * np.eye(len(point))
    for entry, unit in zip(inside, np.eye(len(point))[inside], strict=True):
        step = min(STEP, point[entry] - lower[entry], upper[entry] - point[entry])
        change = _difference(functools.partial(along, unit), step)
        hessian[entry] += weighted @ change.slopes

    # An error depends on its own quote alone, so all quotes can be raised at once.
    change = _difference(at_higher_quotes, STEP_BP)
    pushes = [*(slopes * change.weighted[:, None] + change.slopes * weighted[:, None])]
    for knot in range(outcome.model.curve.times.size if to_curve else 0):  # type: ignore[union-attr]
        change = _difference(functools.partial(at_higher_rate, knot), STEP_BP)
        pushes.append(change.weighted @ slopes + weighted @ change.slopes)

    moves = np.zeros((len(point), len(pushes)))
    held = (hessian + hessian.T)[np.ix_(inside, inside)] / 2
    moves[inside] = -np.linalg.lstsq(held, np.array(pushes).T[inside], rcond=1e-11)[0]
    moves *= np.asarray(outcome.slopes)[:, None] if outcome.stationary else np.nan
    before = expand_at(task, layout, None).details.comparison.errors_bp
    moved = np.nanmax(abs(before - np.asarray(outcome.comparison.errors_bp)))
    return Response(moves[:, : len(weighted)], moves[:, len(weighted) :], float(moved))


def _difference(errors: Callable[[float], _Errors], step: float) -> _Errors:
    return jax.tree.map(lambda up, down: (up - down) / (2 * step), errors(step), errors(-step))


def _with_quotes_raised(task: Task, layout: QuoteLayout, outcome: Outcome, bp: float) -> Task:
    """Raise a swap's spread, and any other claim's price by what raises its own quote."""
    quotes = task.quotes
    rise = bp * BASIS_POINT
    claims = []
    changes = []
    units = layout.split(np.nan_to_num(outcome.comparison.units))
    claim: Any
    for claim, unit in zip(quotes.claims, units, strict=True):
        if claim.quoted_as == "spread":
            spread = jax.device_put(np.asarray(claim.spread) + rise)
            claim = eqx.tree_at(lambda swap: swap.spread, claim, spread)
            unit = 0 * unit
        claims.append(claim)
        changes.append(rise * unit.ravel())
    prices = quotes.prices + np.concatenate(changes)[None]
    return task._replace(quotes=quotes._replace(claims=tuple(claims), prices=prices))


def _with_rate_raised(task: Task, knot: int, bp: float) -> Task:
    rates = np.array(task.models.curve.zero_rates)  # type: ignore[union-attr]
    rates[0, knot] += bp * BASIS_POINT
    return eqx.tree_at(lambda task: task.models.curve.zero_rates, task, rates)
