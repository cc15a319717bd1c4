"""Standard default swaps: their dates, and quoted spreads as the ISDA model converts them."""

import datetime
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from rsjax import checks
from rsjax.checks import Values
from rsjax.errors import InputError
from rsjax.market.calendars import add_business_days, following, quantlib, to_quantlib
from rsjax.market.coupon_dates import every_few_months
from rsjax.market.schedules import SCHEDULE_CACHE_SIZE, Schedule
from rsjax.text.dates import DAYS_A_YEAR

STANDARD_RECOVERY = 0.4
CASH_SETTLEMENT_DAYS = 3
SEMIANNUAL_ROLLS = datetime.date(2015, 12, 20)
"""Standard maturities have rolled twice a year since this day, and rolled quarterly before it."""

# Gauss-Legendre quadrature on [-1, 1], for the time of default within each premium period.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
MOST_STEPS = 50


@lru_cache(maxsize=SCHEDULE_CACHE_SIZE)
def swap_schedule(maturity: datetime.date, trade: datetime.date, frequency: int) -> Schedule:
    """Return a default swap's premiums, ACT/360, from the day after the trade through maturity.

    The buyer pays the first premium in full, and is refunded what accrued before that day. The
    schedule leaves that part out, so the swap's value is its clean upfront.
    """
    # Start a week early, since a date before the trade may move past it to avoid a weekend.
    start = trade - datetime.timedelta(days=7)
    dates = every_few_months(maturity, maturity.day, 12 // frequency, start, maturity)
    earlier = [day for day in dates if day < maturity.toordinal()]
    # From here on, days count from the trade. Day 1 is the step-in date, when protection starts.
    paid = np.array(following(earlier, "weekends")) - trade.toordinal()
    last = (maturity - trade).days
    days = np.append(paid[(paid > 1) & (paid < last)], last)
    accrual_ends = np.append(days[:-1], last + 1)  # The last period includes the maturity date.
    fractions = np.diff(accrual_ends, prepend=1) / 360
    accrued = (1 - paid[paid <= 1].max()) / 360
    times = days / DAYS_A_YEAR
    return Schedule(times, fractions, periods=times, accrued=accrued, compounding=1, end=maturity)


def standard_swap_maturity(years: float, trade: datetime.date) -> datetime.date:
    """Return the day on which a standard default swap of this tenor ends."""
    ql = quantlib()
    quarters = round(4 * years)
    if quarters < 1 or abs(4 * years - quarters) > 1e-6:
        raise InputError(f"a standard CDS lasts a whole number of quarters, not {years:g} years.")
    rule = ql.DateGeneration.CDS2015 if trade >= SEMIANNUAL_ROLLS else ql.DateGeneration.CDS
    tenor = ql.Period(3 * quarters, ql.Months)
    try:
        return ql.cdsMaturity(to_quantlib(trade), tenor, rule).to_date()
    except RuntimeError as error:
        raise InputError(f"a standard CDS cannot last {years:g} years: {error}") from error


def standard_annuity(spread: Values, maturity: Values, loss: Values = None) -> Values:
    """Return a swap's approximate risky annuity, (1 - exp(-h T)) / h, with no discounting.

    The hazard h is spread / loss, which is known as the credit triangle.
    """
    xp = checks.namespace(spread, maturity, loss)
    hazard = xp.maximum(spread / (1 - STANDARD_RECOVERY if loss is None else loss), 1e-3)
    return -xp.expm1(-hazard * maturity) / hazard


def quoted_upfront(
    schedule: Schedule,
    spread: float,
    coupon: float,
    recovery: float,
    discount: Callable[[np.ndarray], np.ndarray],
    trade: datetime.date | None,
) -> float:
    """Convert a quoted spread to the clean upfront that is paid at cash settlement.

    As in the ISDA standard model, this finds the flat hazard at which a swap that pays the quoted
    spread is worth nothing. The upfront is (spread - coupon) × the risky annuity at that hazard.
    """
    ends = schedule.times
    starts = np.append(0, ends[:-1])
    # The quadrature's times of default, periods × nodes, and their discounted weights.
    times = starts[:, None] + (ends - starts)[:, None] * (1 + NODES) / 2
    weights = discount(times) * (ends - starts)[:, None] * WEIGHTS / 2
    # The adjustments by a day apply only to a swap with calendar dates.
    one_day = settlement_time = 0.0
    if trade and schedule.end:
        one_day = 1 / DAYS_A_YEAR
        cash = add_business_days(trade, CASH_SETTLEMENT_DAYS, "weekends")
        settlement_time = (cash - trade).days * one_day
    # The first premium is paid in full, and what had accrued is refunded at cash settlement.
    accrued_before = np.pad([schedule.accrued], (0, len(ends) - 1))
    premiums = (schedule.fractions + accrued_before) * discount(ends)
    # Each period but the last ends the day before its premium is paid.
    protection_ends = np.append(ends[:-1] - one_day, ends[-1])
    # The premium accrued at default, with the ISDA model's extra half day.
    accrual_rates = 365 / 360 if one_day else (schedule.fractions / (ends - starts))[:, None]
    accrued = accrued_before[:, None] + accrual_rates * (times - starts[:, None] + one_day / 2)
    at_settlement = discount(np.array(settlement_time))

    def legs(hazard: float) -> tuple[float, float]:
        """Return the protection leg and the clean risky annuity, as of cash settlement."""
        defaults = hazard * np.exp(-hazard * times) * weights
        annuity = (premiums * np.exp(-hazard * protection_ends)).sum() + (accrued * defaults).sum()
        protection = (1 - recovery) * defaults.sum()
        return protection / at_settlement, annuity / at_settlement - schedule.accrued

    # The par spread is nearly proportional to the hazard. So each step multiplies the hazard by the
    # quoted spread over the par spread, and few steps are needed.
    hazard = spread / (1 - recovery)
    for _ in range(MOST_STEPS):
        protection, annuity = legs(hazard)
        if not abs(spread * annuity - protection) > 1e-14 * protection:
            break
        hazard *= spread * annuity / protection
    return (spread - coupon) * annuity
