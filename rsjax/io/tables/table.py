"""The one table reader: a header and rows of text, from a file of any format."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import accumulate, chain, compress, islice
from pathlib import Path
from typing import Any, NamedTuple

from rsjax.errors import InputError, shown
from rsjax.io.headers import PURE_UNITS, split_header, unit_named
from rsjax.io.reading import Reading, Skipped, TableError, list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables import delimited as text
from rsjax.io.tables import sheets
from rsjax.text.dates import parse_tenor
from rsjax.text.numbers import fold, is_missing, parse_number

Source = str | Path | Mapping[str, Any]

Numbered = tuple[int, list[str]]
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
    """Trimmed cells under their headers, with each row's line and the text above the header.

    `headings` holds the line and text of each row, above the header or below, that fills one cell.
    `met` holds the conditions by which rows have been chosen. A workbook `hides_percent` if a
    cell that shows 5.25% is read as 0.0525.
    """

    headers: list[str]
    rows: list[list[str]]
    lines: list[int]
    title: str
    reading: Reading
    headings: Sequence[tuple[int, str]]
    delimiter: str | None = None
    met: tuple[str, ...] = ()
    hides_percent: bool = False

    def find(self, header: str) -> int | None:
        """Return the position of a header, overlooking case and punctuation if need be."""
        for spelling in (str, fold, lambda words: split_header(words)[0] or words):
            for position, candidate in enumerate(self.headers):
                if spelling(candidate) == spelling(header):
                    return position
        return None

    def require(self, header: str, flag: str) -> int:
        """Return the position of a header that `flag` named."""
        position = self.find(header)
        if position is None:
            nearest = get_close_matches(header, self.headers, n=1)
            raise self.reading.error(
                f"{flag} names the header {quoted(header)}, but the headers are {self.listed()}."
                + (f" Did you mean {quoted(nearest[0])}?" if nearest else "")
            )
        return position

    def listed(self) -> str:
        """List the headers for a message."""
        return list_cells(self.headers)

    def column(self, place: int) -> list[str]:
        """Return the cells under one header."""
        return [row[place] for row in self.rows]

    def with_column(self, place: int, cells: Iterable[str], header: str = "") -> "Table":
        """Return the table with other cells in one column, or with a new one after the last."""
        pairs = zip(self.rows, cells, strict=True)
        rows = [[*row[:place], cell, *row[place + 1 :]] for row, cell in pairs]
        return replace(
            self, headers=self.headers + [header][place < len(self.headers) :], rows=rows
        )

    def without(self, places: Collection[int]) -> "Table":
        """Return the table with no header over some columns, so that nothing reads them."""
        return replace(self, headers=["" if n in places else h for n, h in enumerate(self.headers)])

    def select(self, chosen: Sequence[Any]) -> "Table":
        """Return the rows for which `chosen` is true."""
        return self.take(list(compress(range(len(self.rows)), chosen)))

    def take(self, places: Sequence[int]) -> "Table":
        """Return the rows in these places."""
        rows = [self.rows[n] for n in places]
        lines = [self.lines[n] for n in places]
        return replace(self, rows=rows, lines=lines)

    def skip(self, reasons: Sequence[str | None]) -> "Table":
        """Leave out, on the record, each row that has a reason. Some row must remain."""
        pairs = zip(self.lines, reasons, strict=True)
        self.reading.skipped.extend(Skipped(line, reason) for line, reason in pairs if reason)
        if all(reasons):
            raise NoRowsError(self.reading)
        return self.select([not reason for reason in reasons])


def read_table(source: Source, settings: ReadSettings, is_header: text.IsHeader) -> Table:
    """Read CSV, TSV, a workbook, Parquet, or a mapping of columns such as a data frame.

    `is_header` recognises the row of column names, below any titles.
    """
    if isinstance(source, str | Path):
        form = text.file_format(source)
        text.check_size(source)
        if form == "text":
            return _from_text(source, settings, is_header)
        if form == "workbook":
            return _from_workbook(source, settings, is_header)
        return _from_columns(str(source), sheets.parquet_rows(source), settings, is_header)
    if hasattr(source, "keys"):
        return _from_columns("the table", sheets.mapping_rows(source), settings, is_header)
    raise InputError(f"The table is {shown(source)}. Give a path, or a mapping of columns.")


def filter_rows(table: Table, settings: ReadSettings, only_known: bool = False) -> Table:
    """Keep the rows that meet every `where`, or just those conditions whose headers it has."""
    for condition in settings.where:
        header = condition.partition("=")[0].removesuffix("!").strip()
        if condition in table.met or (only_known and table.find(header) is None):
            continue
        table = _filter(table, condition)
    return table


def read_dialect(path: Path, settings: ReadSettings, is_header: text.IsHeader) -> text.Dialect:
    """Find how a text table of any size is written, from its beginning alone."""
    content, encoding = text.read_text(path, settings.encoding, whole=False)
    reading, delimiter, position = _find_header(path, content, encoding, settings, is_header)
    rows: list[Numbered] = []
    with suppress(InputError):  # A fault below the header spoils only its own row.
        rows.extend(islice(text.split_rows(path, content, delimiter), position + text.HEAD_ROWS))
    header = _read_header(iter(rows), position)
    reading.warn()
    return text.Dialect(encoding, delimiter, header.names, header.line)


def _from_text(path: str | Path, settings: ReadSettings, is_header: text.IsHeader) -> Table:
    content, encoding = text.read_text(path, settings.encoding)
    sheets.check_shape(path, max(content.count("\n"), content.count("\r")) - 1, 1)
    reading, delimiter, position = _find_header(path, content, encoding, settings, is_header)
    table = _assemble(reading, text.split_rows(path, content, delimiter), position)
    return replace(table, delimiter=delimiter)


def _find_header(
    path: str | Path, content: str, encoding: str, settings: ReadSettings, is_header: text.IsHeader
) -> tuple[Reading, str, int]:
    """Start the record of a text table, and return its delimiter and its header's row."""
    found = text.find_delimiter(path, content, is_header)
    if found is None:
        raise _no_header(str(path), content[:1000].strip().splitlines()[:1])
    reading = _new_reading(path, settings)
    if encoding in text.LEGACY_ENCODINGS and not settings.encoding:
        reading.settle("encoding", evidence=encoding)
        reading.note(f"not UTF-8, so read as {encoding}. Pass --encoding if names look odd.")
    return reading, *found


def _from_workbook(path: str | Path, settings: ReadSettings, is_header: text.IsHeader) -> Table:
    found = {}
    first_cells = list[str]()
    for name, rows in sheets.workbook_sheets(path, settings.sheet, settings.flag("sheet")):
        first_cells = first_cells or next(filter(any, rows), [])
        if (position := text.find_header(rows, is_header)) is not None:
            found[name] = rows, position
    if not found:
        raise _no_header(str(path), first_cells)
    name, (rows, position) = next(iter(found.items()))
    reading = _new_reading(path, settings)
    reading.use("sheet", name)
    if len(found) > 1:
        reading.doubt(
            "sheet", f"it has tables on sheets {list_cells(found)}. Pick one with --sheet."
        )
    table = _assemble(reading, enumerate(rows, 1), position)
    return replace(table, hides_percent=not sheets.is_xlsx(path))


def _from_columns(
    source: str, rows: sheets.Rows, settings: ReadSettings, is_header: text.IsHeader
) -> Table:
    if not any(rows[0]) or not is_header(rows[0]):
        raise _no_header(source, rows[0])
    return _assemble(_new_reading(source, settings), enumerate(rows), 0)


def _new_reading(source: str | Path, settings: ReadSettings) -> Reading:
    return Reading(str(source), is_curve=settings.parent is not None)


class _Header(NamedTuple):
    """The columns' names, the last line that they take, and what is above and below."""

    names: list[str]
    line: int
    title: str
    titles: list[Numbered]
    body: Iterator[Numbered]


def _read_header(numbered: Iterator[Numbered], position: int) -> _Header:
    """Read the header at `position`, with any row above it or of units below that belongs to it."""
    titles = [(line, cells) for line, cells in islice(numbered, position) if any(cells)]
    line, names = next(numbered)
    title = "\n".join(" ".join(cells) for _, cells in titles)
    blanks = [""] * len(names)
    if titles and titles[-1][0] == line - 1 and sum(map(bool, titles[-1][1])) > 1:
        # A header of two rows: the upper one names the columns that the lower one leaves blank.
        upper = (titles.pop()[1] + blanks)[: len(names)]
        names = [name or above for name, above in zip(_grouped(names, upper), upper, strict=True)]
    body = (row for row in numbered if any(row[1]))
    for row in body:
        if not _holds_units(row[1]):
            return _Header(names, line, title, titles, chain([row], body))
        units = zip(names, chain(row[1], blanks), strict=False)
        names = [name if is_missing(unit) else f"{name} ({unit})" for name, unit in units]
        line = row[0]
    return _Header(names, line, title, titles, body)


def _grouped(names: list[str], upper: list[str]) -> list[str]:
    """Tell repeated headers apart by the words over their groups, such as "Calls" and "Puts"."""
    counts = Counter(filter(None, names))
    if max(counts.values(), default=0) < 2:
        return names
    groups = list(accumulate(upper, lambda last, word: word or last, initial=""))[1:]
    chosen = [n for n, name in enumerate(names) if counts[name] > 1 or parse_tenor(name)]
    labels = {n: f"{groups[n]} {names[n]}" for n in chosen if groups[n]}
    if len(set(labels.values())) < len(chosen):
        return names
    return [labels.get(n, name) for n, name in enumerate(names)]


def _assemble(reading: Reading, numbered: Iterable[Numbered], position: int) -> Table:
    """Part the rows into titles, the header at `position`, and a body as wide as the header."""
    headers, header_line, title, titles, body = _read_header(iter(numbered), position)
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
    first = next(n for n, header in enumerate(headers) if header)
    flush = [(line, row) for line, row in titles if any(row[: first + 1])]  # Not over one column.
    everything = chain(flush, zip(lines, rows, strict=True) if width > 1 else ())
    headings = [(line, max(row)) for line, row in everything if row.count("") == len(row) - 1]
    reading.headers.append([*filter(None, headers)])
    return Table(headers, rows, lines, title, reading, headings)


def _holds_units(cells: Sequence[str]) -> bool:
    """Tell whether a row gives the columns' units, as "years, %, bp" does."""
    named = any(
        unit_named(cell) or PURE_UNITS.fullmatch(fold(cell).strip("()[]")) for cell in cells
    )
    return named and not any(re.search(r"\d", cell) for cell in cells)


def _filter(table: Table, condition: str) -> Table:
    match = _FILTER.fullmatch(condition)
    if not match:
        raise table.reading.error(
            f"--where is {quoted(condition)}. Write HEADER=VALUE or HEADER!=VALUE."
        )
    cells = table.column(table.require(match[1].strip(), "--where"))
    wanted = {fold(value) for value in (match[3], *match[3].split(","))}
    kept = table.select([(fold(cell) in wanted) == (match[2] == "=") for cell in cells])
    if not kept.rows:
        held = list_cells(dict.fromkeys(cells))
        raise table.reading.error(f"no row meets --where {condition}. That column holds {held}.")
    table.reading.use("filter", f"{condition} keeps {len(kept.rows):,} of {len(cells):,} rows")
    return replace(kept, met=(*table.met, condition))


def _no_header(source: str, first_cells: Sequence[str]) -> NoHeaderError:
    start = f"it starts with {list_cells(first_cells)}" if any(first_cells) else "it is empty"
    return NoHeaderError(f"{source}: no row of known column names was found; {start}.")
