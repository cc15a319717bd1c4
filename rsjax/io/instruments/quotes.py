"""Tables of quotes, as claims with the prices that a model should give them."""

import datetime
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rsjax.io.columns.long_form import check_one_curve, on_date, read_columns, row_dates
from rsjax.io.columns.typed import Columns
from rsjax.io.instruments.book import Book, assemble
from rsjax.io.instruments.rows import usable_rows
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import NoRowsError, Source


@dataclass(frozen=True)
class Quotes(Book):
    """A book with a price for each row.

    Attributes:
        prices: What `price` should give: the dirty price per unit of face value, a default swap's
            upfront (0 at its par spread), or an option's premium.
        bid: The lower of the prices that bid and ask stand for, or NaN.
        ask: The higher, or NaN.
        quote_kinds: How each row is quoted: one of `settings.QUOTES`.
        values: The quotes themselves, as decimals.
        weights: The column `weight`, and 1 where there is none.
    """

    prices: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    quote_kinds: tuple[str, ...]
    values: np.ndarray
    weights: np.ndarray


def read_quotes(source: Source, settings: ReadSettings | None = None) -> Quotes:
    """Read one date's quotes, long or wide, from a file or a mapping of columns."""
    quotes = quotes_in(on_date(read_columns(source, settings or ReadSettings()), priced=True))
    quotes.reading.warn()
    return quotes


def read_quote_groups(source: Source, settings: ReadSettings, by: str) -> dict[str, Quotes | None]:
    """Read separate quotes for each value under the header `by`, or for each "date".

    The groups share one `Reading`. One with no usable row is None, unless it is a date: that is
    taken for a holiday, and left out on the record.
    """
    columns = read_columns(source, settings)
    dates: list[datetime.date | None]
    dated = "date" in columns and by.casefold() in ("date", columns.header("date").casefold())
    if dated:
        dates = row_dates(columns)
        labels = [str(day or "") for day in dates]
    else:
        columns = on_date(columns, priced=True)
        position = columns.table.require(by, "--by")
        dates = [columns.date] * len(columns)
        labels = [row[position] for row in columns.table.rows]
    members = defaultdict(list)
    columns.skip([None if label else f"no {by}" for label in labels])
    for row, label in enumerate(labels):
        if label:
            members[label].append(row)
    groups: dict[str, Quotes | None] = {} if dated else dict.fromkeys(members)
    for label, rows in members.items():
        group = replace(columns, table=columns.table.take(rows), date=dates[rows[0]])
        with suppress(NoRowsError):
            groups[label] = quotes_in(group)
    if not any(groups.values()):
        raise NoRowsError(columns.reading)
    columns.reading.warn()
    return groups


def quotes_in(columns: Columns) -> Quotes:
    """Return the quotes in rows of one date."""
    check_one_curve(columns)
    rows = usable_rows(columns, priced=True)
    fields, quoted = assemble(rows, priced=True)
    weights = np.nan_to_num(rows.columns.numbers("weight"), nan=1.0)
    rows.columns.require("weight", weights >= 0, "is negative. Give 0 to leave the quote out.")
    return Quotes(**fields, **quoted, quote_kinds=tuple(rows.quotes.tolist()), weights=weights)
