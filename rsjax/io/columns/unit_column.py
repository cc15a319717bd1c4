"""Tables that give units in a column of their own, such as a term of "6" with the unit "M"."""

from collections.abc import Mapping

from rsjax.io.headers import split_header
from rsjax.io.known_columns import QUOTES
from rsjax.io.reading import quoted
from rsjax.io.tables.table import Table
from rsjax.text.dates import TENOR_UNITS
from rsjax.text.numbers import UNIT_WORDS, fold, is_missing, parse_number

_QUOTES = ({*QUOTES} - {"price", "dirty_price"}) | {"quoted_spread", "spread", "value"}
_RATE_UNITS = {word for word, unit in UNIT_WORDS.items() if unit != "decimal"}


def with_units_joined(table: Table, indices: Mapping[str, tuple[int, ...]]) -> Table:
    """Append each row's unit to its maturity or its quote, and hide the column of units."""

    def columns(*names: str) -> list[int]:
        return [indices[name][0] for name in names if name in indices]

    for source, header in enumerate(table.headers):
        if "unit" not in split_header(header)[0] or (source,) in indices.values():
            continue
        units = {fold(row[source]) for row in table.rows if not is_missing(row[source])}
        if units and units <= set(TENOR_UNITS):
            table = _joined(table, source, columns("maturity"))
        elif units and units <= _RATE_UNITS:
            quotes = columns(*sorted(_QUOTES))
            # If a row has two quotes, it is not clear which of them the unit belongs to.
            if all(sum(not is_missing(row[n]) for n in quotes) < 2 for row in table.rows):
                table = _joined(table, source, quotes + columns("bid", "ask"))
    return table


def _joined(table: Table, source: int, targets: list[int]) -> Table:
    """Append the units in column `source` to the bare numbers in the columns `targets`."""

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
