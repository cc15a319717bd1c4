"""A second file of calls, puts, coupon steps or repayments, with a row for each date."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from rsjax.io import headers
from rsjax.io.columns.joining import best_keys, has_identifier, join_key, with_plain_dates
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

_DATE = "date|dt$|from|start|effective|tenor|time"
_VALUE = "price|px|amount|amt|value|strike|percent|pct|level"
_TYPE = "type|kind|event|option|schedule|callput|putcall|right"


def with_schedules(table: Table, source: Source, settings: ReadSettings) -> Table:
    """Add each bond's dates in a second table to its row, as they would be written in a cell."""
    is_header = functools.partial(has_identifier, settings=settings)
    dates = read_table(source, replace(settings, sheet=None), is_header)
    own, other = best_keys(table, dates, settings)
    wanted = {join_key(row[own]) for row in table.rows} - {""}
    keys = [headers.split_header(header)[0] for header in dates.headers]
    dated = [n for n, key in enumerate(keys) if re.search(_DATE, key) and "mat" not in key]
    if strays := {join_key(row[other]): row[other] for row in dates.rows}.keys() - wanted - {""}:
        table.reading.note(
            f"{len(strays):,} of the identifiers in {dates.reading.source}, such as "
            f"{quoted(min(strays))}, are not in this table, and their dates are not used."
        )
    dates = with_plain_dates(dates, table.reading, settings, dated, other, wanted)
    found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, row, entry in _events(dates, keys, dated, other, settings):
        found[name][join_key(row[other])].append(entry)
    table.reading.join(dates.reading)
    table.reading.use("schedules", f"from {dates.reading.source}, by {quoted(table.headers[own])}")

    for name, by_bond in found.items():
        meanings = [*map(headers.meaning, table.headers), name]
        place = meanings.index(name)
        if place == len(table.headers):
            table = table.with_column(place, [""] * len(table.rows), name)
            table.reading.joined[name] = dates.reading.source
        cells = (
            [row[place]] * (not is_missing(row[place])) + by_bond.get(join_key(row[own]), [])
            for row in table.rows
        )
        table = table.with_column(place, map(";".join, cells))
    return table


def _events(
    table: Table, keys: list[str], dated: list[int], identifier: int, settings: ReadSettings
) -> Iterator[tuple[str, list[str], str]]:
    """Yield the schedule that each date belongs to, its row, and its entry."""
    others = [n for n in range(len(keys)) if n != identifier and n not in dated]
    types = [n for n in others if re.fullmatch(f"(option|event|schedule)?({_TYPE})", keys[n])]
    values = [
        n for n in others if n not in types and (_named(keys[n]) or re.search(_VALUE, keys[n]))
    ]
    values = [n for n in values if any(parse_number(row[n]) for row in table.rows)]
    own_dates = {_named(keys[n]): n for n in reversed(dated)}
    own_values = {_named(keys[n]): n for n in reversed(values)}
    schedules = [name for name in EVENTS if name in own_dates or name in own_values]
    if not dated or not (schedules or types):
        raise table.reading.error(
            f"its headers, {table.listed()}, do not give a schedule. Give `call_date` and "
            "`call_price` (or those of put, coupon or sink), or `date`, `type` and `price`."
        )
    mark = {"comma": ",", "point": "."}.get(settings.decimal or "")
    mark = mark or decimal_mark(row[n] for n in values for row in table.rows) or "."
    gaps = False
    for line, row in zip(table.lines, table.rows, strict=True):
        typed = types and not is_missing(row[types[0]])
        for name in [_type_of(table, row[types[0]], line)] if typed else schedules:
            when = _cell(row, own_dates, name)
            value = _cell(row, own_values, name)
            if not value and not typed and name not in own_dates:
                continue
            if not when and not value and not typed:
                continue
            number = parse_number(value, mark)
            if not (is_date(when) or parse_tenor(when) or parse_number(when)):
                raise table.reading.error(f"{quoted(when)} is not a date. Mend it.", line)
            if value and not number:
                raise table.reading.error(f"{quoted(value)} is not a number. Mend it.", line)
            if not value and name in ("call_schedule", "put_schedule") and values and not gaps:
                gaps = True
                table.reading.note(
                    f"{table.reading.source} line {line} has no price, so par is taken there and "
                    "in any other such row. Fill it in."
                )
            unit = {"percent": "%", "bp": "bp"}.get(number[1] or "", "") if number else ""
            when = re.sub(r"[ T]\d\d:\d\d.*", "", when)
            yield name, row, f"{when}@{number[0]!r}{unit}" if number else when


def _cell(row: list[str], places: dict[str | None, int], name: str) -> str:
    """Return the cell under a schedule's own header, or else under one that all of them share."""
    place = places.get(name, places.get(None))
    return "" if place is None or is_missing(row[place]) else row[place]


def _named(words: str) -> str | None:
    return next((name for name, pattern in EVENTS.items() if re.search(pattern, words)), None)


def _type_of(table: Table, cell: str, line: int) -> str:
    name = _named({"c": "call", "p": "put", "s": "sink"}.get(fold(cell), fold(cell)))
    if name is None or "whole" in fold(cell):
        raise table.reading.error(
            f"the type is {quoted(cell)}. Give call, put, coupon or sink, or remove the row.", line
        )
    return name
