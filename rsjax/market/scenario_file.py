"""A table of scenarios, of any length, read a block of rows at a time."""

import csv
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rsjax.errors import InputError, warn
from rsjax.market import text
from rsjax.market.extras import require
from rsjax.market.headers import unit_named
from rsjax.market.numbers import SCALES, decimal_mark, is_ambiguous, parse_number
from rsjax.market.reading import quoted
from rsjax.market.settings import ReadSettings
from rsjax.market.table import read_table

LONGEST_LINE = 1 << 22
SAMPLE_ROWS = 1000

Column: TypeAlias = Sequence[str] | np.ndarray
"""Cells as text, or as numbers where the file stores them so."""


class Cells(NamedTuple):
    """A block's columns, and what is wrong with the rows that could not be split into them."""

    columns: Sequence[Column]
    faults: dict[int, str]


@dataclass(frozen=True)
class Block:
    """Consecutive scenarios. Their cells are split on demand, so passing over a block is cheap.

    Rows count from 1 below the header, blank ones left out. `lines` are as an editor counts them.
    """

    rows: range
    lines: Sequence[int] | None
    cells: Callable[[], Cells]


@dataclass(frozen=True)
class ScenarioFile:
    """An open table. `blocks(size)` reads it from the start.

    `length` estimates its rows, and `wordy` holds the columns whose first rows have no number.
    """

    path: Path
    headers: list[str]
    wordy: frozenset[int]
    decimal: str
    length: int
    digest: str
    stamp: tuple[int, int]
    blocks: Callable[[int], Iterator[Block]]

    def check_unchanged(self) -> None:
        """Refuse a file that was written to after its digest was taken."""
        if _stamp(self.path) != self.stamp:
            raise InputError(f"{self.path} changed while it was being read. Run the command again.")


def open_scenarios(path: Path, settings: ReadSettings, is_header: text.IsHeader) -> ScenarioFile:
    """Find the layout of a text, Parquet or workbook file, and take its digest."""
    form = text.file_format(path)
    stamp = _stamp(path)
    blocks: Callable[[int], Iterator[Block]]
    length, decimal = None, "."
    if form == "parquet":
        headers, length = _parquet_shape(path)
        blocks = partial(_parquet_blocks, path)
    elif form == "workbook":
        table = read_table(path, ReadSettings(), is_header)
        headers, length = table.headers, len(table.rows)
        blocks = partial(_table_blocks, table.rows, table.lines)
    else:
        layout = _layout(path, is_header, settings.encoding)
        headers, blocks = layout.headers, partial(_text_blocks, path, layout)
        if layout.encoding in text.LEGACY_ENCODINGS and not settings.encoding:
            warn(f"{path} is not UTF-8, so it is read as {layout.encoding}. See --encoding.")
    first = next(blocks(SAMPLE_ROWS), None)
    if first is None:
        raise InputError(f"{path} has no scenarios below its header.")
    sample = [list(map(str, column)) for column in first.cells().columns]
    wordy = frozenset(n for n, cells in enumerate(sample) if not any(map(parse_number, cells)))
    if settings.decimal:
        decimal = "," if settings.decimal == "comma" else "."
    elif form != "parquet":
        named = zip(headers, sample, strict=True)
        decimal = _decimal_mark(
            path, [cell for h, cells in named if is_header([h]) for cell in cells]
        )
    digest, lines = _survey(path)
    return ScenarioFile(
        path, headers, wordy, decimal, length or max(lines - 1, 1), digest, stamp, blocks
    )


def _layout(path: Path, is_header: text.IsHeader, encoding: str | None) -> text.Layout:
    """Find the header, and join to it a row of units, such as "%, bp", if one follows."""
    try:
        layout = text.find_layout(path, is_header, encoding)
    except InputError as error:
        raise InputError(f"{error} Scenarios need a header like id,hazard_0,rate_shift.") from None
    for block in islice(_text_blocks(path, layout, 1), 1):
        cells = [str(column[0]).strip() for column in block.cells().columns]
        if block.lines and any(map(unit_named, cells)) and not any(map(parse_number, cells)):
            pairs = zip(layout.headers, cells, strict=True)
            headers = [
                f"{name} ({unit})" if unit_named(unit) in SCALES else name for name, unit in pairs
            ]
            return replace(layout, headers=headers, line=block.lines[0])
    return layout


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _survey(path: Path) -> tuple[str, int]:
    """Return a file's digest and its number of lines."""
    digest, lines = hashlib.sha256(), 0
    with path.open("rb") as file:
        while data := file.read(1 << 22):
            digest.update(data)
            lines += data.count(b"\n") or data.count(b"\r")
    return digest.hexdigest(), lines


def _decimal_mark(path: Path, cells: Sequence[str]) -> str:
    if mark := decimal_mark(cells):
        return mark
    for cell in cells:
        if "," in cell and is_ambiguous(cell):
            raise InputError(
                f"{path}: the comma in {quoted(cell)} could mark decimals or thousands. Pass "
                "--decimal comma or --decimal point."
            )
    return "."


def _text_blocks(path: Path, layout: text.Layout, size: int) -> Iterator[Block]:
    """Take each line for a row, so that a stray quotation mark spoils one scenario and no more."""
    blank = layout.delimiter + ' \t\n"\x1a'
    with path.open(encoding=layout.encoding, errors="replace") as file:
        lines = enumerate(iter(partial(file.readline, LONGEST_LINE), ""), 1)
        filled = (pair for pair in islice(lines, layout.line, None) if pair[1].strip(blank))
        start = 1
        while pairs := list(islice(filled, size)):
            numbers, rows = zip(*pairs, strict=True)
            if max(map(len, rows)) == LONGEST_LINE:
                raise InputError(f"{path} has a line of over {LONGEST_LINE:,} characters. Mend it.")
            yield Block(range(start, start + len(rows)), numbers, partial(_split, rows, layout))
            start += len(rows)


def _split(lines: Sequence[str], layout: text.Layout) -> Cells:
    width, delimiter = len(layout.headers), layout.delimiter
    cells: list[str] = []
    faults = {}
    for index, line in enumerate(lines):
        row = line.rstrip("\n").split(delimiter)
        if len(row) != width or '"' in line:
            row, fault = _split_with_care(line.strip(" \n\x1a"), delimiter, width)
            if fault:
                faults[index] = fault
        cells += row
    return Cells([cells[column::width] for column in range(width)], faults)


def _split_with_care(line: str, delimiter: str, width: int) -> tuple[list[str], str | None]:
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return [""] * width, "its quotation marks do not pair up"
    if len(row) >= width and not "".join(row[width:]).strip():
        return row[:width], None
    return (row + [""] * width)[:width], f"it has {len(row)} cells but the header has {width}"


def _table_blocks(rows: list[list[str]], lines: list[int], size: int) -> Iterator[Block]:
    for start in range(0, len(rows), size):
        chosen = rows[start : start + size]
        cells = partial(Cells, list(zip(*chosen, strict=True)), {})
        yield Block(range(start + 1, start + 1 + len(chosen)), lines[start : start + size], cells)


def _parquet_shape(path: Path) -> tuple[list[str], int]:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    try:
        with parquet.ParquetFile(path) as file:
            return file.schema_arrow.names, file.metadata.num_rows
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file: {error}") from error


def _parquet_blocks(path: Path, size: int) -> Iterator[Block]:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    start = 1
    try:
        # With a buffer, a row group is read page by page, however large it is.
        with parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            for batch in file.iter_batches(size, use_threads=False):
                yield Block(range(start, start + len(batch)), None, partial(_arrow_cells, batch))
                start += len(batch)
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged at or after row {start:,}: {error}") from error


def _arrow_cells(batch: Any) -> Cells:
    types = require("pyarrow.types", "parquet")
    columns = [
        column.to_numpy(zero_copy_only=False)
        if types.is_floating(column.type)
        or (types.is_integer(column.type) and not column.null_count)
        else ["" if cell is None else str(cell) for cell in column.to_pylist()]
        for column in batch.columns
    ]
    return Cells(columns, {})
