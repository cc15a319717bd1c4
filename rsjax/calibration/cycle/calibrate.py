"""The fit of an economy's regimes, and of the default rates in each, by maximum likelihood."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from rsjax import checks
from rsjax.calibration.cycle.fit import CycleFit
from rsjax.calibration.cycle.likelihood import (
    STEPS,
    Counts,
    Lattice,
    cost_and_gradient,
    parameters_at,
    regimes_through_time,
)
from rsjax.calibration.cycle.long_run import LongRun, without_migration
from rsjax.calibration.panel.standard_errors import hessian_at
from rsjax.chain import stationary_law
from rsjax.checks import Numbers
from rsjax.cycle.migration import Migration
from rsjax.errors import InputError

# The bounds of the search, per period.
SWITCHING_RATES = (1e-3, 20.0)
HAZARD_RATES = (1e-7, 10.0)

ON_BOUND = 1e-4
"""A logarithm this near to a bound is taken to be on it."""

STARTS = ((0.15, 2.0), (0.6, 2.0), (2.0, 4.0), (0.4, 6.0))
"""Each start's exit rate per period, and the ratio of its worst regime's hazards to its best's."""

NAMES = {
    1: ("average",),
    2: ("expansion", "recession"),
    3: ("expansion", "slowdown", "recession"),
    4: ("boom", "expansion", "slowdown", "recession"),
}

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]


def calibrate_cycle(
    obligors: Numbers,
    defaults: Numbers,
    *,
    regimes: int = 2,
    period: float = 1.0,
    transitions: Any = None,
    ratings: Sequence[str] | None = None,
) -> CycleFit:
    """Fit an economic cycle to the counts of obligors and defaults in consecutive periods.

    The economy is a hidden Markov chain. It starts from its stationary law, and may switch at any
    time, inside a period too. Each rating has a hazard rate in each regime, and obligors default
    independently given the economy's path. The switching rates and the hazard rates maximise the
    likelihood of the counts. The regimes are ordered from the fewest defaults to the most.

    Without `transitions`, ratings do not move in the fitted model. With them, the counts give the
    cycle and the matrix gives the level: each regime scales the matrix's rates of downgrade and
    default, in such a way that they average to the matrix's in the long run.

    Args:
        obligors: Those at the start of each period, as periods × ratings. NaN is a missing count.
        defaults: Those of them that defaulted in the period.
        regimes: From 1 to 4.
        period: Its length in years.
        transitions: A long-run matrix of one-year transitions, with ratings from best to worst and
            default last. It may be what `read_transitions` returns, and may then have ratings that
            the counts lack.
        ratings: The names of the counts' columns.

    Examples:
        >>> import rsjax as rs
        >>> defaults = [[4], [6], [5], [31], [24], [7], [3], [5], [4], [28]]
        >>> fit = rs.calibrate_cycle([[500]] * 10, defaults, ratings=["B"])
        >>> print(fit.model.names, fit.occupation.argmax(axis=1))
        ('expansion', 'recession') [0 0 0 1 1 0 0 0 0 1]
    """
    if not checks.is_concrete(obligors, defaults, period):
        raise InputError("calibrate_cycle takes concrete numbers. Call it outside jit.")
    if (regimes := checks.check_count("regimes", regimes)) not in STEPS:
        raise InputError(f"regimes is {regimes}. Counts of defaults can tell apart at most 4.")
    years = checks.as_years("period", period)
    if years.ndim or years == 0:
        raise InputError(f"period is {period!r}. Give one positive number of years.")
    counts = _as_counts(obligors, defaults, regimes)
    plain = Migration([[0.0]], without_migration(np.zeros((1, counts.defaults.shape[1]))), ratings)
    long_run = None if transitions is None else LongRun.of(transitions, plain)

    rough, fine = (Lattice(regimes, steps) for steps in STEPS[regimes])
    rough_cost, cost = (functools.partial(_cost, counts, lattice) for lattice in (rough, fine))
    box = _bounds(regimes, counts)
    with jax.enable_x64(True):
        ends = [_descend(rough_cost, start, box) for start in _starts(regimes, counts)]
        best = _descend(cost, min(ends, key=lambda point: cost(point)[0]), box)
        point = _in_order_of_risk(best, regimes, counts)
        value, gradient = cost(point)
        covariance = _covariance(cost, point, box)
        found, occupation = jax.tree.map(np.asarray, regimes_through_time(point, counts, fine))
        economy, hazards = (rates / years for rates in parameters_at(point, regimes))
        generators = without_migration(hazards)
        if long_run is not None:
            law = np.asarray(stationary_law(economy))
            generators = long_run.through_cycle(law, hazards, counts)

    names = plain.ratings if long_run is None else long_run.ratings
    inward = np.where(point <= box[0], gradient < 0, (point < box[1]) | (gradient > 0))
    return CycleFit(
        model=Migration(economy, generators, names, NAMES[regimes]),
        log_likelihood=counts.log_binomials - value,
        filtered=found.filtered[1:, :, 0],
        smoothed=found.smoothed[1:, :, 0],
        occupation=occupation,
        hazards=hazards,
        converged=bool((abs(gradient[inward]) < 1e-3 * np.sqrt(counts.defaults.sum())).all()),
        period=float(years),
        ratings=plain.ratings,
        _counts=counts,
        _covariance=covariance,
        _long_run=long_run,
    )


def _as_counts(obligors: Numbers, defaults: Numbers, regimes: int) -> Counts:
    """Check the counts. A missing one becomes a rating with no obligors in that period."""
    tables = {}
    for field, given in (("obligors", obligors), ("defaults", defaults)):
        try:
            table = np.asarray(given, float)
        except (TypeError, ValueError):
            table = checks.as_values(field, given)  # It raises, and says what is wanted.
        tables[field] = table[:, None] if table.ndim == 1 else table
    alive, dead = tables.values()
    if alive.shape != dead.shape or alive.ndim != 2:
        raise InputError(
            f"obligors has shape {alive.shape} and defaults has {dead.shape}. Give both a row for "
            "each period and a column for each rating."
        )
    missing = np.isnan(alive) | np.isnan(dead)
    for field, table in tables.items():
        table = tables[field] = checks.as_values(field, np.where(missing, 0, table))
        is_count = (table >= 0) & (table == table.round())
        checks.require(field, table, is_count, "is not a count. Give whole numbers, not rates.")
    counts = Counts(**tables)
    complaint = "is more than the obligors. Are the two swapped?"
    checks.require("defaults", counts.defaults, counts.defaults <= counts.obligors, complaint)
    totals = counts.obligors.sum(axis=0)
    checks.require(
        "The sum of obligors", totals, totals > 0, "leaves a rating empty. Leave it out."
    )
    if not counts.defaults.any():
        raise InputError("defaults are all 0, so they show no cycle. Give a longer history.")
    if (periods := counts.obligors.any(axis=1).sum()) < 3 * (regimes - 1):
        raise InputError(
            f"{periods} periods cannot tell {regimes} regimes apart. Give a longer history, or fit "
            "fewer regimes."
        )
    return counts


def _bounds(regimes: int, counts: Counts) -> Float[np.ndarray, "2 p"]:
    sizes = (regimes * (regimes - 1), regimes * counts.defaults.shape[1])
    return np.log([SWITCHING_RATES, HAZARD_RATES]).repeat(sizes, axis=0).T


def _starts(regimes: int, counts: Counts) -> list[np.ndarray]:
    pooled = (counts.defaults.sum(axis=0) + 0.5) / (counts.obligors.sum(axis=0) + 1)
    starts = []
    for exit_rate, ratio in STARTS[: len(STARTS) if regimes > 1 else 1]:
        rates = np.full(regimes * (regimes - 1), exit_rate / max(regimes - 1, 1))
        factors = ratio ** np.linspace(0, 1, regimes)
        hazards = np.outer(factors / factors.mean(), -np.log1p(-pooled))
        starts.append(np.log(np.append(rates, hazards)))
    return starts


def _cost(counts: Counts, lattice: Lattice, point: np.ndarray) -> tuple[float, np.ndarray]:
    value, gradient = cost_and_gradient(point, counts, lattice)
    return float(value), np.asarray(gradient)


def _descend(cost: Cost, start: np.ndarray, box: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize  # Slow to import, and few runs need it.

    options = {"ftol": 1e-14, "gtol": 1e-6, "maxiter": 1000, "maxcor": 40}
    return minimize(cost, start, jac=True, method="L-BFGS-B", bounds=box.T, options=options).x


def _in_order_of_risk(point: np.ndarray, regimes: int, counts: Counts) -> np.ndarray:
    generator, hazards = parameters_at(point, regimes)
    order = np.argsort(hazards @ counts.obligors.sum(axis=0))
    switches = generator[np.ix_(order, order)][~np.eye(regimes, dtype=bool)]
    return np.log(np.append(switches, hazards[order]))


def _covariance(cost: Cost, point: np.ndarray, box: np.ndarray) -> Float[np.ndarray, "p p"]:
    """Return that of the parameters' logarithms, which is the inverse of the observed information.

    A parameter on a bound is held there.
    """
    information = hessian_at(point, box, lambda points: np.array([cost(x)[1] for x in points]))
    free = (point > box[0] + ON_BOUND) & (point < box[1] - ON_BOUND)
    eigenvalues, directions = np.linalg.eigh(information[np.ix_(free, free)])
    covariance = np.zeros_like(information)
    covariance[np.ix_(free, free)] = directions / np.maximum(eigenvalues, 1e-12) @ directions.T
    return covariance
