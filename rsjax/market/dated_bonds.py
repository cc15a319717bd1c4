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
from rsjax.market.conventions import CALENDARS, DAY_COUNTS, FREQUENCIES
from rsjax.market.schedules import BondTerms, Schedule, bond_schedule
from rsjax.market.yields import bond_yield, convexity, duration
from rsjax.model.curve import PERCENT_FOR_DECIMAL
from rsjax.text.dates import parse_date
from rsjax.text.words import choose

MAX_PAYMENTS = 100_000_000

Dates = str | datetime.date | Sequence[Any] | np.ndarray


@dataclass(frozen=True)
class DatedBonds:
    """Bonds as of their settlement date. Prices are per unit of face value.

    Attributes:
        claim: What to price. The model's price is dirty: subtract `accrued` for the clean one.
        accrued: The accrued interest.
        frequency: The coupons a year, which is also how each bond's yield compounds.
        periods: The years to each payment by the bond's day count, where `claim` has ACT/365.
    """

    claim: CouponBond
    accrued: np.ndarray
    frequency: np.ndarray
    periods: np.ndarray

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
        clean = checks.as_values("clean_price", clean_price)
        shape = checks.common_shape(clean_price=clean.shape, bonds=self.accrued.shape)
        dirty = checks.broadcast(clean, shape) + np.broadcast_to(self.accrued, shape)
        return CouponBond(self.periods, self.claim.amounts), dirty, self.frequency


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
    ex_dividend: int | Sequence[int] = 0,
    recovery: Recovery = "market",
) -> DatedBonds:
    """Return fixed-coupon bonds as one padded batch. All but `settlement` broadcast together.

    `coupon` is a decimal a year. `issue` and `first_coupon` matter only while an odd first coupon
    is still to come. `calendar` moves payments to the next business day, and a bond loses its next
    coupon `ex_dividend` business days before it.
    """
    today = _as_date("settlement", settlement)
    rates = checks.as_values("coupon", coupon)
    checks.suspect("coupon", rates, abs(rates) >= 1, PERCENT_FOR_DECIMAL)
    given = (maturity, frequency, day_count, calendar, issue, first_coupon, ex_dividend)
    fields = {name: np.asarray(x) for name, x in zip(BondTerms._fields, given, strict=True)}
    shape = checks.common_shape(coupon=rates.shape, **{n: x.shape for n, x in fields.items()})
    if today is None or 0 in shape:
        raise InputError("Give a settlement date and at least one bond.")
    rows = zip(*(np.broadcast_to(values, shape).flat for values in fields.values()), strict=True)
    terms = [_terms(today, *row) for row in rows]
    schedules = [bond_schedule(bond, today) for bond in terms]
    flat_rates = checks.broadcast(rates, shape).reshape(-1)
    times, amounts = (x.reshape(*shape, -1) for x in bond_payments(schedules, flat_rates))
    return DatedBonds(
        CouponBond(times, amounts, recovery),
        (flat_rates * np.array([schedule.accrued for schedule in schedules])).reshape(shape),
        np.reshape([bond.frequency for bond in terms], shape),
        padded([schedule.periods for schedule in schedules]).reshape(*shape, -1),
    )


def bond_payments(schedules: Sequence[Schedule], coupons: Any) -> tuple[np.ndarray, Any]:
    """Return the times and amounts, principal included, of bonds with these coupon rates."""
    fractions = padded([schedule.fractions for schedule in schedules], 0.0)
    counts = np.array([len(schedule.times) for schedule in schedules])
    principal = np.arange(fractions.shape[1]) == counts[:, None] - 1
    times = padded([schedule.times for schedule in schedules])
    return times, coupons[:, None] * fractions + principal


def padded(rows: Sequence[np.ndarray], fill: float | None = None) -> np.ndarray:
    """Stack rows of different lengths, ending each with `fill` or with repeats of its last."""
    counts = np.array([len(row) for row in rows])
    if len(rows) * counts.max() > MAX_PAYMENTS:
        raise InputError(
            f"{len(rows):,} instruments with up to {counts.max():,} payments each pass the limit "
            f"of {MAX_PAYMENTS:,} payments. Split the book."
        )
    flat = np.concatenate(rows)
    ends = flat[counts.cumsum() - 1] if fill is None else np.full(len(rows), fill)
    stack = np.repeat(ends[:, None], counts.max(), axis=1)
    stack[np.arange(counts.max()) < counts[:, None]] = flat
    return stack


def _terms(settlement: datetime.date, *row: Any) -> BondTerms:
    maturity, frequency, day_count, calendar, issue, first_coupon, ex_dividend = row
    end = _as_date("maturity", maturity, first_year=settlement.year)
    if end is None or end <= settlement:
        raise InputError(f"maturity is {end}, which is not after settlement on {settlement}.")
    return BondTerms(
        end,
        choose("frequency", frequency, FREQUENCIES),
        choose("day_count", day_count, DAY_COUNTS),
        choose("calendar", calendar, CALENDARS),
        _as_date("issue", issue),
        _as_date("first_coupon", first_coupon),
        checks.check_count("ex_dividend", ex_dividend, least=0),
    )


def _as_date(field: str, value: Any, first_year: int = 1950) -> datetime.date | None:
    if value is None:
        return None
    try:
        found = parse_date(str(value), first_year=first_year, needs_day=True)
    except InputError:
        found = None
    if found is None:
        raise InputError(f"{field} is {str(value)!r}. Give a date, or text such as '2030-11-25'.")
    return found
