"""Reading a file of any format into a `Table`: a header, and rows of text."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import accumulate, chain, compress, islice
from pathlib import Path
from typing import Any, NamedTuple

from rsjax.errors import InputError, shown
from rsjax.io.headers import UNSCALED_UNITS, split_header, unit_named
from rsjax.io.reading import Reading, Skipped, TableError, list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables import delimited, sheets
from rsjax.text.dates import parse_tenor
from rsjax.text.numbers import fold, is_missing, parse_number

Source = str | Path | Mapping[str, Any]

NumberedRow = tuple[int, list[str]]
"""A row's line in its file, and its cells."""

_FILTER = re.compile(r"(.+?)(!?=)(.*)", re.DOTALL)


class NoHeaderError(InputError):
    """No row of the file was taken for its header."""


class NoRowsError(TableError):
    """Every row was skipped."""

    def __init__(self, reading: Reading) -> None:
        fault = reading.error(f"no row can be used; {reading.skipped_summary()}")
        super().__init__(str(fault), reading)


@dataclass(frozen=True)
class Table:
    """A table's cells as text, with their surrounding spaces removed.

    Attributes:
        lines: Each row's line in the file, for messages.
        title: The text above the header.
        headings: The line and the text of each row that fills one cell only, such as "CDS".
        delimiter: The delimiter, if this is a text file.
        filters: The conditions of --where that have been applied.
        hides_percent: Whether it is a workbook whose formats cannot be read, so that a cell shown
            as 5.25% arrives as 0.0525.
    """

    headers: list[str]
    rows: list[list[str]]
    lines: list[int]
    title: str
    reading: Reading
    headings: Sequence[tuple[int, str]]
    delimiter: str | None = None
    filters: tuple[str, ...] = ()
    hides_percent: bool = False

    def find(self, header: str) -> int | None:
        """Return a header's index. If none matches exactly, ignore case, and then punctuation."""
        for spelling in (str, fold, lambda words: split_header(words)[0] or words):
            for index, candidate in enumerate(self.headers):
                if spelling(candidate) == spelling(header):
                    return index
        return None

    def require(self, header: str, flag: str) -> int:
        """Return the index of a header that `flag` named, or raise an error if it is missing.

        A known column's name, such as "issuer", stands for the header that was read as it.
        """
        index = self.find(header)
        if index is None and (read_as := self.reading.column_headers.get(fold(header))):
            index = self.find(read_as)
        if index is None:
            nearest = get_close_matches(header, self.headers, n=1)
            raise self.reading.error(
                f"{flag} names the header {quoted(header)}, but the headers are {self.listed()}."
                + (f" Did you mean {quoted(nearest[0])}?" if nearest else "")
            )
        return index

    def listed(self) -> str:
        """List the headers for a message."""
        return list_cells(self.headers)

    def column(self, index: int) -> list[str]:
        """Return the cells under one header."""
        return [row[index] for row in self.rows]

    def with_column(self, index: int, cells: Iterable[str], header: str = "") -> "Table":
        """Replace the cells of a column, or add one under `header` if `index` is past the last."""
        pairs = zip(self.rows, cells, strict=True)
        rows = [[*row[:index], cell, *row[index + 1 :]] for row, cell in pairs]
        headers = self.headers if index < len(self.headers) else [*self.headers, header]
        return replace(self, headers=headers, rows=rows)

    def without(self, indices: Collection[int]) -> "Table":
        """Blank the headers of some columns, so that nothing reads them and no index shifts."""
        return replace(
            self, headers=["" if n in indices else h for n, h in enumerate(self.headers)]
        )

    def select(self, chosen: Sequence[Any]) -> "Table":
        """Return the rows for which `chosen` is true."""
        return self.take(list(compress(range(len(self.rows)), chosen)))

    def take(self, indices: Sequence[int]) -> "Table":
        """Return the rows with these indices."""
        rows = [self.rows[n] for n in indices]
        lines = [self.lines[n] for n in indices]
        return replace(self, rows=rows, lines=lines)

    def skip(self, reasons: Sequence[str | None]) -> "Table":
        """Drop each row that has a reason, and record it. Raise an error if no row is left."""
        pairs = zip(self.lines, reasons, strict=True)
        self.reading.skipped.extend(Skipped(line, reason) for line, reason in pairs if reason)
        if all(reasons):
            raise NoRowsError(self.reading)
        return self.select([not reason for reason in reasons])


def read_table(source: Source, settings: ReadSettings, is_header: delimited.IsHeader) -> Table:
    """Read CSV, TSV, a workbook, Parquet, or a mapping of columns such as a data frame.

    `is_header` recognises the row of column names, below any titles.
    """
    if isinstance(source, str | Path):
        file_format = delimited.file_format(source)
        delimited.check_size(source)
        if file_format == "text":
            return _from_text(source, settings, is_header)
        if file_format == "workbook":
            return _from_workbook(source, settings, is_header)
        return _from_columns(str(source), sheets.parquet_rows(source), settings, is_header)
    if hasattr(source, "keys"):
        return _from_columns("the table", sheets.mapping_rows(source), settings, is_header)
    raise InputError(f"The table is {shown(source)}. Give a path, or a mapping of columns.")


def filter_rows(table: Table, settings: ReadSettings, only_known: bool = False) -> Table:
    """Keep the rows that meet every condition of --where.

    With `only_known`, a condition on a missing header is left for later, since reshaping a wide
    table may yet add that column.
    """
    for condition in settings.where:
        header = condition.partition("=")[0].removesuffix("!").strip()
        if condition in table.filters or (only_known and table.find(header) is None):
            continue
        table = _filter(table, condition)
    return table


def read_dialect(
    path: Path, settings: ReadSettings, is_header: delimited.IsHeader
) -> delimited.Dialect:
    """Find how a text table of any size is written, from its beginning alone."""
    content, encoding = delimited.read_text(path, settings.encoding, whole=False)
    reading, delimiter, index = _find_header(path, content, encoding, settings, is_header)
    rows: list[NumberedRow] = []
    with suppress(InputError):  # A fault below the header spoils only its own row.
        rows.extend(
            islice(delimited.split_rows(path, content, delimiter), index + delimited.HEAD_ROWS)
        )
    header = _read_header(iter(rows), index)
    reading.warn()
    return delimited.Dialect(encoding, delimiter, header.names, header.line)


def _from_text(path: str | Path, settings: ReadSettings, is_header: delimited.IsHeader) -> Table:
    content, encoding = delimited.read_text(path, settings.encoding)
    sheets.check_shape(path, max(content.count("\n"), content.count("\r")) - 1, 1)
    reading, delimiter, index = _find_header(path, content, encoding, settings, is_header)
    table = _assemble(reading, delimited.split_rows(path, content, delimiter), index)
    return replace(table, delimiter=delimiter)


def _find_header(
    path: str | Path,
    content: str,
    encoding: str,
    settings: ReadSettings,
    is_header: delimited.IsHeader,
) -> tuple[Reading, str, int]:
    """Return a text table's new `Reading`, its delimiter, and the index of its header row."""
    found = delimited.find_delimiter(path, content, is_header)
    if found is None:
        raise _no_header(str(path), content[:1000].strip().splitlines()[:1])
    reading = _new_reading(path, settings)
    if encoding in delimited.LEGACY_ENCODINGS and not settings.encoding:
        reading.resolve("encoding", evidence=encoding)
        reading.note(f"not UTF-8, so read as {encoding}. Pass --encoding if names look odd.")
    return reading, *found


def _from_workbook(
    path: str | Path, settings: ReadSettings, is_header: delimited.IsHeader
) -> Table:
    found = {}
    first_cells = list[str]()
    for name, rows in sheets.workbook_sheets(path, settings.sheet, settings.flag("sheet")):
        first_cells = first_cells or next(filter(any, rows), [])
        if (index := delimited.find_header(rows, is_header)) is not None:
            found[name] = rows, index
    if not found:
        raise _no_header(str(path), first_cells)
    name, (rows, index) = next(iter(found.items()))
    reading = _new_reading(path, settings)
    reading.use("sheet", name)
    if len(found) > 1:
        reading.doubt(
            "sheet", f"it has tables on sheets {list_cells(found)}. {settings.sheet_remedy}"
        )
    table = _assemble(reading, enumerate(rows, 1), index)
    return replace(table, hides_percent=not sheets.is_xlsx(path))


def _from_columns(
    source: str, rows: sheets.Rows, settings: ReadSettings, is_header: delimited.IsHeader
) -> Table:
    if not any(rows[0]) or not is_header(rows[0]):
        raise _no_header(source, rows[0])
    return _assemble(_new_reading(source, settings), enumerate(rows), 0)


def _new_reading(source: str | Path, settings: ReadSettings) -> Reading:
    return Reading(str(source), is_curve=settings.parent is not None)


class _Header(NamedTuple):
    """A table, split at its header.

    Attributes:
        line: The last line of the header, including any row of units.
        title: All the text above the header.
        titles: The rows above the header, other than one that is part of it.
        body: The rows below the header that are not blank.
    """

    names: list[str]
    line: int
    title: str
    titles: list[NumberedRow]
    body: Iterator[NumberedRow]


def _read_header(numbered: Iterator[NumberedRow], index: int) -> _Header:
    """Read the header in row `index`, with any upper row and any row of units that it has."""
    titles = [(line, cells) for line, cells in islice(numbered, index) if any(cells)]
    line, names = next(numbered)
    title = "\n".join(" ".join(cells) for _, cells in titles)
    blanks = [""] * len(names)
    if titles and titles[-1][0] == line - 1 and sum(map(bool, titles[-1][1])) > 1:
        # A header of two rows: the upper one names the columns that the lower one leaves blank.
        upper = (titles.pop()[1] + blanks)[: len(names)]
        names = [
            name or above
            for name, above in zip(_with_group_names(names, upper), upper, strict=True)
        ]
    body = (row for row in numbered if any(row[1]))
    for row in body:
        if not _holds_units(row[1]):
            return _Header(names, line, title, titles, chain([row], body))
        # "Yield" above "%" becomes "Yield (%)".
        units = zip(names, chain(row[1], blanks), strict=False)
        names = [name if is_missing(unit) else f"{name} ({unit})" for name, unit in units]
        line = row[0]
    return _Header(names, line, title, titles, body)


def _with_group_names(names: list[str], upper: list[str]) -> list[str]:
    """Tell repeated headers apart by the words over their groups, such as "Calls" and "Puts"."""
    counts = Counter(filter(None, names))
    if max(counts.values(), default=0) < 2:
        return names
    # A merged cell holds its text in its first column only, so carry that to the right.
    groups = list(accumulate(upper, lambda last, word: word or last, initial=""))[1:]
    chosen = [n for n, name in enumerate(names) if counts[name] > 1 or parse_tenor(name)]
    labels = {n: f"{groups[n]} {names[n]}" for n in chosen if groups[n]}
    if len(set(labels.values())) < len(chosen):
        return names
    return [labels.get(n, name) for n, name in enumerate(names)]


def _assemble(reading: Reading, numbered: Iterable[NumberedRow], index: int) -> Table:
    """Split rows into titles, the header in row `index`, and a body as wide as the header."""
    headers, header_line, title, titles, body = _read_header(iter(numbered), index)
    reading.skipped.extend(Skipped(line, "above the header") for line, _ in titles)
    width = len(headers)
    rows: list[list[str]] = []
    lines = []
    for line, cells in body:
        if any(cells[width:]) and any(map(parse_number, cells)):
            raise reading.error(
                f"the row has {len(cells)} cells but the header has {width}. If a cell holds the "
                "delimiter, as a decimal comma may, put it in quotation marks.",
                line,
            )
        rows.append(cells if len(cells) == width else (cells + [""] * width)[:width])
        lines.append(line)
        sheets.check_shape(reading.source, len(rows), width)
    if not rows:
        raise reading.error("there are no rows below the header.", header_line)
    # A heading starts at the left edge. Text further right labels only the column below it.
    first = next(n for n, header in enumerate(headers) if header)
    at_left_edge = [(line, row) for line, row in titles if any(row[: first + 1])]
    candidates = chain(at_left_edge, zip(lines, rows, strict=True) if width > 1 else ())
    headings = [(line, max(row)) for line, row in candidates if row.count("") == len(row) - 1]
    reading.headers.append([*filter(None, headers)])
    return Table(headers, rows, lines, title, reading, headings)


def _holds_units(cells: Sequence[str]) -> bool:
    """Tell whether a row gives the columns' units, as "years, %, bp" does."""
    named = any(
        unit_named(cell) or UNSCALED_UNITS.fullmatch(fold(cell).strip("()[]")) for cell in cells
    )
    return named and not any(re.search(r"\d", cell) for cell in cells)


def read_condition(table: Table, condition: str) -> tuple[int, Callable[[str], bool]]:
    """Return the column that a condition of --where is on, and the test of its cells."""
    match = _FILTER.fullmatch(condition)
    if not match:
        raise table.reading.error(
            f"--where is {quoted(condition)}. Write HEADER=VALUE or HEADER!=VALUE."
        )
    header, operator, values = match.groups()
    # A comma may separate values or be part of one, as in "Oak, Inc.".
    wanted = {fold(value) for value in (values, *values.split(","))}
    index = table.require(header.strip(), "--where")
    return index, lambda cell: (fold(cell) in wanted) == (operator == "=")


def _filter(table: Table, condition: str) -> Table:
    index, is_kept = read_condition(table, condition)
    cells = table.column(index)
    kept = table.select([*map(is_kept, cells)])
    if not kept.rows:
        held = list_cells(dict.fromkeys(cells))
        raise table.reading.error(f"no row meets --where {condition}. That column holds {held}.")
    table.reading.use("filter", f"{condition} keeps {len(kept.rows):,} of {len(cells):,} rows")
    return replace(kept, filters=(*table.filters, condition))


def _no_header(source: str, first_cells: Sequence[str]) -> NoHeaderError:
    start = f"it starts with {list_cells(first_cells)}" if any(first_cells) else "it is empty"
    return NoHeaderError(f"{source}: no row of known column names was found; {start}.")
