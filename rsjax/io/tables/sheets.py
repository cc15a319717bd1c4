"""Workbooks and Parquet files as rows of text, so that one set of rules reads every format."""

import datetime
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from rsjax.errors import InputError, check_choice
from rsjax.extras import require
from rsjax.io.tables.delimited import MAX_BYTES, check_size
from rsjax.text.numbers import is_ambiguous

MAX_ROWS = 1_000_000
MAX_CELLS = 20_000_000

Rows = list[list[str]]

# In an xlsx sheet, a cell with a value opens as <c r="B7" s="3">: its address, and its style.
_FILLED_CELL = re.compile(rb"<(?:\w+:)?c ([^>]*[^/>])>")
_CELL_ADDRESS = re.compile(rb'\br="([A-Z]{1,3})(\d{1,9})"')
_STYLE = re.compile(rb'\bs="(\d{1,9})"')
_BUILT_IN_PERCENT = ("9", "10")  # The numbers of Excel's formats 0% and 0.00%.


def check_shape(path: str | Path, rows: int, columns: int) -> None:
    """Refuse a table with more rows or cells than the limits."""
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{path} is too large: it spans {rows:,} rows by {columns:,} columns, and the limits "
            f"are {MAX_ROWS:,} rows and {MAX_CELLS:,} cells. Split it into smaller files."
        )


@contextmanager
def open_parquet(path: str | Path) -> Iterator[Any]:
    """Open a Parquet file, and explain any damage that is met while it is read."""
    arrow = require("pyarrow", "parquet")
    parquet = require("pyarrow.parquet", "parquet")
    try:
        # With a buffer, a row group is read page by page, however large it is.
        with parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            yield file
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is a damaged Parquet file: {error}") from error


def parquet_rows(path: str | Path) -> Rows:
    """Return a Parquet file's column names, and then its rows."""
    with open_parquet(path) as file:
        check_shape(path, file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
        # Converting a float32 through text gives 0.05, where a direct cast gives 0.0500000007.
        columns = [
            column.cast("string").cast("double") if column.type == "float" else column
            for column in table.columns
        ]
        cells = [list(map(cell_text, column.to_pylist())) for column in columns]
    return [table.column_names, *map(list, zip(*cells, strict=True))]


def mapping_rows(columns: Mapping[str, Any]) -> Rows:
    """Return the names in a mapping of columns, and then its rows."""
    for name in columns:
        if isinstance(columns[name], str) or not isinstance(columns[name], Iterable):
            raise InputError(f"The column {name!r} is a single value. Give a list, with one a row.")
    cells = {str(name): list(map(cell_text, columns[name])) for name in columns}
    if len({len(column) for column in cells.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in cells.items())
        raise InputError(f"The columns must have one length, but {lengths}.")
    return [list(cells), *map(list, zip(*cells.values(), strict=True))]


def workbook_sheets(path: str | Path, wanted: str | None, flag: str) -> Iterator[tuple[str, Rows]]:
    """Yield the name and rows of the `wanted` sheet, or of each visible one."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        with Path(path).open("rb") as file:
            percent_cells = _scan_xlsx(path) if zipfile.is_zipfile(path) else {}
            workbook = CalamineWorkbook.from_filelike(file)
        names = [
            sheet.name
            for sheet in workbook.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
            and (wanted or sheet.visible == SheetVisibleEnum.Visible)
        ]
        if wanted:
            chosen = [name for name in names if name.casefold() == wanted.casefold()]
            check_choice(f"{flag} for {path}", chosen[0] if chosen else wanted, names)
            names = chosen
        for name in names:
            sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
            check_shape(path, sheet.total_height, sheet.total_width)
            values = sheet.to_python(skip_empty_area=False)
            rows = [list(map(cell_text, row)) for row in values]
            for row, column in percent_cells.get(name, ()):
                if row < len(rows) and column < len(rows[row]):
                    value = values[row][column]
                    if type(value) in (int, float):
                        rows[row][column] = f"{Decimal(repr(value)).scaleb(2):.16f}%"
            yield name, rows
    except (InputError, KeyboardInterrupt, GeneratorExit):
        raise
    # The reader is written in Rust, and on some damaged files it panics with a BaseException.
    except BaseException as error:
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). It may be damaged, protected by a "
            "password, or an archive. Save it again as xlsx or CSV."
        ) from error


def is_xlsx(path: str | Path) -> bool:
    """Tell whether a workbook is xlsx, the only format whose percent cells can be detected."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def cell_text(value: object) -> str:
    """Write a cell's value as a text file would have it."""
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, float | Decimal):
        text = str(value).removesuffix(".0")
        # Write 1.234 as 1.2340, so that its point cannot be taken for a thousands separator.
        return text + "0" if is_ambiguous(text) else text
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value).strip()


def _scan_xlsx(path: str | Path) -> dict[str, list[tuple[int, int]]]:
    """Check an xlsx file's unpacked size, and return each sheet's cells that show percent.

    Such a cell stores 0.0525 and shows 5.25%. The workbook library does not report formats, so they
    are read from the XML.
    """
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(entry.file_size for entry in archive.infolist()), 5 * MAX_BYTES)
        parts = set(archive.namelist())

        def elements(part: str, pattern: str) -> list[ElementTree.Element]:
            found = ElementTree.fromstring(archive.read(part)) if part in parts else None
            return [] if found is None else found.findall(pattern)

        # A % in quotes, or after \ or _, is only text and does not scale the number.
        percent_formats = {*_BUILT_IN_PERCENT} | {
            entry.get("numFmtId")
            for entry in elements("xl/styles.xml", "{*}numFmts/*")
            if "%" in re.sub(r'"[^"]*"|[\\_].', "", entry.get("formatCode", ""))
        }
        styles = elements("xl/styles.xml", "{*}cellXfs/*")
        percent = {n for n, style in enumerate(styles) if style.get("numFmtId") in percent_formats}
        targets = {
            link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/xl/")
            for link in elements("xl/_rels/workbook.xml.rels", "*")
        }
        return {
            sheet.get("name", ""): _percent_cells(path, archive.read(targets[link]), percent)
            for sheet in elements("xl/workbook.xml", "{*}sheets/*")
            for key, link in sheet.items()
            if key.endswith("}id") and targets.get(link) in parts
        }


def _percent_cells(path: str | Path, sheet: bytes, styles: set[int]) -> list[tuple[int, int]]:
    """Return the row and column, from 0, of each cell that has one of these styles.

    The sheet's extent is checked here too, before the workbook library allocates it.
    """
    cells = []
    height = 0
    width = 0
    for match in _FILLED_CELL.finditer(sheet):
        if address := _CELL_ADDRESS.search(match[1]):
            row = int(address[2])
            # Column letters count in base 26: A is 1, Z is 26 and AA is 27.
            column = sum((letter - 64) * 26**n for n, letter in enumerate(address[1][::-1]))
            height, width = max(height, row), max(width, column)
            if styles and (style := _STYLE.search(match[1])) and int(style[1]) in styles:
                cells.append((row - 1, column - 1))
    check_shape(path, height, width)
    return cells
