"""Turning a command line's files and flags into models and books."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.calibration.single_date.record import Record
from rsjax.cycle.migration import Migration, economy_of
from rsjax.errors import warn
from rsjax.io.cycle_file import load_cycle
from rsjax.io.instruments.book import Book, is_option, parse_book, unused_recovery
from rsjax.io.model_file import load_ordinary
from rsjax.io.reading import Conventions
from rsjax.io.settings import ReadSettings
from rsjax.model.coefficients import forwards_of
from rsjax.model.model import Model, market_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import (
    is_certain,
    likeliest,
    mean_over,
    probabilities_of,
    read_regime,
    regime_names,
)
from rsjax.workflows.books import HeldBook, hold
from rsjax.workflows.inputs import note_rate_factor, with_rate_factor
from rsjax.workflows.pools import with_issuers


@dataclass(frozen=True)
class Valuation:
    """A model on its valuation date.

    Attributes:
        current: The current regime's number, or each regime's probability.
        record: How the model was fitted, if its file says.
        conventions: How the table of a pool's issuers was read, if there was one.
    """

    model: Model
    current: Any
    date: datetime.date | None
    record: Record | None = None
    conventions: Conventions = field(default_factory=dict)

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
        """The probability that each regime is the current one."""
        return probabilities_of(self.current, self.model.regimes)

    @property
    def short_rate(self) -> float:
        """Today's risk-free rate."""
        market = market_of(self.model)
        return float(self.now(market.rate) + np.asarray(forwards_of(market))[:1].sum())

    def now(self, by_regime: Any) -> np.ndarray:
        """Return today's values, given them for each regime on the last axis."""
        return mean_over(np.asarray(by_regime), self.probabilities)

    def describe(self) -> str:
        """Return the end of a report's title, such as "in regime calm on 2016-11-30"."""
        dated = f" on {self.date}" if self.date else ""
        if is_certain(self.current):
            return f"in regime {self.names[self.regime]}{dated}"
        return f"over regimes {describe_odds(self.names, self.current)}{dated}"


def describe_odds(names: Sequence[str], probabilities: np.ndarray) -> str:
    """Return the regimes that may be the current one, each with its probability."""
    pairs = zip(names, probabilities, strict=True)
    return ", ".join(
        f"{name} ({100 * probability:.3g} %)" for name, probability in pairs if probability >= 5e-4
    )


def read_market(
    path: Path, regime: str | None, settings: ReadSettings, **factor: float | None
) -> Valuation:
    """Read a model file. The flags override its regime, its date and its rate factor."""
    model, saved_regime, saved_date, record = load_ordinary(path)
    current = current_regime(path, model, saved_regime, regime, "--regime")
    date = settings.valuation_date or saved_date
    if saved_date and date != saved_date:
        warn(f"{path} is dated {saved_date}. Its curve and generator are used as if dated {date}.")
    return Valuation(with_rate_factor(model, **factor), current, date, record)


def read_cycle(path: Path, regime: str | None, flag: str) -> tuple[Migration, np.ndarray]:
    """Return a file's cycle, and the probabilities of today's regime, which `flag` overrides."""
    cycle, saved_regime, _ = load_cycle(path)
    current = current_regime(path, economy_of(cycle), saved_regime, regime, flag)
    return cycle, np.asarray(probabilities_of(current, cycle.regimes))


def current_regime(path: Path, model: Model, saved: Any, typed: str | None, flag: str) -> Any:
    """Return the regime that a flag gives, or else the file's, or else the first."""
    if typed is not None:
        return read_regime(typed, model, flag)
    if saved is None and model.regimes > 1:
        warn(f"{path} names no current regime, so the first is taken. Pass {flag} for another.")
    return 0 if saved is None else saved


def on_pool(
    market: Valuation, issuers: Path | None, size: int | None, settings: ReadSettings
) -> Valuation:
    """Return the market with the pool that --issuers or --size makes, if either is given."""
    reading = settings.for_issuers_or_scenarios()
    pool, used = with_issuers(market.model, issuers, size, market.probabilities, reading)
    return replace(market, model=pool, conventions=used)


def read_book(
    path: Path, market: Valuation, settings: ReadSettings, by_issuer: bool = False, **options: bool
) -> tuple[Valuation, Book]:
    """Read instruments on the market's date, or on their own if it has none.

    With `by_issuer`, the issuers are kept apart even if the model is of one.
    """
    is_market = by_issuer or isinstance(market.model, Portfolio)
    settings = replace(settings, date=market.date)
    options |= {"one_model": not is_market, "by_issuer": is_market}
    book = parse_book(path, settings, short_rate=market.short_rate, **options)
    book.reading.warn()
    note_rate_factor(market.model, book)
    return replace(market, date=market.date or book.date), book


def hold_book(book: Book, market: Valuation, **flags: Any) -> tuple[Valuation, HeldBook]:
    """Return the market with any proxies, and the book's holdings in it."""
    held = hold(book, market.model, market.probabilities, **flags)
    if doubt := unused_recovery(book, held.losses):
        warn(f"{book.reading.source}: {doubt}")
    return replace(market, model=held.model), held


def quote_units(book: Book) -> np.ndarray:
    """Return what each price is quoted per: 100 of face value or notional, or one option."""
    return np.array([1.0 if is_option(kind) else 100.0 for kind in book.kinds])


def quoted_prices(book: Book, dirty: np.ndarray) -> np.ndarray:
    """Convert dirty prices per unit, with instruments last, to clean prices as quoted."""
    return (dirty - np.nan_to_num(book.accrued)) * quote_units(book)
