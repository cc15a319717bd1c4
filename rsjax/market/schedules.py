"""Payment dates and accruals, from QuantLib. Its global evaluation date is never used."""

import datetime
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rsjax.claims.schedule import periods_before
from rsjax.errors import InputError
from rsjax.market.dates import DAYS_A_YEAR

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


@lru_cache(maxsize=4096)
def plain_schedule(maturity: float, frequency: int, starts_today: bool) -> Schedule:
    """Run periods back from a maturity in years. The first is under way, or else it is short."""
    times = periods_before(maturity, frequency)[0]
    if starts_today:
        return Schedule(times, np.diff(times, prepend=0.0), times, 0.0)
    accrued = max(1 / frequency - times[0], 0.0)
    return Schedule(times, np.full(len(times), 1 / frequency), times, round(accrued, 12))


@lru_cache(maxsize=4096)
def bond_schedule(terms: BondTerms, settlement: datetime.date) -> Schedule:
    """Return what the buyer of a dated bond receives. A payment on the settlement day is past."""
    ql = _quantlib()
    today, tenor = _to_quantlib(settlement), ql.Period(12 // terms.frequency, ql.Months)
    dates = _coupon_dates(terms, settlement)
    counter, calendar = _day_counter(terms.day_count), _calendar(terms.calendar)
    first, *later = [pair for pair in pairwise(dates.dates()) if pair[1] > today]
    regular = list(dates.isRegular())[-len(later) - 1 :]
    even = terms.day_count in EVEN_COUPONS

    def fraction(start: Any, end: Any, period: tuple[Any, Any], is_regular: bool) -> float:
        """Return the years between two days of a period. An odd one counts back from its end."""
        if is_regular and even and (start, end) == period:
            return 1 / terms.frequency
        reference = period[0]
        if not is_regular:
            reference = ql.NullCalendar().advance(
                period[1], -tenor, ql.Unadjusted, dates.endOfMonth()
            )
        return counter.yearFraction(start, end, reference, period[1])

    periods = [first, *later]
    fractions = np.array([fraction(*p, p, flag) for p, flag in zip(periods, regular, strict=True)])
    accrued = fraction(first[0], today, first, regular[0]) if first[0] < today else 0.0
    waiting = fraction(today, first[0], first, False) if today < first[0] else 0.0
    street = np.cumsum(fractions) - accrued + waiting
    business_days = _calendar("weekends") if terms.calendar == "none" else calendar
    if terms.ex_dividend and today >= business_days.advance(first[1], -terms.ex_dividend, ql.Days):
        accrued, fractions[0] = accrued - fractions[0], 0.0
    days = np.array([calendar.adjust(end) - today for _, end in periods])
    return Schedule(days / DAYS_A_YEAR, fractions, street, accrued)


@lru_cache(maxsize=4096)
def swap_schedule(maturity: datetime.date, trade: datetime.date, frequency: int) -> Schedule:
    """Return a default swap's premiums, ACT/360, from the day after the trade through maturity.

    The premium accrued before that day is paid back to the buyer, so it is left out, and the
    swap's value is its clean upfront.
    """
    ql = _quantlib()
    today, end = _to_quantlib(trade), _to_quantlib(maturity)
    tenor, rule = ql.Period(12 // frequency, ql.Months), ql.DateGeneration.Backward
    start, calendar = today - ql.Period(13, ql.Months), ql.WeekendsOnly()
    dates = ql.Schedule(start, end, tenor, calendar, ql.Following, ql.Unadjusted, rule, False)
    days = np.array([date - today for date in dates.dates() if date > today + 1 or date == end])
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
    issue, first = terms.issue, terms.first_coupon
    if first and first <= settlement:
        issue, first = first, None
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
