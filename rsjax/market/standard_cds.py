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
from rsjax.market.schedules import SCHEDULES_KEPT, Schedule
from rsjax.text.dates import DAYS_A_YEAR

STANDARD_RECOVERY = 0.4
CASH_SETTLEMENT_DAYS = 3
SEMIANNUAL_ROLLS = datetime.date(2015, 12, 20)
"""Since this day swaps have rolled twice a year, and not four times."""

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
MOST_STEPS = 50


@lru_cache(maxsize=SCHEDULES_KEPT)
def swap_schedule(maturity: datetime.date, trade: datetime.date, frequency: int) -> Schedule:
    """Return a default swap's premiums, ACT/360, from the day after the trade through maturity.

    What has accrued before that day is paid back to the buyer, so the premiums leave it out, and
    the swap's value is its clean upfront.
    """
    start = trade - datetime.timedelta(days=7)
    dates = every_few_months(maturity, maturity.day, 12 // frequency, start, maturity)
    earlier = [day for day in dates if day < maturity.toordinal()]
    paid = np.array(following(earlier, "weekends")) - trade.toordinal()
    last = (maturity - trade).days
    days = np.append(paid[(paid > 1) & (paid < last)], last)
    accrual_ends = np.append(days[:-1], last + 1)
    accrued = (1 - paid[paid <= 1].max()) / 360
    times = days / DAYS_A_YEAR
    return Schedule(times, np.diff(accrual_ends, prepend=1) / 360, times, accrued, 1, maturity)


def standard_swap_maturity(years: float, trade: datetime.date) -> datetime.date:
    """Return the day on which a standard default swap of this tenor ends."""
    ql = quantlib()
    quarters = round(4 * years)
    if quarters < 1 or abs(4 * years - quarters) > 1e-6:
        raise InputError(f"a standard CDS lasts a whole number of quarters, not {years:g} years.")
    rule = ql.DateGeneration.CDS2015 if trade >= SEMIANNUAL_ROLLS else ql.DateGeneration.CDS
    try:
        return ql.cdsMaturity(
            to_quantlib(trade), ql.Period(3 * quarters, ql.Months), rule
        ).to_date()
    except RuntimeError as error:
        raise InputError(f"a standard CDS cannot last {years:g} years: {error}") from error


def standard_annuity(spread: Values, maturity: Values, loss: Values = None) -> Values:
    """Return a swap's risky annuity by the credit triangle, with no discounting."""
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
    """Return the clean upfront, paid at cash settlement, for which a quoted spread stands.

    The ISDA standard model finds the flat hazard at which a swap that pays the quoted spread is
    worth nothing, and values the real coupon at that hazard.
    """
    ends = schedule.times
    starts = np.append(0, ends[:-1])
    times = starts[:, None] + (ends - starts)[:, None] * (1 + NODES) / 2
    densities = discount(times) * (ends - starts)[:, None] * WEIGHTS / 2
    # The first coupon is paid in full, and what had accrued is handed back at cash settlement.
    day = settled = 0.0
    if trade and schedule.end:
        day = 1 / DAYS_A_YEAR
        cash = add_business_days(trade, CASH_SETTLEMENT_DAYS, "weekends")
        settled = (cash - trade).days * day
    earlier = np.pad([schedule.accrued], (0, len(ends) - 1))
    premiums = (schedule.fractions + earlier) * discount(ends)
    # A period's protection ends the day before its premium is paid, but for the last.
    covered = np.append(ends[:-1] - day, ends[-1])
    rates = 365 / 360 if day else (schedule.fractions / (ends - starts))[:, None]
    accrued = earlier[:, None] + rates * (times - starts[:, None] + day / 2)
    at_settlement = discount(np.array(settled))

    def legs(hazard: float) -> tuple[float, float]:
        defaults = hazard * np.exp(-hazard * times) * densities
        annuity = (premiums * np.exp(-hazard * covered)).sum() + (accrued * defaults).sum()
        protection = (1 - recovery) * defaults.sum()
        return protection / at_settlement, annuity / at_settlement - schedule.accrued

    # The par spread is all but proportional to the hazard, so rescaling converges at once.
    hazard = spread / (1 - recovery)
    for _ in range(MOST_STEPS):
        protection, annuity = legs(hazard)
        if not abs(spread * annuity - protection) > 1e-14 * protection:
            break
        hazard *= spread * annuity / protection
    return (spread - coupon) * annuity
