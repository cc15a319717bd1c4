"""The record of how a table was read, and the order in which its sources are believed."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rsjax.errors import InputError, warn

LINES_SHOWN = 5
REASONS_SHOWN = 12

PRECEDENCE = ("cell", "flag", "layout", "header", "general_flag", "title", "evidence", "usual")
"""Where a unit or a convention may come from. The first that has one is believed.

A general flag is one for all columns, as `--units bp` is. Evidence is what the table's numbers
show, and the usual value is the market's.
"""

_CURVE_FLAGS = re.compile(r"--(quote|units|compounding|column|where|sheet|day-count)\b")
_NUMBER_OUTSIDE_QUOTES = re.compile(r'("[^"]*")|[\d,.]+')

Conventions = dict[str, dict[str, str]]
"""What was assumed of each input or result, as a report ends by stating it."""


class Skipped(NamedTuple):
    """A row that was left out. `line` counts from 1, as an editor or a spreadsheet does."""

    line: int
    reason: str


class TableError(InputError):
    """A table cannot be read as it stands. `reading` holds what was learnt of it."""

    def __init__(self, message: str, reading: "Reading | None" = None) -> None:
        super().__init__(message)
        self.reading = reading


@dataclass
class Reading:
    """How a table was read.

    Attributes:
        conventions: What was taken for granted, or learnt from the table.
        skipped: The rows left out.
        doubts: What it leaves open or has wrong. Reading goes on with a guess, so that all of these
            are reported at once, but no result is ever returned while there is one.
        columns: What each header was read as; "" if it was not used.
        joined: The second file from which a header came, if it did.
        is_curve: Whether this is the risk-free curve, whose own flags start --curve-.
        headers: Those of the table as it was written, and then those of each table joined to it.
        layout: The conventions of the layout that it is read by, or None if there is none.
        named, settled, ignored: What its layout would say: the header of each column, the value of
            each convention, and the headers that were not to be read.
        suspect: What was found under each header that is not used, and could be a term.
    """

    source: str
    conventions: dict[str, str] = field(default_factory=dict)
    skipped: list[Skipped] = field(default_factory=list)
    noun: str = "row"  # A wide table loses single quotes as well as whole rows.
    doubts: dict[str, str] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    joined: dict[str, str] = field(default_factory=dict)
    is_curve: bool = False
    headers: list[list[str]] = field(default_factory=list)
    layout: Mapping[str, Any] | None = None
    named: dict[str, str] = field(default_factory=dict)
    settled: dict[str, Any] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    suspect: dict[str, str] = field(default_factory=dict)
    _notes: dict[str, str] = field(default_factory=dict)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the table's owner should know."""
        return tuple(self._notes.values())

    def note(self, message: str, topic: str | None = None) -> None:
        """Record a warning, in place of any earlier one on its topic.

        Without a topic, it is dropped if it differs from an earlier one only in lines and counts.
        """
        if topic:
            self._notes[topic] = self._advice(message)
        else:
            wording = _NUMBER_OUTSIDE_QUOTES.sub(r"\1", message)
            self._notes.setdefault(wording, self._advice(message))

    def doubt(self, topic: str, message: str, line: int | None = None) -> None:
        """Record the first doubt on a topic."""
        self.doubts.setdefault(topic, self._placed(message, line))

    def error(self, message: str, line: int | None = None) -> TableError:
        """Return an error that gives every doubt so far, and then this fault, with its place."""
        return TableError("\n".join([*self.doubts.values(), self._placed(message, line)]), self)

    def join(self, other: "Reading") -> None:
        """Take on what was found in a second table, which is joined to this one."""
        self.doubts |= other.doubts
        self._notes |= other._notes
        self.headers += other.headers

    def settle(self, topic: str, **said: Any) -> tuple[Any, str]:
        """Return the value that `PRECEDENCE` chooses among those of its sources, and its source.

        None says nothing. The choice is kept for a layout, unless other rows chose otherwise.
        """
        said["layout"] = (self.layout or {}).get(topic)
        source = next((source for source in PRECEDENCE if said.get(source) is not None), "")
        value = said.get(source)
        if source not in ("", "cell") and self.settled.setdefault(topic, value) != value:
            self.settled[topic] = None
        if source == "layout" and said.get("title") not in (None, value):
            self.note(
                f"its {topic} is read as {value}, as the layout says, though the title says "
                f"{said['title']}. Check that this is the layout for the file."
            )
        return value, source

    def use(self, convention: str, value: str) -> None:
        """Record a convention, beside any other value that other rows gave it."""
        known = self.conventions.setdefault(convention, value)
        if value not in known.split("; "):
            self.conventions[convention] = f"{known}; {value}"

    def retract(self, convention: str, value: str) -> None:
        """Take back what `use` recorded."""
        others = [v for v in self.conventions.pop(convention, value).split("; ") if v != value]
        if others:
            self.conventions[convention] = "; ".join(others)

    def skipped_summary(self) -> str:
        """Count the skipped rows, by reason."""
        lines = defaultdict(list)
        for line, reason in sorted(self.skipped):
            lines[reason].append(line)
        parts = [f"{reason} ({_name_lines(found)})" for reason, found in lines.items()]
        rest = "; and others" if len(parts) > REASONS_SHOWN else ""
        count = f"{len(self.skipped):,} {self.noun}{'s' if len(self.skipped) > 1 else ''}"
        return f"skipped {count}: {self._advice('; '.join(parts[:REASONS_SHOWN]))}{rest}."

    def refuse_doubts(self) -> None:
        """Raise every doubt, if there is one. A later fault may only follow from their guesses."""
        if self.doubts:
            raise TableError("\n".join(self.doubts.values()), self)

    def warn(self) -> None:
        """Refuse a table that leaves any doubt. Otherwise warn of the notes and skipped rows."""
        self.refuse_doubts()
        for message in [*self.notes, *([self.skipped_summary()] if self.skipped else [])]:
            warn(f"{self.source}: {message}")

    def _placed(self, message: str, line: int | None) -> str:
        place = self.source if line is None else f"{self.source} line {line}"
        return f"{place}: {self._advice(message)}"

    def _advice(self, message: str) -> str:
        """Name the flags that reach this table."""
        return _CURVE_FLAGS.sub(r"--curve-\1", message) if self.is_curve else message


def quoted(cell: str) -> str:
    """Show a cell in a message, cut short and with no control characters."""
    text = "".join(c if c.isprintable() else " " for c in cell[:40])
    return f'"{text}{"..." if len(cell) > 40 else ""}"'


def list_cells(cells: Iterable[str]) -> str:
    """List some cells for a message."""
    filled = [cell for cell in cells if cell]
    return ", ".join(map(quoted, filled[:12])) + (" and more" if len(filled) > 12 else "")


def _name_lines(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:LINES_SHOWN]))
    more = f" and {len(lines) - LINES_SHOWN:,} more" if len(lines) > LINES_SHOWN else ""
    return f"line{'s' if len(lines) > 1 else ''} {shown}{more}"
