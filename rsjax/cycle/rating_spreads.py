"""A credit spread for each rating, from those of a book's issuers."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rsjax.cycle.migration import Migration

YEARS = 5.0
"""The horizon of the default rates that fill in missing spreads."""

LEAST_RATE = 1e-6


class RatingSpreads(NamedTuple):
    """Each rating's spread, with what it was made from.

    Attributes:
        sources: "given", "median" or "filled in".
        medians: Of the spreads of the issuers that have the rating, or NaN.
        issuers: How many have it.
    """

    spreads: Float[np.ndarray, " r"]
    sources: tuple[str, ...]
    medians: Float[np.ndarray, " r"]
    issuers: Int[np.ndarray, " r"]


def default_rates(cycle: Migration, today: Float[np.ndarray, " k"]) -> Float[np.ndarray, " r"]:
    """Return each rating's mean hazard rate over `YEARS`, raised to that of any better rating."""
    chances = np.asarray(cycle.default_probability(YEARS)) @ today
    rates = -np.log1p(-np.minimum(chances, 1 - 1e-12)) / YEARS
    return np.maximum.accumulate(np.maximum(rates, LEAST_RATE))


def rating_spreads(
    rates: Float[np.ndarray, " r"],
    rating: Int[np.ndarray, " issuers"],
    spreads: Float[np.ndarray, " issuers"],
    given: Mapping[int, float],
    most_medians: int | None = None,
) -> RatingSpreads:
    """Return spreads that rise as ratings fall. They are all NaN if none is known.

    The `given` ones come first. Then each rating takes its issuers' median, from the rating with
    the most issuers down, unless that would break the order. The rest follow the default `rates`,
    which at one loss given default are as the expected loss rates: linearly between two known
    ratings, and in proportion beyond the first and the last.
    """
    ratings = np.arange(len(rates))
    medians = medians_by(rating, spreads, len(rates))
    issuers = np.bincount(rating, minlength=len(rates))
    known = dict(given)
    candidates = [r for r in np.argsort(-issuers, kind="stable").tolist() if medians[r] > 0]
    for r in candidates[:most_medians]:
        if all((medians[r] - spread) * (r - other) > 0 for other, spread in known.items()):
            known[r] = medians[r]
    found = np.full(len(rates), np.nan)
    if places := sorted(known):
        values = [known[r] for r in places]
        # Equal rates are parted a little, so that each known spread is met.
        rates = rates * (1 + 1e-9 * ratings)
        beyond = rates / np.clip(rates, rates[places[0]], rates[places[-1]])
        found = np.interp(rates, rates[places], values) * beyond
    sources = ["given" if r in given else "median" if r in known else "filled in" for r in ratings]
    return RatingSpreads(found, tuple(sources), medians, issuers)


def medians_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Return the median of each group's values that are not NaN, or NaN if it has none."""
    known = ~np.isnan(values)
    ordered = np.append(values[known][np.lexsort((values[known], groups[known]))], np.nan)
    sizes = np.bincount(groups[known], minlength=count)
    starts = sizes.cumsum() - sizes
    middles = ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]
    return np.where(sizes > 0, middles / 2, np.nan)
