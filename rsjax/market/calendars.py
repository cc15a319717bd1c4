"""Business days and day counts, from QuantLib. Its global evaluation date is never used."""

import datetime
from functools import cache, lru_cache
from typing import Any

import numpy as np

DAYS_KEPT = 1 << 16


@lru_cache(maxsize=DAYS_KEPT)
def add_business_days(day: datetime.date, count: int, calendar: str) -> datetime.date:
    """Move by so many business days. A count of 0 moves a holiday to the next business day."""
    return _calendar(calendar).advance(to_quantlib(day), count, quantlib().Days).to_date()


def following(days: np.ndarray, calendar: str) -> np.ndarray:
    """Move each holiday among these days to the next business day."""
    if calendar == "none":
        return days
    if calendar == "weekends":
        return np.busday_offset(days, 0, "following")
    return np.array([add_business_days(day, 0, calendar) for day in days.tolist()], "M8[D]")


def year_fraction(day_count: str, start: datetime.date, end: datetime.date) -> float:
    """Return the years between two days, by a day count that needs no coupon period."""
    return _day_counter(day_count).yearFraction(to_quantlib(start), to_quantlib(end))


def to_quantlib(day: datetime.date) -> Any:
    """Convert a date."""
    return quantlib().Date(day.day, day.month, day.year)


def quantlib() -> Any:
    """Import QuantLib when it is first needed, since most tables do without."""
    import QuantLib

    return QuantLib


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
