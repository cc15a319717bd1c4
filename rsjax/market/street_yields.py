"""Many bonds' quoted yields and durations in NumPy, for checks that must compile nothing."""

from collections.abc import Sequence

import numpy as np

from rsjax.market.schedules import Schedule

NEWTON_STEPS = 8


def single_payment(years: float) -> Schedule:
    """Return a bill or a zero, whose yield is simple for up to six months, and then semiannual."""
    times = np.array([years])
    return Schedule(times, times, times, 0.0, max(1 / max(years, 1e-9), 2))


def street_measures(
    amounts: Sequence[np.ndarray], schedules: Sequence[Schedule], dirty: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each bond's yield as the market quotes it, and its Macaulay duration, or NaN."""
    bond = np.repeat(np.arange(len(amounts)), [len(own) for own in amounts])
    payments = np.concatenate(amounts)
    years = np.concatenate([schedule.periods for schedule in schedules])
    counts = np.array([schedule.compounding for schedule in schedules])
    rates = np.zeros(len(amounts))
    with np.errstate(all="ignore"):
        # The logarithm of the price is convex in the continuous rate, with the slope -duration, so
        # Newton's method converges from any start.
        for _ in range(NEWTON_STEPS):
            values = payments * np.exp(-rates[bond] * years)
            prices = np.bincount(bond, values)
            durations = np.bincount(bond, values * years) / prices
            rates += np.log(prices / dirty) / durations
        return counts * np.expm1(rates / counts), np.where(np.isnan(dirty), np.nan, durations)
