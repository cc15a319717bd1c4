"""A column of tranches, such as 0-3% and 3-6%, split into their attachments and detachments."""

import re
from dataclasses import replace

from rsjax.io.columns.wide import Positions
from rsjax.io.headers import split_header
from rsjax.io.reading import quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Table
from rsjax.text.numbers import fold, is_missing

_HEADER = re.compile("tranches?(name|points|range|strikes)?|attach(ment)?detach(ment)?(points?)?")
_POINT = r"(\d{1,3}(?:[.,]\d+)?) ?(%?)"
_RANGE = re.compile(rf"(?<![\w.,/-]){_POINT} ?(?:[-–—/]|to) ?{_POINT}(?![\w.,/-])")
_WHOLE_POOL = ("0%", "100%")


def with_points_split(
    table: Table, settings: ReadSettings, positions: Positions
) -> tuple[Table, Positions]:
    """Add the two columns, if one column gives both. Its other words, as "Equity", are let be."""
    sources = positions.get("attachment") or [
        place
        for place, header in enumerate(table.headers)
        if _HEADER.fullmatch(split_header(header)[0])
    ]
    if not sources or "detachment" in positions or settings.column_headers.get("attachment") == "":
        return table, positions
    source = sources[0]
    header = table.headers[source]
    cells = [row[source] for row in table.rows]
    if not any(_RANGE.search(fold(cell)) for cell in set(cells)):
        return table, positions
    points = [_points(cell) for cell in cells]
    if None in points:
        row = points.index(None)
        raise table.reading.error(
            f"{quoted(cells[row])} under {quoted(header)} gives no tranche. Write one as 3-6%, "
            "or the whole pool as index.",
            table.lines[row],
        )
    table.reading.use("columns", f"attachment and detachment are {quoted(header)}")
    headers = ["" if place == source else own for place, own in enumerate(table.headers)]
    rows = [[*row, *(pair or ())] for row, pair in zip(table.rows, points, strict=True)]
    split = replace(table, headers=[*headers, f"{header} from", f"{header} to"], rows=rows)
    return split, positions | {"attachment": (len(headers),), "detachment": (len(headers) + 1,)}


def _points(cell: str) -> tuple[str, str] | None:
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
