"""Finding a swap's terms among a table's columns, and refusing those that are not priced."""

import calendar
import datetime
import re
from dataclasses import replace

import numpy as np

from rsjax.errors import InputError
from rsjax.io.columns.typed import Columns, Maturity
from rsjax.io.features import FEATURE_COLUMNS
from rsjax.io.headers import header_words, meaning, multiplier_word, split_header
from rsjax.io.instruments.rate_swaps.words import other_sides
from rsjax.io.known_columns import CHECK_COLUMNS, FALLBACK_DATES, SWAP_COLUMNS
from rsjax.io.reading import quoted
from rsjax.text.numbers import fold, is_missing, parse_number

USED = (
    *("id", "kind", "date", "maturity", "position", "side", "direction", "issue", "effective"),
    *("coupon", "frequency", "day_count", "calendar", "adjustment", "margin"),
    *SWAP_COLUMNS,
)
HARMLESS = (*CHECK_COLUMNS, *FALLBACK_DATES, "weight", "next_coupon", "reset_date")
REFUSED = (
    *(name for name in FEATURE_COLUMNS if name != "margin"),
    *("strike", "barrier", "times", "option_type", "rate_limit", "detachment", "nth"),
)
_NOTHING = re.compile(r"n|no|none|false|0(\.0*)?%?")


def with_swap_columns(columns: Columns, swaps: np.ndarray) -> Columns:
    """Find the terms that swaps have under other headers than the rest of a table's rows."""
    own = columns.select(swaps)
    if "fixed_rate" not in columns:
        for index, header in enumerate(columns.table.headers):
            is_rate = meaning(header) == "value" and "rate" in fold(header)
            is_spare = meaning(header) == "coupon" and index in columns.unused_indices()
            is_needed = (is_rate or meaning(header) == "par_yield") and not own.filled(
                "coupon"
            ).any()
            if (is_spare or is_needed) and not all(map(is_missing, own.table.column(index))):
                columns = _as_fixed_rate(columns, index, swaps)
                break
    for index in columns.unused_indices():
        header = columns.table.headers[index]
        is_size = meaning(header) == "position"
        if is_size and multiplier_word(header) == multiplier_word(columns.header("position")):
            # The swaps may have a notional where the other rows have a face value.
            blank = ~columns.filled("position")
            blank &= swaps | blank[~swaps].all()
            cells = columns.table.column(index)
            columns = columns.with_cells("position", blank, cells)
            left = np.where(blank, "", cells).tolist()
            columns = _with_column(columns, index, left)
    return _with_ends(columns, swaps)


def with_shared_columns(columns: Columns, swaps: np.ndarray) -> Columns:
    """Let the other rows of a blotter give their side and their periods under a swap's headers."""
    shared = {"pay_receive": "side", "fixed_frequency": "frequency", "fixed_day_count": "day_count"}
    for name, usual in shared.items():
        moved = ~swaps & columns.filled(name) & ~columns.filled(usual)
        if not moved.any():
            continue
        header = columns.header(name)
        if usual not in columns:  # It takes the same header, for its unit and for messages.
            index = len(columns.table.headers)
            table = columns.table.with_column(index, [""] * len(columns), header)
            columns = replace(columns, table=table).with_index(usual, index)
        elif split_header(header)[1] != split_header(columns.header(usual))[1]:
            continue
        cells = np.array(columns.cells(name), object)
        if usual == "side":
            cells[moved] = other_sides(columns.select(moved))
            moved &= cells != ""
        columns = columns.with_cells(usual, moved, cells.tolist()).with_cells(name, moved, "")
    return columns


def starts(columns: Columns) -> list[Maturity | None]:
    """Return when each swap starts, or None if the table does not say."""

    def read(cell: str) -> Maturity:
        if fold(cell) in ("spot", "today"):
            return Maturity(0.0)
        if (number := parse_number(cell)) and number[0] < 0 and not number[1]:
            return Maturity(number[0])
        try:
            return columns.maturity(cell)
        except InputError:
            raise InputError(
                f"the swap's start is {quoted(cell)}. Give a date such as 2030-11-25, a tenor such "
                "as 6M, or years from today."
            ) from None

    pairs = zip(*(columns.parse(name, read, None) for name in ("effective", "issue")), strict=True)
    return [effective or issue for effective, issue in pairs]


def has_term(columns: Columns, name: str) -> np.ndarray:
    """Mark the rows whose cell in a column is neither blank, nor 0, nor a word for none."""
    return np.array(columns.parse(name, lambda cell: not _NOTHING.fullmatch(fold(cell)), False))


def check_terms(columns: Columns) -> None:
    """Refuse the terms that make a swap another instrument, and warn of others that are unused."""
    read = {columns.indices[name][0] for name in USED if name in columns}
    for name, found in columns.indices.items():
        if found[0] in read or name in HARMLESS or (name == "cds_spread" and has_spread(columns)):
            continue
        given = has_term(columns, name)
        if name in REFUSED:
            complaint = "is not priced in an interest rate swap. Empty the cell, or the row."
            columns.require(name, ~given, complaint)
        given &= (name != "factor") | (columns.raw_numbers(name) != 1)
        columns.warn(name, given, "is not used for an interest rate swap.")
    for line, *cells in zip(columns.table.lines, *currency_columns(columns), strict=True):
        if len(named := {cell.upper() for cell in cells if not is_missing(cell)}) > 1:
            raise columns.reading.error(
                f"the swap is in {' and '.join(sorted(named))}, and a swap of two currencies is "
                "not priced. Leave it out.",
                line,
            )


def currency_columns(columns: Columns) -> list[list[str]]:
    """Return the cells of each column that names a currency in which the rows pay."""
    headers = columns.table.headers
    return [columns.table.column(n) for n, header in enumerate(headers) if names_currency(header)]


def names_currency(header: str) -> bool:
    """Tell whether a header is that of a currency in which the rows pay."""
    is_other = re.search("report|base|collateral|csa", fold(header))
    return not is_other and bool(re.search(r"\b(currency|ccy|crncy|curr?)\b", header_words(header)))


def has_spread(columns: Columns) -> bool:
    """Tell whether a column is headed plainly "spread", which in a swap's row is the margin."""
    return meaning(columns.header("cds_spread")) == "spread"


def _as_fixed_rate(columns: Columns, index: int, swaps: np.ndarray) -> Columns:
    """Read a header as the fixed rate, and as nothing else if only swaps fill it."""
    if all(map(is_missing, columns.select(~swaps).table.column(index))):
        for name in [name for name, found in columns.indices.items() if found == (index,)]:
            columns = columns.rename(name, None)
    return columns.rename("fixed_rate", index)


def _with_column(columns: Columns, index: int, cells: list[str]) -> Columns:
    table = columns.table.with_column(index, cells, columns.table.headers[index])
    return replace(columns, table=table)


def _with_ends(columns: Columns, swaps: np.ndarray) -> Columns:
    """Rewrite each maturity that is a tenor from the swap's start, as a date or as years."""
    own = columns.select(swaps)
    words = split_header(own.header("maturity"))[0]
    is_tenor = bool(re.search("tenor|term$", words))
    cells = own.cells("maturity")
    moved = np.zeros(len(own), bool)
    for row, (start, end) in enumerate(zip(starts(own), own.maturities(), strict=True)):
        if start is None or end.date or not np.isfinite(end.years):
            continue
        if not is_tenor and parse_number(cells[row]):
            continue  # A plain number under "maturity" is years from today.
        months = round(12 * end.years)
        moved[row] = abs(start.years) > 1 / 52
        if start.date and abs(12 * end.years - months) < 1e-6:
            cells[row] = _months_after(start.date, months).isoformat()
        else:
            cells[row] = f"{max(start.years + end.years, 0):.12f}Y"
    what = "is counted from the swap's start, and not from today. Give a date to be sure."
    own.warn("maturity", moved & (not is_tenor), what)
    written = np.array(columns.cells("maturity"), object)
    written[swaps] = cells
    return columns.with_cells("maturity", swaps, written.tolist())


def _months_after(day: datetime.date, months: int) -> datetime.date:
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    return datetime.date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))
