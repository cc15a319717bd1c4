"""The rows below a header that are not data: headings, totals, footers and further headers."""

import math
import re

from rsjax.io.features import PERPETUAL
from rsjax.io.headers import split_header
from rsjax.io.tables.delimited import IsHeader, looks_like_data
from rsjax.io.tables.table import Table
from rsjax.text.numbers import fold, is_missing, parse_number

SUMMARY = re.compile(r"(grand |sub-? ?)?totals?\b|(sum|average|mean|median|minimum|maximum)\b")


def check_one_header(table: Table, key: int, is_header: IsHeader, *, wide: bool) -> None:
    """Refuse a second table, whose rows would be read under the first one's header.

    `key` is the index of the column of maturities, or in a wide table that of a tenor.
    """
    is_data = parse_number if wide else looks_like_data
    valid_keys = {cell for cell in {row[key] for row in table.rows} if is_data(cell)}
    last = max((n for n, row in enumerate(table.rows) if row[key] in valid_keys), default=0)
    for line, row in zip(table.lines[:last], table.rows, strict=False):
        if row[key] in valid_keys or sum(map(bool, row)) < 2 or any(map(parse_number, row)):
            continue
        if is_header(row) and not all(map(_repeats_header, row, table.headers)):
            raise table.reading.error(
                "a second table starts here, with other headers. Give it a file or a sheet of its "
                "own, or put all the columns under one header.",
                line,
            )


def without_non_data_rows(table: Table, key: int, name: str) -> Table:
    """Skip headings, totals, footers, and rows with nothing in column `key`.

    That column holds maturities or dates, and messages call it `name`. A row of data with a bad
    cell there is kept, so that it is refused later and not dropped.
    """
    cells = {row[key] for row in table.rows}
    valid_keys = {
        cell for cell in cells if looks_like_data(cell) or PERPETUAL.fullmatch(fold(cell))
    }

    def is_total(row: list[str]) -> bool:
        """Tell whether a row is a total that sums the maturities too.

        Total is also an issuer's name, so a label that other rows share does not count.
        """
        label = next(filter(None, row))
        if not (SUMMARY.fullmatch(fold(label).rstrip(":")) and parse_number(row[key])):
            return False
        return sum(label in other for other in table.rows) == 1

    data_rows = (n for n in reversed(range(len(table.rows))) if table.rows[n][key] in valid_keys)
    last = next((n for n in data_rows if not is_total(table.rows[n])), -1)

    def reason(n: int, row: list[str]) -> str | None:
        if row[key] in valid_keys:
            return "a total" if n > last else None
        filled = [cell for cell in row if cell]
        if filled and SUMMARY.match(fold(filled[0])):
            return "a total"
        if is_missing(row[key]):
            return f"no {name}" if len(filled) > 1 or row[key] else "a heading or a footer"
        words_only = not any(map(looks_like_data, filled)) and not filled[0][0].isdigit()
        is_remark = filled[0].startswith(("#", "*", "//")) or filled[0].endswith(":")
        if is_remark or (words_only and (len(row) > 1 or n > last)):
            return "a heading or a footer"
        return None

    return table.skip([reason(n, row) for n, row in enumerate(table.rows)])


def without_total(table: Table) -> Table:
    """Skip a last row that is labelled as a total and equals the sum of some column.

    The label alone is not enough, because Total is also an issuer's name.
    """
    if len(table.rows) < 3 or not SUMMARY.match(fold(next(filter(None, table.rows[-1]), ""))):
        return table
    for column in zip(*table.rows, strict=True):
        *parts, whole = ((parse_number(cell) or (math.nan,))[0] for cell in column)
        if whole and math.isclose(math.fsum(parts), whole, rel_tol=1e-3):
            return table.skip([None] * len(parts) + ["a total"])
    return table


def _repeats_header(cell: str, header: str) -> bool:
    """Tell whether a cell is blank or repeats its header, perhaps without the unit."""
    words, unit = split_header(cell)
    own_words, own_unit = split_header(header)
    return not cell or (words == own_words and unit in (None, own_unit))
