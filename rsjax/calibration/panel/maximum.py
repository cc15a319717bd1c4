"""The search for the maximum of a panel's likelihood, with the regimes in order."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from rsjax.calibration.optimize.objective import Expansion, is_stationary
from rsjax.calibration.optimize.search import (
    MARQUARDT,
    NO_FINITE_START,
    Progress,
    Search,
    descend,
)
from rsjax.calibration.panel.likelihood import Likelihood
from rsjax.calibration.parameters.risk_order import PENALTIES, Unordered, is_in_order
from rsjax.calibration.stacks import on_host, stack
from rsjax.errors import InputError
from rsjax.model.model import Model, member


class Maximum(NamedTuple):
    """The best point found.

    Attributes:
        likelihood: With the penalty that kept the regimes in order, if one was needed.
        ends: The best point of every start, the winner's among them.
        unordered: How the fit would have been without that penalty.
    """

    likelihood: Likelihood
    best: Expansion
    status: str
    steps: int
    ends: Expansion
    unordered: Unordered | None = None


def maximise(
    likelihood: Likelihood,
    starting_points: Float[np.ndarray, "starts p"],
    search: Search,
    progress: Progress | None,
) -> Maximum:
    """Search from every start, and again under a penalty if named regimes end out of order."""
    found = _search(likelihood, starting_points, search, progress)
    order = on_host(likelihood.order)
    if order is None:
        return found
    first = found
    risks = order.risks_bp(_model_at(first))
    points = np.array([likelihood.relabelled(point) for point in starting_points])
    for penalty in PENALTIES[1:]:
        shortfalls = order.shortfalls_bp(_model_at(found))
        if found.status == "interrupted" or is_in_order(shortfalls):
            break
        penalised = dataclasses.replace(likelihood, order=order.with_penalty(penalty))
        found = _search(penalised, points, search, progress)
        points = np.tile(found.best.point, (len(points), 1))
    unordered = Unordered(_rmse_bp(likelihood, first.best), _rmse_bp(likelihood, found.best), risks)
    return found._replace(unordered=unordered)


def evaluator(
    likelihood: Likelihood, search: Search, steps: int = 1
) -> Callable[[np.ndarray], Expansion]:
    """Return a function that expands any number of points, with the search's compiled program.

    The first step only evaluates a point. Given more steps, each point moves towards a maximum.
    """
    stacked = stack(likelihood, (), (1,))

    def advance(group: np.ndarray) -> Expansion:
        state, interrupted = descend(stacked, group, MARQUARDT, steps)
        if interrupted:
            raise KeyboardInterrupt
        return on_host(state.best)

    def evaluate(points: Float[np.ndarray, "k p"]) -> Expansion:
        count = -(-len(points) // search.starts)
        groups = np.resize(points, (count, 1, search.starts, points.shape[1]))
        parts = map(advance, groups)
        return jax.tree.map(lambda *leaves: np.hstack(leaves)[0, : len(points)], *parts)

    return evaluate


def _search(
    likelihood: Likelihood, points: np.ndarray, search: Search, progress: Progress | None
) -> Maximum:
    def watch(fraction: float, best: Expansion) -> None:
        assert progress is not None
        progress(fraction, _rmse_bp(likelihood, _leader(best)))

    stacked = stack(likelihood, (), (1,))
    steps = search.steps or MARQUARDT.steps
    state, interrupted = descend(stacked, points[None], MARQUARDT, steps, progress and watch)
    best = _leader(state.best)
    if not np.isfinite(best.value):
        raise InputError(NO_FINITE_START)
    stationary = _is_stationary(likelihood, best)
    point = likelihood.relabelled(best.point)
    ordered = member(evaluator(likelihood, search)(point[None]), 0)
    best = ordered if abs(ordered.value - best.value) <= likelihood.resolution(best.value) else best
    # Of two starts at the same maximum, the one that has not stalled may lead by rounding.
    tied = np.asarray(state.best.value) <= best.value + likelihood.resolution(best.value)
    converged = (tied & np.asarray(state.stalled)).any() and stationary
    status = "interrupted" if interrupted else "converged" if converged else "unfinished"
    ends = member(on_host(state.best._replace(details=None)), 0)
    return Maximum(likelihood, best, status, int(np.asarray(state.steps)[0]), ends)


def _leader(best: Expansion) -> Expansion:
    """Return the best start of a stack of one objective."""
    best = on_host(best)
    return member(best, (0, int(best.value[0].argmin())))


def _rmse_bp(likelihood: Likelihood, best: Expansion) -> float:
    """Return the RMSE of the quotes that are used, over the regimes' smoothed probabilities."""
    squares = best.details.smoothed[..., None] * best.details.comparison.errors_bp**2
    return float(np.sqrt(squares.sum(axis=1)[np.asarray(likelihood.weights) > 0].mean()))


def _model_at(found: Maximum) -> Model:
    return on_host(_pricing_model(found.likelihood, found.best.point))


@jax.jit
def _pricing_model(likelihood: Likelihood, point: Array) -> Model:
    return likelihood.pricing.model_at(likelihood.parts(point)[0])


@jax.jit
def _is_stationary(likelihood: Likelihood, best: Expansion) -> Array:
    return is_stationary(likelihood, member(best, None))[0]
