"""Claims on single issuers of a pool, along the pool's simulated paths.

Given the regime, a surviving issuer's future does not depend on who else has defaulted. So its
claims have their prices in its own model, in which a shock is part of its hazard rate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.rows import as_rows, has_rows
from rsjax.claims.swept import SweptClaim, exercise_count
from rsjax.errors import InputError, shown
from rsjax.methods.base import Method
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.model.coefficients import with_array
from rsjax.model.model import Model, member, reshape_batch
from rsjax.model.portfolio import Portfolio
from rsjax.model.rate_factor import HullWhite
from rsjax.pricing.evaluation import evaluate
from rsjax.pricing.pairing import Issuers, each_pair
from rsjax.pricing.plans import make_plan, prices_of
from rsjax.risk.market_paths import FACTOR_STOPS, Fixings, MarketState, sample_market
from rsjax.risk.path_dependence import path_dependence
from rsjax.risk.pools.simulation import PoolPaths
from rsjax.risk.swept_paths import exercise_times, fixing_times_of, swept_prices

DEFAULTS_AT_ONCE = 256


class FactorPaths(NamedTuple):
    """The rate factor and its integral, which are independent of the chain and of the defaults."""

    times: Float[np.ndarray, " stops"]
    values: Float[np.ndarray, "2 stops paths"]

    @classmethod
    def draw(cls, factor: HullWhite, times: np.ndarray, paths: int, key: Array) -> "FactorPaths":
        """Draw them at these times, and at enough others to interpolate between."""
        stops = np.union1d(times, np.linspace(0, max(times[-1], 1e-6), FACTOR_STOPS + 1))
        return cls(stops, np.asarray(_factor_paths(key, factor, np.zeros(paths, np.int32), stops)))

    def at(self, path: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return both on some paths at some times."""
        stop = self.times.searchsorted(time).clip(1, len(self.times) - 1)
        share = (time - self.times[stop - 1]) / (self.times[stop] - self.times[stop - 1])
        return (1 - share) * self.values[:, stop - 1, path] + share * self.values[:, stop, path]


@jax.jit
def _factor_paths(key: Array, factor: HullWhite, regimes: Array, stops: Array) -> Array:
    model = Model([[0.0]], rate_factor=factor)
    markets: Any = sample_market(key, model, None, regimes, stops, None, None).markets
    return jnp.stack([markets.factor, markets.interest])


def market_at(drawn: PoolPaths, factor: FactorPaths | None, path: Any, time: Any) -> Any:
    """Return the part of a `MarketState` on which bonds depend, on some paths at some times."""
    path, time = np.broadcast_arrays(path, time)
    regime, interest = drawn.stays.at(path, time)
    level, added = (None, 0) if factor is None else factor.at(path, time)
    blank: Any = dict.fromkeys(("switches", "growth", "extreme", "part_weights"))
    known: Any = {"time": time, "regime": regime, "interest": interest + added, "factor": level}
    return MarketState(path=path, **known, **blank)


def check_issuer_claim(pool: Portfolio, claim: Any) -> None:
    """Refuse what a pool's paths cannot price: they record the regime, the rates and defaults."""
    if not isinstance(claim, Claim):
        raise InputError(f"issuer is given, but claim is {shown(claim)}. Give the issuers' claims.")
    is_plain = isinstance(claim, ChainClaim) and path_dependence(pool.model, claim) is None
    if not (is_plain or isinstance(claim, SweptClaim)):
        raise InputError(
            f"The price of this {type(claim).__name__} depends on more than the regime, the rates "
            "and one issuer's default. Leave issuer out, and give the model that prices it alone."
        )


def issuer_claim_paths(
    pool: Portfolio,
    claim: Claim,
    method: Method | None,
    issuer: Any,
    times: np.ndarray,
    drawn: PoolPaths,
    factor: FactorPaths | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return each claim's price, its discounted recovery, and its time of exercise."""
    plan, issuers = make_plan(pool, claim, method, 0.0, issuer)
    numbers: Any = plan.issuer
    if numbers is None:  # The claims cannot default, and the market is their only issuer.
        issuers = Issuers(reshape_batch(issuers, (1,)))
        numbers = np.zeros(claim.batch_shape, np.int32)
    owners = np.asarray(numbers).ravel()
    every_path = np.arange(len(drawn.regime))
    default_time = np.where(claim.can_default, drawn.default_time.T[owners], np.inf)
    exercised = np.full(default_time.shape, np.inf)
    fixings = None
    if isinstance(method, BackwardSweep):
        if (dates := fixing_times_of(claim, times[-1])) is not None:
            fixed = market_at(drawn, factor, every_path[:, None], np.asarray(dates)[None])
            fixings = Fixings(dates, fixed.regime, fixed.interest, fixed.factor)
        markets = market_at(drawn, factor, every_path[None], times[:, None])
        found = _swept(issuers, claim, method, numbers, markets, fixings)
        prices = np.reshape(found[0], (len(owners), *drawn.regime.shape))
        if exercise_count(claim):
            # Exercise counts only before default. It ends the claim, so nothing is recovered.
            first = np.reshape(found[1], default_time.shape)
            exercised = np.where(first < default_time, first, np.inf)
    else:
        columns = []
        for time, regime in zip(times.tolist(), drawn.regime.T, strict=True):
            by_regime = prices_of(make_plan(pool, claim, method, time, issuer)[0], issuers)
            columns.append(np.reshape(by_regime, (len(owners), pool.regimes))[:, regime])
        prices = np.stack(columns, axis=-1)
        method = plan.method

    # Each default has its own time, and so needs its own solve. Chunks of one size compile once.
    recovered = np.zeros(default_time.shape)
    rows, paths = np.nonzero(np.isfinite(default_time) & np.isinf(exercised))
    for start in range(0, len(rows), DEFAULTS_AT_ONCE):
        chunk = np.minimum(start + np.arange(DEFAULTS_AT_ONCE), len(rows) - 1)
        row = rows[chunk]
        default = paths[chunk], owners[row]
        market = market_at(drawn, factor, paths[chunk], drawn.default_time[default])
        market = market._replace(regime=drawn.default_regime[default])
        terms = (row, owners[row], market, drawn.default_loss[default])
        paid = _paid_on_default(issuers, claim, method, fixings, *terms)
        recovered[row, paths[chunk]] = np.asarray(paid) * np.exp(-market.interest)

    in_default = default_time[..., None] <= times
    shape = (*claim.batch_shape, *drawn.regime.shape)
    return (
        np.where(in_default | (exercised[..., None] < times), 0, prices).reshape(shape),
        np.where(in_default, recovered[..., None], 0).reshape(shape),
        exercised.reshape(shape[:-1]) if exercise_count(claim) else None,
    )


@jax.jit
def _swept(
    issuers: Issuers, claim: Claim, method: Any, issuer: Array, markets: MarketState, fixings: Any
) -> tuple[Float[Array, "*claims paths times"], Float[Array, "*claims paths"] | None]:
    """Return the prices and the times of exercise, if nobody defaults."""

    def of_pair(model: Model, own: Claim) -> tuple[Array, Array | None]:
        def at_time(market: MarketState) -> Array:
            return swept_prices(model, own, method, market.time[0], market, fixings)

        prices = jnp.moveaxis(lax.map(at_time, markets), (0, 1), (-1, -2))
        if not exercise_count(own):
            return prices, None
        first = exercise_times(model, own, method, markets.time[-1, 0], fixings)
        return prices, jnp.moveaxis(first, 0, -1)

    return each_pair(of_pair, issuers, claim, issuer, ())


@jax.jit
def _paid_on_default(
    issuers: Issuers,
    claim: Claim,
    method: Method,
    fixings: Fixings | None,
    rows: Int[Array, " defaults"],
    owners: Int[Array, " defaults"],
    markets: MarketState,
    losses: Float[Array, " defaults"],
) -> Float[Array, " defaults"]:
    """Return what each default pays on one claim, given its index in the flattened batch."""

    def paid(row: Array, owner: Array, market: MarketState, loss: Array) -> Array:
        model = issuers.at(owner)
        # A batch that cannot be taken apart is priced whole, and one result is kept.
        own = member(as_rows(claim), row) if has_rows(claim) else claim

        def reprice(other: Model, part: Claim = own) -> Array:
            other = with_array(other, "loss", model.loss)
            if not isinstance(method, BackwardSweep):
                return evaluate(other, part, method, market.time)
            alone = jax.tree.map(lambda leaf: leaf[None], market)
            price = swept_prices(other, part, method, market.time, alone, fixings)[0]
            return jnp.broadcast_to(price[..., None], (*price.shape, model.regimes))

        # The model's loss is a mean over the ways to default, by the hazard or at a shock. Prices
        # use that mean, and the payment uses the loss that this default had.
        realised = with_array(model, "loss", jnp.full_like(model.loss, loss))
        payments = own.on_default(realised, market.time, reprice(model), reprice)
        payments = payments[..., market.regime]
        return payments if has_rows(claim) else payments.ravel()[row]

    return jax.vmap(paid)(rows, owners, markets, losses)
