"""Conversions between yields that compound differently. They take concrete or traced values."""

import numpy as np

from rsjax import checks
from rsjax.checks import Values
from rsjax.market.conventions import FREQUENCIES


def to_continuous(rate: Values, years: Values, compounding: str) -> Values:
    """Return the continuously compounded rate that grows as `rate` does over `years`."""
    if compounding == "continuous":
        return rate
    # Over one period, exp(continuous × period) = 1 + rate × period.
    period = years if compounding == "simple" else 1 / FREQUENCIES[compounding]
    return checks.namespace(rate).log1p(rate * period) / period


def to_par_coupon(rate: Values, years: Values, compounding: str, frequency: Values) -> Values:
    """Return the coupon rate of a bond that is priced at par and yields `rate`.

    This is the yield restated to compound once a coupon period. If the bond matures within one
    period, it is restated as simple interest. A yield that already compounds at the coupon
    frequency is returned unchanged.
    """
    xp = checks.namespace(rate)
    period = np.minimum(years, 1 / np.asarray(frequency))
    converted = xp.expm1(to_continuous(rate, years, compounding) * period) / period
    return xp.where(FREQUENCIES.get(compounding) == frequency, rate, converted)


def basis_factor(day_count: str) -> float:
    """Return the factor that restates a rate on this day count as one on ACT/365."""
    return 365 / 360 if day_count == "ACT/360" else 1.0
