"""Conventions that a table states in a column, a header or its title, where no flag does."""

import re
from dataclasses import replace

from rsjax.io.columns.typed import Columns
from rsjax.io.headers import remarks
from rsjax.io.reading import quoted
from rsjax.market.conventions import COMPOUNDINGS, DAY_COUNTS, FREQUENCIES
from rsjax.text.numbers import fold, is_missing
from rsjax.text.words import is_one_of

YIELDS = ("zero_yield", "par_yield", "yield", "bid")

_HOW = r"(continuous|simple|semi[- ]?annual|annual|quarterly|monthly)(?:ly)?"
_COMPOUNDED = re.compile(rf"{_HOW}[ -]compound|compound(?:ed|ing)[ :=]+{_HOW}")


def with_stated_conventions(columns: Columns, has_bonds: bool) -> Columns:
    """Fill in the compounding, coupon frequency and day counts that the table itself gives."""
    settings = columns.settings
    positions = dict(columns.positions)
    if not settings.compounding:
        settings = replace(settings, compounding=_compounding(columns))
    if has_bonds and not (settings.frequency or "frequency" in columns or "accrued" in columns):
        settings = replace(settings, frequency=_frequency(columns))
    if "day_count" not in {*positions, *settings.column_headers}:
        for position in spare_columns(columns):
            cells = cells_at(columns, position)
            if cells and all(is_one_of(cell, DAY_COUNTS) for cell in cells):
                positions["day_count"] = (*positions.get("day_count", ()), position)
                header = quoted(columns.table.headers[position])
                columns.reading.use("columns", f"day_count is {header}")
    return replace(columns, settings=settings, positions=positions)


def spare_columns(columns: Columns) -> list[int]:
    """Return the positions of the headers that have no part in the reading."""
    used = {position for found in columns.positions.values() for position in found}
    return [n for n, header in enumerate(columns.table.headers) if header and n not in used]


def cells_at(columns: Columns, position: int) -> list[str]:
    """Return the different values in a column, in order."""
    cells = dict.fromkeys(row[position] for row in columns.table.rows)
    return [cell for cell in cells if not is_missing(cell)]


def _compounding(columns: Columns) -> str | int | None:
    flag = columns.settings.flag("compounding")
    found = set(columns.words("compounding", COMPOUNDINGS, "")) - {""}
    for name in YIELDS:
        words = remarks(columns.header(name))
        found |= {COMPOUNDINGS[word] for word in words if word in COMPOUNDINGS and word[1:]}
    if not found and any(name in columns for name in YIELDS):
        said = _COMPOUNDED.findall(fold(columns.table.title))
        found = {COMPOUNDINGS[re.sub("[- ]", "", "".join(pair))] for pair in said}
    if len(found) > 1:
        raise columns.reading.error(
            f"it gives the compounding as {' and '.join(sorted(found))}. Choose rows with "
            f"{columns.settings.flag('where')}, or one for all with {flag}."
        )
    if found & {"monthly", "quarterly"} and "compounding" not in columns:
        # "Yield (monthly)" may only say how often it was observed.
        columns.reading.notes.append(f"its yields are read as compounded {min(found)}. See {flag}.")
    parent = columns.settings.parent
    if not found and parent and parent.compounding and any(name in columns for name in YIELDS):
        columns.reading.notes.append(
            f"the curve's yields are read as {parent.compounding}, since `compounding` says so. "
            "Set `curve_compounding` to give the curve its own."
        )
        return parent.compounding
    return min(found, default=None)


def _frequency(columns: Columns) -> str | None:
    header = columns.header("coupon")
    word = next((word for word in remarks(header) if word in FREQUENCIES and word[1:]), None)
    if word:
        columns.reading.notes.append(
            f"{quoted(header)} is taken to say how often coupons are paid. --frequency sets that."
        )
    return word
