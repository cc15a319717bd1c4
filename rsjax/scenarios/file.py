"""Opening a table of scenarios: its header, its decimal mark, and a digest of its contents."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rsjax.errors import InputError, warn
from rsjax.io.reading import quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables import delimited
from rsjax.io.tables.blocks import Block, Cells, open_table
from rsjax.io.tables.table import NoHeaderError
from rsjax.text.numbers import decimal_mark, is_ambiguous, parse_number

SAMPLE_ROWS = 1000
TOTALS = ("total", "totals", "grand total", "sum")


@dataclass(frozen=True)
class ScenarioFile:
    """An open table of scenarios.

    Attributes:
        text_columns: The columns that have no number in the first rows.
        decimal: The decimal mark.
        length: The number of rows. For a text file it is estimated from the lines.
        digest: A hash of the contents, by which a resumed run knows its own parts.
        stamp: The size and modification time, a cheap check that the file has not changed.
        blocks: Takes a number of rows, and reads the table from the start in blocks of that size.
    """

    path: Path
    headers: list[str]
    text_columns: frozenset[int]
    decimal: str
    length: int
    digest: str
    stamp: tuple[int, int]
    blocks: Callable[[int], Iterator[Block]]

    def check_unchanged(self) -> None:
        """Refuse a file that was written to after its digest was taken."""
        if _stamp(self.path) != self.stamp:
            raise InputError(f"{self.path} changed while it was being read. Run the command again.")


def open_scenarios(
    path: Path, settings: ReadSettings, is_header: delimited.IsHeader
) -> ScenarioFile:
    """Open a text, Parquet or workbook file, and sample its first rows."""
    form = delimited.file_format(path)
    stamp = _stamp(path)
    try:
        headers, length, blocks, *_ = open_table(path, settings, is_header)
    except NoHeaderError as error:
        raise InputError(f"{error} Scenarios need a header like id,hazard_0,rate_shift.") from None
    blocks = partial(_without_totals, path, blocks)
    decimal = "."
    first = next(blocks(SAMPLE_ROWS), None)
    if first is None:
        raise InputError(f"{path} has no scenarios below its header.")
    sample = [list(map(str, column)) for column in first.cells().columns]
    text_columns = frozenset(
        n for n, cells in enumerate(sample) if not any(map(parse_number, cells))
    )
    if settings.decimal_mark:
        decimal = settings.decimal_mark
    elif form != "parquet":
        # Only the model's own columns count, since an identifier such as 1.2.3 shows nothing.
        pairs = zip(headers, sample, strict=True)
        numbers = [cell for header, cells in pairs if is_header([header]) for cell in cells]
        decimal = _decimal_mark(path, numbers)
    digest, lines = _digest_and_lines(path)
    return ScenarioFile(
        path=path,
        headers=headers,
        text_columns=text_columns,
        decimal=decimal,
        length=length or max(lines - 1, 1),
        digest=digest,
        stamp=stamp,
        blocks=blocks,
    )


def _without_totals(
    path: Path, blocks: Callable[[int], Iterator[Block]], size: int
) -> Iterator[Block]:
    """Yield the blocks without a last row that is a total, reading one block ahead to find it."""
    remaining = blocks(size)
    last = next(remaining, None)
    if last is None:
        return
    for block in remaining:
        yield last
        last = block
    columns, faults = last.cells()
    label = next(filter(None, (str(column[-1]).strip() for column in columns)), "")
    if label.casefold().rstrip(":") not in TOTALS:
        yield last
        return
    warn(f"{path}: skipped row {last.rows[-1]:,}, which is a total.")
    faults.pop(len(last.rows) - 1, None)
    if rows := last.rows[:-1]:
        cells = partial(Cells, [column[:-1] for column in columns], faults)
        yield Block(rows, last.lines and last.lines[:-1], cells)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _digest_and_lines(path: Path) -> tuple[str, int]:
    """Return a file's digest and its number of lines."""
    digest = hashlib.sha256()
    lines = 0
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
