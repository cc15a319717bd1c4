"""Finding how a table is read, for `rsjax inspect`, without pricing or compiling anything."""

from typing import Any, NamedTuple

import numpy as np

from rsjax.io.columns.long_form import on_date, read_columns
from rsjax.io.instruments.book import Book, note_recovery, parse_book
from rsjax.io.instruments.curves import curve_quotes
from rsjax.io.instruments.history import parse_history
from rsjax.io.instruments.issuers import parse_issuers
from rsjax.io.instruments.quotes import Quotes, parse_quotes
from rsjax.io.instruments.ratings.transitions import parse_transitions
from rsjax.io.instruments.rows import NoQuotesError
from rsjax.io.reading import Reading, TableError
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Source


class Inspection(NamedTuple):
    """How a table was read.

    Attributes:
        role: What it was read as, such as "quotes" or "curve".
        doubts: What must be resolved before the table can be used.
        rows: Its rows as they were understood, by column. If there are doubts, they rest on guesses
            or are empty.
    """

    role: str
    reading: Reading
    doubts: list[str]
    rows: dict[str, Any]


def inspect_table(source: Source, settings: ReadSettings, role: str | None = None) -> Inspection:
    """Read a table in one of the roles of `READERS`: by default as quotes, if it has any."""
    try:
        reading, rows = READERS[role or "quotes"](source, settings)
    except TableError as error:
        if role is None and isinstance(error, NoQuotesError):
            return inspect_table(source, settings, "instruments")
        if error.reading is None:
            raise
        return Inspection(role or "quotes", error.reading, str(error).splitlines(), {})
    return Inspection(role or "quotes", reading, list(reading.doubts.values()), rows)


def _quotes(source: Source, settings: ReadSettings) -> tuple[Reading, dict[str, Any]]:
    return _book_rows(parse_quotes(source, settings))


def _instruments(source: Source, settings: ReadSettings) -> tuple[Reading, dict[str, Any]]:
    return _book_rows(parse_book(source, settings))


def _book_rows(book: Book) -> tuple[Reading, dict[str, Any]]:
    if not isinstance(book, Quotes):
        note_recovery(book)
    elif not np.isnan(book.recovery_rates).all():
        book.reading.use("recovery rate", "sets the loss in a calibration")
    rows = {
        "line": book.lines,
        "id": book.ids,
        "kind": book.kinds,
        "maturity": book.maturities,
        "end_date": book.end_dates,
        "coupon": book.coupons,
        "accrued": np.where(np.isnan(book.accrued), book.accrued_premiums, book.accrued),
        "position": book.positions,
    }
    if isinstance(book, Quotes):
        rows |= {"quote": book.quote_kinds, "value": book.values}
    return book.reading, rows


def _history(source: Source, settings: ReadSettings) -> tuple[Reading, dict[str, Any]]:
    history = parse_history(source, settings)
    quotes = dict(zip(history.labels, history.values.T, strict=True))
    return history.reading, {"date": history.dates, **quotes}


def _curve(source: Source, settings: ReadSettings) -> tuple[Reading, dict[str, Any]]:
    columns = on_date(read_columns(source, settings.for_curve()), needs_quotes=True)
    rows, values, _ = curve_quotes(columns)
    return columns.reading, {
        "line": rows.columns.table.lines,
        "id": rows.columns.cells("maturity"),
        "maturity": rows.years,
        "quote": rows.quotes.tolist(),
        "value": values,
    }


def _transitions(source: Source, settings: ReadSettings) -> tuple[Reading, dict[str, Any]]:
    matrix, names, reading = parse_transitions(source, settings)
    return reading, {
        "from": names,
        **{f"to {name}": column for name, column in zip(names, matrix.T, strict=True)},
    }


def _issuers(source: Source, settings: ReadSettings) -> tuple[Reading, dict[str, Any]]:
    found = parse_issuers(source, None, settings)
    rows = {
        "line": found.lines,
        "id": found.names,
        "notional": found.notional,
        "loss": found.loss,
        found.risk or "": found.levels,
    }
    if found.hazard is not None:
        rows |= {f"hazard_{regime}": column for regime, column in enumerate(found.hazard.T)}
    return found.reading, {name: column for name, column in rows.items() if column is not None}


READERS = {
    "quotes": _quotes,
    "instruments": _instruments,
    "history": _history,
    "curve": _curve,
    "transitions": _transitions,
    "issuers": _issuers,
}
