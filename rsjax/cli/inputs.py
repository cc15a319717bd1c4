"""Turning the files and words on a command line into models and books."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.errors import warn
from rsjax.io.instruments.book import Book, book_in, is_option, note_recovery
from rsjax.io.model_file import read_model_file
from rsjax.io.settings import ReadSettings
from rsjax.model.model import Model
from rsjax.model.regimes import as_regime, regime_names
from rsjax.workflows.inputs import note_rate_factor, with_rate_factor


@dataclass(frozen=True)
class Valuation:
    """A model on its valuation date, in its current regime."""

    model: Model
    regime: int
    date: datetime.date | None

    @property
    def names(self) -> Sequence[str]:
        """What reports call each regime."""
        return regime_names(self.model)

    def now(self, by_regime: Any) -> np.ndarray:
        """Return the values in the current regime, given them for each on the last axis."""
        return np.asarray(by_regime)[..., self.regime]

    def describe(self) -> str:
        """Return the end of a report's title."""
        return f"in regime {self.names[self.regime]}" + (f" on {self.date}" if self.date else "")


def read_market(
    path: Path, regime: str | None, settings: ReadSettings, **factor: float | None
) -> Valuation:
    """Read a model file, whose regime, date and rate factor give way to the flags'."""
    model, saved, fitted = read_model_file(path)
    model = with_rate_factor(model, **factor)
    if regime is None and saved is None and model.regimes > 1:
        warn(f"{path} names no current regime, so the first is taken. Pass --regime for another.")
    date = settings.valuation_date or fitted
    if fitted and date != fitted:
        warn(f"{path} is dated {fitted}. Its curve and generator are used as if dated {date}.")
    return Valuation(
        model, (saved or 0) if regime is None else as_regime(regime, model, "--regime"), date
    )


def read_book(path: Path, market: Valuation, settings: ReadSettings) -> tuple[Valuation, Book]:
    """Read instruments on the market's date, or on their own if it has none."""
    book = book_in(path, replace(settings, date=market.date))
    note_recovery(book, np.asarray(market.model.loss))
    book.reading.warn()
    note_rate_factor(market.model, book)
    return replace(market, date=market.date or book.date), book


def swap_terms(book: Book, upfronts: np.ndarray) -> dict[str, Any]:
    """Return the columns that a default swap's confirmation has, and a bond's accrued interest."""
    is_swap = np.array(book.kinds) == "cds"
    premiums = book.accrued_premiums
    return {
        "accrued": np.where(is_swap, premiums, book.accrued) * quote_units(book),
        "end_date": book.end_dates,
        "coupon_bp": np.where(is_swap, 1e4 * book.coupons, np.nan),
        "cash_amount": book.positions * (upfronts - premiums),
    }


def quote_units(book: Book) -> np.ndarray:
    """Return what each price is quoted per: 100 of face value or notional, or one option."""
    return np.array([1.0 if is_option(kind) else 100.0 for kind in book.kinds])


def quoted_prices(book: Book, dirty: np.ndarray) -> np.ndarray:
    """Turn prices, instruments on the last axis, into those a table holds: clean, per 100."""
    return (dirty - np.nan_to_num(book.accrued)) * quote_units(book)
