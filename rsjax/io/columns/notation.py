"""How a table writes its numbers and dates. Any cell may show it, even in a row not chosen."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from rsjax.io.features import SCHEDULES, entries
from rsjax.io.known_columns import DATED, EVIDENCE, QUOTES
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Table
from rsjax.text.dates import day_comes_first
from rsjax.text.numbers import decimal_mark, parse_number

ROWS_SAMPLED = 200


@dataclass(frozen=True)
class Notation:
    """What the flags say or a whole table shows, worked out once for all its dates and issuers."""

    table: Table
    settings: ReadSettings
    positions: Mapping[str, tuple[int, ...]]

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The marks that any cells show, of which a careless file has two."""
        if self.settings.decimal:
            return {"," if self.settings.decimal == "comma" else "."}
        cells = self._cells(set(self.positions) - {"id", *EVIDENCE, *SCHEDULES})
        return {mark for cell in cells if (mark := decimal_mark([cell]))}

    def settle_decimal_mark(self) -> None:
        """Keep for a layout the one mark that a text table's first rows show, if they do."""
        first = replace(self, table=self.table.take(range(min(len(self.table.rows), ROWS_SAMPLED))))
        if self.table.delimiter and len(first.decimal_marks) == 1:
            mark = "comma" if "," in first.decimal_marks else "point"
            self.table.reading.settle("decimal", evidence=mark)

    @cached_property
    def day_first(self) -> bool | None:
        listed = (when for cell in self._cells(SCHEDULES) for when, _ in entries(cell))
        shown = day_comes_first([*self._cells(DATED), *listed])
        found, _ = self.table.reading.settle(
            "day_first", flag=self.settings.day_first, evidence=shown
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
        """Return the different cells of some columns, in order."""
        positions = [found[0] for name, found in self.positions.items() if name in names]
        return dict.fromkeys(row[n] for n in positions for row in self.table.rows)
