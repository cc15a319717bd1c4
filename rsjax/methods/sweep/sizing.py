"""The grids on which the rate factor is carried, and the claims that each of them covers.

Sizes are fixed before compiling, from whatever is concrete. Whether a grid covers a claim in a
model is decided inside the program, so a size that proves too small gives NaN and no wrong number.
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
from rsjax.methods.sweep.pair import Resolution
from rsjax.model.rate_factor import HullWhite, decayed_time

POINTS_FOR_DATES = ((20, 64), (48, 96), (math.inf, 128))
"""Up to so many exercise dates, a narrow grid of so many points is the default."""

MOST_WIDE_POINTS = 1536
WIDE_POINTS_IF_TRACED = 256
POINTS_APART = 64
"""Wide grids have a multiple of this many points, as each size is compiled."""

ORDINARY_VOLATILITY = 0.015
ORDINARY_DATES = 80
"""A traced factor is taken to be no more volatile. A traced claim with more dates may be long."""

FEWEST_INTERVALS = 16
LONGEST_INTERVAL = 2.05
"""Running payments are cut at least so finely, for their exposure to the factor."""

ROUGHEST_INTERVAL = 0.05
"""The most `_roughness` of a longer interval. The error is up to about 1.4e-4 times it."""

PATHS_MARGIN = 1.5
"""In standard deviations: a wide grid's edge is kept so much further from simulated paths."""

SAMPLES = 128


class Grids(NamedTuple):
    """The narrow grid, and the wide one for what that does not cover, if it is to be compiled.

    Attributes:
        longest_step: That of a wide grid which is accurate enough.
        suffices: False if it is known that some claim needs more than the most points.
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
    known = checks.is_concrete(dates, horizon)
    end = _largest(dates) if known else math.nan
    cuts = max(FEWEST_INTERVALS - dates.shape[-1], 0)
    if known:
        cuts = max(cuts, _cuts_needed(np.asarray(dates), end))
    narrow = Resolution(points or default, cuts)
    step = _step(narrow.points)
    longest_step = max(step, _step(default))

    if known and checks.is_concrete(process):
        worst = (-_largest(-np.asarray(process.speed)), _largest(process.volatility))
        reach = float(widest_tilt(*worst, end) + path_shift(*worst, horizon))
        if not reach > most_tilt(narrow.points):
            return Grids(narrow)
        span = 2 * TAILS + reach + (0 if horizon is None else PATHS_MARGIN)
        count = min(POINTS_APART * math.ceil((span / step + 2) / POINTS_APART), MOST_WIDE_POINTS)
        suffices = span <= longest_step * (count - 1)
        return Grids(narrow, Resolution(count, count, wide=True), longest_step, suffices)

    # The wide grid doubles the time to compile, so it is left out unless it may well be needed.
    if known:
        is_long = widest_tilt(0.0, ORDINARY_VOLATILITY, end) > most_tilt(narrow.points)
    else:
        is_long = dates.shape[-1] > ORDINARY_DATES
    if points is None and not is_long:
        return Grids(narrow)
    count = min(max(2 * narrow.points, WIDE_POINTS_IF_TRACED), MOST_WIDE_POINTS)
    return Grids(narrow, Resolution(count, count, wide=True), longest_step)


def most_tilt(points: int) -> float:
    """Return the largest tilt at which a narrow grid is good to 1e-5, as measured on a wide one."""
    return min(math.sqrt(points) / 8, 2.5)


def narrow_covers(
    narrow: Resolution, contract: Contract, process: HullWhite, runs: bool, at: Array, horizon: Any
) -> Bool[Array, ""]:
    """Tell whether a narrow grid values a claim from `at`, and on paths at `horizon` if any."""
    speed = process.speed
    end = contract.dates.max()
    times = [jnp.where(right.usable, right.times, at) for right in contract.rights]
    seen = jnp.concatenate([*times, jnp.stack([at if horizon is None else horizon])])
    deviations = process.volatility * jnp.sqrt(decayed_time(2 * speed, jnp.maximum(seen - at, 0)))
    tilt = (deviations * decayed_time(speed, jnp.maximum(end - seen, 0))).max()
    covers = tilt + path_shift(speed, process.volatility, horizon) <= most_tilt(narrow.points)
    if runs:
        gap = jnp.diff(jnp.sort(contract.dates), prepend=0.0).max()
        gap = jnp.minimum(gap, end / (narrow.cuts + 1))
        smooth = _roughness(speed, deviations.max(), gap) <= ROUGHEST_INTERVAL
        covers &= smooth | (gap <= LONGEST_INTERVAL)
    return covers


def wide_covers(
    grids: Grids, contract: Contract, process: HullWhite, at: Array, beyond: Array
) -> Bool[Array, ""]:
    """Tell whether the wide grid's step is short enough throughout a claim's life."""
    assert grids.wide is not None
    life = jnp.maximum(contract.dates.max() - at, 0)
    span = 2 * TAILS + widest_tilt(process.speed, process.volatility, life) + beyond
    return span <= grids.longest_step * (grids.wide.points - 1)


def widest_tilt(speed: Any, volatility: Any, life: Any) -> Float[Values, ""]:
    """Bound the tilt, σ(t) B(T - t), over a claim's life. The first rises, and the second falls."""
    xp = checks.namespace(speed, volatility, life)
    times = life * xp.linspace(0, 1, SAMPLES + 1)
    deviations = volatility * xp.sqrt(decayed_time(2 * speed, times[1:]))
    return (deviations * decayed_time(speed, life - times[:-1])).max()


def path_shift(speed: Any, volatility: Any, horizon: Any) -> Any:
    """Return how many standard deviations the factor's mean on paths is above its forward mean."""
    if horizon is None:
        return 0.0
    xp = checks.namespace(speed, volatility, horizon)
    variance = xp.maximum(decayed_time(2 * speed, horizon), 1e-12)
    return volatility * decayed_time(speed, horizon) ** 2 / 2 / xp.sqrt(variance)


def _step(points: int) -> float:
    return 2 * half_width(points) / points


def _largest(values: Values) -> float:
    """Return the largest number, or NaN if there is none. What is not valid is NaN already."""
    return float(np.fmax.reduce(np.asarray(values), axis=None, initial=np.nan))


def _cuts_needed(dates: np.ndarray, end: float) -> int:
    """Return the even cuts that leave no long interval, which padding can hide among many dates."""
    if not _largest(np.diff(np.sort(dates), prepend=0.0)) > LONGEST_INTERVAL:
        return 0
    return FEWEST_INTERVALS * math.ceil(end / LONGEST_INTERVAL / FEWEST_INTERVALS)


def _roughness(speed: Array, deviation: Array, length: Array) -> Array:
    """Return an interval's length, times how far from linear a payment's exposure is across it."""
    change = deviation * decayed_time(speed, length)
    return length * change * (change + jnp.minimum(speed * length, 1))
