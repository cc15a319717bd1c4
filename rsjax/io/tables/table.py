"""The one table reader: a header and rows of text, from a file of any format."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import accumulate, chain, compress, islice
from pathlib import Path
from typing import Any, NamedTuple

from rsjax.errors import InputError, shown
from rsjax.io.headers import PURE_UNITS, split_header, unit_named
from rsjax.io.reading import Reading, Skipped, TableError, quoted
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
    `met` holds the conditions by which rows have been chosen.
    """

    headers: list[str]
    rows: list[list[str]]
    lines: list[int]
    title: str
    reading: Reading
    headings: Sequence[tuple[int, str]]
    delimiter: str | None = None
    met: tuple[str, ...] = ()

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
            table = _from_text(source, settings, is_header)
        elif form == "workbook":
            table = _from_workbook(source, settings, is_header)
        else:
            table = _from_columns(str(source), sheets.parquet_rows(source), is_header)
    elif hasattr(source, "keys"):
        table = _from_columns("the table", sheets.mapping_rows(source), is_header)
    else:
        raise InputError(f"The table is {shown(source)}. Give a path, or a mapping of columns.")
    return table


def filter_rows(table: Table, settings: ReadSettings, only_known: bool = False) -> Table:
    """Keep the rows that meet every `where`, or just those conditions whose headers it has."""
    for condition in settings.where:
        header = condition.partition("=")[0].removesuffix("!").strip()
        if condition in table.met or (only_known and table.find(header) is None):
            continue
        table = _filter(table, condition, settings.flag("where"))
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
    reading = Reading(str(path))
    if encoding in text.LEGACY_ENCODINGS and not settings.encoding:
        reading.notes.append(
            f"not UTF-8, so read as {encoding}. Pass --encoding if names look odd."
        )
    return reading, *found


def _from_workbook(path: str | Path, settings: ReadSettings, is_header: text.IsHeader) -> Table:
    flag = settings.flag("sheet")
    found = {}
    first_cells = list[str]()
    for name, rows in sheets.workbook_sheets(path, settings.sheet, flag):
        first_cells = first_cells or next(filter(any, rows), [])
        if (position := text.find_header(rows, is_header)) is not None:
            found[name] = rows, position
    if not found:
        raise _no_header(str(path), first_cells)
    name, (rows, position) = next(iter(found.items()))
    reading = Reading(str(path), {"sheet": name})
    if len(found) > 1:
        reading.doubt(
            "sheet", f"it has tables on sheets {list_cells(found)}. Pick one with {flag}."
        )
    return _assemble(reading, enumerate(rows, 1), position)


def _from_columns(source: str, rows: sheets.Rows, is_header: text.IsHeader) -> Table:
    if not any(rows[0]) or not is_header(rows[0]):
        raise _no_header(source, rows[0])
    return _assemble(Reading(source), enumerate(rows), 0)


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
    return Table(headers, rows, lines, title, reading, headings)


def _holds_units(cells: Sequence[str]) -> bool:
    """Tell whether a row gives the columns' units, as "years, %, bp" does."""
    named = any(
        unit_named(cell) or PURE_UNITS.fullmatch(fold(cell).strip("()[]")) for cell in cells
    )
    return named and not any(re.search(r"\d", cell) for cell in cells)


def _filter(table: Table, condition: str, flag: str) -> Table:
    match = _FILTER.fullmatch(condition)
    if not match:
        raise InputError(f"{flag} is {quoted(condition)}. Write HEADER=VALUE or HEADER!=VALUE.")
    position = table.require(match[1].strip(), flag)
    wanted = {fold(value) for value in (match[3], *match[3].split(","))}
    cells = [row[position] for row in table.rows]
    kept = table.select([(fold(cell) in wanted) == (match[2] == "=") for cell in cells])
    if not kept.rows:
        held = list_cells(dict.fromkeys(cells))
        raise table.reading.error(f"no row meets {flag} {condition}. That column holds {held}.")
    table.reading.use("filter", f"{condition} keeps {len(kept.rows):,} of {len(cells):,} rows")
    return replace(kept, met=(*table.met, condition))


def _no_header(source: str, first_cells: Sequence[str]) -> NoHeaderError:
    start = f"it starts with {list_cells(first_cells)}" if any(first_cells) else "it is empty"
    return NoHeaderError(f"{source}: no row of known column names was found; {start}.")


def list_cells(cells: Iterable[str]) -> str:
    """List some cells for a message."""
    filled = [cell for cell in cells if cell]
    return ", ".join(map(quoted, filled[:12])) + (" and more" if len(filled) > 12 else "")
