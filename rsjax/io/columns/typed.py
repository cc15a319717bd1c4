"""`Columns`: access to a table's columns by name, parsed as numbers, dates or words."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rsjax.errors import InputError
from rsjax.io import headers
from rsjax.io.columns.notation import Notation
from rsjax.io.columns.titles import time_unit_in_title
from rsjax.io.features import PERPETUAL
from rsjax.io.reading import Reading, ambiguous_mark, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Table
from rsjax.text.dates import TENOR_UNITS, parse_date, parse_tenor, range_of_years, years_between
from rsjax.text.numbers import fold, is_ambiguous, is_missing, parse_number
from rsjax.text.words import choose

T = TypeVar("T")
Missing = TypeVar("Missing")

MAX_MATURITY = 200.0
FAULTS_SHOWN = 3  # For each column.
MOST_DOUBTS = 20  # Reading stops at this many.
# A maturity with a two-digit year may be this far in the past. Beyond that it is in the future.
YEARS_LOOKED_BACK = 20


class Maturity(NamedTuple):
    """Years from the valuation date, and the day itself if the table gave one."""

    years: float
    date: datetime.date | None = None


def tuples_by_row(kind: Any, fields: Mapping[str, Any]) -> list[Any]:
    """Return a `NamedTuple` of this kind for each row, given a column for each of its fields."""
    return [kind._make(row) for row in zip(*(fields[name] for name in kind._fields), strict=True)]


@dataclass(frozen=True)
class Columns:
    """Some rows of a table, with the header that holds each known column.

    Attributes:
        indices: The index of each known column's header. There are several if the headers are
            ambiguous, which becomes a doubt only if that column is read.
        date: The valuation date, once it is known.
        wide: Whether the table was reshaped from a column for each tenor, issuer or date.
    """

    table: Table
    notation: Notation
    settings: ReadSettings
    indices: Mapping[str, tuple[int, ...]]
    date: datetime.date | None = None
    wide: bool = False

    def __len__(self) -> int:
        return len(self.table.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.indices

    @property
    def reading(self) -> Reading:
        return self.table.reading

    def select(self, chosen: Sequence[Any] | np.ndarray) -> "Columns":
        """Return the rows for which `chosen` is true."""
        return replace(self, table=self.table.select(list(chosen)))

    def skip(self, reasons: Sequence[str | None]) -> "Columns":
        """Drop each row that has a reason, and record it."""
        return replace(self, table=self.table.skip(reasons))

    def index(self, name: str) -> int:
        """Return the index of a known column. Record a doubt if several headers could be it."""
        first, *others = self.indices[name]
        if others:
            candidates = " and ".join(quoted(self.table.headers[n]) for n in self.indices[name])
            self.reading.doubt(
                f"header of {name}",
                f"the headers {candidates} could each be the {name}. Rename one, or choose with "
                f"--column {name}=HEADER.",
            )
        return first

    def record_headers(self) -> None:
        """Record in the reading which known column each header is."""
        names = {found[0]: name for name, found in self.indices.items()}
        pairs = enumerate(self.table.headers)
        self.reading.columns = {header: names.get(n, "") for n, header in pairs if header}

    def with_index(self, name: str, index: int) -> "Columns":
        """Return these rows with the header at `index` read as the column `name`."""
        return replace(self, indices={**self.indices, name: (index,)})

    def rename(self, name: str, index: int | None) -> "Columns":
        """Read another header as the column `name`, or none, and update the reading to match."""
        reading = self.reading
        reading.retract("columns", f"{name} is {quoted(self.header(name))}")
        reading.column_headers.pop(name, None)
        if index is None:
            others = {other: found for other, found in self.indices.items() if other != name}
            return replace(self, indices=others)
        reading.column_headers[name] = self.table.headers[index]
        reading.use("columns", f"{name} is {quoted(self.table.headers[index])}")
        return self.with_index(name, index)

    def with_cells(self, name: str, chosen: np.ndarray, cells: Sequence[str] | str) -> "Columns":
        """Overwrite a column's cells in the `chosen` rows. The column is added if need be."""
        if not chosen.any() or not (cells or name in self):
            return self
        index = self.index(name) if name in self else len(self.table.headers)
        written = np.where(chosen, cells, self.cells(name)).tolist()
        return replace(self, table=self.table.with_column(index, written, name)).with_index(
            name, index
        )

    def with_numbers(self, name: str, chosen: np.ndarray, values: np.ndarray) -> "Columns":
        """Overwrite a column's `chosen` cells with numbers per 100, except those that are NaN."""
        # The % sign fixes the unit, whatever the header says. Accrued interest takes no unit.
        unit = "" if name == "accrued" else "%"
        cells = [f"{value:.10f}{unit}" for value in values] if chosen.any() else ""
        return self.with_cells(name, chosen & np.isfinite(values), cells)

    def unused_indices(self) -> list[int]:
        """Return the indices of the headers that are not any known column."""
        used = {index for found in self.indices.values() for index in found}
        return [n for n, header in enumerate(self.table.headers) if header and n not in used]

    def raw_numbers(self, column: str | int) -> np.ndarray:
        """Return a column's numbers as written, ignoring units, with NaN for other cells.

        This records no doubts, so it suits checks and heuristics. `column` is a name or an index.
        """
        cells = self.cells(column) if isinstance(column, str) else self.table.column(column)
        mark = "," if self.reading.resolved.get("decimal") == "comma" else "."
        found = {cell: (parse_number(cell, mark) or (np.nan,))[0] for cell in set(cells)}
        return np.array([found[cell] for cell in cells])

    def mentions(self, pattern: str) -> np.ndarray:
        """Mark the rows in which the kind, the identifier or an unused column matches a pattern."""
        described = (found[0] for name, found in self.indices.items() if name in ("kind", "id"))
        marked = np.zeros(len(self), bool)
        for cells in map(self.table.column, (*described, *self.unused_indices())):
            words = {cell for cell in set(cells) if re.search(pattern, fold(cell))}
            marked |= [cell in words for cell in cells]
        return marked

    def header(self, name: str) -> str:
        return self.table.headers[self.index(name)] if name in self else ""

    def cells(self, name: str) -> list[str]:
        """Return a column as it was written, or blanks if the table lacks it."""
        if name not in self:
            return [""] * len(self)
        return self.table.column(self.index(name))

    def filled(self, name: str) -> np.ndarray:
        """Mark the rows that have a value in a column."""
        if name not in self:
            return np.zeros(len(self), bool)
        return np.array(self.parse(name, lambda _: True, False), dtype=bool)

    def parse(self, name: str, parser: Callable[[str], T], missing: Missing) -> list[T | Missing]:
        """Apply `parser` to each distinct cell of a column, and return the result for each row.

        A blank cell gives `missing`. So does one for which `parser` raises, and that is recorded as
        a doubt.
        """
        if name not in self:
            return [missing] * len(self)
        cells = self.cells(name)
        parsed: dict[str, T | Missing] = {}
        faults = 0
        for cell in dict.fromkeys(cells):
            try:
                parsed[cell] = missing if is_missing(cell) else parser(cell)
            except InputError as error:
                parsed[cell] = missing
                faults += 1
                if faults <= FAULTS_SHOWN:
                    line = self.table.lines[cells.index(cell)]
                    other = self.reading.joined.get(self.header(name))
                    origin = f" It is joined from {other}." if other else ""
                    self.reading.doubt(f"{name} {cell}", f"{error}{origin}", line)
                    if len(self.reading.doubts) >= MOST_DOUBTS:
                        self.reading.refuse_doubts()
        return [parsed[cell] for cell in cells]

    def require(self, name: str, holds: np.ndarray, complaint: str) -> None:
        """Raise an error that shows the first cell of a column for which `holds` is false."""
        if not holds.all():
            row = int(np.argmin(holds))
            message = f"{name} is {quoted(self.cells(name)[row])}, which {complaint}"
            raise self.reading.error(message, self.table.lines[row])

    def warn(self, name: str, chosen: Sequence[Any] | np.ndarray, what: str) -> None:
        """Warn of a column's `chosen` rows, if there are any. `what` follows its header."""
        if count := np.count_nonzero(chosen):
            line = self.table.lines[int(np.argmax(chosen))]
            where = f"in {count:,} rows from line {line}," if count > 1 else f"on line {line}"
            message = f"{where} {quoted(self.header(name) or name)} {what}"
            self.reading.note(message, topic=f"{name} {what[:30]}")

    def words(self, name: str, choices: Mapping[str, T], default: T) -> list[T]:
        """Return a column of words, each one of `choices`."""
        return self.parse(name, lambda cell: choose(name, cell, choices), default)

    def with_units(
        self, name: str, allowed: Sequence[str], may_be_large: bool
    ) -> tuple[np.ndarray, list[str | None]]:
        """Return a column's numbers, with NaN where missing, and the unit in each cell.

        `may_be_large` says that values can reach thousands, so that 1,250 is ambiguous. In any
        other column, it is 1.25.
        """

        def read(cell: str) -> tuple[float, str | None]:
            found = self._number(cell, may_be_large)
            if found is None or (found[1] and found[1] not in allowed):
                expected = (
                    f"a number in {found[1]}, which does not fit" if found else "not a number"
                )
                raise InputError(f"{name} is {quoted(cell)}, {expected}. Mend or empty the cell.")
            return found

        pairs = self.parse(name, read, (np.nan, None))
        return np.array([value for value, _ in pairs]), [unit for _, unit in pairs]

    def numbers(self, name: str) -> np.ndarray:
        """Return a column of counts or amounts of money, NaN where missing."""
        return self.with_units(name, ("currency",), may_be_large=True)[0]

    def dates(
        self, name: str, first_year: int = 1950, *, needs_day: bool = True
    ) -> list[datetime.date | None]:
        """Return a column of dates. Two-digit years fall in the century from `first_year`."""

        def read(cell: str) -> datetime.date:
            found = self._date(cell, first_year, needs_day=needs_day and name != "date")
            if found is None:
                raise InputError(f"{name} is {quoted(cell)}, not a date. {self._date_remedy(cell)}")
            return found

        return self.parse(name, read, None)

    def maturity(self, cell: str, unit: str | None = None) -> Maturity:
        """Read a number of years (or of `unit`), a tenor or a date."""
        first_year = (self.date.year if self.date else 2000) - YEARS_LOOKED_BACK
        # Under "maturity (days)", 10950 is a count of days and not a spreadsheet's serial date.
        in_days = unit in ("d", "day", "days") and cell.isdecimal()
        if not in_days and (day := self._date(cell, first_year, needs_day=True)):
            if self.date is None:
                message = (
                    f"{quoted(cell)} is a date, so the settlement date is needed. Pass --date."
                )
                self._doubt("date", message, cell)
                return Maturity(1.0)  # A placeholder, so that reading can go on.
            found = Maturity(years_between(self.date, day), day)
        elif (number := self._number(cell, in_days)) and not number[1] and number[0] >= 0:
            found = Maturity(number[0] * TENOR_UNITS.get(unit or "", 1.0))
        elif (years := parse_tenor(cell)) is not None:
            found = Maturity(years)
        else:
            raise InputError(
                f"{quoted(cell)} is not a maturity. Give years from today, a tenor such as 6M, or "
                f"a date. {self._date_remedy(cell)}"
            )
        if found.years > MAX_MATURITY:
            raise InputError(
                f"{quoted(cell)} is more than {MAX_MATURITY:.0f} years away. Give a whole date, or "
                'put the unit in the header, as in "maturity (days)".'
            )
        return found

    def maturities(self) -> list[Maturity]:
        """Return each row's maturity. It is infinite for a perpetual bond, and NaN if missing."""
        header = self.header("maturity")
        header_unit = headers.split_header(header)[1] or headers.unit_named(header)
        unit, _ = self.reading.resolve(
            "maturity_unit",
            header=header_unit if header_unit in TENOR_UNITS else None,
            title=time_unit_in_title(self.table.title),
        )

        def read(cell: str) -> Maturity:
            # A number such as 4.9999 is years, though it ends like the year 9999.
            is_perpetual = PERPETUAL.fullmatch(fold(cell)) and not re.fullmatch(r"\d*[.,]\d*", cell)
            return Maturity(np.inf) if is_perpetual else self.maturity(cell, unit)

        return self.parse("maturity", read, Maturity(np.nan))

    def _number(self, cell: str, may_be_large: bool) -> tuple[float, str | None] | None:
        """Parse a number, deciding whether a mark such as that of 1,250 is a decimal mark."""
        if not (may_be_large or self.settings.decimal):
            # A rate or a price is never in the thousands, so a lone mark is the decimal one.
            return parse_number(cell, "," if "," in cell and is_ambiguous(cell) else ".")
        if not is_ambiguous(cell):
            return parse_number(cell)
        marks = self.notation.decimal_marks
        if len(marks) == 1:
            return parse_number(cell, *marks)
        # Files with decimal commas are usually delimited by semicolons, and seldom by commas.
        delimiter = self.table.delimiter
        if not marks and (delimiter == "," or ("," not in cell and delimiter != ";")):
            return parse_number(cell)
        self._doubt("decimal mark", ambiguous_mark(cell), cell)
        return parse_number(cell)

    def _date(self, cell: str, first_year: int = 1950, *, needs_day: bool) -> datetime.date | None:
        """Parse a date. If the order of day and month is unknown, record a doubt and guess."""
        try:
            return parse_date(cell, self.notation.day_first, first_year, needs_day=needs_day)
        except InputError as error:
            self._doubt("date order", str(error), cell)
            return parse_date(cell, True, first_year, needs_day=needs_day)

    def _doubt(self, topic: str, message: str, cell: str) -> None:
        """Record a doubt at the first line that holds a cell."""
        if topic not in self.reading.doubts:
            rows = zip(self.table.lines, self.table.rows, strict=True)
            self.reading.doubt(topic, message, next((n for n, row in rows if cell in row), None))

    def _date_remedy(self, cell: str) -> str:
        order = {True: ", or with the day first", False: ", or with the month first", None: ""}
        return f"Write dates as 2030-11-25{order[self.notation.day_first]}.{range_of_years(cell)}"
