"""A book's exposure to each quote from which its model was made."""

from typing import NamedTuple

import jax
import numpy as np

from rsjax.calibration.optimize.search import Search
from rsjax.calibration.single_date.calibrate import Calibration
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.least_squares import Prior
from rsjax.io.instruments.book import Book
from rsjax.io.instruments.curves import MarketCurve
from rsjax.io.instruments.quotes import Quotes
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.model import Model
from rsjax.risk.book import book_risk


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
    """Chain the book's derivatives through the calibration, and the curve's construction.

    If a `curve` is given, it must be the model's.
    """
    credit = None
    fit = None
    moved_bp = 0.0
    if refit:
        quotes = refit.quotes
        calibration = Calibration.of(
            model,
            quotes.claims,
            quotes.by_batch(quotes.prices),
            free=refit.free,
            regime=regime,
            weights=quotes.by_batch(quotes.weights),
            prior=Prior(model, refit.strength_bp),
        )
        fit = calibration.run(Search(starts=1))
        response = calibration.response(fit, to_curve=curve is not None)
        model = fit.model
        moved_bp = response.moved_bp

    risk = book_risk(model, book.claims, book.by_batch(book.positions), regime=regime)
    order = np.argsort(np.concatenate([batch.rows for batch in book.batches]))
    to_zero_rates = np.asarray(risk.key_rates)[order]
    if refit:
        to_parameters = np.zeros((len(book), len(response.to_quotes)))
        for column, (field, place) in enumerate(calibration.task.free_parameters.entries):
            if (slopes := getattr(risk, field)) is not None:
                to_parameters[:, column] = np.asarray(slopes)[order].T[place[::-1]]
        credit = quotes.in_row_order([to_parameters @ response.to_quotes], axis=1)
        if curve:
            to_zero_rates += to_parameters @ response.to_curve
    if not curve:
        return QuoteRisk(credit, None, fit, moved_bp)
    slopes = quick_jit(jax.jacfwd(lambda values: curve.build(values).zero_rates), UNOPTIMISED)
    return QuoteRisk(credit, to_zero_rates @ np.asarray(slopes(curve.values)), fit, moved_bp)
