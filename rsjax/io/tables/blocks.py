"""A table of any length, read a block of rows at a time."""

import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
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
    """A table's headers, its number of rows if known, and `blocks(size)`, which reads it."""

    headers: list[str]
    length: int | None
    blocks: Callable[[int], Iterator[Block]]


def open_table(path: Path, settings: ReadSettings, is_header: delimited.IsHeader) -> StreamedTable:
    """Find the header of a text, Parquet or workbook file, as `read_table` does."""
    form = delimited.file_format(path)
    if form == "parquet":
        with sheets.open_parquet(path) as file:
            shape = (file.schema_arrow.names, file.metadata.num_rows)
        return StreamedTable(*shape, partial(_parquet_blocks, path))
    if form == "workbook":
        table = read_table(path, ReadSettings(), is_header)
        table.reading.refuse_doubts()
        blocks = partial(_table_blocks, table.rows, table.lines)
        return StreamedTable(table.headers, len(table.rows), blocks)
    dialect = read_dialect(path, settings, is_header)
    return StreamedTable(dialect.headers, None, partial(_text_blocks, path, dialect))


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
        else ["" if cell is None else str(cell) for cell in column.to_pylist()]
        for column in batch.columns
    ]
    return Cells(columns, {})
