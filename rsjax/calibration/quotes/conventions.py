"""Quote conventions: a model's error in price, yield, par spread or implied volatility."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.calibration.stacks import on_host
from rsjax.checks import Values
from rsjax.claims.base import Claim, Quoted
from rsjax.claims.options import EquityClaim, EuropeanOption, Option
from rsjax.claims.pools import PoolClaim
from rsjax.market.standard_cds import STANDARD_RECOVERY, standard_annuity
from rsjax.market.yields import yield_measures
from rsjax.methods.base import Method
from rsjax.methods.chain.routes.distinct_dates import OnDistinctDates
from rsjax.model.model import Model, market_of, member
from rsjax.pricing.plans import Plan, make_plan, precomputed
from rsjax.pricing.prices import at_two_spreads, price
from rsjax.risk.implied_volatility import implied_volatility

Rules: TypeAlias = list[tuple[Values, str]]

PER_100 = "is far too high. Prices are per unit of face value, not percent: 0.9659 for 96.59."


class CommonDates(NamedTuple):
    """The distinct payment dates of a batch of claims, and which of them each payment is on."""

    nodes: Float[Array, " nodes"]
    places: Int[Array, "*claims times"]


class QuoteConvention(eqx.Module):
    """Errors in price, over `unit`: for claims that have no convention of their own.

    Attributes:
        claim: The claims quoted.
        price: Their market prices.
        level: The same, as this convention quotes them.
        unit: The change in price that goes with a change of 1 in the level, near the quote.
        common_dates: The dates that the claims have in common, if pricing on those saves work.
        method: The method for the claims, if not the default.
        plan: The work on the claims that all variants of one model share.
    """

    claim: Claim
    price: Float[Array, "*claims"]
    level: Float[Array, "*claims"]
    unit: Float[Array, "*claims"]
    common_dates: CommonDates | None = None
    method: Method | None = None
    plan: Plan | None = None

    @staticmethod
    def rules(claim: Any, prices: Values) -> Rules:
        """Return which prices meet each condition for having a level, and what is wrong if not."""
        return []

    @classmethod
    def check(cls, claim: Any, prices: Values, used: Values) -> Values:
        """Refuse a used price that has no level in this convention, or make it NaN if traced."""
        for holds, complaint in cls.rules(claim, prices):
            prices = checks.require("prices", prices, holds | ~used, complaint)
        return prices

    @classmethod
    def of(cls, claim: Any, prices: Float[Array, "*claims"], model: Model) -> "QuoteConvention":
        """Return the convention around these market prices."""
        return cls(claim, prices, prices, jnp.ones_like(prices))

    @staticmethod
    def parts_of(claim: Any) -> Claim:
        """Return the claims whose prices `compare` needs, on a first axis if there are several."""
        return claim

    def prepared(self, model: Model) -> "QuoteConvention":
        """Return the convention with the work done that all variants of a model share."""
        if self.method is None or self.plan is not None:
            return self
        plan = precomputed(*make_plan(model, self._priced, self.method, 0.0))
        return dataclasses.replace(self, plan=plan)

    def values(self, models: Model) -> Float[Array, "parts models *claims n"]:
        """Return what `compare` needs of the models."""
        plan = self.prepared(member(models, 0)).plan
        prices = price(models, self._priced) if plan is None else plan.price(models)
        return prices.reshape(len(prices), -1, *self.price.shape, models.regimes).swapaxes(0, 1)

    def compare(self, values: Float[Array, "parts *claims"]) -> tuple[Array, ...]:
        """Return the model's prices, the quotes' levels and units, and the model's excess."""
        return values[0], self.level, self.unit, (values[0] - self.price) / self.unit

    def worth(self, values: Float[Array, "parts *claims"]) -> Float[Array, "*claims"]:
        """Return the model's prices as a share of what is at stake, in which a jump is measured."""
        return values[0] / _nonzero(abs(self.price))

    def level_in(self, model: Model, regime: Array, level: Array) -> Float[Array, " claims"]:
        """Return the quotes' levels as the fitted model reads them, in a row like `level`."""
        return level

    @property
    def _priced(self) -> Claim:
        parts: Any = self.parts_of(self.claim)
        if self.common_dates is None:
            return parts
        places = jnp.broadcast_to(self.common_dates.places, parts.dates.shape)
        return OnDistinctDates(parts, self.common_dates.nodes, places)


class YieldConvention(QuoteConvention):
    """Errors in continuously compounded yield to maturity, less the short rate if it floats."""

    @staticmethod
    def rules(claim: Any, prices: Values) -> Rules:
        times, amounts = claim.cash_flows
        promised = amounts.sum(axis=-1)
        last = (times * (amounts != 0)).max(axis=-1)
        promised = checks.broadcast(promised, prices.shape)
        last = checks.broadcast(last, prices.shape)
        return [
            (prices > 0, "is not positive, so it has no yield. Mark a missing quote with NaN."),
            (prices < 3 * promised, PER_100),
            (last > 0, "belongs to a bond that has matured and has no yield. Leave it out."),
        ]

    @classmethod
    def of(cls, claim: Any, prices: Array, model: Model) -> QuoteConvention:
        level, years = _yield_and_duration(claim, prices)
        return cls(claim, prices, level, -years * prices)

    def compare(self, values: Array) -> tuple[Array, ...]:
        excess = _yield_and_duration(self.claim, values[0])[0] - self.level
        return values[0], self.level, self.unit, excess


class SpreadConvention(QuoteConvention):
    """Errors in par spread. An upfront payment is spread over the model's risky annuity (RPV01).

    Attributes:
        outstanding: What is left of each tranche, if its upfront is quoted per unit of that.
    """

    claim: Any
    outstanding: Float[Array, "*claims"] | None = None

    @staticmethod
    def rules(claim: Any, prices: Values) -> Rules:
        spread = checks.broadcast(on_host(claim).spread, prices.shape)
        last = checks.broadcast(on_host(claim).maturity, prices.shape)
        return [
            (abs(prices) < 1 + abs(spread) * last, "is huge. Give 0.02 for an upfront of 2 %."),
            (last > 0, "belongs to a swap that has matured. Leave it out."),
        ]

    @classmethod
    def check(cls, claim: Any, prices: Values, used: Values) -> Values:
        spread = checks.broadcast(on_host(claim).spread, prices.shape)
        at_par = "equals the swap's spread. Its price is the upfront payment, which is 0 at par."
        checks.suspect("prices", prices, used & (prices == spread) & (spread != 0), at_par)
        return super().check(claim, prices, used)

    @classmethod
    def of(cls, claim: Any, prices: Array, model: Any) -> QuoteConvention:
        # Only weights from bid and ask use this rough annuity. Around a par spread they stand for
        # spreads, which became upfronts at the standard recovery whatever the model's.
        own = jnp.maximum(market_of(model).loss.mean(), 0.1)
        loss = jnp.where(prices == 0, 1 - STANDARD_RECOVERY, own)
        annuity = standard_annuity(claim.spread, claim.maturity, loss)
        quoted = isinstance(claim, PoolClaim) and claim.is_quoted_per_outstanding
        outstanding = _nonzero(claim.outstanding(model)) if quoted else None
        return cls(claim, prices, claim.spread, annuity, outstanding=outstanding)

    @staticmethod
    def parts_of(claim: Any) -> Claim:
        return at_two_spreads(claim)

    def compare(self, values: Array) -> tuple[Array, ...]:
        # A swap is worth protection - spread × annuity, and was priced at the spreads 0 and 1.
        if self.outstanding is not None:
            values = values / self.outstanding[None]
        protection = values[0]
        annuity = values[0] - values[1]
        upfront = protection - self.claim.spread * annuity
        divisor = _nonzero(annuity)
        return upfront, self.level + self.price / divisor, annuity, (upfront - self.price) / divisor

    def worth(self, values: Array) -> Array:
        return values[0] - self.claim.spread * (values[0] - values[1])


class VolatilityConvention(QuoteConvention):
    """Errors in price over Black's vega: to first order, errors in implied volatility.

    Only European calls and puts have a volatility to report. The vega of any other claim is that
    of a call with its strike, in the starting model.
    """

    claim: EquityClaim

    @staticmethod
    def rules(claim: Any, prices: Values) -> Rules:
        return [(prices >= 0, "is negative for an option.")] if isinstance(claim, Option) else []

    @classmethod
    def of(cls, claim: Any, prices: Array, model: Model) -> QuoteConvention:
        assert isinstance(claim, EquityClaim) and model.volatility is not None
        implied = _implied(model, claim, prices)
        found = jnp.isfinite(implied)
        level = jnp.where(found, implied, 0).sum(axis=-1) / _nonzero(found.sum(axis=-1))
        volatility = jnp.where(level > 0, level, jnp.maximum(model.volatility.mean(), 0.05))
        years = _nonzero(claim.maturity)
        growth = (model.rate - model.dividend).mean() * years
        growth -= 0 if model.curve is None else model.curve.log_discount(years)
        strike = _nonzero(claim.strike) if isinstance(claim, Option) else claim.spot
        deviation = volatility * jnp.sqrt(years)
        distance = (jnp.log(claim.spot / strike) + growth) / deviation + deviation / 2
        # Far from the money the vega vanishes, and a price's last digit would rule the fit.
        vega = claim.spot * jnp.sqrt(years) * norm.pdf(jnp.clip(distance, -3, 3))
        vega *= jnp.exp(-model.dividend.mean() * years)
        return cls(claim, prices, jnp.where(level > 0, level, jnp.nan), vega)

    def level_in(self, model: Model, regime: Array, level: Array) -> Array:
        return _implied(model, self.claim, self.price)[..., regime].ravel()


CONVENTIONS: dict[Quoted, type[QuoteConvention]] = {
    "price": QuoteConvention,
    "yield": YieldConvention,
    "spread": SpreadConvention,
    "volatility": VolatilityConvention,
}


def convention_of(claim: Claim) -> type[QuoteConvention]:
    """Return the convention in which a kind of claim is quoted."""
    return CONVENTIONS[claim.quoted_as]


def _implied(model: Model, claim: EquityClaim, prices: Array) -> Float[Array, "*claims n"]:
    if isinstance(claim, EuropeanOption):
        return implied_volatility(model, claim, prices)
    return jnp.full((*prices.shape, model.regimes), jnp.nan)


def _yield_and_duration(bond: Any, prices: Array) -> tuple[Array, Array]:
    times, amounts = bond.cash_flows
    if times.shape[-1] > 1:
        return yield_measures(times, amounts, prices, None)[:2]
    return -jnp.log(prices / _nonzero(amounts[..., 0])) / _nonzero(times[..., 0]), times[..., 0]


def _nonzero(divisor: Array) -> Array:
    """Keep claims that have matured, and serve as padding, from spoiling derivatives."""
    return jnp.where(divisor == 0, 1, divisor)
