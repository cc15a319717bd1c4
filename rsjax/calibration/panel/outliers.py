"""Finding bad quotes in a history, from the quotes alone.

A fit's own errors will not do. A bad quote can capture a regime and so hide itself, and the errors
of a few regimes are large in any real crisis. So each quote is predicted by nearest neighbours:
it is the median of the same quote on the dates whose curves are most like its own, moved by the
median difference of the date's other quotes. An outlier misses its prediction by many times more
than that quote usually misses or moves, in the whole history and around that date, and than the
other quotes of its date miss. A whole date is an outlier if it is many times further from every
other date than the dates around it are.

No parameter enters, so fits with any number of regimes leave out the same quotes.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from rsjax.calibration.single_date.explanation.findings import listing

NEIGHBOURS = 5
WINDOW = 6
"""The dates on each side that count as around a date."""

MOST_CANDIDATES = 256
"""How many dates, spread over the history, may be neighbours besides those around a date."""

FEWEST_DATES = 8
THRESHOLD = 12.0
"""In robust standard deviations."""

LEAST_SCALE_BP = 2.0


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
    predictions = [_from_neighbours(spreads, date) for date in range(len(spreads))]
    differences, distances = map(np.array, zip(*predictions, strict=True))
    # The 0 keeps one quote of two from moving the other's prediction.
    misses = differences - _median(np.pad(differences, ((0, 0), (0, 1))))[:, None]
    sizes = abs(misses) * precisions
    steps = abs(np.diff(spreads, axis=0, prepend=np.nan)) * precisions
    usual = np.fmax(_deviation(sizes.T), _deviation(steps.T))
    usual = np.fmax(usual, LEAST_SCALE_BP)
    scales = np.fmax(usual[None], np.fmax(_deviation(_around(sizes)), _deviation(_around(steps))))
    alone = sizes > THRESHOLD * scales * np.fmax(_deviation(sizes / scales), 1)[:, None]
    # A curve of a rare shape has no near neighbours, but is like the dates around it.
    changes = abs(spreads - _median(_around(spreads))) * precisions / scales
    alone &= np.fmax(changes, _median(changes)[:, None]) > THRESHOLD / 2

    # The first or the last date may be all that the history holds of a regime.
    distances[[0, -1]] = np.nan
    limits = THRESHOLD * np.fmax(_deviation(_around(distances)), np.median(usual))[:, None]
    whole = distances[:, None] * precisions > limits
    whole &= abs(differences) * precisions > limits
    return np.where(whole, differences, np.where(alone, misses, 0))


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
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * WINDOW + 1, axis=0)


def _deviation(sizes: np.ndarray) -> np.ndarray:
    """Estimate a standard deviation from absolute deviations, whose median is 0.6745 of it."""
    return _median(sizes) / 0.6745


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median along the last axis, without NaN. Of two, take that nearer to 0."""
    ordered = np.sort(values, axis=-1)
    count = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, at // 2, -1)[..., 0] for at in (count - 1, count))
    return np.where(abs(lower) <= abs(upper), lower, upper)
