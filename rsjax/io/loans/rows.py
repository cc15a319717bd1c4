"""A block of a tape's rows, whose columns are parsed into arrays.

Each column's distinct cells go through `Columns`, so a tape is read as any other table is.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from rsjax.io.columns.notation import Notation
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.units import read_rates
from rsjax.io.headers import multiplier_word
from rsjax.io.known_columns import MULTIPLIERS, USUAL_UNITS
from rsjax.io.reading import Reading, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.blocks import Coded, Column, as_coded, as_floats
from rsjax.io.tables.table import Table
from rsjax.text.numbers import CURRENCY, SCALES, fold

CELLS_SAMPLED = 2000
NOTATION_NAMES = {
    **{name: name for name in ("balance", "rate", "instalment", "loss", "maturity", "date")},
    "origination": "issue",
}
"""The columns that show the decimal mark or the order of dates, and `Notation`'s names for them."""


@dataclass
class TapeState:
    """What a tape's blocks share.

    Attributes:
        table: The headers and the reading, with no rows.
        indices: The place of each known column.
        notation: The decimal mark and the order of dates, as the first block shows them.
        remarks: How many loans each warning is about.
        currencies: Those that the balances so far are in.
    """

    table: Table
    settings: ReadSettings
    indices: dict[str, int]
    notation: Notation | None = None
    remarks: Counter[str] = field(default_factory=Counter)
    currencies: dict[str, set[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Rows:
    """The chosen rows of a block. `lines` holds the whole block's lines in the file."""

    state: TapeState
    columns: Sequence[Column]
    lines: np.ndarray
    chosen: np.ndarray
    _coded: dict[int, Coded] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.chosen)

    def __contains__(self, name: str) -> bool:
        return name in self.state.indices

    @property
    def reading(self) -> Reading:
        return self.state.table.reading

    def select(self, mask: np.ndarray) -> "Rows":
        """Return the rows for which `mask` is true."""
        return replace(self, chosen=self.chosen[mask])

    def header(self, name: str) -> str:
        return self.state.table.headers[self.state.indices[name]]

    def coded(self, column: str | int) -> Coded:
        """Return the cells of a column, given its name or its place."""
        index = self.state.indices[column] if isinstance(column, str) else column
        if isinstance(numbers := self.columns[index], np.ndarray):
            return as_coded(numbers[self.chosen])
        if index not in self._coded:
            self._coded[index] = as_coded(self.columns[index])
        whole = self._coded[index]
        return whole if len(self) == len(self.lines) else whole.take(self.chosen)

    def parse(self, name: str, read: Callable[[Columns], Any], missing: Any = np.nan) -> np.ndarray:
        """Return what `read` makes of a column's distinct cells, for each row."""
        if name not in self or not len(self):
            return np.full(len(self), missing)
        coded = self.coded(name)
        first_lines = np.empty(len(coded.cells), int)
        first_lines[coded.codes[::-1]] = self.lines[self.chosen[::-1]]
        cells = [[cell] for cell in coded.cells]
        table = self.state.table
        table = replace(table, headers=[self.header(name)], rows=cells, lines=first_lines.tolist())
        return coded.spread(read(Columns(table, self.notation, self.state.settings, {name: (0,)})))

    def plain_numbers(self, name: str) -> np.ndarray | None:
        """Return a column quickly if it holds nothing but bare numbers, and otherwise None."""
        if name not in self:
            return np.full(len(self), np.nan)
        column = self.columns[self.state.indices[name]]
        if (stored := as_floats(column)) is not None:
            return None if np.isinf(stored).any() else stored[self.chosen]
        marks = self.notation.decimal_marks
        if marks == {"."} or (not marks and self.state.table.delimiter != ";"):
            with suppress(ValueError):
                values = np.fromiter(map(float, column), float, len(column))
                return values[self.chosen] if np.isfinite(values).all() else None
        return None

    def numbers(self, name: str) -> np.ndarray:
        """Return a column of counts or amounts, with NaN where missing."""
        values = self.plain_numbers(name)
        return self.parse(name, lambda cells: cells.numbers(name)) if values is None else values

    def money(self, name: str) -> np.ndarray:
        """Return a column of amounts, scaled as its header says, and all in one currency."""
        if name not in self:
            return np.full(len(self), np.nan)
        if (values := self.plain_numbers(name)) is None:
            self.one_currency(name, re.findall(CURRENCY, fold(" ".join(self.coded(name).cells))))
            values = self.numbers(name)
        if word := multiplier_word(self.header(name)):
            self.reading.use(name, f"times {MULTIPLIERS[word]:,.0f}")
        return values * MULTIPLIERS.get(word or "", 1.0)

    def one_currency(self, name: str, currencies: Sequence[str]) -> None:
        """Refuse a column that has shown several currencies."""
        seen = self.state.currencies.setdefault(name, set())
        seen.update(currency.upper() for currency in currencies if currency)
        if len(seen) > 1:
            choice = f', or take one at a time: --where "{self.header(name)}={min(seen)}"'
            raise self.reading.error(
                f"the loans are in {', '.join(sorted(seen))}, which cannot be added. Convert them "
                f"to one currency{choice * (name == 'currency')}."
            )

    def rates(self, name: str, quantity: str, hint: Callable[[float], str | None]) -> np.ndarray:
        """Return a column as decimals. The first block that has bare numbers settles their unit.

        `hint` gives the unit that the largest number suggests, if the usual one is implausible.
        """
        topic = f"unit of {quantity}"

        def read(cells: Columns) -> np.ndarray:
            if unit := self.reading.resolved.get(topic):
                cells = replace(cells, settings=replace(cells.settings, units=(f"{name}={unit}",)))
            largest = np.nanmax(abs(cells.raw_numbers(name)), initial=0.0)
            return read_rates(cells, name, quantity, hint(largest))

        values = self.plain_numbers(name)
        if values is None:
            return self.parse(name, read)
        if topic not in self.reading.resolved and not np.isnan(values).all():
            is_large = np.zeros(len(self), bool)
            is_large[np.argsort(-abs(values))[:CELLS_SAMPLED]] = True
            self.select(is_large).parse(name, read)
            self.reading.refuse_doubts()
        rates = values / round(1 / SCALES[self.reading.resolved.get(topic, "decimal")])
        limit = USUAL_UNITS[quantity].limit
        remedy = f"Mend it, or give its unit with --units {name}=percent or {name}=bp."
        self.refuse(name, rates > limit, f"comes to more than {limit:.0%}. {remedy}")
        return rates

    def refuse(self, name: str, is_bad: np.ndarray, complaint: str) -> None:
        """Record a doubt about the first cell of a column that is bad."""
        if is_bad.any():
            row = self.chosen[np.argmax(is_bad)]
            cell = self._first_cell(name, is_bad)
            message = f"{quoted(self.header(name))} is {quoted(cell)}, which {complaint}"
            # A cell that could not be parsed has its own doubt already.
            if f"{name} {cell}" not in self.reading.doubts:
                self.reading.doubt(f"{name} {complaint}", message, int(self.lines[row]))

    def require_filled(self, name: str, is_blank: np.ndarray) -> None:
        """Record a doubt about the first loan that needs a value in a column, and has none."""
        if is_blank.any():
            condition = quoted(f"{self.header(name)}!={self._first_cell(name, is_blank)}")
            remedy = f"Fill it in, or leave such loans out with --where {condition}."
            self.refuse(name, is_blank, f"gives the loan no {name.replace('_', ' ')}. {remedy}")

    def _first_cell(self, name: str, mask: np.ndarray) -> str:
        return replace(self, chosen=self.chosen[mask][:1]).coded(name).cells[0]

    def remark(self, mask: np.ndarray, what: str) -> None:
        """Count the loans of which a warning, given once for the tape, will say `what`."""
        if count := np.count_nonzero(mask):
            self.state.remarks[what] += int(count)

    @property
    def notation(self) -> Notation:
        state = self.state
        if state.notation is None:
            names = [name for name in NOTATION_NAMES if name in self]
            texts = [n for n in names if as_floats(self.columns[state.indices[n]]) is None]
            whole = replace(self, chosen=np.arange(len(self.lines)))
            samples = [whole.coded(name).cells[:CELLS_SAMPLED] for name in texts]
            table = replace(state.table, rows=[*map(list, zip_longest(*samples, fillvalue=""))])
            indices = {NOTATION_NAMES[name]: (n,) for n, name in enumerate(texts)}
            state.notation = Notation(table, state.settings, indices)
        return state.notation
