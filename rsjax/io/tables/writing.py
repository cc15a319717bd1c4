"""Writing tables and other files atomically, so that a failure leaves any earlier file intact."""

import math
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import orjson

from rsjax.errors import InputError
from rsjax.extras import require

Columns = Mapping[str, Any]

TABLE_FORMATS = ("csv", "tsv", "json", "parquet")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_writable(path: str | Path) -> None:
    """Refuse a path that cannot be written, before any work is spent on its contents."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that replaces `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    # It is in the same folder, because a rename is atomic only within one file system.
    temporary = target.parent / f".rsjax-{secrets.token_hex(6)}{target.suffix}"
    try:
        check_writable(path)
        temporary.touch(exist_ok=False)
        try:
            if target.exists():
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"Cannot write {path}: {cause}. Any earlier file is unchanged.") from error


def table_format(path: str | Path) -> str:
    """Return the format that the suffix of `path` asks for, if it can be written."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in TABLE_FORMATS:
        raise InputError(f"Cannot write {path}: end its name in .csv, .tsv, .json or .parquet.")
    if suffix == "parquet":
        require("pyarrow.parquet", "parquet")
    return suffix


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = text.startswith(FORMULA_STARTS) or text.lstrip().startswith(FORMULA_STARTS)
    return f"'{text}" if is_formula else text


def write_table(path: str | Path, columns: Columns) -> None:
    """Write columns of one length as CSV, TSV, Parquet, or a JSON list with an object a row."""
    form = table_format(path)
    with atomic_path(path) as temporary:
        write_blocks(temporary, form, [columns])


def write_blocks(path: Path, form: str, blocks: Iterable[Columns]) -> None:
    """Write a table a block of rows at a time.

    Numbers keep every digit, and those that are not finite become empty cells or nulls.
    """
    if form == "parquet":
        _write_parquet(path, blocks)
        return
    delimiter = "\t" if form == "tsv" else ","
    with path.open("wb") as file:
        for index, block in enumerate(blocks):
            if form == "json":
                lines = (orjson.dumps(record, default=str) for record in records(block))
                file.write((b",\n" if index else b"[\n") + b",\n".join(lines))
                continue
            if index == 0:
                file.write((delimiter.join(_text_cells(block, delimiter)) + "\n").encode())
            file.write(_text_rows(block, delimiter).encode())
        if form == "json":
            file.write(b"\n]\n")


def records(columns: Columns) -> Iterator[dict[str, Any]]:
    """Yield an object for each row."""
    for row in zip(*map(_python_values, columns.values()), strict=True):
        yield dict(zip(columns, row, strict=True))


def _text_rows(columns: Columns, delimiter: str) -> str:
    import numpy as np  # Not at the top, since `rsjax --help` imports this module.

    parts: list[Iterable[str]] = []
    for are_floats, run in groupby(columns.values(), _holds_floats):
        if not are_floats:
            parts += [_text_cells(_python_values(column), delimiter) for column in run]
            continue
        # orjson prints floats far faster than Python, and "[[1,2],[3,4]]" is nearly CSV already.
        array = orjson.dumps(np.stack([*run], axis=1), option=orjson.OPT_SERIALIZE_NUMPY)
        numbers = array[2:-2].decode().replace("null", "").replace(",", delimiter)
        parts.append(numbers.split(f"]{delimiter}["))
    return "\n".join(map(delimiter.join, zip(*parts, strict=True))) + "\n"


def _text_cells(values: Iterable[Any], delimiter: str) -> list[str]:
    needs_quoting = re.compile(f'[{delimiter}"\r\n]').search

    def cell(value: Any) -> str:
        if not isinstance(value, str):
            return "" if value is None else str(value)
        text = escape_formula(value)
        return '"' + text.replace('"', '""') + '"' if needs_quoting(text) else text

    return [cell(value) for value in values]


def _write_parquet(path: Path, blocks: Iterable[Columns]) -> None:
    arrow = require("pyarrow", "parquet")
    parquet = require("pyarrow.parquet", "parquet")

    def as_arrow(column: Any) -> Any:
        if getattr(column, "dtype", None) == "int64":
            return arrow.array(column)
        if _holds_floats(column):
            return arrow.array(column, mask=~(abs(column) < math.inf))
        array = arrow.array(_python_values(column))
        # A block whose text is all missing must have the same type as the other blocks.
        return array.cast("string") if array.type == "null" else array

    with ExitStack() as files:
        writer = None
        for block in blocks:
            table = arrow.table({name: as_arrow(column) for name, column in block.items()})
            writer = writer or files.enter_context(
                parquet.ParquetWriter(path, table.schema, use_dictionary=False)
            )
            writer.write_table(table)


def _holds_floats(column: Any) -> bool:
    return type(column).__module__ == "numpy" and column.dtype == "float64"


def _python_values(column: Any) -> list[Any]:
    """Return a column's entries as Python values, with None for numbers that are not finite."""
    entries = column.tolist() if hasattr(column, "tolist") else column
    if set(map(type, entries)) <= {str, int, type(None)}:
        return list(entries)
    values = (entry.item() if hasattr(entry, "item") else entry for entry in entries)
    return [None if isinstance(x, float) and not math.isfinite(x) else x for x in values]
