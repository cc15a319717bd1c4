"""Joining a file of calls, puts, coupon steps or repayments that has a row for each date."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator

from rsjax.io import headers
from rsjax.io.columns.joining import best_key_columns, has_identifier, join_key, with_month_names
from rsjax.io.reading import quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Source, Table, read_table
from rsjax.text.dates import is_date, parse_tenor
from rsjax.text.numbers import decimal_mark, fold, is_missing, parse_number

EVENTS = {
    "call_schedule": "call",
    "put_schedule": "put",
    "coupon_schedule": "coupon|cpn|step|rate",
    "sinking_schedule": "sink|amort|repay|principal|redemption",
}
"""The words by which a header, or a cell that gives a row's type, names each schedule."""

# Words that show a header to hold dates, values, or the type of each row's event.
_DATE = "date|dt$|from|start|effective|tenor|time"
_VALUE = "price|px|amount|amt|value|strike|percent|pct|level"
_TYPE = "type|kind|event|option|schedule|callput|putcall|right"


def with_schedules(table: Table, source: Source, settings: ReadSettings) -> Table:
    """Append each bond's events to its cell of `call_schedule` and so on, as "DATE@VALUE;..."."""
    is_header = functools.partial(has_identifier, settings=settings)
    dates = read_table(source, settings.for_joined_table(), is_header)
    table_key, schedule_key = best_key_columns(table, dates, settings)
    wanted = {join_key(row[table_key]) for row in table.rows} - {""}
    keys = [headers.split_header(header)[0] for header in dates.headers]
    date_columns = [n for n, key in enumerate(keys) if re.search(_DATE, key) and "mat" not in key]
    if (
        unmatched := {join_key(row[schedule_key]): row[schedule_key] for row in dates.rows}.keys()
        - wanted
        - {""}
    ):
        table.reading.note(
            f"{len(unmatched):,} of the identifiers in {dates.reading.source}, such as "
            f"{quoted(min(unmatched))}, are not in this table, and their dates are not used."
        )
    dates = with_month_names(dates, table.reading, settings, date_columns, schedule_key, wanted)
    found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, row, entry in _events(dates, keys, date_columns, schedule_key, settings):
        found[name][join_key(row[schedule_key])].append(entry)
    table.reading.join(dates.reading)
    table.reading.use(
        "schedules", f"from {dates.reading.source}, by {quoted(table.headers[table_key])}"
    )

    for name, by_bond in found.items():
        meanings = [*map(headers.meaning, table.headers), name]
        index = meanings.index(name)
        if index == len(table.headers):
            table = table.with_column(index, [""] * len(table.rows), name)
            table.reading.joined[name] = dates.reading.source
        cells = []
        for row in table.rows:
            existing = [] if is_missing(row[index]) else [row[index]]
            cells.append(";".join(existing + by_bond.get(join_key(row[table_key]), [])))
        table = table.with_column(index, cells)
    return table


def _events(
    table: Table, keys: list[str], date_columns: list[int], identifier: int, settings: ReadSettings
) -> Iterator[tuple[str, list[str], str]]:
    """Yield each event's schedule, its row, and its text as "DATE@VALUE".

    A row's schedule comes from a column of types, or else from headers such as "Call Date".
    """
    others = [n for n in range(len(keys)) if n != identifier and n not in date_columns]
    types = [n for n in others if re.fullmatch(f"(option|event|schedule)?({_TYPE})", keys[n])]
    values = [
        n
        for n in others
        if n not in types and (_schedule_named(keys[n]) or re.search(_VALUE, keys[n]))
    ]
    values = [n for n in values if any(parse_number(row[n]) for row in table.rows)]
    # The key None holds the column whose header names no schedule, which all of them share.
    dates_by_schedule = {_schedule_named(keys[n]): n for n in reversed(date_columns)}
    values_by_schedule = {_schedule_named(keys[n]): n for n in reversed(values)}
    schedules = [name for name in EVENTS if name in dates_by_schedule or name in values_by_schedule]
    if not date_columns or not (schedules or types):
        raise table.reading.error(
            f"its headers, {table.listed()}, do not give a schedule. Give `call_date` and "
            "`call_price` (or those of put, coupon or sink), or `date`, `type` and `price`."
        )
    numbers = (row[n] for n in values for row in table.rows)
    mark = settings.decimal_mark or decimal_mark(numbers) or "."
    has_warned = False
    for line, row in zip(table.lines, table.rows, strict=True):
        has_type = types and not is_missing(row[types[0]])
        for name in [_type_of(table, row[types[0]], line)] if has_type else schedules:
            when = _cell(row, dates_by_schedule, name)
            value = _cell(row, values_by_schedule, name)
            if not value and not has_type and name not in dates_by_schedule:
                continue
            if not when and not value and not has_type:
                continue
            number = parse_number(value, mark)
            if not (is_date(when) or parse_tenor(when) or parse_number(when)):
                raise table.reading.error(f"{quoted(when)} is not a date. Mend it.", line)
            if value and not number:
                raise table.reading.error(f"{quoted(value)} is not a number. Mend it.", line)
            if (
                not value
                and name in ("call_schedule", "put_schedule")
                and values
                and not has_warned
            ):
                has_warned = True
                table.reading.note(
                    f"{table.reading.source} line {line} has no price, so par is taken there and "
                    "in any other such row. Fill it in."
                )
            unit = {"percent": "%", "bp": "bp"}.get(number[1] or "", "") if number else ""
            when = re.sub(r"[ T]\d\d:\d\d.*", "", when)  # Drop any time of day.
            yield name, row, f"{when}@{number[0]!r}{unit}" if number else when


def _cell(row: list[str], indices: dict[str | None, int], name: str) -> str:
    """Return the cell under a schedule's own header, or else under one that all of them share."""
    index = indices.get(name, indices.get(None))
    return "" if index is None or is_missing(row[index]) else row[index]


def _schedule_named(words: str) -> str | None:
    return next((name for name, pattern in EVENTS.items() if re.search(pattern, words)), None)


def _type_of(table: Table, cell: str, line: int) -> str:
    name = _schedule_named({"c": "call", "p": "put", "s": "sink"}.get(fold(cell), fold(cell)))
    if name is None or "whole" in fold(cell):
        raise table.reading.error(
            f"the type is {quoted(cell)}. Give call, put, coupon or sink, or remove the row.", line
        )
    return name
