"""Splitting a column of tranches, such as 0-3% and 3-6%, into attachments and detachments."""

import re

from rsjax.io.columns.wide import Indices
from rsjax.io.headers import split_header
from rsjax.io.reading import quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Table
from rsjax.text.numbers import fold, is_missing

_HEADER = re.compile("tranches?(name|points|range|strikes)?|attach(ment)?detach(ment)?(points?)?")
_POINT = r"(\d{1,3}(?:[.,]\d+)?) ?(%?)"
# "3-6%", "3% to 6%" or "3/6", but not part of a date or a longer code.
_RANGE = re.compile(rf"(?<![\w.,/-]){_POINT} ?(?:[-–—/]|to) ?{_POINT}(?![\w.,/-])")
_WHOLE_POOL = ("0%", "100%")


def with_points_split(
    table: Table, settings: ReadSettings, indices: Indices
) -> tuple[Table, Indices]:
    """Add `attachment` and `detachment`, if one column gives both, as in "Equity 0-3%"."""
    sources = indices.get("attachment") or [
        index
        for index, header in enumerate(table.headers)
        if _HEADER.fullmatch(split_header(header)[0])
    ]
    if not sources or "detachment" in indices or settings.column_headers.get("attachment") == "":
        return table, indices
    source = sources[0]
    header = table.headers[source]
    cells = table.column(source)
    if not any(_RANGE.search(fold(cell)) or fold(cell) == "index" for cell in set(cells)):
        return table, indices
    points = [_points(cell) for cell in cells]
    if None in points:
        row = points.index(None)
        raise table.reading.error(
            f"{quoted(cells[row])} under {quoted(header)} gives no tranche. Write one as 3-6%, "
            "or the whole pool as index.",
            table.lines[row],
        )
    table.reading.use("columns", f"attachment and detachment are {quoted(header)}")
    width = len(table.headers)
    for side, word in enumerate(("from", "to")):
        own = (pair[side] for pair in points if pair)
        table = table.with_column(width + side, own, f"{header} {word}")
    return table.without([source]), indices | {"attachment": (width,), "detachment": (width + 1,)}


def _points(cell: str) -> tuple[str, str] | None:
    """Return a cell's two points as text, blanks if it is empty, or None if it is no tranche."""
    text = fold(cell)
    if is_missing(cell):
        return "", ""
    if text == "index":
        return _WHOLE_POOL
    found = _RANGE.findall(text)
    if len(found) != 1:
        return None
    [(low, low_unit, high, high_unit)] = found
    unit = low_unit or high_unit
    return low + unit, high + unit
