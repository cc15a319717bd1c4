"""What a desk reads beside a bond's price: yields, the options' value, duration and spread."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from rsjax import checks
from rsjax.book.holdings import Holding
from rsjax.claims.at_spread import AtSpread
from rsjax.claims.bonds import CouponBond
from rsjax.claims.callable import CallableBond
from rsjax.claims.floating import FloatingBond
from rsjax.claims.schedule import SAME_DATE
from rsjax.market.curves import discount_factors
from rsjax.market.dated_bonds import padded
from rsjax.market.schedules import Schedule, in_own_years, is_simple_to
from rsjax.market.yields import yields_to_ends
from rsjax.model.model import Model, market_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import mean_over
from rsjax.pricing.prices import price
from rsjax.risk.embedded_options import rate_measures
from rsjax.risk.spreads import SpreadSolver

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
    "market_yield_to_worst_percent",
    "z_spread_bp",
    "market_oas_bp",
    "market_duration",
)
FEW_BONDS = 2048
"""For up to so many, compiling a program for one regime takes longer than it saves."""

LARGEST_RESIDUAL = 1e-4
"""A bond at market whose price is further than this from its spread's has no such spread."""


class Flows(NamedTuple):
    """A batch of bonds' payments, and the times and dirty prices of their calls."""

    times: np.ndarray
    amounts: np.ndarray
    call_times: np.ndarray
    call_prices: np.ndarray


def bond_analytics(
    model: Model | Portfolio,
    probabilities: np.ndarray,
    holding: Holding,
    schedules: Sequence[Schedule | None],
    market: np.ndarray,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return one batch's dirty prices in each regime, and those of `MEASURES` that it has.

    They are at the model's prices, or at the spreads of a holding that is at market. Those named
    after the market are at its prices always. Spreads are continuously compounded.

    `probabilities` are those of today's regime. `market` holds the market's dirty prices or NaN.
    """
    bonds: Any = holding.claim.claim if isinstance(holding.claim, AtSpread) else holding.claim
    market = np.where(market > 0, market, np.nan)
    is_quoted = not np.isnan(market).all()

    def solver(model: Any, bonds: Any = bonds) -> SpreadSolver:
        return SpreadSolver.of(model, bonds, regime=probabilities, issuer=holding.issuer)

    def by_regime(model: Any, bonds: Any) -> np.ndarray:
        if is_quoted:
            # The spreads are wanted too, and their search's program gives prices as well.
            return np.asarray(solver(model, bonds).prices(model, holding.spreads))
        return np.asarray(price(model, bonds, issuer=holding.issuer))

    def today(model: Any, bonds: Any = bonds) -> np.ndarray:
        return mean_over(by_regime(model, bonds), probabilities)

    prices = by_regime(model, bonds)
    dirty = mean_over(prices, probabilities)
    residuals = holding.residuals(dirty)
    found = _yields(market_of(model), probabilities, bonds, dirty + residuals, schedules, market)
    duration, convexity = rate_measures(model, today, dirty)  # type: ignore[arg-type]
    found["effective_duration"] = np.asarray(duration)
    found["effective_convexity"] = np.asarray(convexity)
    found["option_value"] = np.zeros(len(dirty))
    if isinstance(bonds, CallableBond):
        found["option_value"] = 100 * (today(model, _never_exercised(bonds)) - dirty)
    if not is_quoted:
        return prices, found
    if holding.prices is None:
        spreads = _spreads(solver(model), model, np.where(dirty > 0, market, np.nan))
    else:
        is_solved = (abs(residuals) < LARGEST_RESIDUAL) & ~np.isnan(market)
        spreads = np.where(is_solved, holding.spreads, np.nan)
    found["oas_bp"] = 1e4 * spreads
    return prices, found | _over_risk_free(
        *_without_default(model, probabilities, len(market)), bonds, market
    )


def _spreads(solver: SpreadSolver, model: Any, prices: np.ndarray) -> np.ndarray:
    targets = np.broadcast_to(prices[:, None], (len(prices), model.regimes))
    return np.asarray(solver.spreads(model, targets))


def _without_default(model: Any, probabilities: np.ndarray, bonds: int) -> tuple[Model, np.ndarray]:
    """Return the model with no hazard, and its regimes' probabilities.

    If the regimes then differ in nothing, one serves for all, which is quicker. But a few bonds of
    one issuer keep the model's shapes, and with them the program that has priced them.
    """
    market = market_of(model)
    rates = np.asarray(market.rate)
    if np.ptp(rates) or (model is market and bonds <= FEW_BONDS):
        return market.replace(hazard=0.0), probabilities
    return Model([[0.0]], rates[0], curve=market.curve, rate_factor=market.rate_factor), np.ones(1)


def _over_risk_free(
    model: Model, probabilities: np.ndarray, bonds: Any, market: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the market's own measures, in a model without default: the spreads and a duration."""
    solver = SpreadSolver.of(model, bonds, regime=probabilities)
    spreads = z_spreads = _spreads(solver, model, market)
    if isinstance(bonds, CallableBond):
        z_spreads = _spreads(
            SpreadSolver.of(model, _never_exercised(bonds), regime=probabilities), model, market
        )

    def at_spreads(shifted: Model) -> np.ndarray:
        return mean_over(np.asarray(solver.prices(shifted, np.nan_to_num(spreads))), probabilities)

    duration, _ = rate_measures(model, at_spreads, np.where(np.isnan(spreads), np.nan, market))
    return {
        "z_spread_bp": 1e4 * z_spreads,
        "market_oas_bp": 1e4 * spreads,
        "market_duration": np.asarray(duration),
    }


def _never_exercised(bonds: CallableBond) -> CallableBond:
    """Move the rights to the last date. The price is the straight bonds', with no new program."""
    ends = np.asarray(bonds.cash_flows[0]).max(axis=-1, keepdims=True)
    times = [checks.as_array(np.broadcast_to(ends, own.shape)) for own in bonds.exercise_times]
    return eqx.tree_at(lambda b: (b.call_times, b.put_times), bonds, times)


def _yields(
    model: Model,
    probabilities: np.ndarray,
    bonds: Any,
    dirty: np.ndarray,
    schedules: Sequence[Schedule | None],
    market: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return continuous yields, and those in each bond's own day count and compounding."""
    flows = _projected(model, probabilities, bonds)
    to_maturity, to_call, to_worst = _continuous_yields(flows, dirty)
    found = {
        "yield_percent": 100 * to_maturity,
        "yield_to_call_percent": 100 * to_call,
        "yield_to_worst_percent": 100 * to_worst,
    }
    own = [schedule for schedule in schedules if schedule]
    if len(own) < len(schedules):
        return found
    street = _street_yields(flows, own, isinstance(getattr(bonds, "bond", bonds), FloatingBond))
    found["street_yield_percent"], found["street_yield_to_worst_percent"] = 100 * street(dirty)
    if (market > 0).any():
        found["market_yield_to_worst_percent"] = 100 * street(market)[1]
    return found


def _continuous_yields(flows: Flows, prices: np.ndarray) -> np.ndarray:
    """Return those to maturity, to the first call and to the worst end, or NaN for no price."""
    priced = prices > 0
    rates = yields_to_ends(*flows[:2], np.where(priced, prices, 1.0), *flows[2:], None)
    return np.where(priced, rates, np.nan)


def _street_yields(
    flows: Flows, schedules: Sequence[Schedule], floats: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from dirty prices to street yields, to maturity and to worst."""
    times, amounts, call_times, call_prices = flows
    counts = np.array([schedule.compounding for schedule in schedules])
    periods = padded([schedule.periods for schedule in schedules])
    if floats:  # A table's schedules have the unadjusted dates.
        periods = np.array([in_own_years(*pair) for pair in zip(schedules, times, strict=True)])
    ends = call_times
    simple = np.zeros(call_times.shape, bool)
    if call_times.size:
        ends = np.array([in_own_years(*pair) for pair in zip(schedules, call_times, strict=True)])
        simple = np.array([is_simple_to(*pair) for pair in zip(schedules, call_times, strict=True)])
    # A call within one period makes one payment, whose yield is simple interest. The search for
    # the other yields passes over a call at the time 0.
    compounded = Flows(periods, amounts, np.where(simple, 0, ends), call_prices)
    simple &= (ends > SAME_DATE) & (call_times < times[:, -1:] - SAME_DATE)
    paid = call_prices + amounts[:, :1] * (call_times > times[:, :1] - SAME_DATE)

    def at(prices: np.ndarray) -> np.ndarray:
        rates = counts * np.expm1(_continuous_yields(compounded, prices) / counts)
        with np.errstate(all="ignore"):
            near = np.where(simple, (paid / prices[:, None] - 1) / ends, np.inf)
        return np.stack([rates[0], np.minimum(rates[2], near.min(axis=1, initial=np.inf))])

    return at


def _projected(model: Model, probabilities: np.ndarray, bonds: Any) -> Flows:
    """Return payments and calls, with floating coupons at today's regime's forward rates."""
    bond: CouponBond | FloatingBond = getattr(bonds, "bond", bonds)
    times, amounts = map(np.asarray, bond.cash_flows)
    none = np.zeros((len(times), 0))
    call_times = np.asarray(getattr(bonds, "call_times", none))
    call_prices = np.asarray(getattr(bonds, "call_prices", none))
    if not isinstance(bond, FloatingBond):
        return Flows(times, amounts, call_times, call_prices)
    rate = float(mean_over(model.rate, probabilities))
    starts = np.maximum(np.column_stack([bond.start, times[:, :-1]]), 0)
    notionals = np.asarray(bond.notionals)
    deposits = notionals * discount_factors(model.curve, rate, starts)
    deposits[:, 0] *= 1 + np.asarray(bond.accrued)

    def interest(period: np.ndarray, until: np.ndarray) -> np.ndarray:
        grown = np.take_along_axis(deposits, period, 1) / discount_factors(model.curve, rate, until)
        return grown - np.take_along_axis(notionals, period, 1)

    coupons = interest(np.arange(times.shape[1])[None], times)
    under_way = (times[:, None, :-1] <= call_times[..., None] + SAME_DATE).sum(axis=-1)
    return Flows(
        times, amounts + coupons, call_times, call_prices + interest(under_way, call_times)
    )
