"""The schedules and coupons of a table's bonds and default swaps."""

import datetime
import re
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, TypeVar

import numpy as np

from rsjax.errors import InputError, shown
from rsjax.io.columns.stated_conventions import frequencies, stated_day_count, stated_frequency
from rsjax.io.columns.typed import Columns, tuples_by_row
from rsjax.io.columns.units import read_rates
from rsjax.io.headers import split_header
from rsjax.io.instruments.bond_features import floating_margins
from rsjax.io.instruments.review.evidence import ACCRUED_TOLERANCE
from rsjax.io.instruments.rows import Rows
from rsjax.io.reading import quoted
from rsjax.market.conventions import (
    CALENDARS,
    DAY_COUNTS,
    FINAL_PERIODS,
    FREQUENCY_NAMES,
    YES_OR_NO,
)
from rsjax.market.coupon_dates import BondTerms, has_odd_last_coupon
from rsjax.market.schedules import Schedule, bond_schedule, day_count_of, plain_schedule
from rsjax.market.standard_cds import standard_swap_maturity, swap_schedule
from rsjax.text.dates import DAYS_A_YEAR, is_date
from rsjax.text.numbers import fold, parse_number

T = TypeVar("T")

MOST_BUSINESS_DAYS = 20
BONDS_SAMPLED = 40  # To infer the frequency and the day count from accrued interest.


def bond_terms(rows: Rows) -> tuple[np.ndarray, list[Schedule], list[BondTerms | None]]:
    """Return the coupon rates, the schedules, and the terms of those bonds that have dates."""
    columns = rows.columns
    stated_accrued = columns.numbers("accrued") / 100
    coupons = read_rates(columns, "coupon", "coupon", _coupon_unit(columns, stated_accrued))
    columns.require("coupon", ~(coupons < 0), "is negative. Give the fixed coupon that is paid.")
    coupons[np.isnan(coupons) & [kind.style == "zero" for kind in rows.kinds]] = 0.0
    margins = floating_margins(columns)
    fixed = np.isnan(margins) & ~columns.filled("coupon_schedule")
    frequency, day_count = _default_conventions(
        rows, coupons, np.where(fixed, stated_accrued, np.nan)
    )
    counts = frequencies(columns, frequency)
    day_counts = columns.words("day_count", DAY_COUNTS, day_count)
    # A floating rate note follows the money market by default: quarterly, ACT/360.
    floaters = ~np.isnan(margins) & ~columns.filled("reset_date")
    if floaters.any():
        resolve = columns.reading.resolve
        frequency, _ = resolve("floating_frequency", **stated_frequency(columns), usual=4)
        day_count, _ = resolve("floating_day_count", **stated_day_count(columns), usual="ACT/360")
        counts = np.where(floaters, frequencies(columns, frequency), counts).tolist()
        day_counts = np.where(
            floaters & ~columns.filled("day_count"), day_count, day_counts
        ).tolist()
    terms = _dated_terms(rows, counts, day_counts)
    schedules = _bond_schedules(rows, counts, terms)
    # With no dates, current coupon or accrued interest, a floater is taken to reset today.
    for row in np.flatnonzero(floaters & ~(coupons > 0) & np.isnan(stated_accrued)):
        if not terms[row]:
            schedules[row] = plain_schedule(rows.years[row], counts[row], True)
    for count in sorted(set(counts)):
        columns.reading.use("coupon frequency", FREQUENCY_NAMES[count])
    _note_dates(columns, terms, schedules)
    return coupons, schedules, terms


def swap_schedules(rows: Rows) -> list[Schedule]:
    """Return default swaps' schedules: standard ones if they have dates, else equal periods."""
    columns = rows.columns
    today = rows.columns.date
    standard = columns.settings.standard_cds
    if standard and today is None:
        columns.reading.doubt("date", "--standard-cds needs the trade date. Pass --date.")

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

    # In a table that holds bonds too, --frequency and --day-count apply only to the bonds.
    flags_apply = not rows.has_coupon_bonds
    flag = columns.settings.frequency if flags_apply else None
    counts = frequencies(columns, columns.reading.resolve("cds_frequency", flag=flag, usual=4)[0])
    day_count, _ = columns.reading.resolve(
        "cds_day_count", **(stated_day_count(columns) if flags_apply else {})
    )
    day_counts = columns.words("day_count", DAY_COUNTS, day_count or "")
    starts = columns.dates("effective" if "effective" in columns else "issue")
    return for_each_row(
        columns, schedule, rows.years.tolist(), rows.dates, starts, counts, day_counts
    )


def _coupon_unit(columns: Columns, accrued: np.ndarray) -> str | None:
    """Return "decimal" if other numbers show that the coupons are too small to be percent."""
    written = columns.raw_numbers("coupon")
    is_near_par = abs(columns.raw_numbers("price") - 100) < 10
    yields_near_par = np.where(is_near_par, columns.raw_numbers("yield"), np.nan)
    # If the coupons are percent, accrued interest is less than three years of them, and the yield
    # of a bond near par is not many times its coupon.
    tests = ((100 * accrued, 3 * written), (yields_near_par, np.fmax(20 * written, 1)))
    for values, limit in tests:
        if (known := (written > 0) & (values > 0)).any():
            return "decimal" if (values > limit)[known].mean() > 0.5 else None
    # Coupons in percent are multiples of half a basis point, which 0.0525 is not.
    uneven = abs(200 * written - np.round(200 * written)) > 1e-6
    return "decimal" if uneven.any() and split_header(columns.header("coupon"))[1] else None


def _default_conventions(rows: Rows, coupons: np.ndarray, stated: np.ndarray) -> tuple[int, str]:
    """Return the frequency and the day count for bonds that have no cell for them.

    If no source states them, they are the pair that reproduces the accrued interest of most bonds.
    """
    columns = rows.columns
    frequency_sources = stated_frequency(columns)
    day_count_sources = stated_day_count(columns)
    layout = columns.reading.layout or {}
    count = next(filter(None, [*frequency_sources.values(), layout.get("frequency")]), None)
    name = next(filter(None, [*day_count_sources.values(), layout.get("day_count")]), None)
    names = [name] if name else ["ACT/ACT", "30/360", "30E/360"]
    candidates = list(product([count] if count else [2, 1, 4, 12], names))
    known = np.flatnonzero(~np.isnan(stated))
    sampled = np.isin(np.arange(len(rows)), known[:: len(known) // BONDS_SAMPLED + 1])
    sample = rows.select(sampled)

    def count_agreeing(candidate: tuple[int, str]) -> int:
        own = frequencies(sample.columns, candidate[0])
        day_counts = sample.columns.words("day_count", DAY_COUNTS, candidate[1])
        try:
            schedules = _bond_schedules(sample, own, _dated_terms(sample, own, day_counts))
        except InputError:
            return 0
        accrued = coupons[sampled] * [schedule.accrued for schedule in schedules]
        return int((abs(accrued - stated[sampled]) <= ACCRUED_TOLERANCE).sum())

    best = (
        max(candidates, key=count_agreeing) if known.size and len(candidates) > 1 else candidates[0]
    )
    if best != candidates[0] and 2 * count_agreeing(best) > len(sample):
        columns.reading.note(
            f"coupons are taken as {FREQUENCY_NAMES[best[0]]} and {best[1]}, which gives the "
            "file's accrued interest. --frequency and --day-count set them."
        )
    else:
        best = candidates[0]
    frequency, _ = columns.reading.resolve("frequency", **frequency_sources, evidence=best[0])
    day_count, _ = columns.reading.resolve("day_count", **day_count_sources, evidence=best[1])
    return frequency, day_count


def _bond_schedules(
    rows: Rows, counts: Sequence[int], terms: Sequence[BondTerms | None]
) -> list[Schedule]:
    """Return the schedules of bonds with these terms, or of equal periods if they have no dates."""
    today: Any = rows.columns.date

    def schedule(years: float, count: int, terms: BondTerms | None) -> Schedule:
        return bond_schedule(terms, today) if terms else plain_schedule(years, count, False)

    return for_each_row(rows.columns, schedule, rows.years.tolist(), counts, terms)


def _dated_terms(
    rows: Rows, counts: Sequence[int], day_counts: Sequence[str]
) -> list[BondTerms | None]:
    """Return the terms of each bond that has a maturity date. Flags fill any blank cells."""
    columns = rows.columns
    settings = columns.settings
    if columns.date is None or not any(rows.dates):
        return [None] * len(rows)
    fields = {
        "maturity": rows.dates,
        "frequency": counts,
        "day_count": day_counts,
        "calendar": columns.words("calendar", CALENDARS, settings.calendar or "none"),
        "issue": columns.dates("issue"),
        "first_coupon": columns.dates("first_coupon"),
        "ex_dividend": _ex_dividends(columns),
        "last_coupon": _last_coupons(columns),
        "month_end": columns.words("month_end", YES_OR_NO, settings.month_end),
        "settlement_days": _settlement_lags(columns),
        "final_period": columns.words("final_period", FINAL_PERIODS, None),
    }
    return [terms if terms.maturity else None for terms in tuples_by_row(BondTerms, fields)]


def _ex_dividends(columns: Columns) -> list[Any]:
    """Return business days before each coupon, or the next coupon's ex-dividend date."""
    default = _business_days("ex_dividend", columns.settings.ex_dividend)
    if any(map(is_date, set(columns.cells("ex_dividend")))):
        return [day or default for day in columns.dates("ex_dividend")]
    return columns.parse("ex_dividend", lambda cell: _business_days("ex_dividend", cell), default)


def _last_coupons(columns: Columns) -> list[datetime.date | None]:
    """Return each bond's last regular coupon date, or None.

    In some files "last coupon" is the one most recently paid. So the column is ignored if all its
    dates are past, unless its header or --column makes its meaning clear.
    """
    today: Any = columns.date
    is_regular = re.search("penult|regular", fold(columns.header("last_coupon")))
    days = columns.dates("last_coupon")
    is_named = "last_coupon" in columns.settings.column_headers
    if is_regular or is_named or any(day and day > today for day in days):
        return days
    if any(days):
        columns.reading.ignored.append(columns.header("last_coupon"))
    return [None] * len(columns)


def _settlement_lags(columns: Columns) -> list[int]:
    """Return the business days to settlement: 0 if the valuation date is the settlement date."""
    if "settle" in fold(columns.header("date")) and columns.date in columns.dates("date"):
        return [0] * len(columns)
    default = _business_days("settlement_days", columns.settings.settlement_days)
    return columns.parse(
        "settlement_days",
        lambda cell: _business_days("settlement_days", re.sub(r"(?i)^t ?\+", "", cell)),
        default,
    )


def _business_days(name: str, cell: object) -> int:
    number = parse_number(str(cell or 0))
    if number is None or number[0] not in range(MOST_BUSINESS_DAYS + 1):
        raise InputError(
            f"{name} is {shown(cell)}. Give business days, from 0 to {MOST_BUSINESS_DAYS}."
        )
    return int(number[0])


def _note_dates(
    columns: Columns, terms: Sequence[BondTerms | None], schedules: Sequence[Schedule]
) -> None:
    """Record the dated bonds' conventions, and warn of what was assumed about their dates."""
    reading = columns.reading
    dated = {bond: line for line, bond in zip(columns.table.lines, terms, strict=True) if bond}
    for name in sorted(set(map(day_count_of, dated))):
        reading.use("day count", name)
    for name in sorted({bond.calendar for bond in dated}):
        reading.use("calendar", name)
    for lag in sorted({bond.settlement_days for bond in dated} - {0}):
        reading.use("settlement", f"T+{lag}")
    guessed = (bond for bond in dated if bond.first_coupon and not bond.last_coupon)
    if odd := next(filter(has_odd_last_coupon, guessed), None):
        reading.note(
            f"on line {dated[odd]} the maturity is off the first coupon's cycle, so the last "
            "period is taken to be short. If it is long give `last_coupon`, or else check the "
            "frequency."
        )
    has_no_lag = not ("settlement_days" in columns or columns.settings.settlement_days)
    if dated and has_no_lag and columns.date in columns.dates("trade_date"):
        reading.note(
            f"bonds are taken to settle on their {quoted(columns.header('trade_date'))}. Give the "
            "lag with --settlement-days."
        )
    _check_next_coupons(columns, terms, schedules)


def _check_next_coupons(
    columns: Columns, terms: Sequence[BondTerms | None], schedules: Sequence[Schedule]
) -> None:
    """Warn of the first bond whose stated next coupon date is not in its schedule."""
    reading = columns.reading
    stated = zip(columns.table.lines, terms, schedules, columns.dates("next_coupon"), strict=True)
    for line, bond, schedule, day in stated:
        if not (bond and day and columns.date and day > columns.date):
            continue
        # A payment may be moved off a holiday, and its time runs from settlement.
        is_exact = bond.calendar == "none" and not bond.settlement_days
        slack = 0 if is_exact else 4 + bond.settlement_days
        gaps = abs(DAYS_A_YEAR * schedule.times[:2] - (day - columns.date).days)
        if gaps.min() > slack + 0.5:
            reading.note(
                f"on line {line} no coupon falls on the {quoted(columns.header('next_coupon'))}. "
                "Check the frequency, or give `issue`, `first_coupon` or `month_end`."
            )
            break


def for_each_row(columns: Columns, build: Callable[..., T], *fields: Sequence[Any]) -> list[T]:
    """Call `build` on each row's fields, adding the line to its errors."""
    built = []
    for line, *row in zip(columns.table.lines, *fields, strict=True):
        try:
            built.append(build(*row))
        except InputError as error:
            raise columns.reading.error(str(error), line) from None
    return built
