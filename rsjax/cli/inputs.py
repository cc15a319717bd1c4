"""Turning the files and words on a command line into models and books."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rsjax.errors import InputError, warn
from rsjax.market.book import Book, read_instruments
from rsjax.market.model_file import read_model_file
from rsjax.market.settings import ReadSettings
from rsjax.model.model import Model


@dataclass(frozen=True)
class Market:
    """A model on its valuation date, in its current regime."""

    model: Model
    regime: int
    date: datetime.date | None

    @property
    def names(self) -> Sequence[str]:
        """What reports call each regime."""
        return regime_names(self.model)

    def describe(self) -> str:
        """Return the end of a report's title."""
        return f"in regime {self.names[self.regime]}" + (f" on {self.date}" if self.date else "")


def regime_names(model: Model) -> Sequence[str]:
    """Return the regimes' names, or their numbers if they have none."""
    return model.names or [str(index) for index in range(model.regimes)]


def find_regime(word: str, model: Model) -> int:
    """Return the regime that --regime gives by name or by number."""
    known = {str(index): index for index in range(model.regimes)}
    known |= {name: index for index, name in enumerate(model.names or ())}
    if word not in known:
        named = f", or one of {', '.join(model.names)}" if model.names else ""
        raise InputError(f'--regime is "{word}". Give 0 to {model.regimes - 1}{named}.')
    return known[word]


def read_market(path: Path, regime: str | None, settings: ReadSettings) -> Market:
    """Read a model file, whose regime and date give way to the flags'."""
    model, saved, fitted = read_model_file(path)
    if regime is None and saved is None and model.regimes > 1:
        warn(f"{path} names no current regime, so the first is taken. Pass --regime for another.")
    date = settings.valuation_date or fitted
    if fitted and date != fitted:
        warn(f"{path} is dated {fitted}. Its curve and generator are used as if dated {date}.")
    return Market(model, (saved or 0) if regime is None else find_regime(regime, model), date)


def read_book(path: Path, market: Market, settings: ReadSettings) -> tuple[Market, Book]:
    """Read instruments on the market's date, or on their own if it has none."""
    book = read_instruments(path, replace(settings, date=market.date))
    return replace(market, date=market.date or book.date), book


def beside_quotes(settings: ReadSettings) -> ReadSettings:
    """Return the settings for --curve, to which --quote and --compounding do not apply."""
    return replace(settings, quote=None, compounding=None)


def is_option(kind: str) -> bool:
    """Tell whether a kind of instrument is an option on the stock."""
    return kind.endswith(("call", "put"))


def quote_units(book: Book) -> np.ndarray:
    """Return what each price is quoted per: 100 of face value or notional, or one option."""
    return np.array([1.0 if is_option(kind) else 100.0 for kind in book.kinds])


def quoted_prices(book: Book, dirty: np.ndarray) -> np.ndarray:
    """Turn prices, instruments on the last axis, into those a table holds: clean, per 100."""
    return (dirty - np.nan_to_num(book.accrued)) * quote_units(book)
