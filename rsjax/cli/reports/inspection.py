"""How a table was read."""

import math
from collections.abc import Sequence
from typing import Any

from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.layout import Words
from rsjax.cli.outputs import as_records
from rsjax.workflows.inspection import Inspection


def report_inspection(found: Inspection, count: int, *, as_json: bool) -> None:
    """Print an inspection, with its first `count` rows."""
    reading = found.reading
    notes = reading.notes
    total = len(next(iter(found.rows.values()), ()))
    first = {name: cells[:count] for name, cells in found.rows.items()}
    if as_json:
        show_json(
            {
                "read_as": found.role,
                "usable": not found.doubts,
                "doubts": found.doubts,
                "warnings": notes,
                "columns": {header: name or None for header, name in reading.columns.items()},
                "conventions": reading.conventions,
                "skipped": [row._asdict() for row in reading.skipped],
                "count": total,
                "rows": as_records(first),
            }
        )
        return
    verdict = "It cannot be used yet: see To settle, below." if found.doubts else ""
    meanings = [
        ("Header", Words(reading.columns)),
        ("Read as", Words(name or "not used" for name in reading.columns.values())),
    ]
    form = "as written" if found.role == "scenarios" else "in decimals"
    title = f"The first of {total:,} rows, {form}"
    if found.doubts:
        title += ", on those guesses"
    cells = [
        (name.replace("_", " ").capitalize(), _cells(column)) for name, column in first.items()
    ]
    show(
        layout.paragraph(f"{reading.source} is read as {found.role}. {verdict}"),
        layout.table("Columns", meanings) if reading.columns else [],
        layout.bullets("To settle", found.doubts),
        layout.table(title, cells) if total and count else [],
        layout.bullets("Assumed or ignored", notes),
        layout.bullets("Skipped", [reading.skipped_summary()] if reading.skipped else []),
        layout.bullets("Conventions", (f"{k}: {v}" for k, v in reading.conventions.items())),
    )


def _cells(column: Sequence[Any]) -> Sequence[str]:
    if all(isinstance(cell, int | float) for cell in column):
        return [_number(cell) for cell in column]
    return Words(str(cell or "") for cell in column)


def _number(value: float) -> str:
    """Show six digits, but all those of a large amount, which would otherwise get an exponent."""
    if not math.isfinite(value):
        return ""
    return f"{value:,.6g}" if abs(value) < 1e5 else f"{value:,.15g}"
