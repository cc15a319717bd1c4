"""Tables of instruments, long or wide, brought to one shape: a row an instrument and a date."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace

from rsjax.errors import InputError
from rsjax.io import headers
from rsjax.io.columns.notation import Notation
from rsjax.io.columns.titles import time_unit_in_title, unit_in_title
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.unit_column import with_units_joined
from rsjax.io.reading import quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.non_data_rows import check_one_header, without_remarks
from rsjax.io.tables.table import NoHeaderError, Source, Table, filter_rows, read_table
from rsjax.text.dates import TENOR_UNITS, is_date, parse_date
from rsjax.text.numbers import fold, is_missing, parse_number

# A table of one date's prices may be given a settlement date this many days from its own.
SETTLEMENT_DAYS = 10

_SERIES_ID = re.compile(r"series id:\s*(\w+)")


def read_columns(source: Source, settings: ReadSettings) -> Columns:
    """Read a table of any dates, in the long shape, without its headings, totals and footers."""
    own = settings.column_headers
    named = {**(settings.parent.column_headers if settings.parent else {}), **own}
    keys = {name: headers.split_header(header)[0] for name, header in named.items() if header}

    def is_header(cells: Sequence[str]) -> bool:
        names = [cell for cell in cells if cell and not cell.endswith(":")]
        meanings = {headers.meaning(cell) for cell in names}
        meanings |= {
            name for name in keys for c in names if headers.split_header(c)[0] == keys[name]
        }
        series = meanings == {"date", "value"}
        return "maturity" in meanings or series or bool(headers.tenor_columns(cells))

    try:
        table = read_table(source, settings, is_header)
    except NoHeaderError as error:
        raise InputError(
            f"{error} A table of instruments needs a column `maturity` (name another with "
            f"{settings.flag('column')} maturity=HEADER), or a column for each tenor."
        ) from None
    if any(re.search(r"bank discount|discount (rate|basis)", fold(h)) for h in table.headers):
        raise table.reading.error(
            "these are Treasury bill rates on a bank discount basis, not a par or zero yield "
            "curve. Use the Treasury's par yield curve rates instead."
        )
    for name, header in own.items():
        if header:
            table.require(header, f"{settings.flag('column')} {name}")
    positions = _positions(table, named)
    tenors = {} if own.get("maturity") else _tenors(table)
    if tenors:
        check_one_header(table, min(tenors), is_header, wide=True)
        return _lengthen(filter_rows(table, settings), settings, tenors, positions)
    if "maturity" not in positions:
        raise table.reading.error(
            f"none of the headers {table.listed()} gives a maturity or a tenor. Name one with "
            f"{settings.flag('column')} maturity=HEADER."
        )
    check_one_header(table, key := positions["maturity"][0], is_header, wide=False)
    table = without_remarks(filter_rows(table, settings), key, "maturity")
    table = with_units_joined(table, positions)
    for name, found in positions.items():
        if fold(header := table.headers[found[0]]) != name:
            table.reading.use("columns", f"{name} is {quoted(header)}")
    return Columns(table, Notation(table, settings, positions), settings, positions)


def row_dates(columns: Columns) -> list[datetime.date | None]:
    """Return each row's date. The one asked for settles how a lone date like 10/01/2024 reads."""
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
    """Return the table's date for each one wanted: the same, or its month's in a monthly table."""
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


def on_date(columns: Columns, *, priced: bool) -> Columns:
    """Keep one date's rows. `priced` tables go stale, so their own date must be near that one."""
    wanted = columns.settings.valuation_date
    dates = row_dates(columns)
    available = {day for day in dates if day}
    if wanted is None and len(available) > 1:
        raise columns.reading.error(
            f"it holds {len(available):,} dates, from {min(available)} to {max(available)}. "
            "Choose one with --date."
        )
    wanted = wanted or min(available, default=None)
    if wanted is None:
        return columns
    columns.reading.use("date", str(wanted))
    if available <= {wanted}:
        return replace(columns, date=wanted)
    instruments = set(zip(columns.cells("id"), columns.cells("maturity"), strict=True))
    is_history = columns.wide or (len(available) > 1 and len(instruments) < len(columns))
    stale = priced and len(available) == 1 and abs((min(available) - wanted).days) > SETTLEMENT_DAYS
    if is_history or stale:
        [found] = matching_dates(columns, available, [wanted])
        columns = columns.skip([None if day else "no date" for day in dates])
        columns = columns.select([day == found for day in dates if day])
        if "position" in columns:
            columns.reading.notes.append(
                f"only the {len(columns):,} of {len(dates):,} rows dated {found} are used. Pass "
                "--column date= to use all."
            )
    else:
        columns.reading.notes.append(
            f"--date {wanted} is used in place of the column {quoted(columns.header('date'))}."
        )
    return replace(columns, date=wanted)


def check_one_curve(columns: Columns) -> None:
    """Refuse several rows of a wide table, each of which is a whole curve."""
    first, *others = dict.fromkeys(columns.table.lines)
    if columns.wide and others:
        clash = f"are both dated {columns.date}" if "date" in columns else "each hold a curve"
        raise columns.reading.error(
            f"lines {first} and {others[0]} {clash}. Remove one, or choose with "
            f"{columns.settings.flag('where')} HEADER=VALUE."
        )


def _positions(table: Table, named: dict[str, str]) -> dict[str, tuple[int, ...]]:
    """Give each column the header named for it, or else the synonyms that fit it best."""
    positions: dict[str, tuple[int, ...]] = {
        name: (found,)
        for name, header in named.items()
        if header and (found := table.find(header)) is not None
    }
    closed = {*positions, *(name for name, header in named.items() if not header)}
    ranked: dict[str, list[tuple[int, int]]] = {}
    for position, header in enumerate(table.headers):
        name, rank = headers.ranked_meaning(header) or (None, 0)
        if name and name not in closed and (position,) not in positions.values():
            ranked.setdefault(name, []).append((rank, position))
    for name, rivals in ranked.items():
        positions[name] = tuple(position for rank, position in rivals if rank == min(rivals)[0])
    return positions


def _tenors(table: Table) -> dict[int, float]:
    """Return the years of each tenor's column. A FRED series names its one tenor in its title."""
    if [headers.meaning(header) for header in table.headers] == ["date", "value"]:
        series = _SERIES_ID.search(fold(table.title))
        found = headers.header_tenor(series[1]) if series else None
        return {1: found[1]} if found else {}
    tenors = headers.tenor_columns(table.headers)
    if any(headers.header_tenor(table.headers[n]) for n in tenors):
        return tenors
    unit = time_unit_in_title(f"{table.title}\n{table.headers[0]}") or "years"
    return {n: count * TENOR_UNITS[unit] for n, count in tenors.items()}


def _lengthen(
    table: Table,
    settings: ReadSettings,
    tenors: dict[int, float],
    positions: dict[str, tuple[int, ...]],
) -> Columns:
    """Turn a column a tenor into a row a tenor, keeping the other columns."""
    others = [n for n in range(len(table.headers)) if n not in tenors]
    dated = [n for n in others if any(is_date(row[n]) for row in table.rows[:3])]
    date = next(iter(positions.get("date", dated)), None)
    if date is not None:
        table = without_remarks(table, date, "date")
    else:
        cells = ([row[n] for n in tenors if row[n]] for row in table.rows)
        data = (any(parse_number(cell) or is_missing(cell) for cell in row) for row in cells)
        table = table.skip([None if is_data else "a heading or a footer" for is_data in data])
    units = {headers.split_header(table.headers[n])[1] for n in tenors} & {"percent", "bp"}
    unit = units.pop() if len(units) == 1 else unit_in_title(table.title)
    labels = {n: _label(years) for n, years in tenors.items()}
    if len(set(labels.values())) < len(labels):
        raise table.reading.error(
            f"two of the headers {table.listed()} have the same tenor. Keep one column for each."
        )
    table.reading.noun = "item"
    long = replace(
        table,
        headers=["maturity", f"quote ({unit})" if unit else "quote"]
        + [table.headers[n] for n in others],
        rows=[[labels[n], row[n], *(row[m] for m in others)] for row in table.rows for n in tenors],
        lines=[line for line in table.lines for _ in tenors],
        title="\n".join([table.title, *table.headers]),
    )
    found: dict[str, tuple[int, ...]] = {"maturity": (0,), "value": (1,)}
    if date is not None:
        found["date"] = (2 + others.index(date),)
    return Columns(long, Notation(long, settings, found), settings, found, wide=True)


def _label(years: float) -> str:
    """Write a tenor in the largest unit that it fills."""
    for unit, count in (
        ("Y", years),
        ("M", years * 12),
        ("W", years * 365 / 7),
        ("D", years * 365),
    ):
        if abs(count - round(count)) < 1e-9:
            return f"{round(count)}{unit}"
    return f"{years * 12:.12g}M"
