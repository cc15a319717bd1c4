"""What a book's holdings would be worth at other credit spreads, as after a change of rating."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rsjax.book.holdings import Holding
from rsjax.claims.at_spread import AtSpread
from rsjax.claims.swaps import CDS
from rsjax.model.coefficients import with_profile
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.pricing.plans import make_plan, prices_of
from rsjax.risk.spreads import SpreadSolver, has_spread

HIGHEST_HAZARD = 20.0
BISECTIONS = 48


class AtSpreads(NamedTuple):
    """A batch of claims as a function of a flat credit spread for each.

    Attributes:
        spreads: Those that give today's prices, or NaN for a claim that has none.
        prices: From spreads to prices per unit.
    """

    spreads: Float[np.ndarray, " claims"]
    prices: Callable[[np.ndarray], np.ndarray]

    def changes(self, shifts: Float[np.ndarray, "claims r"]) -> Float[np.ndarray, "claims r"]:
        """Return the change in each price when its spread moves, though not down through 0."""
        own = np.nan_to_num(self.spreads)
        moved = [self.prices(np.maximum(own + shift, np.minimum(own, 0))) for shift in shifts.T]
        return np.column_stack(moved) - self.prices(own)[:, None]


def at_spreads(
    market: Model,
    holding: Holding,
    prices: Float[np.ndarray, " claims"],
    losses: Float[np.ndarray, " claims"],
    today: Float[np.ndarray, " n"],
) -> AtSpreads:
    """Return a holding's claims at flat spreads, given today's prices and losses given default.

    A bond's spread is its option-adjusted spread over the risk-free rates. A default swap's is a
    constant hazard rate times the loss. An option on the stock has none.
    """
    claim = holding.claim.claim if isinstance(holding.claim, AtSpread) else holding.claim
    riskless = with_profile(market, None).replace(hazard=np.zeros(market.regimes))
    if isinstance(claim, CDS):
        return _swaps(riskless, claim, prices, losses, today)
    if not has_spread(claim):
        return AtSpreads(np.full(len(prices), np.nan), np.zeros_like)
    solver = SpreadSolver.of(riskless, claim, regime=today)
    own = solver.spreads(riskless, prices[:, None].repeat(market.regimes, axis=1))
    return AtSpreads(np.asarray(own), lambda x: np.asarray(solver.prices(riskless, x)) @ today)


def _swaps(
    riskless: Model, swaps: CDS, prices: np.ndarray, losses: np.ndarray, today: np.ndarray
) -> AtSpreads:
    def prices_at(spreads: np.ndarray) -> np.ndarray:
        hazards = np.minimum(spreads / np.where(losses > 0, losses, np.inf), HIGHEST_HAZARD)
        unit = riskless.replace(hazard=np.full(riskless.regimes, 0.01))
        pool = Portfolio(unit, scale=hazards / 0.01, loss=losses)
        return (
            np.asarray(prices_of(*make_plan(pool, swaps, None, 0.0, np.arange(len(prices)))))
            @ today
        )

    # Protection is worth more at a wider spread, so bisection finds today's.
    low, high = np.zeros(len(prices)), HIGHEST_HAZARD * losses
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        is_below = prices_at(middle) < prices
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return AtSpreads(low, prices_at)
