"""The risk of a table of holdings, in the order of its rows."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rsjax import checks
from rsjax.book.key_rates import STANDARD_TENORS, triangles
from rsjax.book.risk import risk_of
from rsjax.book.risk_result import BookRisk
from rsjax.io.instruments.curves import MarketCurve
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.model import Model
from rsjax.workflows.books import HeldBook

MOST_KEY_RATES = 14
"""A curve with more knots is summarised at the standard tenors."""


def book_exposures(
    held: HeldBook,
    probabilities: np.ndarray,
    tenors: np.ndarray | None = None,
    plausible: Model | None = None,
) -> BookRisk:
    """Return what `book_risk` does, as NumPy arrays with a row for each of the table's."""
    weights = checks.as_array(probabilities)
    risk = risk_of(held.model, held.holdings, weights, 0.0, tenors, plausible)
    by_row: Any = dataclasses.replace(risk, key_times=None)  # type: ignore[arg-type]
    by_row = jax.tree.map(lambda leaf: held.book.in_row_order([leaf]), by_row)
    return dataclasses.replace(by_row, key_times=np.asarray(risk.key_times))


def few_key_rates(risk: BookRisk) -> tuple[np.ndarray, np.ndarray]:
    """Return about ten tenors and each row's key rates at them, which add up as before.

    Each knot's key rate is shared between the two tenors around it, by its distance from them.
    """
    knots = np.asarray(risk.key_times)
    if len(knots) <= MOST_KEY_RATES:
        return knots, np.asarray(risk.key_rates)
    tenors = np.array(STANDARD_TENORS)
    return tenors, np.asarray(risk.key_rates) @ triangles(knots, tenors)


def curve_quote_risk(to_zero_rates: Any, curve: MarketCurve) -> np.ndarray:
    """Chain the gains for a rise in each of a curve's zero rates through to each of its quotes."""
    slopes = quick_jit(jax.jacfwd(lambda values: curve.build(values).zero_rates), UNOPTIMISED)
    return np.asarray(to_zero_rates) @ np.asarray(slopes(curve.values))
