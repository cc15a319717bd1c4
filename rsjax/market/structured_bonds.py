"""Bonds whose terms go beyond a fixed coupon: calls, puts, floating rates, steps, sinking funds."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import numpy as np

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.bonds import CouponBond, Recovery
from rsjax.claims.callable import CallableBond
from rsjax.claims.exercise import Exercise
from rsjax.claims.floating import FloatingBond
from rsjax.claims.schedule import SAME_DATE
from rsjax.errors import InputError
from rsjax.market.compounding import to_continuous
from rsjax.market.conventions import FREQUENCIES
from rsjax.market.dated_bonds import padded
from rsjax.market.periods import Periods, When
from rsjax.market.schedules import Schedule, in_own_years, is_simple_to

DatedValues: TypeAlias = tuple[tuple[When, float], ...]
"""A schedule of prices, rates or repayments, each with its date."""

ONCE, COUPON_DATES, ANY_TIME = "once", "coupon dates", "any time"
REPAYMENT_TOLERANCE = 5e-4
"""A sinking fund's repayments may miss their total by this part of face value, from rounding."""

_NO_EXERCISE = Exercise(np.zeros(0), np.zeros(0))


class Features(NamedTuple):
    """What a bond has beyond a fixed coupon, in decimals.

    Attributes:
        calls, puts: Clean prices, per unit outstanding.
        call_style, put_style: `ONCE`, `COUPON_DATES`, `ANY_TIME`, or a frequency's name.
        notice: The years that must pass before a call.
        margin: The spread over the short rate, or NaN if the bond never floats.
        reset: The date on which a fixed coupon changes to a floating one.
        coupons: The rate from each date on.
        sinking: The part of the original face value that is repaid on each date.
        factor: The part of the original face value that is outstanding, or NaN if not stated.
        accrued: The accrued interest that the table states, or NaN.
    """

    calls: DatedValues = ()
    call_style: str = COUPON_DATES
    notice: float = 0.0
    puts: DatedValues = ()
    put_style: str = ONCE
    margin: float = np.nan
    reset: When | None = None
    coupons: DatedValues = ()
    sinking: DatedValues = ()
    factor: float = np.nan
    accrued: float = np.nan


class StructuredBond(NamedTuple):
    """The payments that one bond has still to make, per unit of face value outstanding today.

    Attributes:
        amounts: Each payment, with its principal but without any interest at the short rate.
        principal: The principal in each payment.
        coupon: The current period's rate, or its margin if it floats.
        start: When the current period began.
        floats_from: The time after which coupons float, or infinity.
        floating_accrued: The part of `accrued` that is interest at the short rate.
        calls, puts: Their prices are dirty, unless the bond can be called at `any_time`.
        factor: The part of the original face value that is outstanding.
    """

    schedule: Schedule
    amounts: np.ndarray
    principal: np.ndarray
    coupon: float
    accrued: float
    start: float = 0.0
    floats_from: float = np.inf
    floating_accrued: float = 0.0
    calls: Exercise = _NO_EXERCISE
    puts: Exercise = _NO_EXERCISE
    any_time: bool = False
    factor: float = 1.0

    @property
    def times(self) -> np.ndarray:
        """The model's years to each payment."""
        return self.schedule.times

    @property
    def floats(self) -> bool:
        """Whether any coupon is at the short rate."""
        return self.floats_from < np.inf

    @property
    def has_options(self) -> bool:
        """Whether it can still be called or put."""
        return bool(self.calls.times.size or self.puts.times.size)

    @property
    def kind(self) -> str:
        """The name of this kind of bond in reports."""
        if self.has_options:
            return "callable_bond" if self.calls.times.size else "puttable_bond"
        return "floating_bond" if self.floats else "coupon_bond"


def bullet(schedule: Schedule, coupon: float) -> StructuredBond:
    """Return a bond with a fixed coupon and no features."""
    principal = np.zeros(len(schedule.times))
    principal[-1] = 1.0
    amounts = coupon * schedule.fractions + principal
    return StructuredBond(schedule, amounts, principal, coupon, coupon * schedule.accrued)


def structured_bond(periods: Periods, coupon: float, features: Features) -> StructuredBond:
    """Return a bond's payments, or raise if its terms conflict. `coupon` may be NaN."""
    if not np.isnan(features.margin):
        periods = periods.floating_after(features.reset)
    schedule = periods.schedule
    principal, factor = _repayments(periods, features)
    outstanding = principal[::-1].cumsum()[::-1]
    floating = _floating_periods(periods, coupon, features)
    fixed, rate_so_far = _fixed_rates(periods, coupon, features.coupons)
    rates = np.where(floating, features.margin, fixed)
    if np.isnan(rates).any():
        raise InputError("the coupon that is now paid is missing. Give it in `coupon`.")
    accrued = schedule.accrued * (features.margin if floating[0] else rate_so_far)
    floating_accrued = 0.0
    # Past fixings are unknown, so only the table's accrued interest shows what they have earned.
    if floating[0] and schedule.accrued > 0 and not np.isnan(features.accrued):
        floating_accrued = features.accrued - accrued
    calls = _exercise_dates(periods, "call", features.calls, features.call_style, features.notice)
    puts = _exercise_dates(periods, "put", features.puts, features.put_style, 0.0)
    any_time = features.call_style == ANY_TIME and bool(calls)
    _check_puts_below(puts, calls, any_time)

    def with_paid_prices(dates: dict[float, tuple[When, float]]) -> Exercise:
        """Scale clean exercise prices by the principal outstanding, and add accrued interest."""
        if not dates:
            return _NO_EXERCISE
        times = np.array(list(dates))
        prices = np.array([price for _, price in dates.values()])
        period = np.searchsorted(periods.bounds[1:], times, side="right")
        on_coupon = (period > 0) & (times == periods.bounds[period])
        if not any_time:
            prices *= outstanding[period]
            for n in np.flatnonzero(~on_coupon):
                years = periods.accrued_years(dates[times[n]][0], times[n], period[n])
                prices[n] += outstanding[period[n]] * rates[period[n]] * years
        return Exercise(np.where(on_coupon, schedule.times[period - 1], times), prices)

    paid_dates = np.append(0.0, schedule.times)
    return StructuredBond(
        schedule=schedule,
        amounts=outstanding * rates * schedule.fractions + principal,
        principal=principal,
        coupon=rates[0],
        accrued=accrued + floating_accrued,
        start=periods.bounds[0],
        floats_from=paid_dates[floating.argmax()] if floating.any() else np.inf,
        floating_accrued=floating_accrued,
        calls=with_paid_prices(calls),
        puts=with_paid_prices(puts),
        any_time=any_time,
        factor=factor,
    )


def as_claim(bonds: Sequence[StructuredBond], recovery: Recovery) -> Claim:
    """Return the bonds as one padded batch. They must agree in `floats` and in `any_time`."""
    times = padded([bond.times for bond in bonds])
    amounts = padded([bond.amounts for bond in bonds], 0.0)
    principal = padded([bond.principal for bond in bonds], 0.0)
    starts = np.array([bond.start for bond in bonds])
    claim: CouponBond | FloatingBond
    if bonds[0].floats:
        claim = FloatingBond(
            times,
            margin=0.0,
            recovery=recovery,
            start=starts,
            accrued=[bond.floating_accrued for bond in bonds],
            principal=principal,
            coupon=0.0,
            reset=[bond.floats_from for bond in bonds],
        )
        # The fixed parts of the payments are known already, with their steps and day counts.
        claim = eqx.tree_at(lambda bond: bond.amounts, claim, checks.as_array(amounts))
    else:
        amortises = (np.count_nonzero(principal, axis=1) > 1).any()
        claim = CouponBond(times, amounts, recovery, principal if amortises else None)
    if not any(bond.has_options for bond in bonds):
        return claim
    ends = times[:, -1]
    calls = _padded_exercise([bond.calls for bond in bonds], ends)
    puts = _padded_exercise([bond.puts for bond in bonds], ends)
    if bonds[0].any_time:
        return CallableBond(claim, *calls, *puts, any_time=True, start=starts)
    return CallableBond(claim, *calls, *puts)


def price_at_street_yield(
    bond: StructuredBond, schedule: Schedule, quoted: float, compounding: Any, *, to_worst: bool
) -> float:
    """Return a fixed-rate bond's dirty price at a yield to maturity, or at a yield to worst.

    The yield is a street yield unless `compounding` is given.
    """

    def discount(years: np.ndarray) -> np.ndarray:
        if not compounding:
            return (1 + quoted / schedule.compounding) ** (-schedule.compounding * years)
        return np.exp(-years * to_continuous(quoted, np.maximum(years, 1e-12), str(compounding)))

    values = np.cumsum(bond.amounts * discount(schedule.periods))
    if not (to_worst and bond.calls.times.size):
        return values[-1]
    # The price at a yield to worst is the lowest of the prices to each call date and to maturity.
    claim: Any = as_claim([bond], "market")
    times = np.asarray(claim.call_times)[0]
    coupons = np.append(0, values)[np.searchsorted(bond.times, times + SAME_DATE)]
    prices = np.asarray(claim.call_prices)[0]
    years = in_own_years(schedule, times)
    called = coupons + prices * discount(years)
    if not compounding:
        paid = prices + bond.amounts[0] * (times > bond.times[0] - SAME_DATE)
        called = np.where(is_simple_to(schedule, times), paid / (1 + quoted * years), called)
    return called[(times > 0) & (times < bond.times[-1] - SAME_DATE)].min(initial=values[-1])


def _repayments(periods: Periods, features: Features) -> tuple[np.ndarray, float]:
    """Return the principal repaid on each date, per unit outstanding, and the bond's factor."""
    repaid = np.zeros(len(periods.schedule.times))
    past = 0.0
    for when, amount in features.sinking:
        time = periods.years(when, snap=True)
        if time <= 0:
            past += amount
        elif time > periods.bounds[-1]:
            raise InputError(f"the repayment {_at(when)} is after the maturity. Mend it.")
        elif time not in periods.bounds:
            raise InputError(f"the repayment {_at(when)} is not on a coupon date. Mend it.")
        else:
            repaid[np.searchsorted(periods.bounds[1:], time)] += amount
    factor = 1 - past if np.isnan(features.factor) else features.factor
    left = factor
    # Future repayments that add up to 1 are parts of what is outstanding, and not of the original.
    if not past and abs(repaid.sum() - 1) <= REPAYMENT_TOLERANCE:
        left = 1.0
    balloon = left - repaid.sum()
    if (
        balloon < -REPAYMENT_TOLERANCE
        or (repaid[-1] and balloon > REPAYMENT_TOLERANCE)
        or left <= 0
    ):
        raise InputError(
            f"the repayments to come add up to {100 * repaid.sum():g}, but {100 * left:g} of each "
            "100 is outstanding. Mend `sinking_schedule` or `factor`."
        )
    if balloon > REPAYMENT_TOLERANCE or not repaid.any():
        repaid[-1] += balloon
    return repaid / repaid.sum(), factor


def _floating_periods(periods: Periods, coupon: float, features: Features) -> np.ndarray:
    """Mark the periods that float. A floater's stated coupon is fixed for the current period."""
    ends = periods.bounds[1:]
    if np.isnan(features.margin):
        return np.zeros(len(ends), bool)
    reset = 0.0 if features.reset is None else periods.years(features.reset, snap=True)
    if reset > ends[-1]:
        raise InputError(f"the reset {_at(features.reset)} is after the maturity. Mend it.")
    if reset > 0 and reset not in ends:
        raise InputError(
            f"the reset {_at(features.reset)} is not on a coupon date. Check it and the frequency."
        )
    return ends > max(reset, ends[0] if coupon > 0 else 0.0)


def _fixed_rates(periods: Periods, coupon: float, steps: DatedValues) -> tuple[np.ndarray, float]:
    """Return each period's mean coupon rate, and the current period's mean up to today."""
    bounds = periods.bounds
    if not steps:
        return np.full(len(bounds) - 1, coupon), coupon
    starts, rates = np.array(sorted((periods.years(when), rate) for when, rate in steps)).T
    if starts[-1] > bounds[-1]:
        raise InputError("a step of `coupon_schedule` is after the maturity. Mend it.")
    # A step may fall inside a period. Integrate the rate over time, and difference the integral.
    cuts = np.union1d(np.append(bounds, max(bounds[0], 0)), starts[starts > bounds[0]])
    in_force = np.append(coupon, rates)[np.searchsorted(starts, cuts[:-1] + 1e-9)]
    interest = np.append(0, np.cumsum(in_force * np.diff(cuts)))
    rate_so_far = np.interp(0, cuts, interest) / -bounds[0] if bounds[0] < 0 else in_force[0]
    return np.diff(np.interp(bounds, cuts, interest)) / np.diff(bounds), rate_so_far


def _exercise_dates(
    periods: Periods, name: str, steps: DatedValues, style: str, notice: float
) -> dict[float, tuple[When, float]]:
    """Map each remaining exercise time of a call or a put to its date and its clean price."""
    listed: dict[float, tuple[When, float]] = {}
    for when, price in steps:
        time = periods.years(when)
        if time > periods.bounds[-1]:
            raise InputError(f"the {name} {_at(when)} is after the maturity. Remove or mend it.")
        if listed.setdefault(time, (when, price))[1] != price:
            raise InputError(f"the {name} {_at(when)} has two prices. Keep one.")
    if not listed:
        return listed
    starts = sorted(listed)
    later: dict[float, When] = {}
    if style == COUPON_DATES:
        later = {time: time for time in periods.bounds[1:-1].tolist()}
    elif style in FREQUENCIES:
        recurring = periods.every(listed[starts[0]][0], FREQUENCIES[style])
        later = {periods.years(when): when for when in recurring}
    times = {time for time in (*starts, *later) if time >= max(starts[0], notice) and time > 0}
    if style == ANY_TIME and starts[0] <= notice:
        times.add(notice)
    found = {}
    for time in sorted(time for time in times if time < periods.bounds[-1]):
        # A listed price holds until the next listed date.
        in_force = listed[starts[bisect_right(starts, time) - 1]]
        found[time] = listed.get(time, (later.get(time, time), in_force[1]))
    return found


def _check_puts_below(puts: dict, calls: dict, any_time: bool) -> None:
    """Refuse a put whose price is above that of a call at the same time."""
    for time, (when, price) in puts.items():
        call = max((t for t in calls if t == time or (any_time and t < time)), default=None)
        if call is not None and price > calls[call][1]:
            raise InputError(
                f"the put {_at(when)}, at {100 * price:g}, is above the call on that date, at "
                f"{100 * calls[call][1]:g}. Mend one of them."
            )


def _padded_exercise(rights: Sequence[Exercise], maturities: np.ndarray) -> Exercise:
    """Stack exercise dates. A bond with none is padded with its maturity, which has no effect."""
    if not any(right.times.size for right in rights):
        return _NO_EXERCISE
    filled = [
        right if right.times.size else Exercise(np.array([end]), np.ones(1))
        for right, end in zip(rights, maturities, strict=True)
    ]
    return Exercise(*map(padded, zip(*filled, strict=True)))


def _at(when: When | None) -> str:
    return f"at {when:g} years" if isinstance(when, float) else f"on {when}"
