"""The prices of a book's holdings in a model other than the one in which they were taken."""

import numpy as np
from jaxtyping import Float

from rsjax.book.holdings import Holding
from rsjax.claims.at_spread import AtSpread
from rsjax.model.model import AbstractModel
from rsjax.pricing.plans import make_plan, prices_of
from rsjax.risk.spreads import SpreadSolver


def repriced(
    model: AbstractModel, holding: Holding, at: float = 0.0
) -> Float[np.ndarray, "*claims n"]:
    """Return the price of a unit in each regime. A bond that is held at a spread keeps it."""
    claim = holding.claim
    if isinstance(claim, AtSpread):
        # The program that found the spreads gives these prices too. They are for every regime, so
        # the current one plays no part.
        solver = SpreadSolver.of(model, claim.claim, None, at, 0, holding.issuer)
        return np.asarray(solver.prices(model, np.asarray(claim.spread)))
    return np.asarray(prices_of(*make_plan(model, claim, None, at, holding.issuer)))
