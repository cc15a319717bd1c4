"""Checking the files that a command will write, before its long work begins."""

from collections.abc import Callable, Mapping, Sequence
from os.path import realpath
from pathlib import Path
from typing import Any, NamedTuple

from rsjax.errors import InputError
from rsjax.extras import require
from rsjax.io.tables.writing import check_writable, table_format


class Output(NamedTuple):
    """An output file, or None if it was not asked for, and the check of its suffix."""

    path: Path | None
    check: Callable[[Path], object]


def layout_format(path: Path) -> None:
    """Refuse a layout file whose name does not end in .toml."""
    if path.suffix.lower() != ".toml":
        raise InputError(f"Cannot write {path}: a layout file's name ends in .toml.")


def model_format(path: Path) -> None:
    """Refuse a model file whose name has a suffix other than .toml."""
    if path.suffix.lower() not in (".toml", ""):
        raise InputError(f"Cannot write {path}: a model file's name ends in .toml.")


def fits_format(path: Path) -> None:
    """Refuse a file for many fits that is neither a model file nor a table."""
    if not is_model_file(path):
        table_format(path)


def is_model_file(path: Path | None) -> bool:
    """Tell whether a path is given, and ends in .toml."""
    return path is not None and path.suffix.lower() == ".toml"


def picture_format(path: Path) -> None:
    """Refuse a picture that cannot be drawn."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"Cannot write {path}: end a picture's name in .png, .svg or .pdf.")
    require("matplotlib", "plot")


def check_outputs(outputs: Sequence[Output], inputs: Sequence[object]) -> None:
    """Refuse a file that cannot be written, or that is also an input or another output."""
    taken = [path for path in inputs if isinstance(path, Path)]
    for path, check in outputs:
        if path is not None:
            check_writable(path)
            check(path)
            if any(_is_same_file(path, other) for other in taken):
                raise InputError(f"Cannot write {path}: this command also uses it. Choose another.")
            taken.append(path)


def _is_same_file(path: Path, other: Path) -> bool:
    """Tell whether two paths are one file, following links.

    Two that do not exist yet count as one if they differ only in case, as some file systems ignore
    it.
    """
    if path.exists() and other.exists():
        return path.samefile(other)
    new = not (path.exists() or other.exists())
    return new and realpath(path).casefold() == realpath(other).casefold()


def as_records(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Turn columns into an object a row, for JSON."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
