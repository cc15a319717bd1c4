"""The record of how a table was read, and which source of a convention takes precedence."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rsjax.errors import InputError, warn

LINES_SHOWN = 5
REASONS_SHOWN = 12

PRECEDENCE = ("cell", "flag", "layout", "header", "general_flag", "title", "evidence", "usual")
"""The sources of a unit or a convention. The first that gives a value is used.

A general flag is one for all columns, such as `--units bp`. Evidence is what the table's own
numbers show. The usual value is the market's default.
"""

# The flags that have a twin for the risk-free curve, such as --curve-units.
_CURVE_FLAGS = re.compile(r"--(quote|units|compounding|column|where|sheet|day-count)\b")
_NUMBER_OUTSIDE_QUOTES = re.compile(r'("[^"]*")|[\d,.]+')

Conventions = dict[str, dict[str, str]]
"""The conventions used for each input or result, which a report lists at its end."""


class Skipped(NamedTuple):
    """A row that was left out. `line` counts from 1, as an editor or a spreadsheet does."""

    line: int
    reason: str


class TableError(InputError):
    """A table cannot be used. `reading` holds what was found before the error."""

    def __init__(self, message: str, reading: "Reading | None" = None) -> None:
        super().__init__(message)
        self.reading = reading


@dataclass
class Reading:
    """How a table was read.

    A doubt is an ambiguity or a bad cell. Reading continues with a guess, so that one error can
    list all the doubts, but no result is returned while there are any. A note becomes a warning.

    Programs may rely on `source`, `conventions`, `columns`, `skipped`, `notes` and `unused`. The
    other attributes, and the methods, serve the readers and may change.

    Attributes:
        conventions: What was assumed, or found in the table, in words for a report.
        skipped: The rows left out.
        noun: What messages call a skipped row. A wide table can lose single quotes, or "items".
        doubts: The message for each topic that is in doubt.
        columns: The known column that each header was read as, or "" if it was not used.
        joined: For each header that came from a second file, that file.
        is_curve: Whether this is the risk-free curve, whose own flags start --curve-.
        headers: The table's headers as they were written, then those of each joined table.
        layout: The conventions of the layout file that it is read by, or None if there is none.
        column_headers: The header of each known column, for saving in a layout.
        resolved: The value of each convention, for saving in a layout. It is None if rows differ.
        ignored: The headers that the user or a layout said to ignore.
        unused: The headers that nothing has read.
        suspect_columns: A message for each unused header whose cells could change a price.

    Examples:
        >>> import rsjax as rs
        >>> quotes = rs.read_quotes({"maturity": ["5Y"], "coupon": [4.0], "price": [97.5]})
        >>> quotes.reading.conventions["coupon frequency"], quotes.reading.skipped
        ('semiannual', [])
    """

    source: str
    conventions: dict[str, str] = field(default_factory=dict)
    skipped: list[Skipped] = field(default_factory=list)
    noun: str = "row"
    doubts: dict[str, str] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    joined: dict[str, str] = field(default_factory=dict)
    is_curve: bool = False
    headers: list[list[str]] = field(default_factory=list)
    layout: Mapping[str, Any] | None = None
    column_headers: dict[str, str] = field(default_factory=dict)
    resolved: dict[str, Any] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    suspect_columns: dict[str, str] = field(default_factory=dict)
    _notes: dict[str, str] = field(default_factory=dict)

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings about the table, without its name."""
        return tuple(self._notes.values())

    def note(self, message: str, topic: str | None = None) -> None:
        """Record a warning. It replaces any earlier one on the same topic.

        A warning with no topic is dropped if it repeats an earlier one except for line numbers and
        counts, as happens when each date of a history is read separately.
        """
        if topic:
            self._notes[topic] = self._with_curve_flags(message)
        else:
            wording = _NUMBER_OUTSIDE_QUOTES.sub(r"\1", message)
            self._notes.setdefault(wording, self._with_curve_flags(message))

    def doubt(self, topic: str, message: str, line: int | None = None) -> None:
        """Record a doubt, unless there is already one on this topic."""
        self.doubts.setdefault(topic, self._with_place(message, line))

    def error(self, message: str, line: int | None = None) -> TableError:
        """Return an error that lists every doubt so far, and then this message."""
        return TableError("\n".join([*self.doubts.values(), self._with_place(message, line)]), self)

    def join(self, other: "Reading") -> None:
        """Add the doubts, notes and headers of a second table that is joined to this one."""
        self.doubts |= other.doubts
        self._notes |= other._notes
        self.headers += other.headers

    def resolve(self, topic: str, **candidates: Any) -> tuple[Any, str]:
        """Choose a convention by `PRECEDENCE`, and return its value and the name of its source.

        Each keyword is a source, with its value or None, as in `flag=None, usual=2`. The layout's
        value is added here. If no source has a value, the result is (None, "").
        """
        candidates["layout"] = (self.layout or {}).get(topic)
        source = next((name for name in PRECEDENCE if candidates.get(name) is not None), "")
        value = candidates.get(source)
        # A layout saves one value for the whole table, or none if different rows need others.
        if source not in ("", "cell") and self.resolved.setdefault(topic, value) != value:
            self.resolved[topic] = None
        if source == "layout" and candidates.get("title") not in (None, value):
            self.note(
                f"its {topic} is read as {value}, as the layout says, though the title says "
                f"{candidates['title']}. Check that this is the layout for the file."
            )
        return value, source

    def use(self, convention: str, value: str) -> None:
        """Record a convention for the report. If rows differ, all their values are listed."""
        known = self.conventions.setdefault(convention, value)
        if value not in known.split("; "):
            self.conventions[convention] = f"{known}; {value}"

    def retract(self, convention: str, value: str) -> None:
        """Remove a value that `use` recorded."""
        others = [v for v in self.conventions.pop(convention, value).split("; ") if v != value]
        if others:
            self.conventions[convention] = "; ".join(others)

    def list_unused(self, headers: Iterable[str]) -> None:
        """Record which headers nothing has read, for the report."""
        self.unused = list(dict.fromkeys(headers))
        if self.unused:
            self.conventions["unused columns"] = list_cells(self.unused)
        else:
            self.conventions.pop("unused columns", None)

    def skipped_summary(self) -> str:
        """Count the skipped rows, by reason."""
        lines = defaultdict(list)
        for line, reason in sorted(self.skipped):
            lines[reason].append(line)
        parts = [f"{reason} ({_list_lines(found)})" for reason, found in lines.items()]
        rest = "; and others" if len(parts) > REASONS_SHOWN else ""
        count = f"{len(self.skipped):,} {self.noun}{'s' if len(self.skipped) > 1 else ''}"
        return f"skipped {count}: {self._with_curve_flags('; '.join(parts[:REASONS_SHOWN]))}{rest}."

    def refuse_doubts(self) -> None:
        """Raise all the doubts as one error, if there are any.

        Call this before reporting a later fault, which may be caused only by a wrong guess.
        """
        if self.doubts:
            raise TableError("\n".join(self.doubts.values()), self)

    def warn(self) -> None:
        """Finish reading: raise the doubts, or else warn of the notes and the skipped rows."""
        self.refuse_doubts()
        for message in self.notes:
            warn(f"{self.source}: {message}")
        if self.skipped:
            warn(f"{self.source}: {self.skipped_summary()}")

    def _with_place(self, message: str, line: int | None) -> str:
        place = self.source if line is None else f"{self.source} line {line}"
        return f"{place}: {self._with_curve_flags(message)}"

    def _with_curve_flags(self, message: str) -> str:
        """In a message about the risk-free curve, turn --units into --curve-units, and so on."""
        return _CURVE_FLAGS.sub(r"--curve-\1", message) if self.is_curve else message


def quoted(cell: str) -> str:
    """Show a cell in a message, cut short and with no control characters."""
    text = "".join(c if c.isprintable() else " " for c in cell[:40])
    return f'"{text}{"..." if len(cell) > 40 else ""}"'


def list_cells(cells: Iterable[str]) -> str:
    """List some cells for a message."""
    filled = [cell for cell in cells if cell]
    return ", ".join(map(quoted, filled[:12])) + (" and more" if len(filled) > 12 else "")


def ambiguous_mark(cell: str) -> str:
    """Return the message for a number such as 1.250, in a table that shows no decimal mark."""
    return (
        f"the mark in {quoted(cell)} could separate thousands or decimals. Pass --decimal point or "
        "--decimal comma, whichever this file writes before its decimals."
    )


def _list_lines(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:LINES_SHOWN]))
    more = f" and {len(lines) - LINES_SHOWN:,} more" if len(lines) > LINES_SHOWN else ""
    return f"line{'s' if len(lines) > 1 else ''} {shown}{more}"
