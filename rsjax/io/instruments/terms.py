"""The schedules and coupons of a table's bonds and default swaps."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, TypeVar

import numpy as np

from rsjax.errors import InputError, shown
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.units import read_rates
from rsjax.io.headers import split_header
from rsjax.io.instruments.rows import Rows
from rsjax.io.settings import ReadSettings
from rsjax.market.conventions import CALENDARS, DAY_COUNTS, FREQUENCIES, FREQUENCY_NAMES
from rsjax.market.schedules import (
    BondTerms,
    Schedule,
    bond_schedule,
    plain_schedule,
    standard_swap_maturity,
    swap_schedule,
)
from rsjax.text.dates import DAYS_A_YEAR, TENOR_UNITS
from rsjax.text.numbers import parse_number

T = TypeVar("T")

# Accrued interest, per unit of face value, agrees if it does to two decimals per 100.
ACCRUED_TOLERANCE = 0.51e-4
MAX_EX_DIVIDEND = 20
BONDS_SAMPLED = 40


def frequencies(columns: Columns, default: int) -> list[int]:
    """Return each row's payments a year."""
    in_months = TENOR_UNITS.get(split_header(columns.header("frequency"))[1] or "") == 1 / 12
    choices = FREQUENCIES
    if in_months:
        named = {word: count for word, count in FREQUENCIES.items() if not word.isdecimal()}
        choices = {str(12 // count): count for count in FREQUENCY_NAMES} | named
    return columns.words("frequency", {**choices, "0": default}, default)


def bond_terms(rows: Rows) -> tuple[np.ndarray, list[Schedule], np.ndarray]:
    """Return the coupon rates, schedules and frequencies of coupon bonds."""
    columns = rows.columns
    settings = rows.columns.settings
    stated = columns.numbers("accrued") / 100
    written = columns.with_units("coupon", ("percent", "bp"), large=False)[0]
    # No more than a year or two of coupons can accrue, so more shows that they are not percent.
    hint = "decimal" if (stated > 0.03 * written).any() else None
    coupons = read_rates(columns, "coupon", "coupon", hint)
    columns.require("coupon", coupons >= 0, "is negative. Give the fixed coupon that is paid.")
    frequency, day_count = _fitting_conventions(rows, coupons, stated)
    schedules = _bond_schedules(rows, frequency, day_count)
    counts = frequencies(columns, frequency)
    for count in sorted(set(counts)):
        columns.reading.use("coupon frequency", FREQUENCY_NAMES[count])
    if any(rows.dates):
        for name in sorted(set(columns.words("day_count", DAY_COUNTS, day_count))):
            columns.reading.use("day count", name)
        for name in sorted(set(columns.words("calendar", CALENDARS, settings.calendar or "none"))):
            columns.reading.use("calendar", name)
    computed = coupons * np.array([schedule.accrued for schedule in schedules])
    if (wrong := np.flatnonzero(abs(computed - stated) > ACCRUED_TOLERANCE)).size:
        first = wrong[0]
        columns.reading.notes.append(
            f"the accrued interest of {len(wrong):,} bonds is not the file's: on line "
            f"{columns.table.lines[first]} it is {100 * computed[first]:.4f}, not "
            f"{100 * stated[first]:.4f}. Check --date, --frequency, --day-count and --ex-dividend."
        )
    return coupons, schedules, np.array(counts)


def swap_schedules(rows: Rows) -> list[Schedule]:
    """Return default swaps' schedules: standard if they have dates, and plain if not."""
    columns = rows.columns
    today = rows.columns.date
    standard = columns.settings.standard_cds
    if standard and today is None:
        raise columns.reading.error("--standard-cds needs the trade date. Pass --date.")

    def schedule(years: float, end: Any, start: Any, frequency: int, day_count: str) -> Schedule:
        if today and start and (start - today).days > 1:
            raise InputError(f"the CDS starts on {start}. A table cannot hold a forward start.")
        if today and (end or standard):
            accrual = "standard dates, ACT/360"
            found = swap_schedule(end or standard_swap_maturity(years, today), today, frequency)
        else:
            accrual = "equal periods from today"
            found = plain_schedule(years, frequency, True)
            if day_count == "ACT/360":
                accrual += ", ACT/360"
                found = found._replace(fractions=found.fractions * DAYS_A_YEAR / 360)
        columns.reading.use("CDS premiums", f"{FREQUENCY_NAMES[frequency]}, {accrual}")
        return found

    # In a table that holds bonds too, --frequency and --day-count are theirs.
    flags = ReadSettings() if rows.beside_bonds else columns.settings
    counts = frequencies(columns, int(flags.frequency or 4))
    day_counts = columns.words("day_count", DAY_COUNTS, flags.day_count or "")
    starts = columns.dates("issue")
    return _by_row(columns, schedule, rows.years.tolist(), rows.dates, starts, counts, day_counts)


def _fitting_conventions(rows: Rows, coupons: np.ndarray, stated: np.ndarray) -> tuple[int, str]:
    """Return the flags' frequency and day count, or those that give the file's accrued interest."""
    columns = rows.columns
    settings = rows.columns.settings
    counts = [int(settings.frequency)] if settings.frequency else [2, 1, 4, 12]
    names = [settings.day_count] if settings.day_count else ["ACT/ACT", "30/360", "30E/360"]
    candidates = list(product(counts, names))
    known = ~np.isnan(stated)
    known &= known.cumsum() <= BONDS_SAMPLED
    if not known.any():
        return candidates[0]
    sample = rows.select(known)
    for frequency, day_count in candidates:
        try:
            accrued = [s.accrued for s in _bond_schedules(sample, frequency, day_count)]
        except InputError:
            continue
        if (abs(coupons[known] * accrued - stated[known]) <= ACCRUED_TOLERANCE).all():
            if (frequency, day_count) != candidates[0]:
                columns.reading.notes.append(
                    f"coupons are taken as {FREQUENCY_NAMES[frequency]} and {day_count}, which "
                    "gives the file's accrued interest. --frequency and --day-count set them."
                )
            return frequency, day_count
    return candidates[0]


def _bond_schedules(rows: Rows, frequency: int, day_count: str) -> list[Schedule]:
    columns = rows.columns
    today = rows.columns.date
    counts = frequencies(columns, frequency)
    if today is None or not any(rows.dates):
        return [
            plain_schedule(y, n, False) for y, n in zip(rows.years.tolist(), counts, strict=True)
        ]

    def schedule(years: float, end: Any, count: int, *terms: Any) -> Schedule:
        if end is None:
            return plain_schedule(years, count, starts_today=False)
        return bond_schedule(BondTerms(end, count, *terms), today)

    return _by_row(
        columns,
        schedule,
        *(rows.years.tolist(), rows.dates, counts),
        columns.words("day_count", DAY_COUNTS, day_count),
        columns.words("calendar", CALENDARS, columns.settings.calendar or "none"),
        *(columns.dates("issue"), columns.dates("first_coupon")),
        columns.parse("ex_dividend", _business_days, _business_days(columns.settings.ex_dividend)),
    )


def _business_days(cell: object) -> int:
    number = parse_number(str(cell or 0))
    if number is None or number[0] not in range(MAX_EX_DIVIDEND + 1):
        raise InputError(
            f"ex_dividend is {shown(cell)}. Give business days before the coupon, from 0 to "
            f"{MAX_EX_DIVIDEND}."
        )
    return int(number[0])


def _by_row(columns: Columns, build: Callable[..., T], *fields: Sequence[Any]) -> list[T]:
    """Call `build` on each row's fields, adding the line to its errors."""
    built = []
    for line, *row in zip(columns.table.lines, *fields, strict=True):
        try:
            built.append(build(*row))
        except InputError as error:
            raise columns.reading.error(str(error), line) from None
    return built
