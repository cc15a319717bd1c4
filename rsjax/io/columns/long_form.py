"""Reading a table of instruments, long or wide, into one row for each instrument and date."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace

from rsjax.errors import InputError
from rsjax.io import headers
from rsjax.io.columns import wide
from rsjax.io.columns.joining import has_identifier, with_terms
from rsjax.io.columns.notation import Notation
from rsjax.io.columns.schedule_files import with_schedules
from rsjax.io.columns.titles import date_in_title, quote_in_title, tenor_in_title
from rsjax.io.columns.tranche_points import with_points_split
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.unit_column import with_units_joined
from rsjax.io.features import features_named
from rsjax.io.known_columns import CHECK_COLUMNS, FALLBACK_DATES
from rsjax.io.reading import list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.by_layout import (
    check_columns,
    read_checked_table,
    read_with_layout,
    without_ignored,
)
from rsjax.io.tables.delimited import looks_like_data
from rsjax.io.tables.non_data_rows import check_one_header, without_non_data_rows, without_total
from rsjax.io.tables.table import NoHeaderError, Source, Table, filter_rows
from rsjax.market.conventions import YES_OR_NO
from rsjax.text.dates import is_date, parse_date
from rsjax.text.numbers import fold, is_missing, parse_number

# --date may differ from the date of a table's prices by this many days, to allow for settlement.
STALE_AFTER_DAYS = 10
_LAG = re.compile(r"[Tt] ?\+ ?\d+")  # "T+2"


def read_columns(source: Source, settings: ReadSettings, *, needs_quotes: bool = True) -> Columns:
    """Read all of a table's dates in the long shape, without headings, totals and footers.

    With `needs_quotes`, unknown columns of numbers may be read as the quotes of several issuers.
    """
    role = "curve" if settings.parent else "quotes"
    return read_with_layout(role, settings, lambda own: _columns(source, own, needs_quotes))


def _columns(source: Source, settings: ReadSettings, needs_quotes: bool) -> Columns:
    own_headers = settings.column_headers
    # A curve borrows the quotes' --column, so that one file can hold both.
    named_headers = (settings.parent.column_headers if settings.parent else {}) | own_headers
    finder = _HeaderFinder(settings, named_headers)
    table = finder.read(source)
    _refuse_bill_rates(table)
    table = _with_other_files(table, settings)
    table = without_ignored(filter_rows(table, settings, only_known=True), settings)
    table = wide.by_payoff(table)

    tenors = {} if own_headers.get("maturity") else wide.tenors_of(table)
    for name, header in own_headers.items():
        # In a wide table, --column value names a family of columns and not a header.
        if header and not (tenors and name == "value"):
            table.require(header, f"--column {name}")
    indices = _match_headers(table, settings, named_headers)
    table.reading.column_headers = own_headers | {
        name: table.headers[found[0]]
        for name, found in indices.items()
        if not (tenors and name in ("maturity", "value"))
    }

    has_one_tenor = not tenors and "maturity" not in indices
    if has_one_tenor:
        indices["maturity"] = (len(table.headers),)
        cells = [_one_tenor(table, settings, indices)] * len(table.rows)
        table = table.with_column(len(table.headers), cells, "maturity")
        table = _without_rows_of_words(table, indices)
    key = min(tenors) if tenors else indices["maturity"][0]
    check_one_header(table, key, finder.is_header, wide=bool(tenors))

    reshaped: tuple[Table, wide.Indices] | None = None
    if tenors:
        reshaped = wide.by_tenor(table, settings, tenors, indices)
    else:
        table = without_non_data_rows(_with_perpetuals(table, key), key, "maturity")
        table = with_units_joined(table, indices)
        if needs_quotes:
            reshaped = wide.by_issuer(table, settings, indices, has_one_tenor=has_one_tenor)
    if reshaped:
        table, indices = reshaped
    else:
        indices = _with_fallback_date(table, settings, indices)
        for name, found in indices.items():
            if fold(header := table.headers[found[0]]) != name:
                table.reading.use("columns", f"{name} is {quoted(header)}")

    table = filter_rows(table, settings)
    table, indices = with_points_split(table, settings, indices)
    notation = Notation(table, settings, indices)
    notation.record_decimal_mark()
    columns = Columns(table, notation, settings, indices, wide=bool(reshaped))
    columns.record_headers()
    return columns


class _HeaderFinder:
    """Recognises the header of a table of instruments, given the headers that --column names."""

    def __init__(self, settings: ReadSettings, named_headers: dict[str, str]) -> None:
        self.settings = settings
        self.named_words = {
            name: headers.split_header(header)[0]
            for name, header in named_headers.items()
            if header
        }

    def read(self, source: Source) -> Table:
        """Read the table under a header that has maturities, or else under one that lacks them."""
        try:
            return read_checked_table(source, self.settings, self.is_header)
        except NoHeaderError as error:
            try:
                return read_checked_table(source, self.settings, self._lacks_only_tenor)
            except NoHeaderError:
                raise InputError(f"{error} {_maturity_advice(self.settings)}") from None

    def is_header(self, cells: Sequence[str]) -> bool:
        """Tell whether a row heads a table whose maturities can be found."""
        found = self._meanings(cells)
        is_series = found == {"date", "value"}  # As FRED writes one, with its tenor in the title.
        is_joined = self.settings.terms is not None and has_identifier(cells, self.settings)
        return "maturity" in found or is_series or is_joined or bool(headers.tenor_columns(cells))

    def _lacks_only_tenor(self, cells: Sequence[str]) -> bool:
        found = self._meanings(cells)
        has_dates = "date" in found and "date" in fold("".join(cells))
        return len(cells) > 1 and (has_dates or not found.isdisjoint(wide.QUOTE_COLUMNS))

    def _meanings(self, cells: Sequence[str]) -> set[str | None]:
        """Return the known columns that a row's cells would name, with None for any other cell."""
        labels = [cell for cell in cells if cell and not cell.endswith(":")]
        named = {
            name
            for name, words in self.named_words.items()
            if any(headers.split_header(label)[0] == words for label in labels)
        }
        # Above a table, a row such as "End Date, 2025-03-14" is a label and its value.
        if len(labels) == 2 and looks_like_data(labels[1]) and not named:
            return set()
        return named | {*map(headers.meaning, labels)}


def _with_other_files(table: Table, settings: ReadSettings) -> Table:
    """Join the files of --terms and --schedule, and check their headers against any layout."""
    if settings.terms is not None:
        table = with_terms(table, settings)
    for schedules in settings.schedules:
        table = with_schedules(table, schedules, settings)
    if layout := settings.active_layout:
        found = table.reading.headers
        # A joined table that the layout has, and that was not given, counts as having no headers.
        missing: list[list[str]] = [[] for _ in layout.headers[len(found) :]]
        check_columns(table.reading.source, layout, found + missing)
    return table


def _refuse_bill_rates(table: Table) -> None:
    """Refuse the US Treasury's table of bill rates, which looks like its table of yields."""
    if any(re.search(r"bank discount|discount (rate|basis)", fold(h)) for h in table.headers):
        raise table.reading.error(
            "these are Treasury bill rates on a bank discount basis, not a par or zero yield "
            "curve. Use the Treasury's par yield curve rates instead."
        )


def _one_tenor(table: Table, settings: ReadSettings, indices: wide.Indices) -> str:
    """Return the tenor of a table with no column of maturities, from --tenor or the title.

    The title is not used for bonds, since a "10-year note" may have any time left to run.
    """
    is_constant = "coupon" not in indices or quote_in_title(table.title) == "cds_spread"
    tenor = settings.tenor or (tenor_in_title(table.title) if is_constant else None)
    if tenor is None:
        raise table.reading.error(
            f"none of the headers {table.listed()} gives a maturity or a tenor. "
            + _maturity_advice(settings)
        )
    table.reading.use("maturity", f"{tenor} in every row")
    return tenor


def _without_rows_of_words(table: Table, indices: wide.Indices) -> Table:
    """Skip headings and footers in a table that has no maturities to recognise data by."""
    if "date" in indices:
        return without_non_data_rows(table, indices["date"][0], "date")
    has_data = (any(map(parse_number, row[:-1])) for row in table.rows)
    return without_total(table.skip([None if yes else "a heading or a footer" for yes in has_data]))


def _maturity_advice(settings: ReadSettings) -> str:
    advice = (
        f"A table of instruments needs a column `maturity` (name another with "
        f"{settings.flag('column')} maturity=HEADER), or a column for each tenor."
    )
    if settings.parent:
        return f"{advice} A curve's bonds must have their terms in the same file."
    return (
        f"{advice} If all rows have one tenor, give it with --tenor. If the terms are in another "
        "file, join it by identifier with --terms FILE."
    )


def _with_perpetuals(table: Table, key: int) -> Table:
    """Write "perpetual" as the maturity of each bond that another of its cells says is one."""
    header_keys = [headers.split_header(header)[0] for header in table.headers]
    flag_columns = [
        n for n, words in enumerate(header_keys) if re.fullmatch("(is)?perp(etual)?(flag)?", words)
    ]
    kind_columns = [
        n for n, header in enumerate(table.headers) if headers.meaning(header) == "kind"
    ]
    perpetual_kinds = {
        c for n in kind_columns for c in {row[n] for row in table.rows} if _is_perpetual(c)
    }

    def marked(row: list[str]) -> list[str]:
        if is_missing(row[key]) and sum(map(bool, row)) > 2:
            perpetual = any(map(_is_perpetual, row))
        else:
            perpetual = bool(perpetual_kinds) and any(
                row[n] in perpetual_kinds for n in kind_columns
            )
        perpetual |= any(YES_OR_NO.get(fold(row[n]), False) for n in flag_columns)
        return [*row[:key], "perpetual", *row[key + 1 :]] if perpetual else row

    if not (
        flag_columns or perpetual_kinds or any(map(is_missing, {row[key] for row in table.rows}))
    ):
        return table
    return replace(table, rows=[marked(row) for row in table.rows])


def _is_perpetual(cell: str) -> bool:
    return "perpetual" in features_named(cell)


def _with_fallback_date(
    table: Table, settings: ReadSettings, indices: wide.Indices
) -> wide.Indices:
    """Use one of `FALLBACK_DATES` as the column `date`, if the table has none.

    It is used if all rows agree and there is no --date. The close of business is also used if it
    makes the table a history. Trade dates never do, since a book may trade one bond on many days.
    """

    def holds_dates(name: str) -> bool:
        return name in indices and any(is_date(row[indices[name][0]]) for row in table.rows[:3])

    def distinct(*names: str) -> int:
        chosen = [indices[name][0] for name in names if name in indices]
        return len({tuple(row[index] for index in chosen) for row in table.rows})

    fallback = next(filter(holds_dates, FALLBACK_DATES), None)
    if "date" in indices or fallback is None:
        return indices
    has_titled_date = any(date_in_title(table.title, day_first) for day_first in (True, False))
    if fallback == "trade_date" and has_titled_date:
        return indices
    dated = indices | {"date": indices[fallback][:1]}
    if not settings.date and distinct(fallback) == 1:
        return dated
    if fallback != "close_of_business":
        return indices
    is_history = distinct(fallback, "id", "maturity") > distinct("id", "maturity")
    return dated if is_history else indices


def row_dates(columns: Columns) -> list[datetime.date | None]:
    """Return each row's date. If all are an ambiguous one, such as 10/01/2024, --date decides."""
    wanted = columns.settings.valuation_date
    cells = set(columns.cells("date"))
    if wanted and len(cells) == 1 and columns.settings.day_first is None:
        [cell] = cells
        if wanted in (parse_date(cell, day_first=True), parse_date(cell, day_first=False)):
            return [wanted] * len(columns)
    return columns.dates("date")


def matching_dates(
    columns: Columns, available: set[datetime.date], wanted: Sequence[datetime.date]
) -> list[datetime.date]:
    """Return the table's date for each one wanted. In a monthly table, match by month."""
    months = {(day.year, day.month): day for day in available}
    monthly = len(months) == len(available) > 1
    found = []
    for day in wanted:
        if day in available:
            found.append(day)
        elif monthly and (day.year, day.month) in months:
            columns.reading.use("dates", "matched by month")
            found.append(months[day.year, day.month])
        else:
            nearest = sorted(sorted((abs(other - day), other) for other in available)[:2])
            raise columns.reading.error(
                f"there is no row for {day}. Choose another date: the nearest is "
                f"{', then '.join(str(other) for _, other in nearest)}."
            )
    return found


def on_date(columns: Columns, *, needs_quotes: bool) -> Columns:
    """Keep the rows of the valuation date, which is --date or else the table's only date.

    Failing those, maturities that are dates are measured from a date in the title.

    A history gives its rows for that date. Any other table keeps all its rows, and --date replaces
    its own date. But with `needs_quotes` that date must be close, since quotes go stale.
    """
    wanted = columns.settings.valuation_date
    dates = row_dates(columns)
    available = {day for day in dates if day}
    if wanted is None and len(available) > 1:
        columns.reading.doubt(
            "date",
            f"it holds {len(available):,} dates, from {min(available)} to {max(available)}. "
            "Choose one with --date.",
        )
    wanted = wanted or max(available, default=None)
    if wanted is None and any(map(is_date, columns.cells("maturity"))):
        wanted = date_in_title(columns.table.title, columns.notation.day_first)
    if wanted is None:
        return columns
    columns.reading.use("date", str(wanted))
    if available <= {wanted}:
        return replace(columns, date=wanted)
    instruments = set(zip(columns.cells("id"), columns.cells("maturity"), strict=True))
    is_history = columns.wide or (len(available) > 1 and len(instruments) < len(columns))
    stale = (
        needs_quotes
        and len(available) == 1
        and abs((min(available) - wanted).days) > STALE_AFTER_DAYS
    )
    if is_history or stale:
        [found] = matching_dates(columns, available, [wanted])
        columns = columns.skip([None if day else "no date" for day in dates])
        columns = columns.select([day == found for day in dates if day])
        if "position" in columns:
            columns.reading.note(
                f"only the {len(columns):,} of {len(dates):,} rows dated {found} are used. Pass "
                "--column date= to use all."
            )
    else:
        columns.reading.note(
            f"--date {wanted} is used in place of the column {quoted(columns.header('date'))}."
        )
    return replace(columns, date=wanted)


def one_curve(columns: Columns) -> Columns:
    """Check that a wide table has one curve left: one issuer, and one quote for each tenor."""
    if not columns.wide:
        return columns
    if (index := columns.table.find("issuer")) is not None:
        issuers = columns.table.column(index)
        if len(set(issuers)) > 1:
            each = "" if columns.settings.parent else ", or fit each with --by issuer"
            columns.reading.doubt(
                "issuer",
                f"it has quotes for {list_cells(dict.fromkeys(issuers))}. Choose one with --where "
                f"issuer=NAME{each}.",
            )
            columns = columns.select([issuer == issuers[0] for issuer in issuers])
    first: dict[tuple[str, ...], int] = {}
    terms = zip(*map(columns.cells, ("maturity", "attachment", "detachment")), strict=True)
    for line, term in zip(columns.table.lines, terms, strict=True):
        if first.setdefault(term, line) != line:
            clash = f"are both dated {columns.date}" if "date" in columns else "each hold a curve"
            raise columns.reading.error(
                f"lines {first[term]} and {line} {clash}. Remove one, or choose with "
                f"--where HEADER=VALUE."
            )
    return columns


def _match_headers(
    table: Table, settings: ReadSettings, named_headers: dict[str, str]
) -> wide.Indices:
    """Give each known column the header that --column names, or else its best synonyms."""
    indices: wide.Indices = {
        name: (found,)
        for name, header in named_headers.items()
        if header and (found := table.find(header)) is not None
    }
    decided = {*indices, *(name for name, header in named_headers.items() if not header)}
    # Under a layout, only the headers that reading itself has added are matched by synonym.
    in_layout = {h for row in table.reading.headers for h in row if settings.active_layout}
    candidates: dict[str, list[tuple[int, int]]] = {}
    for index, header in enumerate(table.headers):
        name, rank = headers.ranked_meaning(header) or (None, 0)
        # A column "Settlement" may hold a lag and not a date.
        if name == "date" and any(_LAG.fullmatch(row[index]) for row in table.rows[:5]):
            name = "settlement_days"
        is_taken = header in in_layout or (index,) in indices.values()
        if name and name not in decided and not is_taken:
            candidates.setdefault(name, []).append((rank, index))
    for name, ranked in candidates.items():
        best_rank = min(rank for rank, _ in ranked)
        indices[name] = tuple(index for rank, index in ranked if rank == best_rank)
        if name in CHECK_COLUMNS:  # A tie is no doubt here, since either column will do.
            indices[name] = indices[name][:1]
    return indices
