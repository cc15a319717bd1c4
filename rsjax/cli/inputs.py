"""Turning the files and words on a command line into models and books."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.calibration.single_date.record import Record
from rsjax.errors import warn
from rsjax.io.instruments.book import Book, book_in, is_option, is_swap, note_recovery
from rsjax.io.model_file import load_fit
from rsjax.io.settings import ReadSettings
from rsjax.model.model import Model, market_of
from rsjax.model.regimes import (
    as_current,
    as_regime,
    is_certain,
    likeliest,
    mean_over,
    probabilities_of,
    regime_names,
)
from rsjax.text.numbers import SCALES, parse_number
from rsjax.workflows.inputs import note_rate_factor, with_rate_factor
from rsjax.workflows.pools import check_book, with_issuers


@dataclass(frozen=True)
class Valuation:
    """A model on its valuation date, with its current regime's number or the probabilities."""

    model: Model
    current: Any
    date: datetime.date | None
    record: Record | None = None

    @property
    def names(self) -> Sequence[str]:
        """What reports call each regime."""
        return regime_names(self.model)

    @property
    def regime(self) -> int:
        """The current regime, or the likeliest."""
        return likeliest(self.current)

    @property
    def probabilities(self) -> np.ndarray:
        """That each regime is the current one."""
        return probabilities_of(self.current, self.model.regimes)

    def now(self, by_regime: Any) -> np.ndarray:
        """Return today's values, given them for each regime on the last axis."""
        return mean_over(np.asarray(by_regime), self.probabilities)

    def describe(self) -> str:
        """Return the end of a report's title."""
        dated = f" on {self.date}" if self.date else ""
        if is_certain(self.current):
            return f"in regime {self.names[self.regime]}{dated}"
        return f"over regimes {describe_odds(self.names, self.current)}{dated}"


def describe_odds(names: Sequence[str], probabilities: np.ndarray) -> str:
    """Return the regimes that may be the current one, each with its probability."""
    pairs = zip(names, probabilities, strict=True)
    return ", ".join(f"{name} ({100 * odds:.3g} %)" for name, odds in pairs if odds >= 5e-4)


def read_regime(text: str, model: Model) -> Any:
    """Read --regime: a name, a number, or probabilities such as 0.7,0.2,0.1 or 70%,20%,10%."""
    numbers = [parse_number(part.strip()) for part in text.strip("[]() ").split(",")]
    if text in regime_names(model) or len(numbers) < 2 or not all(numbers):
        return as_regime(text, model, "--regime")
    odds = [value * SCALES.get(unit or "decimal", np.nan) for value, unit in filter(None, numbers)]
    return as_current(odds, model, "--regime")


def read_market(
    path: Path, regime: str | None, settings: ReadSettings, **factor: float | None
) -> Valuation:
    """Read a model file, whose regime, date and rate factor give way to the flags'."""
    model, saved, fitted, record = load_fit(path)
    if regime is None and saved is None and model.regimes > 1:
        warn(f"{path} names no current regime, so the first is taken. Pass --regime for another.")
    date = settings.valuation_date or fitted
    if fitted and date != fitted:
        warn(f"{path} is dated {fitted}. Its curve and generator are used as if dated {date}.")
    current = read_regime(regime, model) if regime is not None else 0 if saved is None else saved
    return Valuation(with_rate_factor(model, **factor), current, date, record)


def on_pool(
    market: Valuation, issuers: Path | None, size: int | None, settings: ReadSettings
) -> Valuation:
    """Return the market with the pool that --issuers or --size makes, if either is given."""
    pool = with_issuers(market.model, issuers, size, market.probabilities, for_issuers(settings))
    return replace(market, model=pool)


def for_issuers(settings: ReadSettings) -> ReadSettings:
    """Return the settings for --issuers, to which the flags about columns and rows do not apply."""
    return ReadSettings(decimal=settings.decimal, encoding=settings.encoding)


def read_book(path: Path, market: Valuation, settings: ReadSettings) -> tuple[Valuation, Book]:
    """Read instruments on the market's date, or on their own if it has none."""
    book = book_in(path, replace(settings, date=market.date))
    note_recovery(book, np.asarray(market_of(market.model).loss))
    book.reading.warn()
    check_book(market.model, book)
    note_rate_factor(market.model, book)
    return replace(market, date=market.date or book.date), book


def swap_terms(book: Book, upfronts: np.ndarray) -> dict[str, Any]:
    """Return the columns that a default swap's confirmation has, and a bond's accrued interest."""
    swaps = np.array([*map(is_swap, book.kinds)])
    premiums = book.accrued_premiums
    return {
        "accrued": np.where(swaps, premiums, book.accrued) * quote_units(book),
        "end_date": book.end_dates,
        "coupon_bp": np.where(swaps, 1e4 * book.coupons, np.nan),
        "cash_amount": book.positions * (upfronts - premiums),
    }


def quote_units(book: Book) -> np.ndarray:
    """Return what each price is quoted per: 100 of face value or notional, or one option."""
    return np.array([1.0 if is_option(kind) else 100.0 for kind in book.kinds])


def quoted_prices(book: Book, dirty: np.ndarray) -> np.ndarray:
    """Turn prices, instruments on the last axis, into those a table holds: clean, per 100."""
    return (dirty - np.nan_to_num(book.accrued)) * quote_units(book)
