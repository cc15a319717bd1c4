"""From a table of defaults, and perhaps one of transitions, to a fitted cycle."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsjax.calibration.cycle.calibrate import calibrate_cycle
from rsjax.calibration.cycle.fit import CycleFit
from rsjax.io.instruments.ratings.default_counts import DefaultCounts, parse_default_counts
from rsjax.io.instruments.ratings.transitions import parse_transitions
from rsjax.io.reading import Conventions, list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.text.ratings import place_among


class Fitted(NamedTuple):
    """A fit, the counts that it was to, and how the tables were read."""

    fit: CycleFit
    counts: DefaultCounts
    conventions: Conventions


def fit_files(
    defaults: Path, transitions: Path | None, regimes: int, settings: ReadSettings
) -> Fitted:
    """Read the tables and fit the cycle."""
    counts = parse_default_counts(defaults, settings)
    used = {"defaults": counts.reading.conventions}
    long_run = None
    if transitions:
        matrix, names, reading = parse_transitions(transitions, settings.for_issuers_or_scenarios())
        reading.warn()
        long_run = (matrix, names)
        counts = _on_scale(counts, names[:-1], transitions)
        used["transitions"] = reading.conventions | {"horizon": "one year"}
    counts.reading.warn()
    terms = {"regimes": regimes, "period": counts.period, "ratings": counts.ratings}
    fit = calibrate_cycle(counts.obligors, counts.defaults, transitions=long_run, **terms)  # type: ignore[arg-type]
    return Fitted(fit, counts, used)


def _on_scale(counts: DefaultCounts, scale: Sequence[str], source: Path) -> DefaultCounts:
    """Return the counts under the matrix's ratings, adding up notches that it does not have."""
    places = {rating: place_among(rating, scale) for rating in counts.ratings}
    if unknown := [rating for rating, place in places.items() if place is None]:
        raise counts.reading.error(
            f"it has the rating {quoted(unknown[0])}, and {source} has {list_cells(scale)}. Name "
            "the ratings alike in both."
        )
    names = np.array([scale[place or 0] for place in places.values()])
    if renamed := [f"{old} as {new}" for old, new in zip(places, names, strict=True) if old != new]:
        counts.reading.use("counted", ", ".join(renamed))
    ratings = tuple(rating for rating in scale if rating in names)
    members = names[:, None] == np.array(ratings)
    obligors, defaults = (np.nan_to_num(x) @ members for x in (counts.obligors, counts.defaults))
    return counts._replace(obligors=obligors, defaults=defaults, ratings=ratings)
