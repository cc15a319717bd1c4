"""A bond's coupon periods, and where the dates of its features fall among them."""

import datetime
from typing import TypeAlias

import numpy as np

from rsjax.market.calendars import modified_following
from rsjax.market.coupon_dates import BondTerms, coupon_dates, every_few_months
from rsjax.market.schedules import Schedule, bond_schedule, settlement_of
from rsjax.text.dates import DAYS_A_YEAR, years_between

When: TypeAlias = datetime.date | float
"""A day, or years from today."""

NEARLY_A_DATE = 4.5 / DAYS_A_YEAR
"""A tenor, or a day beside coupons that have none, is taken for a coupon date this near to it."""


class Periods:
    """A bond's coupon periods, in years from its settlement.

    Attributes:
        bounds: Where they meet. A fixed coupon may be paid later, if that is on a holiday.
        adjusted_after: The day after which they meet on business days, if they ever do.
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
        days = 0 if reset is None else round(DAYS_A_YEAR * self.years(reset, roughly=True))
        after = self.today + datetime.timedelta(days) if days > 0 else datetime.date.min
        settled = self.terms._replace(settlement_days=0)
        return Periods(bond_schedule(settled, self.today, after), settled, self.today, after)

    def years(self, when: When, *, roughly: bool = False) -> float:
        """Return a time, which is that of a period's end if it stands for that, even `roughly`."""
        time = when if isinstance(when, float) else years_between(self.today, when)  # type: ignore[arg-type]
        period = int(abs(self.bounds[1:] - time).argmin())
        end = self.bounds[period + 1]
        if self._is_moved_to(when, end):
            return end
        if self.terms and isinstance(when, datetime.date) and not roughly:
            return end if end <= time <= self.schedule.times[period] else time
        return end if time > 0 and abs(time - end) <= NEARLY_A_DATE else time

    def every(self, first: When, frequency: int) -> list[When]:
        """Return the dates that follow one at so many a year, until the last period ends."""
        if isinstance(first, float) or self.today is None:
            return np.arange(self.years(first), self.bounds[-1], 1 / frequency)[1:].tolist()
        end = self.today + datetime.timedelta(round(DAYS_A_YEAR * self.bounds[-1]))
        days = every_few_months(first, first.day, 12 // frequency, first, end)
        dates = map(datetime.date.fromordinal, days)
        return [date for date in dates if first < date < end]

    def _is_moved_to(self, when: When, time: float) -> bool:
        """Tell whether a day is an unadjusted date for the period that ends at this time."""
        if isinstance(when, float) or not (self.adjusted_after and self.terms and self.today):
            return False
        moved = modified_following(when.toordinal(), self.terms.calendar)
        days = moved - self.today.toordinal()
        return when > self.adjusted_after and days == round(DAYS_A_YEAR * time)

    def accrued_years(self, when: When, time: float, period: int) -> float:
        """Return the coupon, of 1 a year, that has accrued at a time inside a period."""
        fraction = self.schedule.fractions[period]
        if self.terms and isinstance(when, datetime.date) and fraction:
            plain = self.terms._replace(settlement_days=0, ex_dividend=0)
            return bond_schedule(plain, when, self.adjusted_after).accrued
        start, end = self.bounds[period : period + 2]
        return fraction * max(time - start, 0) / (end - start)
