"""What a bond still has to pay, and what has accrued."""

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

SCHEDULES_KEPT = 1 << 15
ACTUAL_DAYS = {"ACT/360": 360, "ACT/365": 365}
CANADIAN = "ACT/365 Canadian"
LONGEST_EX_DIVIDEND = 27  # Days, and less than a monthly period.


class Schedule(NamedTuple):
    """The payments still to come, for a coupon of 1 a year.

    Attributes:
        times: The model's years to each payment.
        fractions: The coupon paid.
        periods: The years to each payment by the bond's own day count, which its yield uses.
        accrued: The coupon earned and not yet paid; negative when the bond is ex-dividend.
        compounding: How many times a year its quoted yield compounds.
        end: The day of maturity, if it has one.
        simple: Whether a yield is simple interest within one period of redemption.
        made_from: The arguments of `coupon_dates`, if it is a dated bond's.
    """

    times: np.ndarray
    fractions: np.ndarray
    periods: np.ndarray
    accrued: float
    compounding: float
    end: datetime.date | None = None
    simple: bool = False
    made_from: tuple[BondTerms, datetime.date, datetime.date | None] | None = None


@lru_cache(maxsize=SCHEDULES_KEPT)
def plain_schedule(maturity: float, frequency: int, starts_today: bool) -> Schedule:
    """Run periods back from a maturity in years. The first is under way, or else it is short."""
    count = max(math.ceil((maturity - SAME_DATE) * frequency), 1)
    times = maturity - np.arange(count - 1, -1, -1) / frequency
    fractions = np.full(count, 1 / frequency)
    if starts_today:
        fractions[0] = times[0]
    accrued = max(round(float(fractions[0] - times[0]), 12), 0.0)
    return Schedule(times, fractions, times, accrued, frequency)


@lru_cache(maxsize=SCHEDULES_KEPT)
def bond_schedule(
    terms: BondTerms, trade: datetime.date, adjusted_after: datetime.date | None = None
) -> Schedule:
    """Return what the buyer of a dated bond receives, with times from its settlement.

    A fixed coupon accrues between unadjusted dates, even if it is paid later. A floating one
    accrues between business days, which the dates later than `adjusted_after` are moved to.
    """
    settlement = settlement_of(terms, trade)
    made_from = (terms, settlement, adjusted_after)
    dates, regular = coupon_dates(*made_from)
    today = settlement.toordinal()
    day_count = day_count_of(terms)

    def years(start: int, end: int) -> float:
        return _accrual(day_count, terms.frequency, regular, start, end)

    if day_count in ACTUAL_DAYS:
        fractions = np.diff(dates) / ACTUAL_DAYS[day_count]
    elif day_count == "ACT/ACT ISDA":
        fractions = np.array([years(*period) for period in pairwise(dates)])
    else:
        # A regular period pays the coupon over the frequency, whatever its days.
        fractions = np.full(len(dates) - 1, 1 / terms.frequency)
        for period in {0, len(fractions) - 1}:
            start, end = dates[period : period + 2]
            place = bisect_left(regular, start)
            if regular[place] != start or regular[place + 1] != end:
                fractions[period] = years(start, end)
        if adjusted_after and day_count.startswith("30"):
            first = max(bisect_right(dates, adjusted_after.toordinal()) - 1, 0)
            fractions[first:] = [years(*period) for period in pairwise(dates[first:])]

    accrued = years(dates[0], today) if dates[0] < today else 0.0
    waiting = years(today, dates[0]) if dates[0] > today else 0.0
    # Under 30/360, a period from the end of February accrues more than it pays in its last days.
    periods = np.maximum(fractions.cumsum() - accrued + waiting, 0)
    days = np.array(following(dates[1:], terms.calendar), float) - today
    if not periods[-1]:
        periods = days / DAYS_A_YEAR
    if _is_ex_dividend(terms, settlement, datetime.date.fromordinal(dates[1])):
        accrued -= fractions[0]
        fractions[0] = 0.0
    # Interest that compounds once, at the only payment, is simple.
    simple = _final_period(terms) == "simple"
    compounding = 1 / periods[0] if simple and len(days) == 1 else terms.frequency
    times = days / DAYS_A_YEAR
    return Schedule(
        times, fractions, periods, accrued, compounding, terms.maturity, simple, made_from
    )


def in_own_years(schedule: Schedule, times: np.ndarray) -> np.ndarray:
    """Return the model's times by a bond's own day count, as if it matured at each of them."""
    years = np.interp(times, np.append(0, schedule.times), np.append(0, schedule.periods))
    days = times * DAYS_A_YEAR
    period = np.searchsorted(schedule.times, times - SAME_DATE).clip(max=len(schedule.times) - 1)
    between = (times > 0) & (times < schedule.times[period] - SAME_DATE)
    between &= abs(days - days.round()) < SAME_DATE * DAYS_A_YEAR
    if not (schedule.made_from and between.any()):
        return years
    terms, settlement, _ = schedule.made_from
    dates, regular = coupon_dates(*schedule.made_from)
    today = settlement.toordinal()
    count = partial(_accrual, day_count_of(terms), terms.frequency, regular)
    first = count(today, dates[0]) if dates[0] > today else -count(dates[0], today)
    starts = np.append(first, schedule.periods)
    for n in np.flatnonzero(between):
        counted = starts[period[n]] + count(dates[period[n]], today + round(days[n]))
        years[n] = counted if counted > 0 else times[n]
    return years


def is_simple_to(schedule: Schedule, times: np.ndarray) -> np.ndarray:
    """Mark the calls to which a street yield is simple interest: those within one period."""
    return schedule.simple & (times <= schedule.times[0] + SAME_DATE)


def settlement_of(terms: BondTerms, trade: datetime.date) -> datetime.date:
    """Return the day on which a trade in a bond settles."""
    if not terms.settlement_days:
        return trade
    return add_business_days(trade, terms.settlement_days, terms.calendar)


def day_count_of(terms: BondTerms) -> str:
    """Return a bond's day count. What Canada calls ACT/365 is its own rule."""
    is_canadian = (terms.day_count, terms.calendar) == ("ACT/365", "Canada")
    return CANADIAN if is_canadian else terms.day_count.removesuffix(" NON-EOM")


def _accrual(day_count: str, frequency: int, regular: list[int], start: int, end: int) -> float:
    """Return the years from start to end. Two day counts go a regular period at a time."""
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
            # In Canada days count over 365, but near a period's end back from its coupon.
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
        return False  # The date is another coupon's.
    else:
        day = terms.ex_dividend
    # A gilt that settles on its ex-dividend date still has the coupon.
    return settlement > day if terms.calendar == "UK" else settlement >= day


def _final_period(terms: BondTerms) -> str:
    """Return how the yield is quoted when one payment is left: in North America, simply."""
    american = terms.day_count in ("30/360", "30/360 US", "30/360 NON-EOM", CANADIAN)
    simple = terms.calendar in ("US", "Canada") or (american and terms.calendar != "UK")
    return terms.final_period or ("simple" if simple else "compounded")
