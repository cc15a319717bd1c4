"""A bond's coupon periods, and where its call, put, reset and repayment dates fall in them."""

import datetime
from typing import TypeAlias

import numpy as np

from rsjax.market.calendars import modified_following
from rsjax.market.coupon_dates import BondTerms, coupon_dates, every_few_months
from rsjax.market.schedules import Schedule, bond_schedule, settlement_of
from rsjax.text.dates import DAYS_A_YEAR, years_between

When: TypeAlias = datetime.date | float
"""A calendar date, or years from today."""

SNAP_TOLERANCE = 4.5 / DAYS_A_YEAR
"""An inexact time, such as the tenor 2Y, is taken for a coupon date if it is this close to one."""


class Periods:
    """A bond's coupon periods, in years from its settlement.

    Attributes:
        bounds: The start of the current period, then the end of each. A fixed coupon is paid after
            the end of its period if that is a holiday.
        adjusted_after: The date after which the bounds are moved to business days, if any.
    """

    def __init__(
        self,
        schedule: Schedule,
        terms: BondTerms | None,
        today: datetime.date | None,
        adjusted_after: datetime.date | None = None,
    ) -> None:
        self.adjusted_after = adjusted_after
        self.schedule = schedule
        self.terms = terms
        self.today = today
        if terms and today:
            self.today = settlement_of(terms, today)
            dates = coupon_dates(terms, self.today, adjusted_after).accrual
            self.bounds = (np.array(dates) - self.today.toordinal()) / DAYS_A_YEAR
        else:
            self.bounds = np.append(-schedule.accrued, schedule.times)

    def floating_after(self, reset: When | None) -> "Periods":
        """Return the periods with the ends of the floating ones moved to business days."""
        if not (self.terms and self.today) or self.terms.calendar == "none":
            return self
        days = 0 if reset is None else round(DAYS_A_YEAR * self.years(reset, snap=True))
        after = self.today + datetime.timedelta(days) if days > 0 else datetime.date.min
        settled = self.terms._replace(settlement_days=0)
        return Periods(bond_schedule(settled, self.today, after), settled, self.today, after)

    def years(self, when: When, *, snap: bool = False) -> float:
        """Convert a date or a tenor to years. One that stands for a period's end gives that end.

        A calendar date of a dated bond stands for the end if it lies between the end and the
        payment. Any other time does so if it is within `SNAP_TOLERANCE`, and `snap` applies that
        rule to calendar dates too.
        """
        time = when if isinstance(when, float) else years_between(self.today, when)  # type: ignore[arg-type]
        period = int(abs(self.bounds[1:] - time).argmin())
        end = self.bounds[period + 1]
        if self._adjusts_to(when, end):
            return end
        if self.terms and isinstance(when, datetime.date) and not snap:
            return end if end <= time <= self.schedule.times[period] else time
        return end if time > 0 and abs(time - end) <= SNAP_TOLERANCE else time

    def every(self, first: When, frequency: int) -> list[When]:
        """Return the dates after `first`, at `frequency` a year, that are before maturity."""
        if isinstance(first, float) or self.today is None:
            return np.arange(self.years(first), self.bounds[-1], 1 / frequency)[1:].tolist()
        end = self.today + datetime.timedelta(round(DAYS_A_YEAR * self.bounds[-1]))
        days = every_few_months(first, first.day, 12 // frequency, first, end)
        dates = map(datetime.date.fromordinal, days)
        return [date for date in dates if first < date < end]

    def _adjusts_to(self, when: When, time: float) -> bool:
        """Tell whether the modified following rule moves a date to this time."""
        if isinstance(when, float) or not (self.adjusted_after and self.terms and self.today):
            return False
        moved = modified_following(when.toordinal(), self.terms.calendar)
        days = moved - self.today.toordinal()
        return when > self.adjusted_after and days == round(DAYS_A_YEAR * time)

    def accrued_years(self, when: When, time: float, period: int) -> float:
        """Return the interest accrued at a time inside a period, for a coupon rate of 1."""
        fraction = self.schedule.fractions[period]
        if self.terms and isinstance(when, datetime.date) and fraction:
            plain = self.terms._replace(settlement_days=0, ex_dividend=0)
            return bond_schedule(plain, when, self.adjusted_after).accrued
        start, end = self.bounds[period : period + 2]
        return fraction * max(time - start, 0) / (end - start)
