"""A table's decimal mark and order of day and month.

Any cell may show these, even in a row that is not selected, so they are found from the whole table.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from rsjax.io.features import SCHEDULE_COLUMNS, schedule_entries
from rsjax.io.known_columns import CHECK_COLUMNS, DATE_COLUMNS, QUOTES
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Table
from rsjax.text.dates import day_comes_first
from rsjax.text.numbers import decimal_mark, parse_number

ROWS_SAMPLED = 200


@dataclass(frozen=True)
class Notation:
    """How a whole table writes numbers and dates, found once for all its dates and issuers."""

    table: Table
    settings: ReadSettings
    indices: Mapping[str, tuple[int, ...]]

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks that cells show unambiguously. An inconsistent file has both."""
        if self.settings.decimal_mark:
            return {self.settings.decimal_mark}
        cells = self._cells(set(self.indices) - {"id", *CHECK_COLUMNS, *SCHEDULE_COLUMNS})
        return {mark for cell in cells if (mark := decimal_mark([cell]))}

    def record_decimal_mark(self) -> None:
        """Record the decimal mark for a layout, if a text table's first rows agree on one."""
        first = replace(self, table=self.table.take(range(min(len(self.table.rows), ROWS_SAMPLED))))
        if self.table.delimiter and len(first.decimal_marks) == 1:
            mark = "comma" if "," in first.decimal_marks else "point"
            self.table.reading.resolve("decimal", evidence=mark)

    @cached_property
    def day_first(self) -> bool | None:
        """Whether the day comes before the month, or None if no flag, layout or date shows it."""
        in_schedules = (
            when for cell in self._cells(SCHEDULE_COLUMNS) for when, _ in schedule_entries(cell)
        )
        evidence = day_comes_first([*self._cells(DATE_COLUMNS), *in_schedules])
        found, _ = self.table.reading.resolve(
            "day_first", flag=self.settings.day_first, evidence=evidence
        )
        if found is not None:
            self.table.reading.use("date order", "day first" if found else "month first")
        return found

    @cached_property
    def largest_value(self) -> float:
        """The size of a wide table's largest quote on any date."""
        numbers = filter(None, map(parse_number, self._cells({"value", *QUOTES})))
        return max((abs(value) for value, _ in numbers), default=0.0)

    def _cells(self, names: Collection[str]) -> dict[str, None]:
        """Return the distinct cells of some columns, in order, as the keys of a dictionary."""
        indices = [found[0] for name, found in self.indices.items() if name in names]
        return dict.fromkeys(row[n] for n in indices for row in self.table.rows)
