"""Payment dates and accruals, from QuantLib. Its global evaluation date is never used."""

import datetime
import math
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rsjax.claims.schedule import SAME_DATE
from rsjax.errors import InputError
from rsjax.text.dates import DAYS_A_YEAR

SCHEDULES_KEPT = 1 << 15
# Default swaps have rolled twice a year, and not four times, since this day.
SEMIANNUAL_ROLLS = datetime.date(2015, 12, 20)
# Under these day counts a regular period pays the coupon over the frequency, whatever its days.
EVEN_COUPONS = ("ACT/ACT", "30/360", "30/360 US", "30E/360")


class Schedule(NamedTuple):
    """The payments still to come, for a coupon of 1 a year.

    Attributes:
        times: The model's years to each payment.
        fractions: The coupon paid.
        periods: The years to each payment by the bond's own day count, which its yield uses.
        accrued: The coupon earned and not yet paid; negative when the bond is ex-dividend.
    """

    times: np.ndarray
    fractions: np.ndarray
    periods: np.ndarray
    accrued: float


class BondTerms(NamedTuple):
    """What fixes a dated bond's schedule. Names are those of `settings`."""

    maturity: datetime.date
    frequency: int = 2
    day_count: str = "ACT/ACT"
    calendar: str = "none"
    issue: datetime.date | None = None
    first_coupon: datetime.date | None = None
    ex_dividend: int = 0


@lru_cache(maxsize=SCHEDULES_KEPT)
def plain_schedule(maturity: float, frequency: int, starts_today: bool) -> Schedule:
    """Run periods back from a maturity in years. The first is under way, or else it is short."""
    count = max(math.ceil((maturity - SAME_DATE) * frequency), 1)
    times = maturity - np.arange(count - 1, -1, -1) / frequency
    fractions = np.full(count, 1 / frequency)
    if starts_today:
        fractions[0] = times[0]
    return Schedule(times, fractions, times, max(round(float(fractions[0] - times[0]), 12), 0.0))


@lru_cache(maxsize=SCHEDULES_KEPT)
def bond_schedule(terms: BondTerms, settlement: datetime.date) -> Schedule:
    """Return what the buyer of a dated bond receives. A payment on the settlement day is past."""
    ql = _quantlib()
    today = _to_quantlib(settlement)
    schedule = _coupon_dates(terms, settlement)
    dates = schedule.dates()
    days = np.array([date.serialNumber() for date in dates]) - today.serialNumber()
    past = max(int(np.searchsorted(days, 0, side="right")) - 1, 0)
    dates = dates[past:]
    days = days[past:]
    odd = not schedule.isRegular(past + 1)
    counter = _day_counter(terms.day_count)
    calendar = _calendar(terms.calendar)
    # An odd first period is measured against the regular one that ends with it.
    back = ql.Period(-12 // terms.frequency, ql.Months)
    notional = _calendar("none").advance(dates[1], back, ql.Unadjusted, schedule.endOfMonth())

    def years(start: Any, end: Any) -> float:
        return counter.yearFraction(start, end, notional if odd else dates[0], dates[1])

    fractions = np.full(len(dates) - 1, 1 / terms.frequency)
    if terms.day_count not in EVEN_COUPONS:
        fractions[:] = [counter.yearFraction(start, end) for start, end in pairwise(dates)]
    elif odd:
        fractions[0] = years(dates[0], dates[1])
    accrued = years(dates[0], today) if days[0] < 0 else 0.0
    periods = fractions.cumsum() - accrued + (years(today, dates[0]) if days[0] > 0 else 0.0)
    if terms.calendar == "none":
        calendar = _calendar("weekends")
    else:
        days = np.array([calendar.adjust(date) - today for date in dates])
    if terms.ex_dividend and today >= calendar.advance(dates[1], -terms.ex_dividend, ql.Days):
        accrued = accrued - fractions[0]
        fractions[0] = 0.0
    return Schedule(days[1:] / DAYS_A_YEAR, fractions, periods, accrued)


@lru_cache(maxsize=SCHEDULES_KEPT)
def swap_schedule(maturity: datetime.date, trade: datetime.date, frequency: int) -> Schedule:
    """Return a default swap's premiums, ACT/360, from the day after the trade through maturity.

    The premium accrued before that day is paid back to the buyer, so it is left out, and the
    swap's value is its clean upfront.
    """
    ql = _quantlib()
    today = _to_quantlib(trade)
    end = _to_quantlib(maturity)
    tenor = ql.Period(12 // frequency, ql.Months)
    rule = ql.DateGeneration.Backward
    start = today - ql.Period(13, ql.Months)
    calendar = ql.WeekendsOnly()
    dates = ql.Schedule(start, end, tenor, calendar, ql.Following, ql.Unadjusted, rule, False)
    days = np.array([date.serialNumber() for date in dates.dates()]) - today.serialNumber()
    days = days[(days > 1) | (days == days[-1])]
    accrual_ends = np.append(days[:-1], days[-1] + 1)
    times = days / DAYS_A_YEAR
    return Schedule(times, np.diff(accrual_ends, prepend=1) / 360, times, 0.0)


def standard_swap_maturity(years: float, trade: datetime.date) -> datetime.date:
    """Return the day on which a standard default swap of this tenor ends."""
    ql = _quantlib()
    quarters = round(4 * years)
    if quarters < 1 or abs(4 * years - quarters) > 1e-6:
        raise InputError(f"a standard CDS lasts a whole number of quarters, not {years:g} years.")
    rule = ql.DateGeneration.CDS2015 if trade >= SEMIANNUAL_ROLLS else ql.DateGeneration.CDS
    try:
        return ql.cdsMaturity(
            _to_quantlib(trade), ql.Period(3 * quarters, ql.Months), rule
        ).to_date()
    except RuntimeError as error:
        raise InputError(f"a standard CDS cannot last {years:g} years: {error}") from error


def _coupon_dates(terms: BondTerms, settlement: datetime.date) -> Any:
    """Return unadjusted dates, back from maturity to the issue or to well before settlement."""
    ql = _quantlib()
    issue = terms.issue
    first = terms.first_coupon
    if first and first <= settlement:
        issue = first
        first = None
    if first and not issue:
        raise InputError(
            f"the first coupon, on {first}, is still to come. Give the issue date too."
        )
    known = [day for day in (issue, first) if day]
    if known != sorted(set(known)) or any(day > terms.maturity for day in known):
        raise InputError("the issue, first coupon and maturity dates are out of order. Mend them.")
    if issue == terms.maturity:
        raise InputError("the bond is issued on the day it matures. Mend one of the dates.")
    earliest = settlement - datetime.timedelta(days=400)
    start = issue if issue and (first or issue > earliest) else earliest
    end = _to_quantlib(terms.maturity)
    month_end = ql.Date.isEndOfMonth(end)
    dates = ql.Schedule(
        *(_to_quantlib(start), end, ql.Period(12 // terms.frequency, ql.Months), ql.NullCalendar()),
        *(ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, month_end),
        _to_quantlib(first) if first else ql.Date(),
    )
    if first and len(dates) > 2 and not dates.isRegular(2):
        raise InputError(
            f"the first coupon, on {first}, is not a whole number of periods before maturity. "
            "Check the frequency: an odd last coupon is not supported."
        )
    return dates


@cache
def _day_counter(name: str) -> Any:
    ql = _quantlib()
    return {
        "ACT/ACT": ql.ActualActual(ql.ActualActual.ISMA),
        "ACT/ACT ISDA": ql.ActualActual(ql.ActualActual.ISDA),
        "ACT/360": ql.Actual360(),
        "ACT/365": ql.Actual365Fixed(),
        "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
        "30/360 US": ql.Thirty360(ql.Thirty360.USA),
        "30E/360": ql.Thirty360(ql.Thirty360.European),
    }[name]


@cache
def _calendar(name: str) -> Any:
    ql = _quantlib()
    return {
        "none": ql.NullCalendar,
        "weekends": ql.WeekendsOnly,
        "TARGET": ql.TARGET,
        "US": lambda: ql.UnitedStates(ql.UnitedStates.GovernmentBond),
        "UK": ql.UnitedKingdom,
        "Japan": ql.Japan,
        "Germany": ql.Germany,
        "Switzerland": ql.Switzerland,
        "Canada": ql.Canada,
        "Australia": ql.Australia,
    }[name]()


def _to_quantlib(day: datetime.date) -> Any:
    return _quantlib().Date(day.day, day.month, day.year)


def _quantlib() -> Any:
    """Import QuantLib when dates are first met, since most tables have none."""
    import QuantLib

    return QuantLib
