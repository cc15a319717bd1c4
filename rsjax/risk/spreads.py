"""Prices at a spread over the model's discounting, and the spreads that give market prices."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Claim
from rsjax.errors import InputError, shown
from rsjax.kernels.roots import Start, rough_root, secant_search
from rsjax.methods.base import Method
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.methods.sweep.solver import ClaimSolver
from rsjax.model.model import AbstractModel, Model
from rsjax.model.regimes import as_probabilities, mean_over
from rsjax.pricing.evaluation import as_prices, evaluate_pairs
from rsjax.pricing.pairing import issuers_of
from rsjax.pricing.plans import Plan, apply, make_plan, review_results
from rsjax.pricing.routing import Job

SPREADS = (-0.9, 20.0)
"""The range in which a spread is sought."""

# With continuous exercise, the coarse search and the full one end at steps shorter than these. The
# remaining error is that step times the relative error of the slope, which is a few percent.
COARSE_STEP = 5e-5
LAST_STEP = 2.5e-5


class SpreadSolver(NamedTuple):
    """A batch of claims, ready to be priced at spreads or to have their spreads found.

    Attributes:
        regimes: The probabilities of the current regime. Without one it is the identity, and each
            starting regime then has a spread of its own, on a last axis.
    """

    plan: Plan
    regimes: Float[Array, "*spreads n"]

    @classmethod
    def of(
        cls,
        model: AbstractModel,
        claim: Claim,
        method: Method | None = None,
        at: ArrayLike = 0.0,
        regime: int | str | Numbers | None = None,
        issuer: Any = None,
    ) -> "SpreadSolver":
        """Check the arguments, which are those of `oas`."""
        if not has_spread(claim):
            raise InputError(
                f"claim is {shown(claim)}, which has no option-adjusted spread. Give a bond, or "
                "use par_spread or implied_volatility."
            )
        if not isinstance(method, BackwardSweep | None):
            raise InputError(f"method is {shown(method)}. Give a BackwardSweep, or leave it out.")
        plan, _ = make_plan(model, claim, method or BackwardSweep(), at, issuer)
        regimes = np.eye(model.regimes) if regime is None else as_probabilities(regime, model)
        return cls(plan, checks.as_array(regimes))

    def targets(self, model: AbstractModel, prices: Numbers) -> Values:
        """Return a user's prices, checked and shaped like those of `price`."""
        claim = self.plan.claim
        targets = as_prices(self._models(model).batch_shape, claim, model.regimes, prices)
        targets = checks.require(
            "prices", targets, targets > 0, "is not positive, so has no spread."
        )
        if claim.quoted_as == "yield":
            complaint = "looks like a price per 100. Face is 1."
            checks.suspect("prices", targets, targets > 20, complaint)
        return targets

    def spreads(self, model: AbstractModel, targets: Values) -> Array:
        """Return the spreads that give these prices, and NaN for a price that none gives."""
        spreads, _ = self._apply(_search, model, targets, 0.0)
        review_results(self.plan, self._models(model), spreads)
        return spreads

    def prices(self, model: AbstractModel, spreads: Values = 0.0) -> Array:
        """Return the price in each regime, on a last axis after those of the spreads."""
        shape = (*self._models(model).batch_shape, *self.plan.claim.batch_shape, model.regimes)
        # With no target, a search ends after its first evaluation. So the program that finds the
        # spreads gives these prices too, and no other is compiled. It has no derivatives of them.
        function = _search if checks.is_eager(self, model, spreads) else _at_spreads
        _, prices = self._apply(function, model, np.full(shape, np.nan), spreads)
        return prices

    def _apply(self, function: Any, model: AbstractModel, targets: Values, spreads: Values) -> Any:
        spreads = checks.broadcast(spreads, targets.shape[:-1] + self.regimes.shape[:-1])
        rows = (checks.as_array(targets), checks.as_array(spreads))
        job = Job(function, "method")
        models = self._models(model)
        return apply(for_only(self.plan, models), job, models, rows, (self.regimes,))

    def _models(self, model: AbstractModel) -> Any:
        return model if self.plan.issuer is None else issuers_of(model)


def for_only(plan: Plan, models: Any) -> Plan:
    """Return a plan whose sweep, if it has one, is fitted to these models and serves no others."""
    if not isinstance(plan.method, BackwardSweep) or not checks.is_eager(plan, models):
        return plan
    own = models if plan.issuer is None else models.at(np.unique(plan.issuer))
    return dataclasses.replace(plan, method=plan.method.for_only(own, plan.claim))


def has_spread(claim: Claim) -> bool:
    """Tell whether a claim is of a kind whose price a spread over the discounting can explain."""
    is_quoted_so = getattr(claim, "quoted_as", None) not in ("spread", "volatility")
    return is_quoted_so and getattr(claim, "can_default", True)


def _search(
    model: Model,
    claim: Claim,
    method: Method,
    at: Array,
    targets: Array,
    starts: Array,
    regimes: Array,
) -> tuple[Array, Array]:
    """Return the spreads, and the prices at the last spread that was tried."""

    def of_pair(solver: ClaimSolver, model: Model, at: Array, targets: Array, starts: Array) -> Any:
        # The logarithm of a price falls with the spread at about the bond's duration.
        duration = 0.7 * jnp.clip(solver.contract.dates.max() - at, 0.1, 10.0)
        coarse = solver.coarsened()
        solver = solver.for_spreads(model, at)

        def in_regime(weights: Array, spread: Array) -> tuple[Array, Array]:
            terms = (model, at, targets, weights)
            exact = functools.partial(_log_price_ratio, solver, *terms)
            start = Start(spread, duration)
            if coarse is None:
                return secant_search(exact, start, *SPREADS, 0.0, targets)

            def cheap(spread: Array) -> Array:
                return _log_price_ratio(coarse, *lax.stop_gradient(terms), spread)[0]

            start = rough_root(cheap, lax.stop_gradient(start), *SPREADS, COARSE_STEP)
            return secant_search(exact, start, *SPREADS, LAST_STEP, targets)

        return jnp.vectorize(in_regime, signature="(n),()->(),(n)")(regimes, starts)

    return evaluate_pairs(of_pair, model, claim, method, at, targets, starts)


def _at_spreads(
    model: Model, claim: Claim, method: Method, at: Array, _: Array, spreads: Array, __: Array
) -> tuple[Array, Array]:
    """Return what `_search` does when it has no targets, but with the prices' derivatives."""

    def of_pair(solver: ClaimSolver, model: Model, at: Array, spreads: Array) -> Array:
        price = functools.partial(solver.price, model, at)
        return jnp.vectorize(price, signature="()->(n)")(spreads)

    return spreads, evaluate_pairs(of_pair, model, claim, method, at, spreads)


def _log_price_ratio(
    solver: ClaimSolver, model: Model, at: Array, targets: Array, weights: Array, spread: Array
) -> tuple[Array, Array]:
    """Return log(target / price), which is nearly linear in the spread, and the regimes' prices."""
    prices = solver.price(model, at, spread)
    return jnp.log(mean_over(targets, weights) / mean_over(prices, weights)), prices
