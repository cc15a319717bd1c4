"""Street yields and durations in NumPy, so that checking a table compiles nothing.

A street yield is the yield that the market quotes: it uses the bond's own day count, and compounds
at its coupon frequency.
"""

from collections.abc import Sequence

import numpy as np

from rsjax.market.schedules import Schedule

NEWTON_STEPS = 8


def single_payment(years: float) -> Schedule:
    """Return the schedule of a bill or a zero-coupon bond.

    Its yield is simple interest for up to six months, and compounds semiannually beyond that.
    """
    times = np.array([years])
    compounding = max(1 / max(years, 1e-9), 2)
    return Schedule(times, fractions=times, periods=times, accrued=0.0, compounding=compounding)


def street_measures(
    amounts: Sequence[np.ndarray], schedules: Sequence[Schedule], dirty: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each bond's street yield and Macaulay duration. Both are NaN if its price is."""
    # All payments lie in one flat array, and `bond` says whose each is. `bincount` sums by bond.
    bond = np.repeat(np.arange(len(amounts)), [len(own) for own in amounts])
    payments = np.concatenate(amounts)
    years = np.concatenate([schedule.periods for schedule in schedules])
    frequencies = np.array([schedule.compounding for schedule in schedules])
    rates = np.zeros(len(amounts))
    with np.errstate(all="ignore"):
        # The logarithm of the price is convex in the continuous rate, with the slope -duration, so
        # Newton's method converges from any start.
        for _ in range(NEWTON_STEPS):
            values = payments * np.exp(-rates[bond] * years)
            prices = np.bincount(bond, values)
            durations = np.bincount(bond, values * years) / prices
            rates += np.log(prices / dirty) / durations
        return frequencies * np.expm1(rates / frequencies), np.where(
            np.isnan(dirty), np.nan, durations
        )
