"""Text tables: checking their size, and finding their encoding, delimiter and header."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from rsjax.errors import InputError
from rsjax.text.dates import is_date, parse_tenor
from rsjax.text.numbers import is_missing, parse_number

MAX_BYTES = 200_000_000
# The header is looked for in this much of the start of a file.
HEAD_BYTES = 1 << 20
HEAD_ROWS = 200
LEGACY_ENCODINGS = ("cp1252", "latin-1")
DELIMITERS = (",", ";", "\t", "|", " ")

IsHeader = Callable[[Sequence[str]], bool]
"""Tells whether a row's cells are the column names of the kind of table that is being read."""

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class Dialect:
    """How a text table is written. `line` is the header's last line, counted from 1."""

    encoding: str
    delimiter: str
    headers: list[str]
    line: int


def read_bytes(path: str | Path, count: int) -> bytes:
    """Return at most `count` bytes from the start of a file."""
    try:
        if Path(path).exists() and not Path(path).is_file():
            raise InputError(
                f"Cannot read {path}: it is a folder, a pipe or a device. Name a file."
            )
        with Path(path).open("rb") as file:
            return file.read(min(count, Path(path).stat().st_size))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def file_format(path: str | Path) -> str:
    """Return "parquet", "workbook" or "text", going by a file's first bytes and not its name."""
    start = read_bytes(path, 4)
    if start == b"PAR1":
        return "parquet"
    # xlsx, xlsb and ods are zip archives, and xls is an OLE2 container.
    return "workbook" if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") else "text"


def check_size(path: str | Path, size: int | None = None, limit: int = MAX_BYTES) -> None:
    """Refuse a file that is larger than `limit`, on disk or, if `size` is given, unpacked."""
    size = Path(path).stat().st_size if size is None else size
    if size > limit:
        raise InputError(
            f"{path} is too large: it holds {size / 1e6:,.0f} MB and the limit is "
            f"{limit / 1e6:,.0f} MB. Split it into smaller files."
        )


def detect_encoding(data: bytes) -> str:
    """Guess an encoding from a file's first bytes: Unicode if they fit it, or else Western."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 with no mark, every other byte of ASCII text is 0.
    even, odd = data[:512:2], data[1:512:2]
    if odd and 2 * max(even.count(0), odd.count(0)) > len(odd):
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    for encoding in ("utf-8", LEGACY_ENCODINGS[0]):
        try:
            codecs.getincrementaldecoder(encoding)().decode(data)
        except UnicodeError:
            continue
        return encoding
    return LEGACY_ENCODINGS[1]


def read_text(
    path: str | Path, encoding: str | None = None, limit: int = MAX_BYTES, *, whole: bool = True
) -> tuple[str, str]:
    """Return a file's text, or just its beginning, and the encoding in which it was read."""
    if file_format(path) != "text":
        raise InputError(f"{path} is a workbook or a Parquet file, but a text file is needed here.")
    if whole:
        check_size(path, limit=limit)
    return _decode(path, read_bytes(path, limit if whole else HEAD_BYTES), encoding, whole)


def split_rows(path: str | Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's last line and its cells. The delimiter " " means any run of spaces."""
    lines = io.StringIO(text, newline=None)
    if delimiter == " ":
        yield from ((n, _split_spaced(line.strip())) for n, line in enumerate(lines, 1))
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            spans_lines = reader.line_num > start
            if spans_lines and any(_holds_other_rows(cell, delimiter, cells) for cell in cells):
                raise csv.Error("a quotation mark opens and is not closed")
            yield reader.line_num, [cell.strip() for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path} line {start}: {error}. Mend its quotation marks.") from error


def find_header(rows: Iterable[Sequence[str]], is_header: IsHeader) -> int | None:
    """Return the index of the header: the candidate with the most cells before the data begin."""
    best = None
    best_width = 0
    for index, cells in enumerate(islice(rows, HEAD_ROWS)):
        filled = [cell for cell in cells if not is_missing(cell)]
        is_comment = bool(filled) and re.match(r"#\s*\w+:", filled[0])  # "# Source: ..."
        if filled and not is_comment and is_header(cells):
            if len(filled) > best_width:
                best = index
                best_width = len(filled)
            continue
        # A candidate of one or two cells may be a title, so search on until data follow it.
        is_data = len(filled) >= best_width > 0 and any(map(parse_number, filled))
        if best_width > 2 or is_data:
            break
    return best


def find_delimiter(path: str | Path, text: str, is_header: IsHeader) -> tuple[str, int] | None:
    """Return the delimiter that gives the widest header, and the index of that header's row."""
    found: list[tuple[int, str, int]] = []
    for delimiter in DELIMITERS:
        if delimiter == " " and found:
            break  # Spaces also separate words, so they are the last resort.
        rows = []
        with suppress(InputError):  # The rows up to a fault may still hold the header.
            for _, cells in islice(split_rows(path, text[:HEAD_BYTES], delimiter), HEAD_ROWS):
                rows.append(cells)
        if delimiter == " ":
            rows = [row if _could_be_header(row, below) else [] for row, below in pairwise(rows)]
        if found and max(map(len, rows), default=0) <= max(found)[0]:
            continue  # This delimiter cannot give a wider header.
        if (index := find_header(rows, is_header)) is not None:
            found.append((len(rows[index]), delimiter, index))
    if not found:
        return None
    width, delimiter, index = max(found, key=lambda entry: entry[0])
    # A single column has no delimiter, and a comma in it belongs to a number or a date.
    return delimiter if width > 1 else "\t", index


def _decode(path: str | Path, data: bytes, encoding: str | None, whole: bool) -> tuple[str, str]:
    encoding = encoding or detect_encoding(data)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data, whole)
    except UnicodeError as error:
        raise InputError(
            f"{path} is not valid {encoding} text. Save it as UTF-8 or, for a table, name its "
            "encoding with --encoding."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file: it may be compressed or damaged.")
    text = text.removeprefix("\ufeff")
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return text, encoding


def _split_spaced(line: str) -> list[str]:
    """Split at runs of two or more spaces if the line has any, which keeps "1 Mo" whole."""
    return re.split(r"\s{2,}", line) if "  " in line else line.split()


def _could_be_header(row: Sequence[str], below: Sequence[str]) -> bool:
    """Tell whether a row is followed by one of the same width that holds a number."""
    return len(row) == len(below) and any(map(parse_number, below))


def _holds_other_rows(cell: str, delimiter: str, cells: Sequence[str]) -> bool:
    """Tell whether a quoted cell that spans lines has taken in later rows of the table.

    A stray quotation mark does that, and those rows would be lost in silence. But a cell may also
    hold a remark of several lines. So this asks whether the later lines look like data.
    """
    later_text = cell.partition("\n")[2]
    rows = [[part.strip() for part in line.split(delimiter)] for line in later_text.splitlines()]
    if later_text.endswith("\n") and cell is cells[-1]:  # It may run to the end of the file.
        return any(looks_like_data(part) for row in rows for part in row)
    for row in rows:
        is_full_width = len(row) >= max(len(cells), 2)
        if is_full_width and 3 * sum(map(looks_like_data, row)) >= len(row):
            return True
    has_a_rows_delimiters = len(cells) > 1 and later_text.count(delimiter) >= len(cells) - 1
    return has_a_rows_delimiters and any(map(looks_like_data, cells))


def looks_like_data(cell: str) -> bool:
    """Tell whether a cell is a number, a date or a tenor."""
    return bool(parse_number(cell)) or is_date(cell) or parse_tenor(cell) is not None
