"""Conventions that a flag, a header or the title states for the whole table."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from rsjax.io.columns.titles import USUALLY_CONTINUOUS, day_count_in
from rsjax.io.columns.typed import Columns
from rsjax.io.headers import bracketed_words, split_header
from rsjax.io.reading import quoted
from rsjax.market.compounding import basis_factor
from rsjax.market.conventions import COMPOUNDINGS, DAY_COUNTS, FREQUENCIES
from rsjax.text.dates import TENOR_UNITS, parse_tenor
from rsjax.text.numbers import fold
from rsjax.text.words import choose

YIELDS = ("zero_yield", "par_yield", "yield", "forward_rate", "bid")

_HOW = r"(continuous|simple|semi[- ]?annual|annual|quarterly|monthly)(?:ly)?"
# "Continuously compounded", "semi-annual compounding" or "compounding: annual".
_COMPOUNDED = re.compile(rf"{_HOW}[ -]compound|compound(?:ed|ing)[ :=]+{_HOW}")


def stated_frequency(columns: Columns) -> dict[str, Any]:
    """Return the payments a year by source, as keywords for `Reading.resolve`.

    A header such as "Coupon (annual)" may only mean a rate a year. So it is not used if the table
    has a frequency, or accrued interest from which to infer one.
    """
    header = columns.header("coupon")
    word = next(
        (word for word in bracketed_words(header) if word in FREQUENCIES and len(word) > 1), None
    )
    if not word or "frequency" in columns or "accrued" in columns:
        return {"flag": columns.settings.frequency}
    if not columns.settings.frequency and columns.reading.layout is None:
        columns.reading.note(
            f"{quoted(header)} is taken to say how often coupons are paid. --frequency sets that."
        )
    return {"flag": columns.settings.frequency, "header": FREQUENCIES[word]}


def stated_day_count(columns: Columns) -> dict[str, Any]:
    """Return the day count by source, as keywords for `Reading.resolve`."""
    if "day_count" in columns.settings.column_headers:
        return {"flag": columns.settings.day_count}
    rate_columns = (n for name in (*YIELDS, "coupon") for n in columns.indices.get(name, ()))
    return {
        "flag": columns.settings.day_count,
        "header": day_count_in("\n".join(columns.table.headers[n] for n in rate_columns)),
        "title": day_count_in(columns.table.title),
    }


def frequencies(columns: Columns, default: int, name: str = "frequency") -> list[int]:
    """Return each row's payments a year. A cell may give the time between them, as 3 months."""
    in_months = TENOR_UNITS.get(split_header(columns.header(name))[1] or "") == 1 / 12

    def read(cell: str) -> int:
        text = fold(cell).removeprefix("every ")
        if in_months and text.isdecimal():
            text += "m"
        months = round(12 * (parse_tenor(text) or 0), 6)
        if months in (1, 3, 6, 12):
            return round(12 / months)
        words = {w: n for w, n in FREQUENCIES.items() if not (in_months and w.isdecimal())}
        # Files give a zero-coupon bond the frequency 0.
        return choose(name, cell, words | {"0": default})

    return columns.parse(name, read, default)


def with_compounding(columns: Columns) -> Columns:
    """Set `settings.compounding` to how the table's yields compound, if any source says."""
    settings = columns.settings
    has_yields = any(name in columns for name in YIELDS)
    words = {
        word for name in YIELDS for word in bracketed_words(columns.header(name)) if len(word) > 1
    }
    in_headers = {COMPOUNDINGS[word] for word in words if word in COMPOUNDINGS}
    cells = set() if settings.compounding else set(columns.words("compounding", COMPOUNDINGS, ""))
    in_title = _compoundings_in_title(columns) if has_yields else set()
    found = (cells - {""} | in_headers) or in_title
    is_decided = settings.compounding or "compounding" in (columns.reading.layout or ())
    if len(found) > 1 and not is_decided:
        raise columns.reading.error(
            f"it gives the compounding as {' and '.join(sorted(found))}. Choose rows with "
            "--where, or one for all with --compounding."
        )
    compounding, source = columns.reading.resolve(
        "compounding",
        cell=min(cells - {""}, default=None),
        flag=settings.compounding,
        header=min(in_headers, default=None),
        title=min(in_title) if len(in_title) == 1 else None,
        usual=settings.parent.compounding if settings.parent and has_yields else None,
    )
    if source in ("header", "title") and compounding in ("monthly", "quarterly"):
        # "Yield (monthly)" may only say how often it was observed.
        columns.reading.note(f"its yields are read as compounded {compounding}. See --compounding.")
    if source == "usual":
        columns.reading.note(
            f"the curve's yields are read as {compounding}, since `compounding` says so. Set "
            "`curve_compounding` to give the curve its own."
        )
    if compounding == settings.compounding:
        return columns
    return replace(columns, settings=replace(settings, compounding=compounding))


def zero_compounding(columns: Columns) -> str:
    """Return how zero yields compound, and warn if that has to be assumed."""
    usual = "continuous" if USUALLY_CONTINUOUS in columns.table.title else "semiannual"
    compounding, source = str(columns.settings.compounding or ""), ""
    if not compounding:
        compounding, source = columns.reading.resolve("zero_compounding", usual=usual)
    if source == "usual":
        columns.reading.note(
            f"nothing says how its zero yields compound, and they are read as {usual}. Say so in "
            'the header, as in "zero_yield (continuous)", or with --compounding semiannual, '
            "annual or continuous."
        )
    columns.reading.use("compounding", compounding)
    return compounding


def basis_factors(columns: Columns) -> np.ndarray:
    """Return the factor that restates each row's rate, from its own day count to ACT/365."""
    # --day-count applies to bonds, so only --curve-day-count is a flag for rates.
    flag = columns.settings.curve_day_count if columns.settings.parent else None
    default, _ = columns.reading.resolve(
        "rate_day_count", **stated_day_count(columns) | {"flag": flag}
    )
    names = columns.words("day_count", DAY_COUNTS, default or "")
    for name in sorted(set(names) - {""}):
        columns.reading.use("day count", name)
    return np.array([basis_factor(name) for name in names])


def _compoundings_in_title(columns: Columns) -> set[str]:
    """Return the compoundings that the title names. A wide table's title includes its headers."""
    stated = ["".join(pair) for pair in _COMPOUNDED.findall(fold(columns.table.title))]
    if not stated and columns.wide:
        words = (
            word for line in columns.table.title.splitlines() for word in bracketed_words(line)
        )
        stated = [word for word in words if word in ("continuous", "simple", "semiannual")]
    return {COMPOUNDINGS[re.sub("[- ]", "", word)] for word in stated}
