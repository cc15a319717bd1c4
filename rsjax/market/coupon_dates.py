"""A bond's terms, and the dates on which its coupons fall due."""

import calendar
import datetime
from bisect import bisect_left, bisect_right
from functools import cache
from typing import NamedTuple

import numpy as np

from rsjax.errors import InputError
from rsjax.market.calendars import modified_following
from rsjax.text.dates import FIRST_YEAR, LAST_YEAR

YEARS = range(FIRST_YEAR - 3, LAST_YEAR + 7)  # With room for the periods either side of a date.

MONTH_END = 31
"""The roll day of coupons that fall on the last day of each month, whatever its length."""


class BondTerms(NamedTuple):
    """The terms that fix a dated bond's schedule. `dated_bonds` explains each."""

    maturity: datetime.date
    frequency: int = 2
    day_count: str = "ACT/ACT"
    calendar: str = "none"
    issue: datetime.date | None = None
    first_coupon: datetime.date | None = None
    ex_dividend: int | datetime.date = 0
    last_coupon: datetime.date | None = None
    month_end: bool | None = None
    settlement_days: int = 0
    final_period: str | None = None


class CouponDates(NamedTuple):
    """A bond's dates as ordinals. Short lists of integers are far quicker than NumPy's dates.

    Attributes:
        accrual: The start of the current period (or of the first), then each later coupon date.
        regular: Quasi-coupon dates, a whole period apart, that span `accrual`. ACT/ACT measures an
            odd period against them.
    """

    accrual: list[int]
    regular: list[int]


def coupon_dates(
    terms: BondTerms, settlement: datetime.date, adjusted_after: datetime.date | None = None
) -> CouponDates:
    """Return the coupon dates that concern a buyer. A coupon on the settlement day is past.

    Dates after `adjusted_after` are moved off holidays by the modified following rule.
    """
    _check_order(terms, settlement)
    anchor, roll = _anchor_and_roll_day(terms)
    # The regular dates must reach back to the start of the current period, which may be odd.
    earliest = min(terms.issue or settlement, settlement)
    if not terms.first_coupon or terms.first_coupon <= settlement:
        earliest = min(terms.last_coupon or settlement, settlement)
    regular = every_few_months(anchor, roll, 12 // terms.frequency, earliest, terms.maturity)

    maturity = terms.maturity.toordinal()
    first = bisect_left(regular, terms.first_coupon.toordinal()) if terms.first_coupon else 0
    last = min((terms.last_coupon or terms.maturity).toordinal(), maturity - 1)
    dates = [*regular[first : bisect_right(regular, last)], maturity]
    if terms.issue:
        issue = terms.issue.toordinal()
        dates = [issue, *dates[bisect_right(dates, issue) :]]
    if adjusted_after:
        dates = _adjusted(dates, adjusted_after, terms.calendar)
        regular = _adjusted(regular, adjusted_after, terms.calendar)
        if dates[-1] <= settlement.toordinal():
            raise InputError(
                f"the bond is repaid before it settles, on {settlement}. Leave it out."
            )
    begun = bisect_right(dates, settlement.toordinal())
    return CouponDates(dates[max(begun - 1, 0) :], regular)


def has_odd_last_coupon(terms: BondTerms) -> bool:
    """Tell whether the maturity is off the cycle of the coupons."""
    return _anchor_and_roll_day(terms)[0] != terms.maturity


def every_few_months(
    anchor: datetime.date, roll: int, step: int, start: datetime.date, end: datetime.date
) -> list[int]:
    """Return the ordinal of day `roll` in every `step`th month, counting from the anchor's month.

    The first is before `start`, and the last is after `end`.
    """
    first = _months_between(anchor, start) // step - 1
    last = _months_between(anchor, end) // step + 1
    month = 12 * (anchor.year - YEARS[0]) + anchor.month - 1
    return _in_every_month(roll)[month + step * first : month + step * last + 1 : step]


def _adjusted(days: list[int], after: datetime.date, calendar_name: str) -> list[int]:
    """Apply the modified following rule to the days after a date. Two may become the same."""
    last_fixed = after.toordinal()
    moved = (modified_following(day, calendar_name) if day > last_fixed else day for day in days)
    return sorted(set(moved))


@cache
def _in_every_month(roll: int) -> list[int]:
    """Return the ordinal of day `roll`, or of the last day, of each month of `YEARS`."""
    day_before, length = _months()
    return (day_before + np.minimum(roll, length)).tolist()


@cache
def _months() -> tuple[np.ndarray, np.ndarray]:
    """Return the ordinal of the day before each month of `YEARS`, and the month's length."""
    starts = np.arange(f"{YEARS[0]}-01", f"{YEARS[-1] + 1}-02", dtype="M8[M]").astype("M8[D]")
    lengths = np.diff(starts).astype(int)
    first = datetime.date(YEARS[0], 1, 1).toordinal()
    return first - 1 + lengths.cumsum() - lengths, lengths


def _days_in_month(year: int, month: int) -> int:
    if month == 2:
        return 29 if calendar.isleap(year) else 28
    return 30 if month in (4, 6, 9, 11) else 31


def _anchor_and_roll_day(terms: BondTerms) -> tuple[datetime.date, int]:
    """Return one regular coupon date, and the day of the month on which all of them fall."""
    step = 12 // terms.frequency
    month_end = False if terms.day_count.endswith("NON-EOM") else terms.month_end
    coupons = [day for day in (terms.last_coupon, terms.first_coupon) if day]
    # Try the fullest set of dates first. The maturity and the issue date count as regular dates if
    # they fit the cycle of the coupons. Otherwise they bound an odd period.
    issue = terms.issue if month_end is None else None
    for dates in (
        [terms.maturity, *coupons, issue],
        [terms.maturity, *coupons],
        [*coupons, issue],
        coupons,
    ):
        known = [day for day in dates if day]
        if any(_months_between(known[0], day) % step for day in known):
            continue
        # The largest, since a short month cuts the roll day: 28 February and 30 August roll on the
        # 30th.
        roll = max(day.day for day in known)
        if month_end is not False and all(_is_on_roll_day(MONTH_END, day) for day in known):
            roll = MONTH_END
        if all(_is_on_roll_day(roll, day) for day in known):
            return known[0], roll
    raise InputError(
        f"the first coupon, on {terms.first_coupon}, and the last regular one, on "
        f"{terms.last_coupon}, are not whole periods apart. Check them and the frequency."
    )


def _is_on_roll_day(roll: int, day: datetime.date) -> bool:
    return day.day == min(roll, _days_in_month(day.year, day.month))


def _months_between(start: datetime.date, end: datetime.date) -> int:
    return 12 * (end.year - start.year) + end.month - start.month


def _check_order(terms: BondTerms, settlement: datetime.date) -> None:
    first = terms.first_coupon
    if first and first > settlement and not terms.issue:
        raise InputError(
            f"the first coupon, on {first}, is still to come. Give the issue date too."
        )
    known = [day for day in (terms.issue, first, terms.last_coupon, terms.maturity) if day]
    if known != sorted(known) or (first and first == terms.issue and first > settlement):
        raise InputError(
            "the issue, first coupon, last coupon and maturity dates are out of order. Mend them."
        )
    if terms.issue == terms.maturity:
        raise InputError("the bond is issued on the day it matures. Mend one of the dates.")
    if terms.maturity <= settlement:
        raise InputError(f"the bond matures before it settles, on {settlement}. Leave it out.")
