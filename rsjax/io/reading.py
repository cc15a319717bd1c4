"""The record of how a table was read."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from rsjax.errors import InputError, warn

LINES_SHOWN = 5
REASONS_SHOWN = 12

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
        notes: What its owner should know.
        doubts: What it leaves open or has wrong. Reading goes on with a guess, so that all of these
            are reported at once, but no result is ever returned while there is one.
        columns: What each header was read as; "" if it was not used.
        joined: The second file from which a header came, if it did.
    """

    source: str
    conventions: dict[str, str] = field(default_factory=dict)
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    noun: str = "row"  # A wide table loses single quotes as well as whole rows.
    doubts: dict[str, str] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    joined: dict[str, str] = field(default_factory=dict)

    def doubt(self, topic: str, message: str, line: int | None = None) -> None:
        """Record the first doubt on a topic."""
        place = self.source if line is None else f"{self.source} line {line}"
        self.doubts.setdefault(topic, f"{place}: {message}")

    def error(self, message: str, line: int | None = None) -> TableError:
        """Return an error that gives every doubt so far, and then this fault, with its place."""
        place = self.source if line is None else f"{self.source} line {line}"
        return TableError("\n".join([*self.doubts.values(), f"{place}: {message}"]), self)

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
        return f"skipped {count}: {'; '.join(parts[:REASONS_SHOWN])}{rest}."

    def refuse_doubts(self) -> None:
        """Raise every doubt, if there is one. A later fault may only follow from their guesses."""
        if self.doubts:
            raise TableError("\n".join(self.doubts.values()), self)

    def warn(self) -> None:
        """Refuse a table that leaves any doubt. Otherwise warn of the notes and skipped rows."""
        self.refuse_doubts()
        self.notes = list(dict.fromkeys(self.notes))
        for message in [*self.notes, *([self.skipped_summary()] if self.skipped else [])]:
            warn(f"{self.source}: {message}")


def quoted(cell: str) -> str:
    """Show a cell in a message, cut short and with no control characters."""
    text = "".join(c if c.isprintable() else " " for c in cell[:40])
    return f'"{text}{"..." if len(cell) > 40 else ""}"'


def _name_lines(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:LINES_SHOWN]))
    more = f" and {len(lines) - LINES_SHOWN:,} more" if len(lines) > LINES_SHOWN else ""
    return f"line{'s' if len(lines) > 1 else ''} {shown}{more}"
