"""Coupon bonds with calendar dates."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.claims.bonds import CouponBond, Recovery
from rsjax.errors import InputError
from rsjax.market.compounding import to_continuous
from rsjax.market.conventions import CALENDARS, DAY_COUNTS, FINAL_PERIODS, FREQUENCIES, YES_OR_NO
from rsjax.market.coupon_dates import BondTerms
from rsjax.market.schedules import Schedule, bond_schedule
from rsjax.market.yields import bond_yield, convexity, duration
from rsjax.model.curve import PERCENT_FOR_DECIMAL
from rsjax.text.dates import is_date, parse_date, range_of_years
from rsjax.text.words import choose

Dates = str | datetime.date | Sequence[Any] | np.ndarray


@dataclass(frozen=True)
class DatedBonds:
    """Bonds as of their settlement date, from `dated_bonds`. Prices are per unit of face value.

    Attributes:
        claim: What to price. The model's price is dirty: subtract `accrued` for the clean one.
        accrued: The accrued interest.
        frequency: The coupons a year.
        periods: The years to each payment by the bond's day count, where `claim` has ACT/365.
        compounding: How many times a year its street yield y compounds, as f in
            dirty price = Σ amount × (1 + y/f)^(-f × period). It is `frequency`, unless the yield is
            simple in the last period.

    Examples:
        >>> import rsjax as rs
        >>> bond = rs.dated_bonds(coupon=0.05, maturity="2030-03-15", settlement="2026-03-15")
        >>> round(float(bond.redemption_yield(1.0)), 6)
        0.05
    """

    claim: CouponBond
    accrued: np.ndarray
    frequency: np.ndarray
    periods: np.ndarray
    compounding: np.ndarray

    def redemption_yield(self, clean_price: Numbers) -> Float[Array, "*bonds"]:
        """Return the yield as the market quotes it, in each bond's own day count and frequency."""
        return bond_yield(*self._as_quoted(clean_price))

    def duration(self, clean_price: Numbers) -> Float[Array, "*bonds"]:
        """Return the modified duration in that yield."""
        return duration(*self._as_quoted(clean_price))

    def convexity(self, clean_price: Numbers) -> Float[Array, "*bonds"]:
        """Return the convexity in that yield."""
        return convexity(*self._as_quoted(clean_price))

    def _as_quoted(self, clean_price: Numbers) -> tuple[CouponBond, Any, np.ndarray]:
        """Return the arguments of `bond_yield`, with times by each bond's own day count."""
        clean = checks.as_values("clean_price", clean_price)
        shape = checks.common_shape(clean_price=clean.shape, bonds=self.accrued.shape)
        dirty = checks.broadcast(clean, shape) + np.broadcast_to(self.accrued, shape)
        return CouponBond(self.periods, self.claim.amounts), dirty, self.compounding


def dated_bonds(
    *,
    coupon: Numbers,
    maturity: Dates,
    settlement: str | datetime.date,
    frequency: int | Sequence[int] = 2,
    day_count: str | Sequence[str] = "ACT/ACT",
    calendar: str | Sequence[str] = "none",
    issue: Dates | None = None,
    first_coupon: Dates | None = None,
    ex_dividend: int | Dates = 0,
    recovery: Recovery = "market",
    last_coupon: Dates | None = None,
    month_end: bool | Sequence[bool | None] | None = None,
    settlement_days: int | Sequence[int] = 0,
    final_period: str | Sequence[str | None] | None = None,
) -> DatedBonds:
    """Return fixed-coupon bonds as one padded batch. All but `settlement` broadcast together.

    Args:
        coupon: A decimal a year.
        settlement: The day from which time is counted; with `settlement_days`, the trade date.
        frequency: The coupons a year: 1, 2, 4 or 12.
        day_count: ACT/ACT (ICMA), ACT/ACT ISDA, ACT/360, ACT/365, ACT/365 Canadian, 30/360,
            30/360 US, 30E/360 or 30E/360 ISDA.
        calendar: Moves payments to the next business day, and counts business days.
        issue, first_coupon: The start and the end of an odd first period. A first coupon off the
            maturity's cycle makes the last period short.
        ex_dividend: The business days before a coupon from which the buyer does not get it, or that
            date. On the UK's calendar it is still paid on the date itself, as with gilts.
        recovery: What default pays, as in `CouponBond`.
        last_coupon: The last coupon before maturity, if the last period is odd.
        month_end: Whether coupons keep to the ends of months. By default they do if all the dates
            given allow it.
        settlement_days: The business days from `settlement` until the bond settles.
        final_period: Whether the yield is "simple" or "compounded" when one payment is left. By
            default it is simple on the US and Canadian calendars and for 30/360, outside the UK.

    Examples:
        >>> import rsjax as rs
        >>> bond = rs.dated_bonds(coupon=0.05, maturity="2030-03-15", settlement="2026-02-10")
        >>> round(100 * float(bond.accrued), 4)  # 2.5 × 148 / 181
        2.0442
    """
    today = _as_date("settlement", settlement)
    rates = checks.as_values("coupon", coupon)
    checks.suspect("coupon", rates, abs(rates) >= 1, PERCENT_FOR_DECIMAL)
    given = {
        "maturity": maturity,
        "frequency": frequency,
        "day_count": day_count,
        "calendar": calendar,
        "issue": issue,
        "first_coupon": first_coupon,
        "ex_dividend": ex_dividend,
        "last_coupon": last_coupon,
        "month_end": month_end,
        "settlement_days": settlement_days,
        "final_period": final_period,
    }
    fields = {name: np.asarray(value) for name, value in given.items()}
    shape = checks.common_shape(coupon=rates.shape, **{n: x.shape for n, x in fields.items()})
    if today is None or 0 in shape:
        raise InputError("Give a settlement date and at least one bond.")
    rows = zip(*(np.broadcast_to(values, shape).flat for values in fields.values()), strict=True)
    terms = [
        _checked_terms(today, BondTerms(**dict(zip(fields, row, strict=True)))) for row in rows
    ]
    schedules = [bond_schedule(bond, today) for bond in terms]
    flat_rates = checks.broadcast(rates, shape).reshape(-1)
    times, amounts = (x.reshape(*shape, -1) for x in bond_payments(schedules, flat_rates))
    return DatedBonds(
        claim=CouponBond(times, amounts, recovery),
        accrued=(flat_rates * np.array([own.accrued for own in schedules])).reshape(shape),
        frequency=np.reshape([bond.frequency for bond in terms], shape),
        periods=padded([own.periods for own in schedules]).reshape(*shape, -1),
        compounding=np.reshape([own.compounding for own in schedules], shape),
    )


def bond_payments(schedules: Sequence[Schedule], coupons: Any) -> tuple[np.ndarray, Any]:
    """Return the times and amounts, principal included, of bonds with these coupon rates."""
    fractions = padded([schedule.fractions for schedule in schedules], 0.0)
    counts = np.array([len(schedule.times) for schedule in schedules])
    principal = np.arange(fractions.shape[1]) == counts[:, None] - 1
    times = padded([schedule.times for schedule in schedules])
    return times, coupons[:, None] * fractions + principal


def price_at_yield(
    schedules: Sequence[Schedule], coupons: np.ndarray, yields: Any, compounding: str | int | None
) -> Any:
    """Return dirty prices at these yields, which are street yields if `compounding` is None."""
    xp = checks.namespace(yields)
    periods = padded([schedule.periods for schedule in schedules])
    counts = np.array([schedule.compounding for schedule in schedules])
    rates = (counts * xp.log1p(yields / counts))[:, None]
    if compounding:
        rates = to_continuous(yields[:, None], np.maximum(periods, 1e-12), str(compounding))
    return (bond_payments(schedules, coupons)[1] * xp.exp(-rates * periods)).sum(axis=-1)


def padded(rows: Sequence[np.ndarray], fill: float | None = None) -> np.ndarray:
    """Stack rows of different lengths, padding each with `fill`, or else with its last entry."""
    counts = np.array([len(row) for row in rows])
    if len(rows) * counts.max() > checks.MOST_PAYMENTS:
        raise InputError(
            f"{len(rows):,} instruments with up to {counts.max():,} payments each pass the limit "
            f"of {checks.MOST_PAYMENTS:,} payments. Split the book."
        )
    flat = np.concatenate(rows)
    ends = flat[counts.cumsum() - 1] if fill is None else np.full(len(rows), fill)
    stack = np.repeat(ends[:, None], counts.max(), axis=1)
    stack[np.arange(counts.max()) < counts[:, None]] = flat
    return stack


def _checked_terms(settlement: datetime.date, given: Any) -> BondTerms:
    """Convert one bond's terms, as the user wrote them, to dates, counts and standard names."""
    end = _as_date("maturity", given.maturity, first_year=settlement.year)
    if end is None or end <= settlement:
        raise InputError(f"maturity is {end}, which is not after settlement on {settlement}.")
    if is_date(str(given.ex_dividend)):
        ex_dividend: Any = _as_date("ex_dividend", given.ex_dividend)
    else:
        ex_dividend = checks.check_count("ex_dividend", given.ex_dividend, least=0)
    month_end = given.month_end
    final_period = given.final_period
    return BondTerms(
        maturity=end,
        frequency=choose("frequency", given.frequency, FREQUENCIES),
        day_count=choose("day_count", given.day_count, DAY_COUNTS),
        calendar=choose("calendar", given.calendar, CALENDARS),
        issue=_as_date("issue", given.issue),
        first_coupon=_as_date("first_coupon", given.first_coupon),
        ex_dividend=ex_dividend,
        last_coupon=_as_date("last_coupon", given.last_coupon),
        month_end=None if month_end is None else choose("month_end", month_end, YES_OR_NO),
        settlement_days=checks.check_count("settlement_days", given.settlement_days, least=0),
        final_period=final_period and choose("final_period", final_period, FINAL_PERIODS),
    )


def _as_date(field: str, value: Any, first_year: int = 1950) -> datetime.date | None:
    if value is None:
        return None
    try:
        found = parse_date(str(value), first_year=first_year, needs_day=True)
    except InputError:
        found = None
    if found is None:
        raise InputError(
            f"{field} is {str(value)!r}. Give a date, or text such as '2030-11-25'."
            f"{range_of_years(str(value))}"
        )
    return found
