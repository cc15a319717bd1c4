"""The sizes of the rate factor's grids, and the tests of whether a grid covers a claim.

Sizes are fixed before compiling, from whatever is concrete. Whether a grid covers a claim in a
model is decided inside the program, so a size that proves too small gives NaN, not a wrong price.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.checks import Values
from rsjax.claims.swept import exercise_count
from rsjax.kernels.gaussian_grid import half_width
from rsjax.kernels.wide_grid import TAILS
from rsjax.methods.sweep.contract import Contract
from rsjax.methods.sweep.solver import Resolution
from rsjax.model.rate_factor import HullWhite, decayed_time

POINTS_FOR_DATES = ((20, 64), (48, 96), (math.inf, 128))
"""Pairs of a largest number of exercise dates and the narrow grid's default size for it."""

MOST_WIDE_POINTS = 1536
WIDE_POINTS_IF_TRACED = 256
WIDE_POINTS_MULTIPLE = 64
"""Wide grids have a multiple of this many points, since each size is compiled separately."""

ASSUMED_VOLATILITY = 0.015
"""The volatility assumed for a traced factor, in deciding whether to compile the wide grid."""

MOST_DATES_IF_SHORT = 80
"""A traced claim with more dates than this is assumed to be long enough to need the wide grid."""

FEWEST_INTERVALS = 16
LONGEST_INTERVAL = 2.05
"""Running payments are divided at least this finely, to resolve their exposure to the factor."""

ROUGHEST_INTERVAL = 0.05
"""The most `_roughness` of a longer interval. The error is up to about 1.4e-4 times it."""

PATHS_MARGIN = 1.5
"""The extra standard deviations between simulated paths and the edge of a wide grid."""

SAMPLES = 128
"""The number of intervals on which `widest_tilt` bounds the tilt."""


class Grids(NamedTuple):
    """The grids to compile.

    Attributes:
        narrow: The grid that is tried first.
        wide: The grid for what the narrow one does not cover, if it is to be compiled.
        longest_step: The largest spacing at which the wide grid is accurate enough.
        suffices: False if some claim is known to need more than `MOST_WIDE_POINTS`.
    """

    narrow: Resolution
    wide: Resolution | None = None
    longest_step: float = 0.0
    suffices: bool = True


def size_grids(process: HullWhite, claim: Any, points: int | None, horizon: Any = None) -> Grids:
    """Return the grids for a batch of factors and of claims, and for paths until `horizon`."""
    default = next(size for most, size in POINTS_FOR_DATES if exercise_count(claim) <= most)
    with jax.ensure_compile_time_eval():
        dates = claim.dates
    concrete_dates = checks.is_concrete(dates, horizon)
    end = _largest(dates) if concrete_dates else math.nan
    cuts = max(FEWEST_INTERVALS - dates.shape[-1], 0)
    if concrete_dates:
        cuts = max(cuts, _cuts_needed(np.asarray(dates), end))
    narrow = Resolution(points or default, cuts)
    step = _step(narrow.points)
    longest_step = max(step, _step(default))

    if concrete_dates and checks.is_concrete(process):
        # The tilt is largest for the slowest mean reversion and the highest volatility.
        speed = -_largest(-np.asarray(process.speed))
        volatility = _largest(process.volatility)
        reach = float(widest_tilt(speed, volatility, end) + path_shift(speed, volatility, horizon))
        if not reach > most_tilt(narrow.points):
            return Grids(narrow)
        span = 2 * TAILS + reach + (0 if horizon is None else PATHS_MARGIN)
        multiples = math.ceil((span / step + 2) / WIDE_POINTS_MULTIPLE)
        count = min(multiples * WIDE_POINTS_MULTIPLE, MOST_WIDE_POINTS)
        suffices = span <= longest_step * (count - 1)
        return Grids(narrow, Resolution(count, count, wide=True), longest_step, suffices)

    # The wide grid doubles the time to compile, so it is left out unless it is likely to be needed.
    if concrete_dates:
        is_long = widest_tilt(0.0, ASSUMED_VOLATILITY, end) > most_tilt(narrow.points)
    else:
        is_long = dates.shape[-1] > MOST_DATES_IF_SHORT
    if points is None and not is_long:
        return Grids(narrow)
    count = min(max(2 * narrow.points, WIDE_POINTS_IF_TRACED), MOST_WIDE_POINTS)
    return Grids(narrow, Resolution(count, count, wide=True), longest_step)


def most_tilt(points: int) -> float:
    """Return the largest tilt at which a narrow grid agreed with a wide one to 1e-5 in trials."""
    return min(math.sqrt(points) / 8, 2.5)


def narrow_covers(
    narrow: Resolution,
    contract: Contract,
    process: HullWhite,
    has_running_payments: bool,
    at: Array,
    horizon: Any,
) -> Bool[Array, ""]:
    """Tell whether the narrow grid is accurate for a claim from `at`, and for any paths too."""
    speed = process.speed
    end = contract.dates.max()
    times = [jnp.where(right.usable, right.times, at) for right in contract.rights]
    seen = jnp.concatenate([*times, jnp.stack([at if horizon is None else horizon])])
    deviations = process.volatility * jnp.sqrt(decayed_time(2 * speed, jnp.maximum(seen - at, 0)))
    tilt = (deviations * decayed_time(speed, jnp.maximum(end - seen, 0))).max()
    covers = tilt + path_shift(speed, process.volatility, horizon) <= most_tilt(narrow.points)
    if has_running_payments:
        gap = jnp.diff(jnp.sort(contract.dates), prepend=0.0).max()
        gap = jnp.minimum(gap, end / (narrow.cuts + 1))
        smooth = _roughness(speed, deviations.max(), gap) <= ROUGHEST_INTERVAL
        covers &= smooth | (gap <= LONGEST_INTERVAL)
    return covers


def wide_covers(
    grids: Grids, contract: Contract, process: HullWhite, at: Array, extra_width: Array
) -> Bool[Array, ""]:
    """Tell whether the wide grid's step is short enough throughout a claim's life."""
    assert grids.wide is not None
    life = jnp.maximum(contract.dates.max() - at, 0)
    span = 2 * TAILS + widest_tilt(process.speed, process.volatility, life) + extra_width
    return span <= grids.longest_step * (grids.wide.points - 1)


def widest_tilt(speed: Any, volatility: Any, life: Any) -> Float[Values, ""]:
    """Return an upper bound on the tilt σ(t) B(T - t) over a claim's life.

    σ rises with t and B falls, so on each interval σ at the end times B at the start is a bound.
    """
    xp = checks.namespace(speed, volatility, life)
    times = life * xp.linspace(0, 1, SAMPLES + 1)
    deviations = volatility * xp.sqrt(decayed_time(2 * speed, times[1:]))
    return (deviations * decayed_time(speed, life - times[:-1])).max()


def path_shift(speed: Any, volatility: Any, horizon: Any) -> Any:
    """Return the factor's mean on simulated paths less its forward mean, in standard deviations.

    The difference of the two means at the time t is volatility² B(t)² / 2.
    """
    if horizon is None:
        return 0.0
    xp = checks.namespace(speed, volatility, horizon)
    variance = xp.maximum(decayed_time(2 * speed, horizon), 1e-12)
    return volatility * decayed_time(speed, horizon) ** 2 / 2 / xp.sqrt(variance)


def _step(points: int) -> float:
    return 2 * half_width(points) / points


def _largest(values: Values) -> float:
    """Return the largest number, ignoring the NaN of invalid entries, or NaN if all are NaN."""
    return float(np.fmax.reduce(np.asarray(values), axis=None, initial=np.nan))


def _cuts_needed(dates: np.ndarray, end: float) -> int:
    """Return how many even cuts keep every interval below `LONGEST_INTERVAL`.

    The number of dates does not settle this, because many of them may be padding.
    """
    if not _largest(np.diff(np.sort(dates), prepend=0.0)) > LONGEST_INTERVAL:
        return 0
    return FEWEST_INTERVALS * math.ceil(end / LONGEST_INTERVAL / FEWEST_INTERVALS)


def _roughness(speed: Array, deviation: Array, length: Array) -> Array:
    """Return an interval's length, times how far from linear a payment's exposure is across it."""
    change = deviation * decayed_time(speed, length)
    return length * change * (change + jnp.minimum(speed * length, 1))
