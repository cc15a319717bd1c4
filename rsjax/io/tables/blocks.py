"""A table of any length, read a block of rows at a time."""

import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rsjax.errors import InputError
from rsjax.extras import require
from rsjax.io.settings import ReadSettings
from rsjax.io.tables import delimited, sheets
from rsjax.io.tables.table import read_dialect, read_table

LONGEST_LINE = 1 << 22

Column: TypeAlias = Sequence[str] | np.ndarray
"""Cells as text, or as numbers where the file stores them so."""


class Coded(NamedTuple):
    """A column as its distinct cells, and each row's place among them."""

    cells: Sequence[str]
    codes: np.ndarray

    def take(self, rows: np.ndarray) -> "Coded":
        """Return some rows, without the cells that only the others have."""
        codes = self.codes[rows]
        is_used = np.bincount(codes, minlength=len(self.cells)) > 0
        return Coded([*compress(self.cells, is_used.tolist())], (is_used.cumsum() - 1)[codes])

    def spread(self, values: Any, dtype: Any = None) -> np.ndarray:
        """Return a value for each row, given one for each distinct cell."""
        return np.asarray(values, dtype)[self.codes]


class ArrowText(Sequence[str]):
    """A column of Parquet, which is turned into text only if its cells are asked for."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return self._cells[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    @cached_property
    def _cells(self) -> list[str]:
        return ["" if cell is None else str(cell) for cell in self.array.to_pylist()]


def as_coded(column: Column) -> Coded:
    """Return a column's distinct cells as text, so that each is parsed once."""
    if isinstance(column, np.ndarray):
        values, codes = np.unique(column, return_inverse=True)
        return Coded([sheets.cell_text(x) if x == x else "" for x in values.tolist()], codes)
    if isinstance(column, ArrowText) and column.array.type != "null":
        encoded = column.array.dictionary_encode()
        cells = [*map(sheets.cell_text, encoded.dictionary.to_pylist()), ""]
        places = encoded.indices.cast("int64").fill_null(len(cells) - 1).to_numpy()
        return Coded(cells, places).take(np.arange(len(places)))
    numbers = {cell: number for number, cell in enumerate(dict.fromkeys(column))}
    codes = np.fromiter(map(numbers.__getitem__, column), np.int64, len(column))
    return Coded([cell.strip() for cell in numbers], codes)


def as_floats(column: Column) -> np.ndarray | None:
    """Return a column that the file stores as numbers, with NaN where missing, or else None."""
    if isinstance(column, np.ndarray):
        return column.astype(float)
    if isinstance(column, ArrowText) and str(column.array.type).startswith(("int", "decimal")):
        return column.array.cast("double", safe=False).to_numpy(zero_copy_only=False)
    return None


class Cells(NamedTuple):
    """A block's columns, and what is wrong with the rows that could not be split into them."""

    columns: Sequence[Column]
    faults: dict[int, str]


@dataclass(frozen=True)
class Block:
    """Consecutive rows. They are split into cells on demand, so skipping a block is cheap.

    Attributes:
        rows: Their numbers, from 1 below the header, not counting blank rows.
        lines: Their lines in the file, as an editor counts them. Parquet has none.
    """

    rows: range
    lines: Sequence[int] | None
    cells: Callable[[], Cells]


class StreamedTable(NamedTuple):
    """A table's headers, its number of rows if known, and `blocks(size)`, which reads it.

    `delimiter` and `hides_percent` are as in `Table`.
    """

    headers: list[str]
    length: int | None
    blocks: Callable[[int], Iterator[Block]]
    delimiter: str | None = None
    hides_percent: bool = False


def open_table(path: Path, settings: ReadSettings, is_header: delimited.IsHeader) -> StreamedTable:
    """Find the header of a text, Parquet or workbook file, as `read_table` does."""
    form = delimited.file_format(path)
    if form == "parquet":
        with sheets.open_parquet(path) as file:
            shape = (file.schema_arrow.names, file.metadata.num_rows)
        return StreamedTable(*shape, partial(_parquet_blocks, path))
    if form == "workbook":
        table = read_table(path, type(settings)(sheet=settings.sheet), is_header)
        table.reading.refuse_doubts()
        blocks = partial(_table_blocks, table.rows, table.lines)
        return StreamedTable(table.headers, len(table.rows), blocks, None, table.hides_percent)
    dialect = read_dialect(path, settings, is_header)
    blocks = partial(_text_blocks, path, dialect)
    return StreamedTable(dialect.headers, None, blocks, dialect.delimiter)


def _text_blocks(path: Path, dialect: delimited.Dialect, size: int) -> Iterator[Block]:
    """Read one row per line, so that a stray quotation mark can affect only its own row."""
    blank = dialect.delimiter + ' \t\n"\x1a'  # \x1a is the end-of-file mark of DOS.
    with path.open(encoding=dialect.encoding, errors="replace") as file:
        lines = enumerate(iter(partial(file.readline, LONGEST_LINE), ""), 1)
        filled = (pair for pair in islice(lines, dialect.line, None) if pair[1].strip(blank))
        start = 1
        while pairs := list(islice(filled, size)):
            numbers, rows = zip(*pairs, strict=True)
            if max(map(len, rows)) == LONGEST_LINE:
                raise InputError(f"{path} has a line of over {LONGEST_LINE:,} characters. Mend it.")
            yield Block(range(start, start + len(rows)), numbers, partial(_split, rows, dialect))
            start += len(rows)


def _split(lines: Sequence[str], dialect: delimited.Dialect) -> Cells:
    """Split lines into columns, by `str.split` where that is enough, since it is much faster."""
    width = len(dialect.headers)
    delimiter = dialect.delimiter
    cells: list[str] = []
    faults = {}
    for index, line in enumerate(lines):
        row = line.rstrip("\n").split(delimiter)
        if len(row) != width or '"' in line:
            row, fault = _split_as_csv(line.strip(" \n\x1a"), delimiter, width)
            if fault:
                faults[index] = fault
        cells += row
    return Cells([cells[column::width] for column in range(width)], faults)


def _split_as_csv(line: str, delimiter: str, width: int) -> tuple[list[str], str | None]:
    """Return exactly `width` cells of a line, and what is wrong with it, if anything."""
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


def _parquet_blocks(path: Path, size: int) -> Iterator[Block]:
    start = 1
    with sheets.open_parquet(path) as file:
        for batch in file.iter_batches(size, use_threads=False):
            yield Block(range(start, start + len(batch)), None, partial(_arrow_cells, batch))
            start += len(batch)


def _arrow_cells(batch: Any) -> Cells:
    types = require("pyarrow.types", "parquet")
    columns = [
        column.to_numpy(zero_copy_only=False)
        if types.is_floating(column.type)
        or (types.is_integer(column.type) and not column.null_count)
        else ArrowText(column)
        for column in batch.columns
    ]
    return Cells(columns, {})
