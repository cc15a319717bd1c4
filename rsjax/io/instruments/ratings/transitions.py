"""Tables of transitions between ratings."""

import re
from collections.abc import Sequence

import numpy as np

from rsjax.calibration.ratings import is_default, is_withdrawn
from rsjax.io.reading import Reading, ambiguous_mark, list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.by_layout import read_checked_table, read_with_layout, without_ignored
from rsjax.io.tables.table import Source, Table, filter_rows
from rsjax.text.numbers import SCALES, decimal_mark, fold, is_ambiguous, parse_number

_NOT_A_RATING = re.compile(r"total|sum|(number of |no\.? of )?(issuers|obligors)|count|n")


def read_transitions(
    source: Source, settings: ReadSettings | None = None
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Read a matrix of transition probabilities or counts, and its ratings if it names them.

    The header names or numbers the ratings moved to, and a column may name those moved from. Only
    cells marked % are scaled. Withdrawn ratings (NR, WR) are shared out among the others in
    proportion, and default is put last.

    Examples:
        >>> import rsjax as rs
        >>> table = {"From": ["A"], "A": [76.0], "D": [4.0], "NR": [20.0]}
        >>> matrix, names = rs.read_transitions(table)
        >>> matrix.round(6).tolist(), names
        ([[95.0, 5.0], [0.0, 100.0]], ('A', 'D'))
    """
    matrix, names, reading = parse_transitions(source, settings or ReadSettings())
    reading.warn()
    return matrix, None if all(name.isdecimal() for name in names) else names


def parse_transitions(
    source: Source, settings: ReadSettings
) -> tuple[np.ndarray, tuple[str, ...], Reading]:
    """Read a matrix and its ratings, and leave any notes in the record of the reading."""
    return read_with_layout("transitions", settings, lambda own: _transitions(source, own))


def _transitions(
    source: Source, settings: ReadSettings
) -> tuple[np.ndarray, tuple[str, ...], Reading]:
    table = filter_rows(read_checked_table(source, settings, _is_header), settings)
    table = without_ignored(table, settings)
    table = table.skip([_why_skipped(row) for row in table.rows])
    used = _rating_columns(table)
    names = tuple(table.headers[n] for n in used)
    matrix, names = _without_withdrawals(_numbers(table, used, settings), names, table.reading)
    if not 0 <= len(names) - len(matrix) <= 1:
        raise table.reading.error(
            f"it has {len(matrix)} rows and {len(names)} columns. A transition matrix has a "
            "header, and a row for each column; the last, for default, may be left out."
        )
    if len(matrix) < len(names):
        matrix = _with_default_row(matrix, names, table.reading)
    order = np.argsort([is_default(name) for name in names], kind="stable")
    table.reading.columns = {h: "rating" if h in names else "" for h in table.headers if h}
    order = _without_unobserved(matrix, names, order, table.reading)
    return matrix[np.ix_(order, order)], tuple(names[n] for n in order), table.reading


def _numbers(table: Table, used: Sequence[int], settings: ReadSettings) -> np.ndarray:
    """Parse the columns `used`. Rating agencies print a dash for 0."""
    mark = settings.decimal_mark or _decimal_mark(table, used)
    matrix = np.empty((len(table.rows), len(used)))
    for i, (line, row) in enumerate(zip(table.lines, table.rows, strict=True)):
        for j, index in enumerate(used):
            cell = row[index]
            number = (0.0, None) if cell == "-" else parse_number(cell, mark)
            if number is None or number[1] not in (None, *SCALES):
                rating = quoted(table.headers[index])
                message = f"the move to {rating} is {quoted(cell)}. Give a number."
                raise table.reading.error(message, line)
            matrix[i, j] = number[0] * SCALES[number[1] or "decimal"]
    return matrix


def _decimal_mark(table: Table, used: Sequence[int]) -> str:
    """Find the decimal mark, even if every cell with a mark is ambiguous, as 2.315 is."""
    rows = [[row[n] for n in used] for row in table.rows]
    cells = [cell for row in rows for cell in row]
    if shown := decimal_mark(cells):
        return shown
    ambiguous = next(filter(is_ambiguous, cells), None)
    if ambiguous is None:
        return "."
    mark = "," if "," in ambiguous else "."
    totals = [sum((parse_number(cell, mark) or (0.0,))[0] for cell in row) for row in rows]
    if _are_probabilities(np.array(totals)):
        return mark
    # These are counts. 2,315 and 2.315 are read as in English, unless the delimiter allows that the
    # file comes from a country that swaps the two marks.
    if table.delimiter == ";" or (mark == "." and table.delimiter not in (",", None)):
        line = table.lines[cells.index(ambiguous) // len(used)]
        table.reading.doubt("decimal mark", ambiguous_mark(ambiguous), line)
    return "."


def _are_probabilities(totals: np.ndarray) -> bool:
    """Tell whether the rows that are not empty all add up to about 1, or all to about 100."""
    return any(np.allclose(totals[totals > 0], whole, rtol=0.025) for whole in (1, 100))


def _with_default_row(matrix: np.ndarray, names: Sequence[str], reading: Reading) -> np.ndarray:
    """Add the absorbing row for default, which published tables leave out."""
    if any(map(is_default, names[:-1])):
        reading.doubt(
            "last column",
            f"the column {quoted(names[-1])} has no row, and is not default. If it holds "
            "withdrawn ratings head it NR, and otherwise give its row.",
        )
    elif not is_default(names[-1]):
        reading.note(
            f"the column {quoted(names[-1])} has no row, so it is taken for default. Head it D "
            "if it is, and otherwise give its row."
        )
    # It has the same total as the other rows, 1 or 100. Counts have no common total, and get 0.
    totals = matrix.sum(axis=1)
    total = totals[0].round() if np.ptp(totals) < 0.5 else 0
    return np.vstack([matrix, np.eye(len(names))[-1] * total])


def _without_unobserved(
    matrix: np.ndarray, names: Sequence[str], order: np.ndarray, reading: Reading
) -> np.ndarray:
    """Drop from `order` the ratings that no issuer held or reached. Warn of any never left."""
    unobserved = np.count_nonzero(matrix + matrix.T, axis=1) == 0
    never_left = (np.count_nonzero(matrix - np.diag(np.diag(matrix)), axis=1) == 0) & ~unobserved
    for ratings, outcome in (
        (unobserved, "was never observed, and is dropped"),
        (never_left, "is never left, so it cannot default. Give its row, or merge it with another"),
    ):
        if found := [names[n] for n in order[:-1] if ratings[n]]:
            reading.note(f"the rating {list_cells(found)} {outcome}.")
    return np.append(order[:-1][~unobserved[order[:-1]]], order[-1])


def _without_withdrawals(
    matrix: np.ndarray, names: tuple[str, ...], reading: Reading
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Drop withdrawn ratings. Counts are unchanged, and probabilities are scaled back up."""
    rated = np.array([not is_withdrawn(name) for name in names])
    if rated.all() or len(matrix) > len(names):
        return matrix, names
    matrix = matrix[rated[: len(matrix)]]
    totals = matrix.sum(axis=1, keepdims=True)
    kept = matrix[:, rated]
    # Counts are whole numbers, but so are some tables in percent.
    if (matrix % 1).any() or _are_probabilities(totals):
        remaining = kept.sum(axis=1, keepdims=True)
        kept = kept * totals / np.where(remaining > 0, remaining, 1)
    withdrawn = ", ".join(quoted(name) for name in names if is_withdrawn(name))
    reading.note(f"withdrawn ratings, {withdrawn}, are shared out among the others.")
    return kept, tuple(name for name in names if not is_withdrawn(name))


def _why_skipped(row: Sequence[str]) -> str | None:
    if not any(map(parse_number, row)):
        return "a heading or a footer"
    if all(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in row if re.search(r"\d", cell)):
        return "standard deviations, in brackets"
    return "a total" if row[0].casefold() == "total" else None


def _rating_columns(table: Table) -> list[int]:
    """Return the columns of numbers, in the order of the rows if those are named."""
    numeric = [any(map(parse_number, cells)) for cells in zip(*table.rows, strict=True)]
    used = [n for n, header in enumerate(table.headers) if header and numeric[n]]
    used = [n for n in used if not _NOT_A_RATING.fullmatch(fold(table.headers[n]))]
    if all(numeric):
        return used
    labels = numeric.index(False)
    if not any(row[labels] for row in table.rows):
        return used
    remaining = {table.headers[n].casefold(): n for n in used}
    ordered = []
    for line, row in zip(table.lines, table.rows, strict=True):
        if row[labels].casefold() not in remaining:
            message = f"the row {quoted(row[labels])} has no column of its own. Name both alike."
            raise table.reading.error(message, line)
        ordered.append(remaining.pop(row[labels].casefold()))
    return [*ordered, *remaining.values()]


def _is_header(cells: Sequence[str]) -> bool:
    """Tell whether a row is the header: names, or the numbers 0, 1, 2... or 1, 2, 3..."""
    filled = [cell for cell in cells if cell]
    counts = [[str(n + first) for n in range(len(filled))] for first in (0, 1)]
    return len(filled) > 1 and (filled in counts or not any(map(parse_number, filled)))
