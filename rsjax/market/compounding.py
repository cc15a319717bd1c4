"""Yields under each compounding. Concrete values stay in NumPy, and traced ones differentiate."""

import numpy as np

from rsjax import checks
from rsjax.checks import Values
from rsjax.market.conventions import FREQUENCIES


def to_continuous(rate: Values, years: Values, compounding: str) -> Values:
    """Return the continuously compounded rate that grows as `rate` does over `years`."""
    if compounding == "continuous":
        return rate
    period = years if compounding == "simple" else 1 / FREQUENCIES[compounding]
    return checks.namespace(rate).log1p(rate * period) / period


def to_par_coupon(rate: Values, years: Values, compounding: str, frequency: Values) -> Values:
    """Return the coupon of a par bond whose yield is `rate`.

    A yield that compounds as the coupons do is the coupon, and so is simple within one period.
    """
    xp = checks.namespace(rate)
    period = np.minimum(years, 1 / np.asarray(frequency))
    converted = xp.expm1(to_continuous(rate, years, compounding) * period) / period
    return xp.where(FREQUENCIES.get(compounding) == frequency, rate, converted)


def basis_factor(day_count: str) -> float:
    """Return the years of a day count in one of the model's, which has 365 days."""
    return 365 / 360 if day_count == "ACT/360" else 1.0
