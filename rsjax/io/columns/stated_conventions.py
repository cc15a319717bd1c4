"""Conventions that a table states in a column, a header or its title, where no flag does."""

import re
from dataclasses import replace

import numpy as np

from rsjax.io.columns.titles import USUALLY_CONTINUOUS, day_count_in
from rsjax.io.columns.typed import Columns
from rsjax.io.headers import remarks, split_header
from rsjax.io.reading import quoted
from rsjax.market.compounding import basis_factor
from rsjax.market.conventions import COMPOUNDINGS, DAY_COUNTS, FREQUENCIES
from rsjax.text.numbers import fold, is_missing, parse_number
from rsjax.text.words import is_one_of

YIELDS = ("zero_yield", "par_yield", "yield", "forward_rate", "bid")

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
    if not settings.day_count and "day_count" not in settings.column_headers:
        settings = replace(settings, day_count=_titled_day_count(columns))
    return replace(columns, settings=settings, positions=positions)


def without_fund_weights(columns: Columns, priced: bool) -> Columns:
    """Set aside a column of weights that holds shares of a fund, and not weights in a fit."""
    if "weight" not in columns or "weight" in columns.settings.column_headers:
        return columns
    header = columns.header("weight")
    numbers = [*filter(None, map(parse_number, columns.cells("weight")))]
    percent = split_header(header)[1] == "percent" or any(unit for _, unit in numbers)
    total = sum(value for value, _ in numbers)
    whole = len({*numbers}) > 1 and any(abs(total / all_of_it - 1) < 0.02 for all_of_it in (1, 100))
    if not (percent or (whole and "position" in columns)):
        return columns
    if priced:
        columns.reading.notes.append(
            f"{quoted(header)} is taken for a share of a fund, and does not weigh the fit. If it "
            f'should, pass --column "weight={header}".'
        )
    columns.reading.retract("columns", f"weight is {quoted(header)}")
    positions = {name: at for name, at in columns.positions.items() if name != "weight"}
    return replace(columns, positions=positions)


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
        if not said and columns.wide:
            said = [(how,) for line in columns.table.title.splitlines() for how in _said(line)]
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


def zero_compounding(columns: Columns) -> str:
    """Return how zero yields compound, and warn if that has to be assumed."""
    usual = "continuous" if USUALLY_CONTINUOUS in columns.table.title else "semiannual"
    if not columns.settings.compounding:
        columns.reading.notes.append(
            f"nothing says how its zero yields compound, and they are read as {usual}. Say so in "
            f'the header, as in "zero_yield (continuous)", or with '
            f"{columns.settings.flag('compounding')} semiannual, annual or continuous."
        )
    compounding = str(columns.settings.compounding or usual)
    columns.reading.use("compounding", compounding)
    return compounding


def basis_factors(columns: Columns) -> np.ndarray:
    """Return, for each row's rate, the years of its day count in one of the model's."""
    # --day-count is for the bonds that come with the rates.
    default = columns.settings.curve_day_count if columns.settings.parent else None
    if not (default or "day_count" in columns.settings.column_headers):
        default = _titled_day_count(columns)
    names = columns.words("day_count", DAY_COUNTS, default or "")
    for name in sorted(set(names) - {""}):
        columns.reading.use("day count", name)
    return np.array([basis_factor(name) for name in names])


def _titled_day_count(columns: Columns) -> str | None:
    """Return the day count that the title gives, or the header of the yields or the coupons."""
    places = (n for name in (*YIELDS, "coupon") for n in columns.positions.get(name, ()))
    return day_count_in(
        "\n".join([columns.table.title, *(columns.table.headers[n] for n in places)])
    )


def _said(header: str) -> list[str]:
    """Return the compounding in the brackets of a header, if that cannot mean anything else."""
    return [word for word in remarks(header) if word in ("continuous", "simple", "semiannual")]


def _frequency(columns: Columns) -> str | None:
    header = columns.header("coupon")
    word = next((word for word in remarks(header) if word in FREQUENCIES and word[1:]), None)
    if word:
        columns.reading.notes.append(
            f"{quoted(header)} is taken to say how often coupons are paid. --frequency sets that."
        )
    return word
