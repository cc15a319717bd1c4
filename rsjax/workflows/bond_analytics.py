"""What a desk reads beside a bond's price: yields, the options' value, duration and spread."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax.claims.bonds import CouponBond
from rsjax.claims.callable import CallableBond
from rsjax.claims.floating import FloatingBond
from rsjax.claims.schedule import SAME_DATE
from rsjax.market.curves import discount_factors
from rsjax.market.dated_bonds import padded
from rsjax.market.schedules import Schedule
from rsjax.market.structured_bonds import in_own_years
from rsjax.market.yields import yields_to_ends
from rsjax.model.model import Model
from rsjax.model.regimes import mean_over
from rsjax.pricing import price
from rsjax.risk.embedded_options import rate_measures, solve_spreads

MEASURES = (
    "yield_percent",
    "street_yield_percent",
    "yield_to_call_percent",
    "yield_to_worst_percent",
    "street_yield_to_worst_percent",
    "option_value",
    "effective_duration",
    "effective_convexity",
    "oas_bp",
)


def bond_analytics(
    model: Model,
    odds: np.ndarray,
    bonds: Any,
    dirty: np.ndarray,
    schedules: Sequence[Schedule | None],
    market: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return `MEASURES` for one batch. All are at the model's `dirty` prices, but for the spread.

    `odds` are the regimes' probabilities, and `market` holds the market's dirty prices or NaN.
    """
    found = _yields(model, odds, bonds, dirty, schedules)
    duration, convexity = rate_measures(model, bonds, probabilities=odds)
    found["effective_duration"] = np.asarray(duration)
    found["effective_convexity"] = np.asarray(convexity)
    found["option_value"] = np.zeros(len(dirty))
    if isinstance(bonds, CallableBond):
        found["option_value"] = 100 * (mean_over(price(model, bonds.bond), odds) - dirty)
    quoted = (market > 0) & (dirty > 0)
    found["oas_bp"] = np.full(len(dirty), np.nan)
    if quoted.any():
        targets = np.where(quoted, market, np.where(dirty > 0, dirty, 1.0))
        spreads = np.asarray(solve_spreads(model, bonds, targets, regime=odds))
        found["oas_bp"][quoted] = 1e4 * spreads[quoted]
    return found


def _yields(
    model: Model,
    odds: np.ndarray,
    bonds: Any,
    dirty: np.ndarray,
    schedules: Sequence[Schedule | None],
) -> dict[str, np.ndarray]:
    """Return continuous yields, and those in each bond's own day count and compounding."""
    times, amounts, call_times, call_prices = _projected(model, odds, bonds)
    has_street = all(schedules)
    own = [schedule for schedule in schedules if schedule]
    periods = padded([schedule.periods for schedule in own]) if has_street else times
    ends = call_times
    if has_street and call_times.size:
        ends = np.array([in_own_years(*pair) for pair in zip(own, call_times, strict=True)])
    priced = dirty > 0
    prices = np.where(priced, dirty, 1.0)
    both = (
        np.stack([times, periods]),
        np.stack([amounts] * 2),
        np.stack([prices] * 2),
        np.stack([call_times, ends]),
        np.stack([call_prices] * 2),
    )
    to_maturity, to_call, to_worst = np.where(priced, yields_to_ends(*both), np.nan)
    counts = np.array([schedule.compounding for schedule in own]) if has_street else np.nan

    def street(rate: np.ndarray) -> np.ndarray:
        return 100 * counts * np.expm1(rate / counts)

    return {
        "yield_percent": 100 * to_maturity[0],
        "street_yield_percent": street(to_maturity[1]),
        "yield_to_call_percent": 100 * to_call[0],
        "yield_to_worst_percent": 100 * to_worst[0],
        "street_yield_to_worst_percent": street(to_worst[1]),
    }


def _projected(model: Model, odds: np.ndarray, bonds: Any) -> tuple[np.ndarray, ...]:
    """Return payments and calls, with floating coupons at today's regime's forward rates."""
    bond: CouponBond | FloatingBond = getattr(bonds, "bond", bonds)
    times, amounts = bond.cash_flows
    none = np.zeros((len(times), 0))
    call_times = np.asarray(getattr(bonds, "call_times", none))
    call_prices = np.asarray(getattr(bonds, "call_prices", none))
    if not isinstance(bond, FloatingBond):
        return times, amounts, call_times, call_prices
    rate = float(mean_over(model.rate, odds))
    starts = np.maximum(np.column_stack([bond.start, times[:, :-1]]), 0)
    notionals = np.asarray(bond.notionals)
    deposits = notionals * discount_factors(model.curve, rate, starts)
    deposits[:, 0] *= 1 + np.asarray(bond.accrued)

    def interest(period: np.ndarray, until: np.ndarray) -> np.ndarray:
        grown = np.take_along_axis(deposits, period, 1) / discount_factors(model.curve, rate, until)
        return grown - np.take_along_axis(notionals, period, 1)

    coupons = interest(np.arange(times.shape[1])[None], times)
    under_way = (times[:, None, :-1] <= call_times[..., None] + SAME_DATE).sum(axis=-1)
    return times, amounts + coupons, call_times, call_prices + interest(under_way, call_times)
