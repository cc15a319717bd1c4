"""The columns that give a bond calls, puts, a floating rate, steps or a sinking fund."""

import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np

from rsjax.errors import InputError
from rsjax.io.columns.typed import MAX_MATURITY, Columns, Maturity, tuples_by_row
from rsjax.io.columns.units import read_rates
from rsjax.io.features import FEATURES, features_named, first_date, schedule_entries
from rsjax.io.instruments.kinds import DESCRIBING_COLUMNS, Kind, has_features
from rsjax.io.reading import quoted
from rsjax.market.conventions import FREQUENCIES, FREQUENCY_NAMES
from rsjax.market.structured_bonds import (
    ANY_TIME,
    COUPON_DATES,
    ONCE,
    DatedValues,
    Features,
    StructuredBond,
    When,
)
from rsjax.text.dates import DAYS_A_YEAR, LAST_YEAR, parse_date, parse_tenor, years_between
from rsjax.text.numbers import SCALES, fold, parse_number

# A style of "" means that the cell says nothing about the exercise dates.
STYLES = {
    **dict.fromkeys((ONCE, "european", "e", "one time", "discrete", "listed dates"), ONCE),
    **dict.fromkeys((COUPON_DATES, "coupon date", "bermudan", "b", "bermuda"), COUPON_DATES),
    **dict.fromkeys((ANY_TIME, "american", "a", "continuous", "continuously", "daily"), ANY_TIME),
    **dict.fromkeys(("make whole", "par call", "par", "none", "no", "non-callable", "nc"), ""),
}
LARGEST_PER_UNIT = 2.5
"""A call or a put price no larger than this is probably not per 100."""

LARGEST_PREMIUM = 0.5
"""Per unit. Below this, a number is more likely a premium over par than a call price."""

_NO = re.compile(r"n|no|f|false|none|0(\.0*)?")


def read_features(columns: Columns, coupons: np.ndarray) -> list[Features | None]:
    """Return what each bond has beyond a fixed coupon, or None."""
    margins = floating_margins(columns)
    resets = columns.parse("reset_date", lambda cell: _when(columns, cell), None)
    lone = columns.filled("reset_date") & np.isnan(margins) & ~columns.filled("coupon_schedule")
    columns.require("reset_date", ~lone, "has no `margin` for the coupons after it. Give one.")
    calls, call_styles = _exercise_terms(columns, "call")
    puts, put_styles = _exercise_terms(columns, "put")
    with_features = has_features(columns)
    if not with_features.any():
        return [None] * len(columns)
    complaint = "is not priced for a put. List its dates in `put_schedule`, or say coupon dates."
    columns.require("put_style", np.array(put_styles) != ANY_TIME, complaint)
    # A zero-coupon bond's call price accretes, so each price holds only on its own date.
    usual = np.where((coupons == 0) & np.isnan(margins), ONCE, COUPON_DATES).tolist()
    styles = zip(call_styles, usual, strict=True)
    fields = {
        "calls": calls,
        "call_style": [style or otherwise for style, otherwise in styles],
        "notice": columns.parse("call_notice", _notice, 0.0),
        "puts": puts,
        "put_style": [style or ONCE for style in put_styles],
        "margin": margins.tolist(),
        "reset": resets,
        "coupons": _schedule(columns, "coupon_schedule", least=0.0, most=1.0),
        "sinking": _schedule(columns, "sinking_schedule", least=0.0, most=1.0),
        "factor": stated_factors(columns).tolist(),
        "accrued": (columns.numbers("accrued") / 100).tolist(),
    }
    pairs = zip(tuples_by_row(Features, fields), with_features, strict=True)
    return [features if has_any else None for features, has_any in pairs]


def floating_margins(columns: Columns) -> np.ndarray:
    """Return each floating bond's margin, and NaN for other bonds.

    Files often fill the margin of a fixed-rate bond with 0, so 0 beside a coupon counts as blank
    unless the row has a reset date or says that it floats.
    """
    margins = read_rates(columns, "margin", "margin", hint="percent")
    is_placeholder = (margins == 0) & columns.filled("coupon") & ~columns.filled("reset_date")
    for name in DESCRIBING_COLUMNS if is_placeholder.any() else ():
        is_placeholder &= columns.parse(
            name, lambda cell: "floating" not in features_named(cell), True
        )
    return np.where(is_placeholder, np.nan, margins)


def stated_factors(columns: Columns) -> np.ndarray:
    """Return the part of each row's original face value that is outstanding, or NaN."""
    factors, units = columns.with_units("factor", ("percent",), may_be_large=False)
    factors = factors / np.where([unit is not None for unit in units], 100, 1)
    holds = np.isnan(factors) | ((factors > 0) & (factors <= 1))
    columns.require("factor", holds, "is not above 0 and at most 1. Give 0.8 or 80%.")
    return factors


def note_features(columns: Columns, bonds: Sequence[StructuredBond]) -> None:
    """Record how features are priced, and warn of what is left out."""
    reading = columns.reading
    if (whole := has_make_whole(columns)).any():
        reading.use("make-whole calls", "given no value")
        callable_count = sum(
            bool(bonds[row].calls.times.size) for row in np.flatnonzero(whole).tolist()
        )
        what = "shows a make-whole call. It pays about what the bond is worth, so it has no value."
        if callable_count:
            what += (
                f" The call dates of {callable_count:,} such bonds are priced as ordinary calls."
            )
        columns.warn("make_whole" if "make_whole" in columns else "call_style", whole, what)
    called = [bond for bond in bonds if bond.calls.times.size]
    if any(not bond.any_time for bond in called):
        reading.use(
            "calls", "at clean prices, on the dates of `call_style` (coupon dates if blank)"
        )
    if any(bond.any_time for bond in called):
        reading.use("calls", "at any time, where `call_style` says so")
    if any(bond.floats for bond in bonds):
        reading.use("floating coupons", "the model's short rate in arrears, plus the margin")
    is_accruing_floater = [bond.start < 0 and bond.floats_from == 0 for bond in bonds]
    columns.warn(
        "coupon",
        ~columns.filled("accrued") & is_accruing_floater,
        "is missing, so a floating bond's dirty price and accrued interest leave out what the "
        "short rate has earned in this period. Give it, or `accrued`.",
    )


def has_make_whole(columns: Columns) -> np.ndarray:
    """Mark the bonds that have a make-whole call."""
    flagged = columns.parse("make_whole", lambda cell: not _NO.fullmatch(fold(cell)), False)
    return np.array(flagged) | columns.parse("call_style", lambda c: "whole" in fold(c), False)


def years_to(columns: Columns, name: str) -> np.ndarray:
    """Return the time to the first date in each cell of a column, or NaN."""

    def years(cell: str) -> float:
        if _NO.fullmatch(fold(cell)) or not first_date(cell):
            return np.nan
        when = _when(columns, first_date(cell))
        return when if isinstance(when, float) else years_between(columns.date, when)  # type: ignore[arg-type]

    return np.array(columns.parse(name, years, np.nan))


def check_named_features(columns: Columns) -> None:
    """Refuse a bond whose kind says callable, floating and so on, but that has no such terms."""
    given = functools.cache(functools.partial(has_terms, columns))
    for name in DESCRIBING_COLUMNS:
        for row, cell in enumerate(columns.cells(name) if name in columns else ()):
            feature = next((f for f in features_named(cell) if not given(f)[row]), None)
            if feature is None:
                continue
            identifier = columns.cells("id")[row]
            bond = f"{quoted(identifier) if identifier else 'this'} is a {feature} bond"
            if needed := " or ".join(f"`{column}`" for column in FEATURES[feature].columns[:2]):
                advice = f"{bond} with no {FEATURES[feature].terms}. Give {needed}, leave it out"
            else:
                advice = f"{bond}, which is not priced. Leave it out"
            raise columns.reading.error(
                f'{name} is {feature!r}: {advice} with --where "{columns.header(name)}!={cell}", '
                f"or price it as a bullet with --column {name}=.",
                columns.table.lines[row],
            )


def has_terms(columns: Columns, feature: str) -> np.ndarray:
    """Mark the rows that give the terms of a feature."""
    none = np.zeros(len(columns), bool)
    return np.any([none, *map(columns.filled, FEATURES[feature].columns)], axis=0)


def finite_maturities(columns: Columns, kinds: Sequence[Kind]) -> list[Maturity]:
    """Return the maturities, with a perpetual bond repaid at about the longest one allowed."""
    maturities = columns.maturities()
    perpetual = np.isinf([maturity.years for maturity in maturities])
    if not perpetual.any():
        return maturities
    is_bond = np.array([kind.family == "bond" for kind in kinds])
    columns.require("maturity", is_bond | ~perpetual, "only a coupon bond can be. Mend it.")
    # The maturity must keep the coupons' cycle, so it is an anniversary of one of these dates.
    anchors = ("first_coupon", "next_coupon", "call_date", "call_schedule", "reset_date", "issue")
    known = [
        columns.parse(name, lambda cell: _when(columns, first_date(cell)), None) for name in anchors
    ]
    for row in np.flatnonzero(perpetual):
        anchor = next(filter(None, (column[row] for column in known)), 0.0)
        if isinstance(anchor, float) or columns.date is None:
            years = MAX_MATURITY - (-anchor % 1 if isinstance(anchor, float) else 0)
            maturities[row] = Maturity(years)
        else:
            # Use a leap year only if the anchor is in one, so that the end of February stays so.
            leap_year = min(LAST_YEAR, columns.date.year + int(MAX_MATURITY) - 1) // 4 * 4
            day = anchor.replace(year=leap_year - (anchor.year % 4 > 0))
            maturities[row] = Maturity(years_between(columns.date, day), day)
    columns.reading.use("perpetual bonds", "repaid at par at the end of the years shown")
    return maturities


def _exercise_terms(columns: Columns, name: str) -> tuple[list[DatedValues], list[str]]:
    """Return each bond's call or put prices by date, and its style. `name` is "call" or "put"."""
    listed = _schedule(
        columns, f"{name}_schedule", least=LARGEST_PER_UNIT / 100, most=10.0, default=1.0
    )
    dates = columns.parse(f"{name}_date", lambda cell: _when(columns, cell), None)
    dated = columns.filled(f"{name}_date")
    prices = np.full(len(columns), np.nan)
    if dated.any():
        prices[dated] = read_rates(columns.select(dated), f"{name}_price", "price")
        columns.require(f"{name}_price", ~(prices <= 0), "is not positive. Mend or empty the cell.")
    low = (prices < LARGEST_PREMIUM) & (columns.raw_numbers("coupon") > 0)
    columns.warn(f"{name}_price", low, "is far below par. If it is a premium, add 100 to it.")
    has_no_date = ~dated & ~columns.filled(f"{name}_schedule") & ~columns.filled("make_whole")
    has_no_date &= columns.parse(f"{name}_price", lambda cell: not _NO.fullmatch(fold(cell)), False)
    columns.warn(f"{name}_price", has_no_date, f"is not used, as there is no `{name}_date`.")
    # Add the lone date to the schedule. With no price, it takes the schedule's, or else par.
    for row in np.flatnonzero(dated):
        when = dates[row]
        earlier = (type(own) is type(when) and own <= when for own, _ in listed[row])  # type: ignore[operator]
        if when is not None and not (np.isnan(prices[row]) and any(earlier)):
            listed[row] = (*listed[row], (when, float(np.nan_to_num(prices[row], nan=1.0))))
    # Under "call frequency", A is annual and not American.
    periodic = {word: FREQUENCY_NAMES[count] for word, count in FREQUENCIES.items()}
    headed = "freq" in fold(columns.header(f"{name}_style"))
    styles = columns.words(f"{name}_style", STYLES | periodic if headed else periodic | STYLES, "")
    return listed, styles


def _schedule(
    columns: Columns, name: str, least: float, most: float, default: float | None = None
) -> list[DatedValues]:
    """Read cells such as "2029-06-15@102.5;2030-06-15@101", whose numbers are percent."""
    flag_unit, _ = columns.reading.resolve(
        f"unit of {name}", flag=columns.settings.column_units.get(name)
    )

    def number(text: str, cell: str) -> float:
        if not text and default is not None:
            return default
        value, unit = parse_number(text, "," if "," in text else ".") or (np.nan, None)
        value /= round(1 / SCALES.get(unit or flag_unit or "percent", 0.01))
        if not least <= value <= most:
            raise InputError(
                f"{name} is {quoted(cell)}, in which {quoted(text)} is not from {100 * least:g} to "
                f"{100 * most:g}. Write each entry as DATE@NUMBER, per 100, with ; between them."
            )
        return value

    def read(cell: str) -> DatedValues:
        if _NO.fullmatch(fold(cell)):
            return ()
        return tuple(
            (_when(columns, when), number(text, cell)) for when, text in schedule_entries(cell)
        )

    steps = columns.parse(name, read, ())
    largest = max((value for own in steps for _, value in own), default=1.0)
    if largest < (0.0025 if name == "coupon_schedule" else 0.01) and not flag_unit:
        columns.reading.doubt(
            f"units of {name}",
            f"the numbers in {quoted(columns.header(name))} are too small to be sure that they are "
            f"percent. Pass --units {name}=decimal or --units {name}=percent.",
        )
    return steps


def _when(columns: Columns, cell: str) -> When:
    """Parse a call, put, reset or repayment date as a calendar date or as years."""
    try:
        years, day = columns.maturity(cell)
    except InputError:
        if parse_date(cell, True, needs_day=True):
            raise
        raise InputError(
            f"{quoted(cell)} is not a date. Write 2030-11-25, a tenor such as 5Y, or years."
        ) from None
    return day if isinstance(day, datetime.date) else float(years)


def _notice(cell: str) -> float:
    days = parse_number(cell)
    years = days[0] / DAYS_A_YEAR if days else parse_tenor(cell)
    if years is None or not 0 <= years <= 1:
        raise InputError(f"call_notice is {quoted(cell)}. Give days, from 0 to 365.")
    return years
