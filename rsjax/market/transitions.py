"""Tables of transitions between ratings."""

from collections.abc import Sequence

import numpy as np

from rsjax.market.numbers import SCALES, decimal_mark, is_missing, parse_number
from rsjax.market.reading import quoted
from rsjax.market.settings import ReadSettings
from rsjax.market.table import Source, read_table


def read_transitions(
    source: Source, settings: ReadSettings | None = None
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Read a matrix of transition probabilities or counts, and its ratings if it names them.

    The header names or numbers the ratings moved to, and a first column may name those moved
    from. Only cells marked % are scaled.
    """
    settings = settings or ReadSettings()
    table = read_table(source, settings, _is_header)
    table = table.skip(
        [None if any(map(parse_number, row[1:])) else "a heading or a footer" for row in table.rows]
    )
    labelled = not table.headers[0] or not all(parse_number(row[0]) for row in table.rows)
    used = [n for n, header in enumerate(table.headers) if header and n >= labelled]
    names = tuple(table.headers[n] for n in used)
    shown = decimal_mark(row[n] for row in table.rows for n in used)
    mark = {"comma": ",", "point": ".", None: shown or "."}[settings.decimal]
    matrix = np.empty((len(table.rows), len(used)))
    for i, (line, row) in enumerate(zip(table.lines, table.rows, strict=True)):
        if labelled and i < len(names) and row[0].casefold() != names[i].casefold():
            raise table.reading.error(
                f"row {quoted(row[0])} stands where {quoted(names[i])} should. Give the rows the "
                "order of the columns.",
                line,
            )
        for j, cell in enumerate(row[n] for n in used):
            number = (0.0, None) if cell == "-" else parse_number(cell, mark)
            if number is None or number[1] not in (None, *SCALES):
                shown = "missing" if is_missing(cell) else f"{quoted(cell)}, not a number"
                raise table.reading.error(f"the move to {quoted(names[j])} is {shown}.", line)
            matrix[i, j] = number[0] * SCALES[number[1] or "decimal"]
    if len(matrix) not in (len(names), len(names) - 1):
        raise table.reading.error(
            f"it has {len(matrix)} rows and {len(names)} columns. A transition matrix has a "
            "header, and a row for each column; the last, for default, may be left out."
        )
    if len(matrix) < len(names):
        total = matrix.sum(axis=1)
        absorbing = np.eye(len(names))[-1] * (total[0].round() if np.ptp(total) < 0.5 else 0)
        matrix = np.vstack([matrix, absorbing])
    table.reading.warn()
    return matrix, None if all(name.isdecimal() for name in names) else names


def _is_header(cells: Sequence[str]) -> bool:
    """Take a row of names, or of the numbers of the columns, for the header."""
    filled = [cell for cell in cells if cell]
    counts = [[str(n + first) for n in range(len(filled))] for first in (0, 1)]
    return len(filled) > 1 and (filled in counts or not any(map(parse_number, filled)))
