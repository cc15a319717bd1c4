"""Finding bad quotes in a history, from the quotes alone.

A fit's own errors will not do. A bad quote can capture a regime and so hide itself, and the errors
of a few regimes are large in any real crisis. So each quote is predicted by nearest neighbours:
it is the median of the same quote on the dates whose curves are most like its own, moved by the
median difference of the date's other quotes. An outlier misses its prediction by many times more
than that quote usually misses or moves, in the whole history and around that date, and than the
other quotes of its date miss. A whole date is an outlier if it is many times further from every
other date than the dates around it are.

No parameter enters, so fits with any number of free regimes leave out the same quotes. A ladder has
too few parameters for a bad quote to capture, so its errors can be trusted to review the choice.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from rsjax.calibration.optimize.objective import Expansion
from rsjax.text.words import listing

NEIGHBOURS = 5
WINDOW = 6
"""The dates on each side that count as around a date."""

MOST_CANDIDATES = 256
"""How many dates, spread over the history, may be neighbours besides those around a date."""

FEWEST_DATES = 8
THRESHOLD = 12.0
"""In robust standard deviations."""

LEAST_SCALE_BP = 2.0

EXPLAINED, SPIKE = 4.0, 6.0
"""In standard deviations of a ladder's noise: an error that is usual, and one that is not."""

PLAUSIBLE = 1e-4
"""The least probability of a regime that may explain a quote."""

LEAST_LEAP, LEAP_IN_STEPS = 3, 6.0
"""A leap and return that no ladder makes: in rungs, and in mean steps from date to date."""


def find_outliers(
    spreads_bp: Float[np.ndarray, "dates q"], weights: Float[np.ndarray, "dates q"]
) -> Float[np.ndarray, "dates q"]:
    """Return how far each outlier is above its prediction, in basis points, and 0 for the rest.

    The weights have a mean of 1 over the quotes that are used, and are 0 for the others.
    """
    used = (weights > 0) & np.isfinite(spreads_bp)
    dates = np.flatnonzero(used.any(axis=1))
    excess = np.zeros(spreads_bp.shape)
    if len(dates) >= FEWEST_DATES:
        spreads = np.where(used, spreads_bp, np.nan)[dates]
        excess[dates] = _excess(spreads, np.sqrt(np.minimum(weights[dates], 1)))
    return excess


def review_outliers(
    excess_bp: Float[np.ndarray, "dates q"], weights: Float[np.ndarray, "dates q"], best: Expansion
) -> Float[np.ndarray, "dates q"]:
    """Return the outliers again, in the light of a ladder that was fitted without them.

    A quote is restored if some plausible rung explains it, as on the one day that a rung was
    visited. A quote is added if its error is large and is unlike those of the dates on each side,
    for in a real crisis the errors are large too, but persist. A whole date is added if the chain
    leaps several rungs to fit it and returns at once, which would inflate the historical rates.
    """
    smoothed = best.details.smoothed
    errors_bp = best.details.comparison.errors_bp
    standardised = errors_bp * np.sqrt(weights)[:, None] / np.exp(best.point[-1])
    explained = ((abs(standardised) < EXPLAINED) & (smoothed > PLAUSIBLE)[..., None]).any(axis=1)

    likeliest = (np.arange(len(smoothed)), smoothed.argmax(axis=1))
    own = standardised[likeliest]
    padded = np.pad(own, ((1, 1), (0, 0)), mode="reflect")
    spikes = np.min(abs(np.array([own, own - padded[:-2], own - padded[2:]])), axis=0) > SPIKE
    added_bp = np.where(spikes, -errors_bp[likeliest], 0)

    dates = np.flatnonzero(((weights > 0) & (excess_bp == 0)).any(axis=1))
    rungs = likeliest[1][dates]
    # The median of three dates is the middle one's rung, unless that is a peak or a trough.
    usual = np.median(sliding_window_view(np.pad(rungs, 1, mode="edge"), 3), axis=1).astype(int)
    mean_step = abs(np.diff(usual, prepend=usual[0])).mean()
    leaps = abs(rungs - usual) >= max(LEAST_LEAP, LEAP_IN_STEPS * mean_step)
    added_bp[dates[leaps]] = -errors_bp[dates[leaps], usual[leaps]] * (weights[dates[leaps]] > 0)
    return np.where(excess_bp == 0, added_bp, np.where(explained, 0, excess_bp))


def explain_outliers(
    excess_bp: np.ndarray, dates: Sequence[str], maturities: np.ndarray, dropped: bool
) -> Iterator[str]:
    """Name the outliers, the largest first."""
    places = np.argwhere(excess_bp)
    if not len(places):
        return
    places = places[np.argsort(-abs(excess_bp[excess_bp != 0]), kind="stable")]
    items = listing(
        f"quote {quote} (maturity {maturities[date, quote]:.4g}) on {dates[date]} by "
        f"{excess_bp[date, quote]:+,.0f} bp"
        for date, quote in places
    )
    found = f"{len(places):,} outlier{'s' * (len(places) > 1)}, far from the quotes of like dates"
    if dropped:
        yield f"Left out {found}: {items}."
    else:
        yield (
            f"The fit is pulled by {found}: {items}. Check the prices, or leave out every outlier "
            "with drop_outliers=True (--drop-outliers)."
        )


def _excess(spreads: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Return the outliers' excesses. `precisions` are the square roots of the weights, up to 1."""
    predictions = [_from_neighbours(spreads, date) for date in range(len(spreads))]
    differences, distances = map(np.array, zip(*predictions, strict=True))
    # Take out the shift that a date's quotes share. The median includes a 0, so that of two quotes
    # a bad one does not move the other's prediction.
    residuals = differences - _median(np.pad(differences, ((0, 0), (0, 1))))[:, None]
    sizes = abs(residuals) * precisions
    steps = abs(np.diff(spreads, axis=0, prepend=np.nan)) * precisions
    # A quote's scale is the largest of its residuals' and its steps', overall and around the date.
    usual = np.fmax(_deviation(sizes.T), _deviation(steps.T))
    usual = np.fmax(usual, LEAST_SCALE_BP)
    scales = np.fmax(usual[None], np.fmax(_deviation(_around(sizes)), _deviation(_around(steps))))
    bad_quote = sizes > THRESHOLD * scales * np.fmax(_deviation(sizes / scales), 1)[:, None]
    # A curve of a rare shape has no near neighbours, but is like the dates around it.
    changes = abs(spreads - _median(_around(spreads))) * precisions / scales
    bad_quote &= np.fmax(changes, _median(changes)[:, None]) > THRESHOLD / 2

    # The first or the last date may be all that the history holds of a regime.
    distances[[0, -1]] = np.nan
    limits = THRESHOLD * np.fmax(_deviation(_around(distances)), np.median(usual))[:, None]
    bad_date = distances[:, None] * precisions > limits
    bad_date &= abs(differences) * precisions > limits
    return np.where(bad_date, differences, np.where(bad_quote, residuals, 0))


def _from_neighbours(spreads: np.ndarray, date: int) -> tuple[np.ndarray, float]:
    """Return a date's quotes less its neighbours', and its distance from the nearest."""
    count = len(spreads)
    around = np.arange(max(date - WINDOW, 0), min(date + WINDOW + 1, count))
    others = np.union1d(around, np.arange(0, count, -(-count // MOST_CANDIDATES)))
    others = others[others != date]
    differences = spreads[date] - spreads[others]
    # The upper median over the quotes ignores a few bad ones. A missing quote, NaN, sorts last.
    gaps = np.sort(abs(differences[:, ~np.isnan(spreads[date])]), axis=1)
    distances = gaps[:, gaps.shape[1] // 2]
    nearest_first = differences[np.argsort(distances, kind="stable")]
    chosen = np.cumsum(~np.isnan(nearest_first), axis=0) <= NEIGHBOURS
    return _median(np.where(chosen, nearest_first, np.nan).T), np.fmin.reduce(distances)


def _around(values: Float[np.ndarray, "dates *q"]) -> Float[np.ndarray, "dates *q window"]:
    """Return the values on the dates around each date."""
    ends = [(WINDOW, WINDOW)] + [(0, 0)] * (values.ndim - 1)
    padded = np.pad(values, ends, constant_values=np.nan)
    return sliding_window_view(padded, 2 * WINDOW + 1, axis=0)


def _deviation(sizes: np.ndarray) -> np.ndarray:
    """Estimate a standard deviation from absolute deviations, whose median is 0.6745 of it."""
    return _median(sizes) / 0.6745


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median along the last axis, without NaN. Of two, take that nearer to 0."""
    ordered = np.sort(values, axis=-1)
    count = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, at // 2, -1)[..., 0] for at in (count - 1, count))
    return np.where(abs(lower) <= abs(upper), lower, upper)
