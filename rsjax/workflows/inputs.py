"""The inputs of a calibration: sets of quotes, their curves, and the starting model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.errors import InputError, warn
from rsjax.io.instruments.book import Book, is_option
from rsjax.io.instruments.curves import read_curve
from rsjax.io.instruments.history import read_curves
from rsjax.io.instruments.quotes import Quotes, parse_quotes, read_quote_groups
from rsjax.io.instruments.tranches import POOL_KINDS
from rsjax.io.model_file import load_ordinary
from rsjax.io.reading import Conventions
from rsjax.io.settings import ReadSettings
from rsjax.model.curve import Curve
from rsjax.model.model import Model, market_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.rate_factor import HullWhite

# Capponi, Figueroa-López and Nisen, Table 1.
PAPER: dict[str, Any] = {
    "generator": [
        [-0.380313, 0.33687, 0.043443],
        [0.254397, -0.254397, 0.0],
        [0.208683, 0.000006, -0.208689],
    ],
    "hazard": [0.00741, 0.04261, 0.11137],
    "loss": [0.1, 0.4, 0.9],
}
# The start for tranches: an investment-grade index. Its loss is the market's usual one, and is the
# same in all regimes, so that a pool can be solved exactly.
INDEX: dict[str, Any] = PAPER | {"hazard": [0.002, 0.02, 0.1], "loss": 0.6}
USUAL_MEAN_REVERSION = 0.03
PAPER_RATE = 0.03
PAPER_VOLATILITY = (0.05, 0.1, 0.2)


def read_sets(
    path: Path, curve: Path | None, by: str | None, settings: ReadSettings
) -> tuple[Mapping[str, Quotes | None], list[Curve] | None, Conventions]:
    """Return the sets of quotes, a curve for each that is not None, and the conventions.

    There is a set for each value under the header `by`, or else one set with the name "".
    """
    sets: Mapping[str, Quotes | None]
    if by:
        sets = read_quote_groups(path, settings, by)
    else:
        sets = {"": parse_quotes(path, settings, one_model=True)}
    usable = [quotes for quotes in sets.values() if quotes]
    if not by:
        usable[0].reading.warn()
    return sets, *curves_for(usable, curve, settings)


def curves_for(
    sets: Sequence[Quotes], curve: Path | None, settings: ReadSettings
) -> tuple[list[Curve] | None, Conventions]:
    """Return the curve on the date of each set of quotes, and the conventions of both tables."""
    dates = [quotes.date for quotes in sets]
    used = {"quotes": sets[0].reading.conventions}
    if curve is None:
        return None, used
    settings = beside_quotes(settings)
    if len(set(dates)) == 1:
        found = read_curve(curve, replace(settings, date=dates[0] or settings.date))
        return [found.curve] * len(sets), used | {"curve": found.reading.conventions}
    batch, reading = read_curves(curve, settings, [*filter(None, dates)])
    pairs = zip(np.asarray(batch.times), np.asarray(batch.zero_rates), strict=True)
    return [Curve(*pair) for pair in pairs], used | {"curve": reading.conventions}


def read_start(path: Path | None, on_curve: bool, kinds: Collection[str] = ()) -> Model:
    """Return the model from which the search starts."""
    if path is None:
        if not on_curve:
            warn(f"There is no --curve, so the risk-free rate starts at {PAPER_RATE:.0%}.")
        if not set(kinds).isdisjoint(POOL_KINDS):
            return Model(**INDEX, rate=0.0 if on_curve else PAPER_RATE)
        volatility = PAPER_VOLATILITY if any(map(is_option, kinds)) else None
        return Model(**PAPER, rate=0.0 if on_curve else PAPER_RATE, volatility=volatility)
    model = load_ordinary(path).model
    if on_curve:
        warn_of_rate(model, path)
    return model


def with_rate_factor(
    model: Any, rate_volatility: float | None = None, mean_reversion: float | None = None
) -> Any:
    """Return the model with its rate factor changed by --rate-volatility and --mean-reversion."""
    if rate_volatility is None and mean_reversion is None:
        return model
    market = market_of(model)
    own = market.rate_factor
    if rate_volatility is None and own is None:
        raise InputError("--mean-reversion has no effect without --rate-volatility. Add that too.")
    speed, volatility = (own.speed, own.volatility) if own else (USUAL_MEAN_REVERSION, 0.0)
    factor = HullWhite(
        speed if mean_reversion is None else mean_reversion,
        volatility if rate_volatility is None else rate_volatility,
    )
    market = market.replace(rate_factor=factor)
    return model.replace(model=market) if isinstance(model, Portfolio) else market


def note_rate_factor(model: Model, book: Book) -> None:
    """Warn if the book has callable or puttable bonds and the model has no rate factor."""
    count = sum(kind in ("callable_bond", "puttable_bond") for kind in book.kinds)
    if count and market_of(model).rate_factor is None:
        warn(
            f"No rate volatility is given, so the calls and puts in {count:,} of the bonds are "
            "valued by switches of regime alone. That leaves out moves of interest rates, and "
            "understates the options. Pass --rate-volatility, such as 0.01, or 0 to accept it."
        )


def warn_of_rate(model: Model, path: Path) -> None:
    """Warn if a model has a rate and no curve, since --curve will be added to that rate."""
    if model.curve is None and np.any(model.rate):
        warn(f"The rate in {path} is added to --curve. Set rate = 0 if the curve is all of it.")


def beside_quotes(settings: ReadSettings) -> ReadSettings:
    """Return the settings for --curve, to which --quote and --compounding do not apply."""
    return replace(settings, quote=None, compounding=None)
