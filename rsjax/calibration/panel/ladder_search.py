"""The search for the best ladder, from starts that the quotes suggest.

A history need not visit the first rung or the last. So the likelihood has a local maximum for each
pair of rungs on which the calmest date and the worst date might stand, and each pair gives a start.
The first round tries the widest pairs, with rough rates. Each later round tries every pair, with
the hazard rates and the mean reversion of the best fit so far, until it finds nothing better.
"""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Float, Int

from rsjax.calibration.optimize.search import Progress, Search, in_round
from rsjax.calibration.panel.ladder import LadderLikelihood
from rsjax.calibration.panel.maximum import Maximum, evaluator, maximise
from rsjax.calibration.parameters.space import SMALLEST_LOSS
from rsjax.calibration.quotes.comparison import BASIS_POINT

MOST_ROUNDS = 5
ROUGH_STEPS = 20
"""The most in the first round, which need not converge."""

SCREENING_STEPS = 4
"""Every pair gets so many steps, and only the best go on."""

LEAST_GAIN = 0.1
"""In log-likelihood. A round that gains less has found the same maximum again."""

FURTHEST_RIVAL = 3.0
"""In standard deviations."""

ROUGH_RATES = (0.05, 0.05, 0.2, 0.6)
"""Up and down, then the historical two. Slow pricing rates leave spreads near hazard × loss."""


def best_ladder(
    likelihood: LadderLikelihood,
    spreads_bp: Float[np.ndarray, "dates q"],
    search: Search,
    progress: Progress | None,
) -> Maximum:
    """Return the highest maximum of all the rounds, with the last round's `ends`."""
    pairs = _pairs_of_rungs(likelihood.pricing.model.regimes)
    rough = _rough_starts(likelihood, spreads_bp, np.resize(pairs, (search.starts, 2)), search.seed)
    brief = dataclasses.replace(search, steps=min(search.steps or ROUGH_STEPS, ROUGH_STEPS))
    found = maximise(likelihood, rough, brief, in_round(progress, 0))
    for number in range(1, MOST_ROUNDS):
        if found.status == "interrupted":
            break
        try:
            starts = _screened(likelihood, _moved_starts(likelihood, found, pairs), search)
            again = maximise(likelihood, starts, search, in_round(progress, number))
        except KeyboardInterrupt:
            return found._replace(status="interrupted")
        gain = found.best.value - again.best.value
        is_as_good = gain > -likelihood.resolution(again.best.value)
        found = again if is_as_good else found._replace(ends=again.ends)
        if again.status == "interrupted":
            return found._replace(status="interrupted")
        if gain < LEAST_GAIN:
            break
    return found


def rival_shifts(found: Maximum) -> Float[np.ndarray, "rivals p"]:
    """Return the way to each other maximum that is nearly as high, per standard deviation.

    Quotes may fit almost as well one rung higher on a lower ladder, which the curvature at the best
    point cannot show. A rival that is g lower in log-likelihood is √(2g) standard deviations away,
    by the likelihood-ratio test, and any with √(2g) < 1.96 must be inside a 95 % interval.
    """
    distances = np.sqrt(2 * np.maximum(found.ends.value - found.best.value, 0))
    points = np.array([found.likelihood.relabelled(point) for point in found.ends.point])
    shifts = (points - found.best.point) / np.maximum(distances, 1.96)[:, None]
    return shifts[distances < FURTHEST_RIVAL]


def _pairs_of_rungs(size: int) -> Int[np.ndarray, "pairs 2"]:
    """Return each lower rung with each higher one, the widest pairs first."""
    pairs = itertools.combinations(range(size), 2)
    return np.array(sorted(pairs, key=lambda pair: pair[0] - pair[1]))


def _ends(
    size: int, pairs: np.ndarray, calmest: np.ndarray, worst: np.ndarray
) -> Float[np.ndarray, "2 pairs"]:
    """Return log low and log high, if these two log hazard rates stand on each pair of rungs."""
    step = (worst - calmest) / (pairs[:, 1] - pairs[:, 0])
    low = calmest - step * pairs[:, 0]
    return np.array([low, low + step * (size - 1)])


def _rough_starts(
    likelihood: LadderLikelihood, spreads_bp: np.ndarray, pairs: np.ndarray, seed: int
) -> Float[np.ndarray, "starts p"]:
    """Return starts that take each date's median spread for its hazard × loss."""
    model = likelihood.pricing.model
    used = np.ma.masked_array(spreads_bp, np.asarray(likelihood.weights) <= 0)
    levels_bp = np.ma.median(used, axis=1).compressed()
    worst = max(levels_bp.max(), 2.0)
    calmest = np.clip(np.quantile(levels_bp, 0.02), worst / 100, worst / 1.1)
    loss = max(float(np.asarray(model.loss).mean()), SMALLEST_LOSS)
    log_hazards = np.log(np.array([calmest, worst]) * BASIS_POINT / loss)
    ends = np.exp(_ends(model.regimes, pairs, *log_hazards)).T
    factors = np.random.default_rng(seed).lognormal(0, 0.5, (len(pairs), len(ROUGH_RATES)))
    noise_bp = np.full((len(pairs), 1), max(float(used.std()) / 2, 1.0))
    return likelihood.points_of(np.hstack([ends, ROUGH_RATES * factors, noise_bp]))


def _moved_starts(
    likelihood: LadderLikelihood, found: Maximum, pairs: np.ndarray
) -> Float[np.ndarray, "pairs p"]:
    """Return ladders like the one found, with its calmest and worst dates on other rungs."""
    size = likelihood.pricing.model.regimes
    low, high, *rates, noise_bp = likelihood.numbers_at(found.best.point)
    log_hazards = np.linspace(np.log(low), np.log(high), size)
    visited = log_hazards[found.best.details.smoothed.argmax(axis=1)]
    ends = _ends(size, pairs, visited.min(), max(visited.max(), visited.min() + 0.1))
    columns = [*np.exp(np.clip(ends, -30, 30))]
    # Under each measure, keep the speed up + down and the log hazard rate that is reverted to.
    for up, down in (rates[:2], rates[2:]):
        speed = max(up + down, 1e-3)
        mean = log_hazards[0] + np.log(high / low) * up / speed
        height = np.clip((mean - ends[0]) / (ends[1] - ends[0]), 0.02, 0.98)
        columns += [speed * height, speed * (1 - height)]
    # More noise smooths the likelihood, so that dates can still change their rungs.
    return likelihood.points_of(np.column_stack([*columns, np.full(len(pairs), 1.5 * noise_bp)]))


def _screened(likelihood: LadderLikelihood, points: np.ndarray, search: Search) -> np.ndarray:
    """Advance every point a little, and return as many of the best as the search has starts."""
    advanced = evaluator(likelihood, search, SCREENING_STEPS)(points)
    return np.asarray(advanced.point)[np.resize(np.argsort(advanced.value), search.starts)]
