"""Business days and day counts, from QuantLib. Its global evaluation date is never used."""

import datetime
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

DAYS_KEPT = 1 << 16
SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()  # From which QuantLib counts days.


@lru_cache(maxsize=DAYS_KEPT)
def add_business_days(day: datetime.date, count: int, calendar: str) -> datetime.date:
    """Move by so many business days. A count of 0 moves a holiday to the next business day."""
    return _calendar(calendar).advance(to_quantlib(day), count, quantlib().Days).to_date()


def following(days: Sequence[int], calendar: str) -> Sequence[int]:
    """Move each holiday among these ordinals to the next business day."""
    return days if calendar == "none" else [_following(day, calendar) for day in days]


@lru_cache(maxsize=DAYS_KEPT)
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
    """Convert a date."""
    return quantlib().Date(day.day, day.month, day.year)


def quantlib() -> Any:
    """Import QuantLib when it is first needed, since most tables do without."""
    import QuantLib

    return QuantLib


@lru_cache(maxsize=2 * DAYS_KEPT)
def _following(day: int, calendar: str) -> int:
    return (
        _calendar(calendar).adjust(quantlib().Date(day - SERIAL_ZERO)).serialNumber() + SERIAL_ZERO
    )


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
