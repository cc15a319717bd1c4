"""Conventions for rows that have no cell for them: from a flag, a header or the title."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from rsjax.io.columns.titles import USUALLY_CONTINUOUS, day_count_in
from rsjax.io.columns.typed import Columns
from rsjax.io.headers import remarks, split_header
from rsjax.io.reading import quoted
from rsjax.market.compounding import basis_factor
from rsjax.market.conventions import COMPOUNDINGS, DAY_COUNTS, FREQUENCIES
from rsjax.text.dates import TENOR_UNITS, parse_tenor
from rsjax.text.numbers import fold
from rsjax.text.words import choose

YIELDS = ("zero_yield", "par_yield", "yield", "forward_rate", "bid")

_HOW = r"(continuous|simple|semi[- ]?annual|annual|quarterly|monthly)(?:ly)?"
_COMPOUNDED = re.compile(rf"{_HOW}[ -]compound|compound(?:ed|ing)[ :=]+{_HOW}")


def frequency_said(columns: Columns) -> dict[str, Any]:
    """Return the payments a year that each source gives. Accrued interest says it better."""
    header = columns.header("coupon")
    word = next((word for word in remarks(header) if word in FREQUENCIES and word[1:]), None)
    if not word or "frequency" in columns or "accrued" in columns:
        return {"flag": columns.settings.frequency}
    if not columns.settings.frequency and columns.reading.layout is None:
        columns.reading.note(
            f"{quoted(header)} is taken to say how often coupons are paid. --frequency sets that."
        )
    return {"flag": columns.settings.frequency, "header": FREQUENCIES[word]}


def day_count_said(columns: Columns) -> dict[str, Any]:
    """Return the day count of a flag, of the header of the yields or coupons, and of the title."""
    if "day_count" in columns.settings.column_headers:
        return {"flag": columns.settings.day_count}
    places = (n for name in (*YIELDS, "coupon") for n in columns.positions.get(name, ()))
    return {
        "flag": columns.settings.day_count,
        "header": day_count_in("\n".join(columns.table.headers[n] for n in places)),
        "title": day_count_in(columns.table.title),
    }


def frequencies(columns: Columns, default: int) -> list[int]:
    """Return each row's payments a year. A cell may give the time between them, as 3 months."""
    in_months = TENOR_UNITS.get(split_header(columns.header("frequency"))[1] or "") == 1 / 12

    def read(cell: str) -> int:
        text = fold(cell).removeprefix("every ")
        months = round(12 * (parse_tenor(text + "m" * (in_months and text.isdecimal())) or 0), 6)
        if months in (1, 3, 6, 12):
            return round(12 / months)
        words = {w: n for w, n in FREQUENCIES.items() if not (in_months and w.isdecimal())}
        return choose("frequency", cell, words | {"0": default})

    return columns.parse("frequency", read, default)


def with_compounding(columns: Columns) -> Columns:
    """Put in the settings how the table's yields compound, if anything says."""
    settings = columns.settings
    has_yields = any(name in columns for name in YIELDS)
    words = {word for name in YIELDS for word in remarks(columns.header(name)) if word[1:]}
    headed = {COMPOUNDINGS[word] for word in words if word in COMPOUNDINGS}
    cells = set() if settings.compounding else set(columns.words("compounding", COMPOUNDINGS, ""))
    titled = _titled_compoundings(columns) if has_yields else set()
    found = (cells - {""} | headed) or titled
    if len(found) > 1 and not (
        settings.compounding or "compounding" in (columns.reading.layout or ())
    ):
        raise columns.reading.error(
            f"it gives the compounding as {' and '.join(sorted(found))}. Choose rows with "
            "--where, or one for all with --compounding."
        )
    how, source = columns.reading.settle(
        "compounding",
        cell=min(cells - {""}, default=None),
        flag=settings.compounding,
        header=min(headed, default=None),
        title=min(titled) if len(titled) == 1 else None,
        usual=settings.parent.compounding if settings.parent and has_yields else None,
    )
    if source in ("header", "title") and how in ("monthly", "quarterly"):
        # "Yield (monthly)" may only say how often it was observed.
        columns.reading.note(f"its yields are read as compounded {how}. See --compounding.")
    if source == "usual":
        columns.reading.note(
            f"the curve's yields are read as {how}, since `compounding` says so. Set "
            "`curve_compounding` to give the curve its own."
        )
    if how == settings.compounding:
        return columns
    return replace(columns, settings=replace(settings, compounding=how))


def zero_compounding(columns: Columns) -> str:
    """Return how zero yields compound, and warn if that has to be assumed."""
    usual = "continuous" if USUALLY_CONTINUOUS in columns.table.title else "semiannual"
    how, source = str(columns.settings.compounding or ""), ""
    if not how:
        how, source = columns.reading.settle("zero_compounding", usual=usual)
    if source == "usual":
        columns.reading.note(
            f"nothing says how its zero yields compound, and they are read as {usual}. Say so in "
            'the header, as in "zero_yield (continuous)", or with --compounding semiannual, '
            "annual or continuous."
        )
    columns.reading.use("compounding", how)
    return how


def basis_factors(columns: Columns) -> np.ndarray:
    """Return, for each row's rate, the years of its day count in one of the model's."""
    # --day-count is for the bonds that come with the rates.
    flag = columns.settings.curve_day_count if columns.settings.parent else None
    default, _ = columns.reading.settle(
        "rate_day_count", **day_count_said(columns) | {"flag": flag}
    )
    names = columns.words("day_count", DAY_COUNTS, default or "")
    for name in sorted(set(names) - {""}):
        columns.reading.use("day count", name)
    return np.array([basis_factor(name) for name in names])


def _titled_compoundings(columns: Columns) -> set[str]:
    """Return what the title says. A wide table's title holds its headers, with their brackets."""
    said = ["".join(pair) for pair in _COMPOUNDED.findall(fold(columns.table.title))]
    if not said and columns.wide:
        words = (word for line in columns.table.title.splitlines() for word in remarks(line))
        said = [word for word in words if word in ("continuous", "simple", "semiannual")]
    return {COMPOUNDINGS[re.sub("[- ]", "", word)] for word in said}
