"""The payments that a bond has still to make, and its accrued interest."""

import datetime
import math
from bisect import bisect_left, bisect_right
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsjax.claims.schedule import SAME_DATE
from rsjax.market.calendars import add_business_days, following, year_fraction
from rsjax.market.coupon_dates import BondTerms, coupon_dates
from rsjax.text.dates import DAYS_A_YEAR

SCHEDULE_CACHE_SIZE = 1 << 15
ACTUAL_DAYS = {"ACT/360": 360, "ACT/365": 365}
CANADIAN = "ACT/365 Canadian"
LONGEST_EX_DIVIDEND = 27  # In days. It is shorter than any monthly period.


class Schedule(NamedTuple):
    """The payments still to come, for a coupon of 1 a year.

    Attributes:
        times: The model's years to each payment.
        fractions: Each coupon's accrual fraction, which is what it pays at a rate of 1.
        periods: The years to each payment by the bond's own day count, which its yield uses.
        accrued: The coupon earned and not yet paid; negative when the bond is ex-dividend.
        compounding: How many times a year its quoted yield compounds.
        end: The day of maturity, if it has one.
        simple: Whether a yield is simple interest within one period of redemption.
        date_arguments: For a dated bond, the arguments that `coupon_dates` was given.
    """

    times: np.ndarray
    fractions: np.ndarray
    periods: np.ndarray
    accrued: float
    compounding: float
    end: datetime.date | None = None
    simple: bool = False
    date_arguments: tuple[BondTerms, datetime.date, datetime.date | None] | None = None


@lru_cache(maxsize=SCHEDULE_CACHE_SIZE)
def plain_schedule(maturity: float, frequency: int, starts_today: bool) -> Schedule:
    """Return equal periods that run back from a maturity in years.

    If the maturity is not a whole number of periods, the first period began before today and has
    accrued interest. With `starts_today` it is a short period instead.
    """
    count = max(math.ceil((maturity - SAME_DATE) * frequency), 1)
    times = maturity - np.arange(count - 1, -1, -1) / frequency
    fractions = np.full(count, 1 / frequency)
    if starts_today:
        fractions[0] = times[0]
    accrued = max(round(float(fractions[0] - times[0]), 12), 0.0)
    return Schedule(times, fractions, periods=times, accrued=accrued, compounding=frequency)


@lru_cache(maxsize=SCHEDULE_CACHE_SIZE)
def bond_schedule(
    terms: BondTerms, trade: datetime.date, adjusted_after: datetime.date | None = None
) -> Schedule:
    """Return what the buyer of a dated bond receives, with times from its settlement.

    A fixed coupon accrues between unadjusted dates, even if a holiday delays its payment. A
    floating coupon accrues between business days, so dates after `adjusted_after` are adjusted.
    """
    settlement = settlement_of(terms, trade)
    date_arguments = (terms, settlement, adjusted_after)
    dates, regular = coupon_dates(*date_arguments)
    today = settlement.toordinal()
    day_count = day_count_of(terms)

    def years(start: int, end: int) -> float:
        return _year_fraction(day_count, terms.frequency, regular, start, end)

    if day_count in ACTUAL_DAYS:
        fractions = np.diff(dates) / ACTUAL_DAYS[day_count]
    elif day_count == "ACT/ACT ISDA":
        fractions = np.array([years(*period) for period in pairwise(dates)])
    else:
        # A regular period pays 1 / frequency, whatever its length in days. Only the first and the
        # last period can be odd.
        fractions = np.full(len(dates) - 1, 1 / terms.frequency)
        for period in {0, len(fractions) - 1}:
            start, end = dates[period : period + 2]
            index = bisect_left(regular, start)
            if regular[index] != start or regular[index + 1] != end:
                fractions[period] = years(start, end)
        if adjusted_after and day_count.startswith("30"):
            first = max(bisect_right(dates, adjusted_after.toordinal()) - 1, 0)
            fractions[first:] = [years(*period) for period in pairwise(dates[first:])]

    accrued = years(dates[0], today) if dates[0] < today else 0.0
    until_issue = years(today, dates[0]) if dates[0] > today else 0.0
    # Under 30/360, a period from the end of February accrues more than it pays in its last days.
    periods = np.maximum(fractions.cumsum() - accrued + until_issue, 0)
    days = np.array(following(dates[1:], terms.calendar), float) - today
    # 30/360 can count no days at all to maturity, as from the 30th to the 31st.
    if not periods[-1]:
        periods = days / DAYS_A_YEAR
    if _is_ex_dividend(terms, settlement, datetime.date.fromordinal(dates[1])):
        # The seller gets the next coupon, and owes the buyer the part that is yet to accrue.
        accrued -= fractions[0]
        fractions[0] = 0.0
    # Simple interest is the same as compounding once, at the only payment.
    simple = _final_period(terms) == "simple"
    compounding = 1 / periods[0] if simple and len(days) == 1 else terms.frequency
    times = days / DAYS_A_YEAR
    return Schedule(
        times, fractions, periods, accrued, compounding, terms.maturity, simple, date_arguments
    )


def in_own_years(schedule: Schedule, times: np.ndarray) -> np.ndarray:
    """Convert the model's times (ACT/365) to years by a bond's own day count.

    A yield to call needs these for the call dates.
    """
    # Interpolation is exact on payment dates. Whole days between them are counted again below.
    years = np.interp(times, np.append(0, schedule.times), np.append(0, schedule.periods))
    days = times * DAYS_A_YEAR
    period = np.searchsorted(schedule.times, times - SAME_DATE).clip(max=len(schedule.times) - 1)
    between = (times > 0) & (times < schedule.times[period] - SAME_DATE)
    between &= abs(days - days.round()) < SAME_DATE * DAYS_A_YEAR
    if not (schedule.date_arguments and between.any()):
        return years
    terms, settlement, _ = schedule.date_arguments
    dates, regular = coupon_dates(*schedule.date_arguments)
    today = settlement.toordinal()
    count = partial(_year_fraction, day_count_of(terms), terms.frequency, regular)
    first = count(today, dates[0]) if dates[0] > today else -count(dates[0], today)
    starts = np.append(first, schedule.periods)
    for n in np.flatnonzero(between):
        counted = starts[period[n]] + count(dates[period[n]], today + round(days[n]))
        years[n] = counted if counted > 0 else times[n]
    return years


def is_simple_to(schedule: Schedule, times: np.ndarray) -> np.ndarray:
    """Mark the call times to which a street yield is simple interest: up to the next coupon."""
    return schedule.simple & (times <= schedule.times[0] + SAME_DATE)


def settlement_of(terms: BondTerms, trade: datetime.date) -> datetime.date:
    """Return the day on which a trade in a bond settles."""
    if not terms.settlement_days:
        return trade
    return add_business_days(trade, terms.settlement_days, terms.calendar)


def day_count_of(terms: BondTerms) -> str:
    """Return a bond's day count. On Canada's calendar, ACT/365 means the Canadian rule."""
    is_canadian = (terms.day_count, terms.calendar) == ("ACT/365", "Canada")
    return CANADIAN if is_canadian else terms.day_count.removesuffix(" NON-EOM")


def _year_fraction(
    day_count: str, frequency: int, regular: list[int], start: int, end: int
) -> float:
    """Return the years between two ordinals.

    ACT/ACT (ICMA) and the Canadian rule depend on the coupon period, so they are summed over the
    regular periods that the interval overlaps.
    """
    if day_count not in ("ACT/ACT", CANADIAN):
        return year_fraction(day_count, start, end)
    spanned = regular[max(bisect_right(regular, start) - 1, 0) : bisect_left(regular, end) + 1]
    years = 0.0
    for before, after in pairwise(spanned):
        length = after - before
        days = min(after, end) - max(before, start)
        if day_count == "ACT/ACT":
            years += days / length / frequency
        elif days >= 365 // frequency or days == length:
            # Canada counts days / 365, which near the end of a long period would exceed the coupon.
            # There it takes the coupon, less the days that remain / 365.
            years += 1 / frequency - (length - days) / 365
        else:
            years += days / 365
    return years


def _is_ex_dividend(terms: BondTerms, settlement: datetime.date, coupon: datetime.date) -> bool:
    """Tell whether the next coupon goes to the seller."""
    if not terms.ex_dividend:
        return False
    if isinstance(terms.ex_dividend, int):
        day = add_business_days(coupon, -terms.ex_dividend, terms.calendar)
    elif (coupon - terms.ex_dividend).days > LONGEST_EX_DIVIDEND or terms.ex_dividend > coupon:
        return False  # This ex-dividend date belongs to another coupon.
    else:
        day = terms.ex_dividend
    # A gilt that settles on its ex-dividend date still has the coupon.
    return settlement > day if terms.calendar == "UK" else settlement >= day


def _final_period(terms: BondTerms) -> str:
    """Return how a yield is quoted with one payment left. North America uses simple interest."""
    american = terms.day_count in ("30/360", "30/360 US", "30/360 NON-EOM", CANADIAN)
    simple = terms.calendar in ("US", "Canada") or (american and terms.calendar != "UK")
    return terms.final_period or ("simple" if simple else "compounded")
