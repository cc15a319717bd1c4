"""A book's positions, each with its issuer and its market price, and what they are worth.

Risk, losses, scenarios and reports all value a book through these functions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.at_spread import AtSpread
from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.swept import SweptClaim
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.kernels.compiling import side_by_side
from rsjax.methods.base import Method
from rsjax.model.model import AbstractModel, Model
from rsjax.model.regimes import mean_over
from rsjax.pricing.pairing import for_each_claim
from rsjax.pricing.plans import apply, make_plan, review_results
from rsjax.pricing.routing import Job
from rsjax.risk.exposures import as_claims, exposures
from rsjax.risk.spreads import SpreadSolver, for_only


class Holding(NamedTuple):
    """Positions in one batch of claims. Every array has the claims' shape.

    Attributes:
        claim: What is priced. Bonds that are held at market prices carry their spreads.
        issuer: The number of each claim's issuer. It is None if the whole model prices the claims,
            as one issuer's model or a tranche's pool does.
        prices: The market's dirty prices if the claims are held at them, and NaN for any that has
            none.
    """

    claim: Claim
    positions: Float[Array, "*claims"]
    issuer: Int[Values, "*claims"] | None = None
    prices: Float[Values, "*claims"] | None = None

    @property
    def spreads(self) -> Float[Values, "*claims"]:
        """The option-adjusted spread over the model at which each claim is held."""
        at_spread = isinstance(self.claim, AtSpread)
        return self.claim.spread if at_spread else np.zeros(self.positions.shape)  # type: ignore[attr-defined]

    def residuals(self, values: Float[Values, "*claims"]) -> Float[Values, "*claims"]:
        """Return the market's prices less these, or 0 where the market has none.

        A spread leaves only rounding. For a swap, or a bond whose price no spread gives, the
        residual is carried as a constant, which is lost on default and has no other risk.
        """
        if self.prices is None:
            return np.zeros(self.positions.shape)
        xp = checks.namespace(self.prices, values)
        return xp.where(xp.isnan(self.prices), 0, xp.asarray(self.prices) - xp.asarray(values))


class UnitValues(NamedTuple):
    """What one unit of each claim is worth in each regime: as it is, and if it defaults now."""

    alive: Float[Values, "*claims n"]
    defaulted: Float[Values, "*claims n"]


def holdings_of(
    model: AbstractModel,
    claims: Claim | Sequence[Claim],
    positions: Numbers | None = None,
    issuer: Any = None,
) -> list[Holding]:
    """Return the checked holdings, given a claim or a list, and an entry of the rest for each."""
    members = as_claims("claims", claims)
    sizes = for_each_batch("positions", positions, claims)
    owners = for_each_batch("issuer", issuer, claims)
    holdings = []
    for claim, size, owner in zip(members, sizes, owners, strict=True):
        plan, models = make_plan(model, claim, None, 0.0, owner, 1.0 if size is None else size)
        if models.batch_shape:
            shape = model.batch_shape
            raise InputError(f"model is a batch, {shape}. Give one, and jax.vmap for more.")
        assert plan.positions is not None
        holdings.append(Holding(claim, plan.positions, plan.issuer))
    return holdings


def at_market(
    model: AbstractModel,
    holdings: Sequence[Holding],
    prices: Sequence[Numbers | None],
    probabilities: Values,
    at: ArrayLike = 0.0,
) -> list[Holding]:
    """Return the holdings at the market's dirty prices, with each bond at the spread that gives it.

    `prices` has an entry for each holding. None, or NaN in it, leaves claims at the model's price.
    """

    def held(pair: tuple[Holding, Any]) -> tuple[Holding, int]:
        holding, given = pair
        if given is None:
            return holding, 0
        market = for_each_claim("prices", _as_market_prices(given), holding.claim)
        holding = holding._replace(prices=market)
        if not _is_bond(holding.claim):
            return holding, 0
        xp = checks.namespace(market)
        market = checks.require("prices", market, ~(market <= 0), "is not a positive price.")
        checks.suspect("prices", market, market > 20, "looks like a price per 100. Face is 1.")
        solver = SpreadSolver.of(model, holding.claim, None, at, probabilities, holding.issuer)
        targets = xp.broadcast_to(market[..., None], (*market.shape, model.regimes))
        spreads = solver.spreads(model, targets)
        xp = checks.namespace(spreads)
        unsolved = xp.isnan(xp.asarray(spreads))
        claim = AtSpread(holding.claim, checks.as_array(xp.where(unsolved, 0, spreads)))
        missed = int((unsolved & ~np.isnan(market)).sum()) if xp is np else 0
        return holding._replace(claim=claim), missed

    results = side_by_side(held, list(zip(holdings, prices, strict=True)))
    if missed := sum(count for _, count in results):
        warn(
            f"No spread gives the market price of {missed:,} bonds, as happens above a call price "
            "that is in force now. They have their market value, and the model's risk.",
            AccuracyWarning,
        )
    return [holding for holding, _ in results]


def market_prices_of(prices: Any, claims: Claim | Sequence[Claim]) -> list[Any]:
    """Return a user's `prices` with an entry for each batch of claims."""
    return for_each_batch("prices", prices, claims)


def unit_values(
    model: AbstractModel, holding: Holding, probabilities: Values, at: ArrayLike = 0.0
) -> UnitValues:
    """Value the claims of single issuers. At market, today's mean value is the market's."""
    plan, models = make_plan(model, holding.claim, None, at, holding.issuer)
    alive, defaulted = apply(for_only(plan, models), Job(_alive_and_defaulted), models)
    review_results(plan, models, alive)
    xp = checks.namespace(alive, holding)
    residuals = holding.residuals(mean_over(alive, probabilities))
    return UnitValues(xp.asarray(alive) + residuals[..., None], xp.asarray(defaulted))


def _alive_and_defaulted(
    model: Model, claim: Claim, method: Method, at: Array
) -> tuple[Array, Array]:
    found = exposures(model, claim, method, checks.as_array(at))
    return found.price, found.price + found.default


def _is_bond(claim: Claim) -> bool:
    return isinstance(claim, ChainClaim | SweptClaim) and claim.quoted_as == "yield"


def _as_market_prices(given: Numbers) -> Values:
    """Convert to floats. NaN is allowed, since it stands for no price."""
    xp = checks.namespace(given)
    try:
        missing = xp.isnan(xp.asarray(given, float))
    except (TypeError, ValueError):
        return checks.as_values("prices", given)  # Which explains the fault.
    values = checks.as_values("prices", xp.where(missing, 0, xp.asarray(given, float)))
    return xp.where(missing, np.nan, values)


def for_each_batch(field: str, given: Any, claims: Any) -> list[Any]:
    """Return an argument's entry for each of the claims. None stands for all of them."""
    if isinstance(claims, Claim):
        return [given]
    if given is None:
        return [None] * len(claims)
    entries = list(given) if np.iterable(given) and not isinstance(given, str) else []
    if len(entries) != len(claims):
        raise InputError(f"{field} is {shown(given)}. Give a list with an entry for each claim.")
    return entries
