"""Business days and day counts, from QuantLib. Its global evaluation date is never used.

Calls into QuantLib are slow beside Python's integers, so results are cached, and lists of dates are
passed as ordinals (`date.toordinal`).
"""

import datetime
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

CACHE_SIZE = 1 << 16
SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()  # Day 0 of QuantLib's serial numbers.


@lru_cache(maxsize=CACHE_SIZE)
def add_business_days(day: datetime.date, count: int, calendar: str) -> datetime.date:
    """Add `count` business days. A count of 0 moves a holiday to the next business day."""
    return _calendar(calendar).advance(to_quantlib(day), count, quantlib().Days).to_date()


def following(days: Sequence[int], calendar: str) -> Sequence[int]:
    """Apply the following rule to ordinals: move each holiday to the next business day."""
    return days if calendar == "none" else [_following(day, calendar) for day in days]


@lru_cache(maxsize=CACHE_SIZE)
def modified_following(day: int, calendar: str) -> int:
    """Move a holiday's ordinal to the next business day, or back if that is in another month."""
    ql = quantlib()
    moved = _calendar(calendar).adjust(ql.Date(day - SERIAL_ZERO), ql.ModifiedFollowing)
    return moved.serialNumber() + SERIAL_ZERO


def year_fraction(day_count: str, start: int, end: int) -> float:
    """Return the years between two ordinals, by a day count that needs no coupon period."""
    dates = (quantlib().Date(day - SERIAL_ZERO) for day in (start, end))
    return _day_counter(day_count).yearFraction(*dates)


def to_quantlib(day: datetime.date) -> Any:
    """Convert a Python date to QuantLib's."""
    return quantlib().Date(day.day, day.month, day.year)


def quantlib() -> Any:
    """Import QuantLib on first use. It is slow to load, and many tables do not need it."""
    import QuantLib

    return QuantLib


@lru_cache(maxsize=2 * CACHE_SIZE)
def _following(day: int, calendar: str) -> int:
    moved = _calendar(calendar).adjust(quantlib().Date(day - SERIAL_ZERO))
    return moved.serialNumber() + SERIAL_ZERO


@cache
def _day_counter(name: str) -> Any:
    ql = quantlib()
    return {
        "ACT/ACT ISDA": ql.ActualActual(ql.ActualActual.ISDA),
        "ACT/360": ql.Actual360(),
        "ACT/365": ql.Actual365Fixed(),
        "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
        "30/360 US": ql.Thirty360(ql.Thirty360.USA),
        "30E/360": ql.Thirty360(ql.Thirty360.European),
        "30E/360 ISDA": ql.Thirty360(ql.Thirty360.German),
    }[name]


@cache
def _calendar(name: str) -> Any:
    ql = quantlib()
    return {
        "none": ql.WeekendsOnly,  # It moves no payment, but no trade settles on a weekend.
        "weekends": ql.WeekendsOnly,
        "TARGET": ql.TARGET,
        "US": lambda: ql.UnitedStates(ql.UnitedStates.GovernmentBond),
        "UK": ql.UnitedKingdom,
        "Japan": ql.Japan,
        "Germany": ql.Germany,
        "Switzerland": ql.Switzerland,
        "Canada": ql.Canada,
        "Australia": ql.Australia,
    }[name]()
