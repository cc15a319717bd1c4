"""Two days' model files and a book's tables, read and explained."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax.book.explain.attribution import Day, explanation_of
from rsjax.book.explain.cash import ShortRate
from rsjax.book.explain.days import just_after
from rsjax.book.explain.result import Explanation
from rsjax.cli.inputs import Valuation, hold_book, read_book
from rsjax.errors import InputError, warn
from rsjax.io.instruments.book import Book, is_option
from rsjax.io.model_file import load_ordinary
from rsjax.io.reading import quoted
from rsjax.io.settings import ReadSettings
from rsjax.model.model import market_of
from rsjax.model.regimes import read_regime
from rsjax.text.dates import parse_date, years_between
from rsjax.workflows.books import HeldBook
from rsjax.workflows.inputs import with_rate_factor
from rsjax.workflows.second_day import second_day, with_later_proxies

PRICES = ("price", "dirty_price", "upfront")
OF_ONE_DAY = (*PRICES, "bid", "ask", "accrued", "market_value", "yield", "duration", "date")
"""The columns that hold for one day alone."""


class Sources(NamedTuple):
    """The first day's table, any second day's, and the entries of --end-price."""

    first: Path
    second: Path | None
    end_prices: Sequence[str]


class Explained(NamedTuple):
    """The two markets, the book in the first, and the change of each row in its table's order.

    `trades` is as in `SecondDay`, or None if the second day has no prices.
    """

    first: Valuation
    second: Valuation
    held: HeldBook
    result: Explanation
    trades: dict[str, list[str]] | None


def read_days(
    paths: Sequence[Path],
    regimes: Sequence[str | None],
    end_date: str | None,
    settings: ReadSettings,
    factor: Mapping[str, float | None],
) -> list[Valuation]:
    """Read the two model files, and refuse dates that are missing or in the wrong order."""
    later = end_date and parse_date(end_date, settings.day_first, needs_day=True)
    if end_date and not later:
        raise InputError(f"--end-date is {quoted(end_date)}. Give a date, such as 2026-02-11.")
    days = []
    dates: list[Any] = [settings.valuation_date, later]
    for path, regime, given, flag in zip(paths, regimes, dates, ("--", "--end-"), strict=True):
        model, saved_regime, saved_date, _ = load_ordinary(path)
        if not (given or saved_date):
            raise InputError(
                f"{path} has no date, and the carry needs one. Pass {flag}date DATE, or put "
                "date = 2026-02-10 at the top of the file."
            )
        if given and saved_date and given != saved_date:
            warn(f"{path} is dated {saved_date}. Its model is used as if dated {given}.")
        if regime is None and saved_regime is None and model.regimes > 1:
            warn(f"{path} names no regime, so the first is taken. Pass {flag}regime for another.")
        current = 0 if saved_regime is None else saved_regime
        if regime is not None:
            current = read_regime(regime, model, f"{flag}regime")
        days.append(Valuation(with_rate_factor(model, **factor), current, given or saved_date))
    start, end = (day.date for day in days)
    assert start and end
    if end < start:
        raise InputError(
            f"{paths[0]} is for {start}, which is after {end}, the day of {paths[1]}. Give the "
            "earlier day first."
        )
    if end == start:
        warn(
            f"Both models are for {start}, so there is no carry. Pass --end-date if that is wrong."
        )
    return days


def explain_files(
    days: Sequence[Valuation],
    sources: Sources,
    settings: ReadSettings,
    at_market: bool,
    group: str | None,
    proxy: str | None,
) -> Explained:
    """Hold the book on the first day, find its prices on the second, and explain the change."""
    first, second = days
    assert first.date and second.date
    has_end_prices = bool(sources.second or sources.end_prices)
    first, book = read_book(sources.first, first, settings, at_market=at_market or has_end_prices)
    headers = _price_headers(book)
    end_columns = dict(map(_end_column, sources.end_prices))
    if _is_dated(book, second.date) and not _is_dated(book, first.date):
        if sources.second:
            raise InputError(
                f"{sources.first} is dated {second.date}, which is the second day. Give the first "
                f"day's table before it: {first.date}."
            )
        if headers:
            warn(f"{sources.first} is dated {second.date}, so its prices are taken as that day's.")
            end_columns = end_columns or headers
    # A table's only prices may be the second day's.
    are_later = not sources.second and bool(
        {header.casefold() for header in end_columns.values()}
        & {header.casefold() for header in headers.values()}
    )
    if sources.second or end_columns:
        at_market = not (are_later or np.isnan(book.prices).all())
        if not at_market:
            warn(
                f"{sources.first} has no prices for the first day, so the book starts at the "
                "model's. `residual` then holds the whole gap between the market and the model."
            )
    elif not (at_market or np.isnan(book.prices).all()):
        warn(
            f"{sources.first}: its prices are not used. Pass --at-market if they are the first "
            "day's, and --end-price HEADER or a second table for the second day's."
        )
    first, held = hold_book(book, first, at_market=at_market, group=group, proxy=proxy)
    second = replace(second, model=with_later_proxies(held, second.model, proxy))
    elapsed = years_between(first.date, second.date)  # type: ignore[arg-type]
    end = just_after(elapsed, first.model)
    _check_options(book, end)
    prices = np.full(len(book), np.nan)
    trades = None
    if sources.second or end_columns:
        path = sources.second or sources.first
        reading = _for_second_day(settings, end_columns, same_table=not sources.second)
        _, later = read_book(path, second, reading, at_market=True)
        market = market_of(first.model)
        rate = ShortRate(market.curve, float(first.now(market.rate)))
        prices, trades = second_day(
            book, later, second.model, end, rate, same_rows=not sources.second
        )
    start, finish = (Day(day.model, day.probabilities) for day in (first, second))
    result = explanation_of(start, finish, elapsed, held.holdings, book.by_batch(prices))
    result = jax.tree.map(lambda column: book.in_row_order([column]), result)
    return Explained(first, second, held, result, trades)


def _end_column(entry: str) -> tuple[str, str]:
    name, equals, header = entry.partition("=")
    return (name, header) if equals and name in PRICES else ("price", entry)


def _price_headers(book: Book) -> dict[str, str]:
    return {name: header for header, name in book.reading.columns.items() if name in PRICES}


def _is_dated(book: Book, day: datetime.date | None) -> bool:
    """Tell whether the table's own column of dates has a day, read in either order."""
    header = next((h for h, name in book.reading.columns.items() if name == "date"), None)
    cells = set(book.column(header)) if header else set()
    return any(parse_date(cell, order) == day for cell in cells for order in (True, False))


def _for_second_day(
    settings: ReadSettings, columns: Mapping[str, str], *, same_table: bool
) -> ReadSettings:
    """Return the settings with the second day's columns in place of the first's."""
    dropped = OF_ONE_DAY if same_table else PRICES if columns else ()
    named = dict.fromkeys(dropped, "") | dict(columns)
    headers = settings.column_headers | named
    entries = [f"{name}={header}" for name, header in headers.items()]
    entries += [f"ignore={header}" for header in settings.ignored_headers]
    return replace(settings, columns=tuple(entries))


def _check_options(book: Book, end: float) -> None:
    """Refuse an option that has expired, and warn that the others' stock does not move."""
    options = np.flatnonzero([*map(is_option, book.kinds)])
    if (expired := options[book.maturities[options] < end]).size:
        raise book.reading.error(
            f"{quoted(book.ids[expired[0]])} expires by the second day, and the models do not say "
            "what it paid. Remove the row.",
            book.lines[expired[0]],
        )
    if options.size:
        warn(
            f"{book.reading.source}: options keep the first day's spot. A move of the stock shows "
            "only in `residual`, and one of its volatility or dividend is in `credit`."
        )
