"""What the methods for claims on the chain share."""

import abc

import jax
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.decomposable import DecomposableClaim
from rsjax.errors import InputError
from rsjax.methods.base import Method, Request, Route, count_unpriced
from rsjax.methods.chain.decomposed import price_decomposable
from rsjax.methods.chain.routes.distinct_dates import on_distinct_dates
from rsjax.methods.chain.system import Solver, System, price_legs
from rsjax.model.model import Model

LEAST_WORK_TO_SPECIALISE = 2**16


class ChainMethod(Method):
    """A method that solves a `System`, and so prices every claim on the chain."""

    @abc.abstractmethod
    def solve(self, system: System, at: Array, times: Array) -> Float[Array, "states times models"]:
        """Return the value at `at` of the system's payoff at each time."""

    def accepts(self, claim: Claim) -> bool:
        return isinstance(claim, ChainClaim | DecomposableClaim)

    def routes(self, request: Request) -> tuple[Route, ...]:
        model, claim = request[:2]
        if isinstance(claim, ChainClaim) and is_large(model, claim) and checks.is_concrete(claim):
            with jax.ensure_compile_time_eval():
                claim = on_distinct_dates(claim)
        return (Route(claim, self, request.weights),)

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        return price_on_chain(self.solve, models, claim, at)

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        if isinstance(claim, DecomposableClaim) and checks.has_nan(prices):
            claim.explain(model.regimes)


def price_on_chain(
    solve: Solver, models: Model, claim: Claim, at: Array, *, absolute: bool = False
) -> Float[Array, "models *claims n"]:
    """Price a claim with a solver. With `absolute`, add up sizes, as a bound on errors needs."""
    if isinstance(claim, DecomposableClaim):
        return price_decomposable(solve, models, claim, at)
    assert isinstance(claim, ChainClaim)
    return price_legs(solve, models, claim, at, absolute=absolute)


def is_large(model: Model, claim: Claim) -> bool:
    """Tell whether pricing is more work than looking for a quicker way."""
    dates = max(leaf.size for leaf in jax.tree.leaves(claim))
    return model.rate.size * model.regimes * dates >= LEAST_WORK_TO_SPECIALISE


def left_unpriced(model: Model, claim: Claim, prices: Array) -> bool:
    """Tell whether a valid model and claim came out as NaN."""
    if not count_unpriced(model, prices):
        return False
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(claim))


def refuse_stiff(method: Method, model: Model, claim: Claim, prices: Array, limit: float) -> None:
    """Raise if a method with a limit on rate × maturity left a valid model without a price."""
    if left_unpriced(model, claim, prices):
        raise InputError(
            f"The chain is too fast for {type(method).__name__}: rate × maturity must stay "
            f"below about {limit / 2:,.0f} in {prices.dtype}. Use FactoredSeries, the default."
        )
