"""Yields under each compounding. Concrete values stay in NumPy, and traced ones differentiate."""

from rsjax import checks
from rsjax.checks import Values
from rsjax.market.conventions import FREQUENCIES


def to_continuous(rate: Values, years: Values, compounding: str) -> Values:
    """Return the continuously compounded rate that grows as `rate` does over `years`."""
    if compounding == "continuous":
        return rate
    period = years if compounding == "simple" else 1 / FREQUENCIES[compounding]
    return checks.namespace(rate).log1p(rate * period) / period


def to_periodic(rate: Values, years: Values, compounding: str, frequency: Values) -> Values:
    """Return the rate that, compounded `frequency` times a year, grows as `rate` does."""
    xp = checks.namespace(rate)
    converted = frequency * xp.expm1(to_continuous(rate, years, compounding) / frequency)
    return xp.where(FREQUENCIES.get(compounding) == frequency, rate, converted)
