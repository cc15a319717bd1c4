"""Writing files so that a failure leaves the earlier one whole."""

import csv
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rsjax.errors import InputError
from rsjax.market.extras import require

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
    """Give a temporary path, with the same suffix, that replaces `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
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


def defuse(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    runs = text.startswith(FORMULA_STARTS) or text.lstrip().startswith(FORMULA_STARTS)
    return f"'{text}" if runs else text


def write_table(path: str | Path, columns: Mapping[str, Any]) -> None:
    """Write columns of one length as CSV, TSV, Parquet, or a JSON list with an object a row.

    Numbers keep every digit, and those that are not finite become empty cells or nulls.
    """
    form = table_format(path)
    cells = {name: _plain(column) for name, column in columns.items()}
    rows = zip(*cells.values(), strict=True)
    with atomic_path(path) as temporary:
        if form == "parquet":
            table = require("pyarrow", "parquet").table(cells)
            require("pyarrow.parquet", "parquet").write_table(table, temporary)
            return
        with temporary.open("w", encoding="utf-8", newline="") as file:
            if form == "json":
                records = (dict(zip(cells, row, strict=True)) for row in rows)
                lines = (json.dumps(record, ensure_ascii=False, default=str) for record in records)
                file.write("[\n" + ",\n".join(lines) + "\n]\n")
            else:
                writer = csv.writer(file, delimiter="\t" if form == "tsv" else ",")
                writer.writerow(map(defuse, cells))
                writer.writerows(
                    [defuse(cell) if isinstance(cell, str) else cell for cell in row]
                    for row in rows
                )


def _plain(column: Any) -> list[Any]:
    """Return a column's entries as Python values, with None for numbers that are not finite."""
    entries = column.tolist() if hasattr(column, "tolist") else column
    values = (entry.item() if hasattr(entry, "item") else entry for entry in entries)
    return [None if isinstance(x, float) and not math.isfinite(x) else x for x in values]
