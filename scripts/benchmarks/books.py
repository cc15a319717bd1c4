"""One model of one regime on a large book, beside QuantLib's engines.

Risk is the derivative of each price in each point of the curve, the hazard and the loss. QuantLib
bumps each once. Its engines put every default in the middle of a period, so its errors are larger.
Neither side is timed while it builds its instruments.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import rsjax as rs
from benchmarks.chain import Rows, error_from
from benchmarks.desk_files import KNOTS, TODAY, ZERO_RATES, maturities
from benchmarks.timing import compare

HAZARD = 0.03
LOSS = 0.6
BUMP = 1e-7
CHECKED = 16
KNOT_DAYS = np.round(365 * KNOTS).astype(int)
START = ql.Date.from_date(TODAY)
DAY_COUNT = ql.Actual365Fixed()


def model(numbers: np.ndarray) -> rs.Model:
    hazard, loss, *rates = numbers
    return rs.Model([[0.0]], hazard=hazard, loss=loss, curve=rs.Curve(KNOT_DAYS / 365, rates))


def quantlib_prices(instruments: list[Any], engine: Callable[..., Any], numbers: Any) -> np.ndarray:
    hazard, loss, *rates = numbers
    dates = [START + int(days) for days in (0, *KNOT_DAYS)]
    curve = ql.DiscountCurve(dates, [1.0, *np.exp(-KNOT_DAYS / 365 * rates)], DAY_COUNT)
    defaults = ql.FlatHazardRate(START, ql.makeQuoteHandle(hazard), DAY_COUNT)
    pricer = engine(
        ql.DefaultProbabilityTermStructureHandle(defaults),
        1 - loss,
        ql.YieldTermStructureHandle(curve),
    )
    for instrument in instruments:
        instrument.setPricingEngine(pricer)
    return np.array([instrument.NPV() for instrument in instruments])


def schedules(count: int, years: int, months: int) -> tuple[list[ql.Schedule], np.ndarray]:
    """Return schedules that start today, and their payment times, padded with zeros."""
    found = [
        ql.MakeSchedule(START, ql.Date.from_date(end), ql.Period(months, ql.Months), backwards=True)
        for end in maturities(np.random.default_rng(0), count, years)
    ]
    times = np.zeros((count, max(map(len, found)) - 1))
    for row, schedule in zip(times, found, strict=True):
        row[: len(schedule) - 1] = [(date - START) / 365 for date in list(schedule)[1:]]
    return found, times


def race(title: str, claim: Any, instruments: list[Any], engine: Any) -> Rows:
    numbers = np.array([HAZARD, LOSS, *ZERO_RATES])
    ours = model(numbers)
    few = first_rows(claim)
    units = np.eye(len(numbers))

    def theirs(numbers: np.ndarray = numbers) -> np.ndarray:
        return quantlib_prices(instruments, engine, numbers)

    def bumping() -> np.ndarray:
        return (np.array([theirs(numbers + BUMP * unit) for unit in units]) - theirs()).T / BUMP

    def risk() -> np.ndarray:
        found = rs.book_risk(ours, claim, regime=0)
        return np.hstack([found.hazard, found.loss, 1e4 * np.asarray(found.key_rates)])

    def exact(numbers: np.ndarray) -> np.ndarray:
        return np.asarray(rs.price(model(numbers), few, rs.MatrixExponential()))[:, 0]

    slopes = np.array([exact(numbers + 1e-6 * u) - exact(numbers - 1e-6 * u) for u in units]) / 2e-6
    prices = (lambda: np.asarray(rs.price(ours, claim))[:, 0], {"QuantLib": (theirs, 2)})
    return [
        compare(f"{title}, prices", *prices, error_from(exact(numbers)), 1e-10),
        compare(f"{title}, risk", risk, {"QuantLib": (bumping, 1)}, error_from(slopes.T), 1e-7),
    ]


def bonds(share: float, recovery: Any = "face") -> tuple[rs.CouponBond, list[Any]]:
    """Return the same bonds for rsjax and for QuantLib."""
    ql.Settings.instance().evaluationDate = START
    dates, times = schedules(max(round(10_000 * share), CHECKED), 30, 6)
    theirs = [ql.FixedRateBond(0, 1.0, schedule, [0.05], DAY_COUNT) for schedule in dates]
    coupons = 0.05 * np.maximum(np.diff(times, prepend=0), 0)
    amounts = coupons + (times == times.max(axis=1, keepdims=True))
    return rs.CouponBond(times, amounts, recovery), theirs


def swaps(share: float) -> tuple[rs.CDS, list[Any]]:
    ql.Settings.instance().evaluationDate = START
    dates, times = schedules(max(round(1000 * share), CHECKED), 10, 3)
    terms = (ql.Unadjusted, DAY_COUNT, True, True, START, None, DAY_COUNT, False)
    theirs = [ql.CreditDefaultSwap(ql.Protection.Buyer, 1.0, 0.01, one, *terms) for one in dates]
    return rs.CDS(times, 0.01), theirs


def first_rows(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:CHECKED], tree)


def bond_book(share: float) -> Rows:
    claim, theirs = bonds(share)
    return race(f"{len(theirs):,} bonds", claim, theirs, ql.RiskyBondEngine)


def swap_book(share: float) -> Rows:
    claim, theirs = swaps(share)
    return race(f"{len(theirs):,} CDS", claim, theirs, ql.MidPointCdsEngine)
