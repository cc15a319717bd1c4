"""A book's exposure to each quote from which its model was made."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax.calibration.calibrate import calibrate
from rsjax.calibration.fit import Fit
from rsjax.calibration.least_squares import Prior
from rsjax.calibration.measures import measure_for
from rsjax.calibration.search import Search
from rsjax.claims.base import Claim
from rsjax.claims.swaps import CDS
from rsjax.market.book import Book
from rsjax.market.curves import MarketCurve
from rsjax.market.quotes import Quotes
from rsjax.model.model import Model
from rsjax.pricing import price
from rsjax.risk.book import BASIS_POINT


class Refit(NamedTuple):
    """How the model follows its quotes: these parameters move, pulled towards where they are."""

    quotes: Quotes
    free: str
    strength_bp: float


class QuoteRisk(NamedTuple):
    """The gain of each position, a row each, if each quote rises by a basis point.

    Attributes:
        credit: For the continuously compounded yield, par spread or volatility of each quote.
        curve: For each quote of the risk-free curve, as it is written.
        fit: The fit at today's quotes.
        moved_bp: The furthest that this fit moves the model's yield or spread for any quote.
    """

    credit: np.ndarray | None
    curve: np.ndarray | None
    fit: Fit | None = None
    moved_bp: float = 0.0


def quote_risk(
    model: Model, regime: int, book: Book, refit: Refit | None, curve: MarketCurve | None
) -> QuoteRisk:
    """Differentiate through the curve's construction and, implicitly, through the calibration."""

    def prices(
        shifts: Sequence[Array] | None, levels: Array | None, start: Model, inputs: tuple
    ) -> tuple[list[Array], Fit | None]:
        held, claims, quoted, weights = inputs
        moved, fit = start, None
        if curve:
            moved = eqx.tree_at(lambda model: model.curve, start, curve.build(levels))
        if refit and shifts:
            raised = (_raise(*parts, moved) for parts in zip(claims, quoted, shifts, strict=True))
            fit = calibrate(
                moved,
                *zip(*raised, strict=True),
                free=refit.free,
                regime=regime,
                weights=weights,
                prior=Prior(start, refit.strength_bp),
                search=Search(starts=1),
            )
            moved = fit.model
        return [price(moved, claim)[:, regime] for claim in held], fit

    shifts: Sequence[np.ndarray] | None = None
    inputs: tuple = (book.claims, (), (), ())
    if refit:
        quotes = refit.quotes
        shifts = quotes.by_batch(np.zeros(len(quotes)))
        inputs = (
            book.claims,
            quotes.claims,
            *map(quotes.by_batch, (quotes.prices, quotes.weights)),
        )
    differentiate = jax.jit(jax.jacfwd(prices, argnums=(0, 1), has_aux=True))
    slopes, fit = differentiate(shifts, curve.values if curve else None, model, inputs)
    scale = BASIS_POINT * book.positions[:, None]
    to_curve = scale * book.in_row_order([slope for _, slope in slopes]) if curve else None
    if not refit:
        return QuoteRisk(None, to_curve)
    credit = scale * book.in_row_order([quotes.in_row_order(slope, 1) for slope, _ in slopes])
    pairs = zip(quotes.claims, fit.prices, strict=True)
    moved = max(float(_distance(model, claim, fitted, regime)) for claim, fitted in pairs)
    return QuoteRisk(credit, to_curve, fit, moved / BASIS_POINT)


@jax.jit
def _distance(model: Model, claim: Claim, prices: Array, regime: int) -> Array:
    """Return how far a model is from these prices, at most, in the claims' own measure."""
    unit = measure_for(claim).of(claim, prices, model).unit
    return abs((price(model, claim)[:, regime] - prices) / unit).max()


def _raise(claim: Claim, prices: Array, shifts: Array, model: Model) -> tuple[Claim, Array]:
    """Return the claims and prices of quotes that have risen in their own measure."""
    if isinstance(claim, CDS):
        return eqx.tree_at(lambda swap: swap.spread, claim, claim.spread + shifts), prices
    return claim, prices + measure_for(claim).of(claim, jnp.asarray(prices), model).unit * shifts
