"""A table's columns by what they mean, as numbers, rates, dates or words."""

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
from rsjax.io.reading import Reading, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Table
from rsjax.text.dates import TENOR_UNITS, parse_date, parse_tenor, range_of_years, years_between
from rsjax.text.numbers import fold, is_ambiguous, is_missing, parse_number
from rsjax.text.words import choose

T = TypeVar("T")
Missing = TypeVar("Missing")

MAX_MATURITY = 200.0
FAULTS_SHOWN = 3
MOST_DOUBTS = 20
# A two-digit maturity may be this many years past before it is taken for the next century's.
YEARS_LOOKED_BACK = 20


class Maturity(NamedTuple):
    """Years from the valuation date, and the day itself if the table gave one."""

    years: float
    date: datetime.date | None = None


@dataclass(frozen=True)
class Columns:
    """Some rows of a table, and which header holds each column of `KNOWN`."""

    table: Table
    notation: Notation
    settings: ReadSettings
    positions: Mapping[str, tuple[int, ...]]
    date: datetime.date | None = None
    wide: bool = False

    def __len__(self) -> int:
        return len(self.table.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.positions

    @property
    def reading(self) -> Reading:
        return self.table.reading

    def select(self, chosen: Sequence[Any] | np.ndarray) -> "Columns":
        """Return the rows for which `chosen` is true."""
        return replace(self, table=self.table.select(list(chosen)))

    def skip(self, reasons: Sequence[str | None]) -> "Columns":
        """Leave out, on the record, each row that has a reason."""
        return replace(self, table=self.table.skip(reasons))

    def position(self, name: str) -> int:
        first, *others = self.positions[name]
        if others:
            rivals = " and ".join(quoted(self.table.headers[n]) for n in self.positions[name])
            self.reading.doubt(
                f"header of {name}",
                f"the headers {rivals} could each be the {name}. Rename one, or choose with "
                f"--column {name}=HEADER.",
            )
        return first

    def record(self) -> None:
        """Note in the reading what each header is taken for."""
        names = {found[0]: name for name, found in self.positions.items()}
        pairs = enumerate(self.table.headers)
        self.reading.columns = {header: names.get(n, "") for n, header in pairs if header}

    def at(self, name: str, position: int) -> "Columns":
        """Return these rows with another header as one of the columns."""
        return replace(self, positions={**self.positions, name: (position,)})

    def rename(self, name: str, position: int | None) -> "Columns":
        """Take another header for a column, or none, and say so in the record and any layout."""
        reading = self.reading
        reading.retract("columns", f"{name} is {quoted(self.header(name))}")
        reading.named.pop(name, None)
        if position is None:
            return replace(self, positions={n: at for n, at in self.positions.items() if n != name})
        reading.named[name] = self.table.headers[position]
        reading.use("columns", f"{name} is {quoted(self.table.headers[position])}")
        return self.at(name, position)

    def with_cells(self, name: str, chosen: np.ndarray, cells: Sequence[str] | str) -> "Columns":
        """Return these rows with other cells in the `chosen` rows of a column, which may be new."""
        if not chosen.any() or not (cells or name in self):
            return self
        place = self.position(name) if name in self else len(self.table.headers)
        written = np.where(chosen, cells, self.cells(name)).tolist()
        return replace(self, table=self.table.with_column(place, written, name)).at(name, place)

    def with_figures(self, name: str, chosen: np.ndarray, values: np.ndarray) -> "Columns":
        """Do that with numbers per 100, where they are not NaN."""
        unit = "" if name == "accrued" else "%"
        cells = [f"{value:.10f}{unit}" for value in values] if chosen.any() else ""
        return self.with_cells(name, chosen & np.isfinite(values), cells)

    def spare(self) -> list[int]:
        """Return the positions of the headers that have no part in the reading."""
        used = {position for found in self.positions.values() for position in found}
        return [n for n, header in enumerate(self.table.headers) if header and n not in used]

    def figures(self, column: str | int) -> np.ndarray:
        """Return a column's numbers whatever their units, and NaN for any other cell."""
        cells = self.cells(column) if isinstance(column, str) else self.table.column(column)
        mark = "," if self.reading.settled.get("decimal") == "comma" else "."
        found = {cell: (parse_number(cell, mark) or (np.nan,))[0] for cell in set(cells)}
        return np.array([found[cell] for cell in cells])

    def says(self, pattern: str) -> np.ndarray:
        """Mark the rows with such words in their kind, their name or a column that is not used."""
        described = (found[0] for name, found in self.positions.items() if name in ("kind", "id"))
        marked = np.zeros(len(self), bool)
        for cells in map(self.table.column, (*described, *self.spare())):
            words = {cell for cell in set(cells) if re.search(pattern, fold(cell))}
            marked |= [cell in words for cell in cells]
        return marked

    def header(self, name: str) -> str:
        return self.table.headers[self.position(name)] if name in self else ""

    def cells(self, name: str) -> list[str]:
        """Return a column as it was written, or blanks if the table lacks it."""
        if name not in self:
            return [""] * len(self)
        return self.table.column(self.position(name))

    def filled(self, name: str) -> np.ndarray:
        """Mark the rows that have a value in a column."""
        if name not in self:
            return np.zeros(len(self), bool)
        return np.array(self.parse(name, lambda _: True, False), dtype=bool)

    def parse(self, name: str, parser: Callable[[str], T], missing: Missing) -> list[T | Missing]:
        """Apply `parser` once to each different cell. One that it refuses is a doubt."""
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
                if (faults := faults + 1) <= FAULTS_SHOWN:
                    line = self.table.lines[cells.index(cell)]
                    other = self.reading.joined.get(self.header(name))
                    place = f" It is joined from {other}." if other else ""
                    self.reading.doubt(f"{name} {cell}", f"{error}{place}", line)
                    if len(self.reading.doubts) >= MOST_DOUBTS:
                        self.reading.refuse_doubts()
        return [parsed[cell] for cell in cells]

    def require(self, name: str, holds: np.ndarray, complaint: str) -> None:
        """Refuse the first row in which `holds` is false, showing its cell."""
        if not holds.all():
            row = int(np.argmin(holds))
            message = f"{name} is {quoted(self.cells(name)[row])}, which {complaint}"
            raise self.reading.error(message, self.table.lines[row])

    def warn(self, name: str, chosen: Sequence[Any] | np.ndarray, what: str) -> None:
        """Say what is made of a column in the `chosen` rows, if there are any."""
        if count := np.count_nonzero(chosen):
            line = self.table.lines[int(np.argmax(chosen))]
            place = f"in {count:,} rows from line {line}," if count > 1 else f"on line {line}"
            self.reading.note(
                f"{place} {quoted(self.header(name) or name)} {what}", f"{name} {what[:30]}"
            )

    def words(self, name: str, choices: Mapping[str, T], default: T) -> list[T]:
        """Return a column of words, each one of `choices`."""
        return self.parse(name, lambda cell: choose(name, cell, choices), default)

    def with_units(
        self, name: str, allowed: Sequence[str], large: bool
    ) -> tuple[np.ndarray, list[str | None]]:
        """Return numbers, NaN where missing, and their units. Only `large` ones reach thousands."""

        def read(cell: str) -> tuple[float, str | None]:
            found = self._number(cell, large)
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
        return self.with_units(name, ("currency",), large=True)[0]

    def dates(self, name: str) -> list[datetime.date | None]:
        """Return a column of dates that are mostly in the past."""

        def read(cell: str) -> datetime.date:
            found = self._date(cell, needs_day=name != "date")
            if found is None:
                raise InputError(f"{name} is {quoted(cell)}, not a date. {self._date_remedy(cell)}")
            return found

        return self.parse(name, read, None)

    def maturity(self, cell: str, unit: str | None = None) -> Maturity:
        """Read a number of years (or of `unit`), a tenor or a date."""
        first_year = (self.date.year if self.date else 2000) - YEARS_LOOKED_BACK
        in_days = unit in ("d", "day", "days") and cell.isdecimal()
        if not in_days and (day := self._date(cell, first_year, needs_day=True)):
            if self.date is None:
                message = (
                    f"{quoted(cell)} is a date, so the settlement date is needed. Pass --date."
                )
                self._doubt("date", message, cell)
                return Maturity(1.0)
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
        """Return each row's, with infinite years for a perpetual bond."""
        header = self.header("maturity")
        own = headers.split_header(header)[1] or headers.unit_named(header)
        unit, _ = self.reading.settle(
            "maturity_unit",
            header=own if own in TENOR_UNITS else None,
            title=time_unit_in_title(self.table.title),
        )

        def read(cell: str) -> Maturity:
            never = PERPETUAL.fullmatch(fold(cell)) and not re.fullmatch(r"\d*[.,]\d*", cell)
            return Maturity(np.inf) if never else self.maturity(cell, unit)

        return self.parse("maturity", read, Maturity(np.nan))

    def _number(self, cell: str, large: bool) -> tuple[float, str | None] | None:
        if not (large or self.settings.decimal or "," in cell) or not is_ambiguous(cell):
            return parse_number(cell)
        if not (large or self.settings.decimal):
            return parse_number(cell, "," if "," in cell else ".")
        marks = self.notation.decimal_marks
        delimiter = self.table.delimiter
        if len(marks) == 1:
            return parse_number(cell, *marks)
        if not marks and (delimiter == "," or ("," not in cell and delimiter != ";")):
            return parse_number(cell)
        self._doubt(
            "decimal mark",
            f"the mark in {quoted(cell)} could part thousands or decimals. Pass --decimal point or "
            "--decimal comma, whichever this file writes before its decimals.",
            cell,
        )
        return parse_number(cell)

    def _date(self, cell: str, first_year: int = 1950, *, needs_day: bool) -> datetime.date | None:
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
