"""A column of units, such as M beside a term of 6, joined to the numbers that it belongs to."""

from collections.abc import Mapping

from rsjax.io.headers import split_header
from rsjax.io.known_columns import QUOTES
from rsjax.io.reading import quoted
from rsjax.io.tables.table import Table
from rsjax.text.dates import TENOR_UNITS
from rsjax.text.numbers import UNIT_WORDS, fold, is_missing, parse_number

_QUOTES = ({*QUOTES} - {"price", "dirty_price"}) | {"quoted_spread", "spread", "value"}
_RATE_UNITS = {word for word, unit in UNIT_WORDS.items() if unit != "decimal"}


def with_units_joined(table: Table, positions: Mapping[str, tuple[int, ...]]) -> Table:
    """Write the units into the maturities or the quotes, and blank the header of their column."""

    def columns(*names: str) -> list[int]:
        return [positions[name][0] for name in names if name in positions]

    for source, header in enumerate(table.headers):
        if "unit" not in split_header(header)[0] or (source,) in positions.values():
            continue
        units = {fold(row[source]) for row in table.rows if not is_missing(row[source])}
        if units and units <= set(TENOR_UNITS):
            table = _joined(table, source, columns("maturity"))
        elif units and units <= _RATE_UNITS:
            quotes = columns(*sorted(_QUOTES))
            if all(sum(not is_missing(row[n]) for n in quotes) < 2 for row in table.rows):
                table = _joined(table, source, quotes + columns("bid", "ask"))
    return table


def _joined(table: Table, source: int, targets: list[int]) -> Table:
    def join(cell: str, unit: str) -> str:
        number = parse_number(cell)
        return f"{cell} {unit}" if number and not number[1] and not is_missing(unit) else cell

    if not targets:
        return table
    names = ", ".join(quoted(table.headers[n]) for n in targets)
    table.reading.use("columns", f"{quoted(table.headers[source])} is the unit of {names}")
    for target in targets:
        table = table.with_column(target, map(join, table.column(target), table.column(source)))
    return table.without([source])
