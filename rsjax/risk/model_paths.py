"""The paths of a model with one issuer, and a claim's price along them, as one JAX program."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.options import EquityClaim
from rsjax.claims.swept import exercise_count
from rsjax.methods.base import Method
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.model.model import Model, is_valid
from rsjax.model.regimes import is_certain
from rsjax.pricing.evaluation import evaluate
from rsjax.risk.exposures import over_models, with_spot
from rsjax.risk.market_paths import MarketState, Record, sample_market
from rsjax.risk.path_dependence import part_prices, path_dependence
from rsjax.risk.paths import Paths
from rsjax.risk.swept_paths import exercise_times, swept_prices

FIRST_REGIME_KEY_INDEX = 2**31 - 3
"""Gives the paths' first regimes a random stream of their own."""

DEFAULTS_AT_ONCE = 32


@functools.partial(jax.jit, static_argnames="count")
def model_paths(
    models: Model,
    history: Model,
    drift: Array | None,
    times: Array,
    fixing_times: Array | None,
    claim: Any,
    method: Method,
    key: PRNGKeyArray,
    regime: Array,
    spot: Array | None,
    count: int,
) -> Paths:
    """Draw each model's market under `history`, and price any claim along it in the model."""
    on_stock = isinstance(claim, EquityClaim)
    if spot is None:
        spot = claim.spot.ravel()[0] if on_stock and claim.spot.size else jnp.ones(())

    def run(model: Model, history: Model, drift: Array | None) -> Paths:
        dependence = None if claim is None else path_dependence(model, claim)
        barrier = claim.barrier if on_stock else None
        if is_certain(regime):
            starts = jnp.full(count, regime, jnp.int32)
            valid = (regime >= 0) & (regime < model.regimes)
        else:
            draw = jax.random.fold_in(key, FIRST_REGIME_KEY_INDEX)
            starts = jax.random.choice(draw, model.regimes, (count,), p=regime).astype(jnp.int32)
            valid = jnp.isfinite(regime).all()
        record = sample_market(
            key, history, drift, starts, times, dependence, barrier, fixing_times
        )
        valid &= is_valid(history)
        weight = record.weight * checks.nan_unless(valid)
        failed = jnp.isnan(weight)

        def by_path(values: Array) -> Array:
            """Put the times last, and give NaN or -1 on the paths that could not be drawn."""
            values = jnp.moveaxis(values, (0, 1), (-1, -2))
            mask = jnp.broadcast_to(failed[:, None], values.shape)
            return jnp.where(mask, jnp.nan if values.dtype.kind == "f" else -1, values)

        markets = record.markets
        price = None
        recovery = None
        exercised = None
        default_time = jnp.where(record.defaulted[-1], record.at_default.time, jnp.inf)
        if claim is not None:
            price, recovery = _claim_paths(model, claim, method, times, record)
            if exercise_count(claim):
                exercised = exercise_times(model, claim, method, times[-1], record.fixings)  # type: ignore[arg-type]
                defaults = jnp.expand_dims(default_time, range(1, exercised.ndim))
                defaults = jnp.where(claim.can_default, defaults, jnp.inf)
                # Exercise counts only before default. It ends the claim, so nothing is recovered.
                exercised = jnp.where(exercised < defaults, exercised, jnp.inf)
                ended = exercised[None] < jnp.expand_dims(times, range(1, price.ndim))
                price = jnp.where(ended, 0, price)
                recovery = jnp.where(jnp.isfinite(exercised)[None], 0, recovery)
                exercised = by_path(exercised[None])[..., 0]
            price, recovery = map(by_path, (price, recovery))
        return Paths(
            times=None,  # type: ignore[arg-type]
            regime=by_path(markets.regime),
            switches=by_path(markets.switches),
            default_time=jnp.where(failed, jnp.nan, default_time),
            discount=by_path(jnp.exp(-markets.interest)),
            stock=None if model.volatility is None else by_path(spot * jnp.exp(markets.growth)),
            price=price,
            recovery=recovery,
            weight=weight,
            rate_factor=None if markets.factor is None else by_path(markets.factor),
            exercise_time=exercised,
        )

    result = over_models(run, models, history, drift)
    return eqx.tree_at(lambda paths: paths.times, result, times, is_leaf=lambda node: node is None)


def _claim_paths(
    model: Model, claim: Claim, method: Method, times: Array, record: Record
) -> tuple[Float[Array, "times paths *claims"], Float[Array, "times paths *claims"]]:
    """Return the price until default, and the discounted recovery from then on."""

    def on_paths(model: Model, claim: Claim, at: Array, market: MarketState) -> Array:
        if isinstance(method, BackwardSweep):
            return swept_prices(model, claim, method, at, market, record.fixings)
        return _price(model, claim, method, at, market)

    prices = lax.map(lambda pair: on_paths(model, claim, *pair), (times, record.markets))
    if not claim.can_default:
        return prices, jnp.zeros_like(prices)

    def recover(market: MarketState) -> Array:
        alone = jax.tree.map(lambda leaf: leaf[None], market)

        def reprice(other: Model, part: Claim = claim) -> Array:
            price = on_paths(other, part, market.time, alone)[0]
            return jnp.broadcast_to(price[..., None], (*price.shape, model.regimes))

        paid = claim.on_default(model, market.time, reprice(model), reprice)
        return paid[..., market.regime] * jnp.exp(-market.interest)

    # Each default has its own time, and so needs its own solve. The paths that default are sorted
    # to the front, so that groups with no default can be skipped.
    count = record.defaulted.shape[1]
    defaulted = record.defaulted[-1]
    order = jnp.argsort(~defaulted)
    groups = jnp.resize(order, (math.ceil(count / DEFAULTS_AT_ONCE), DEFAULTS_AT_ONCE))

    def recover_group(members: Array) -> Array:
        members = jnp.where(defaulted[members], members, members[0])
        markets = jax.tree.map(lambda leaf: leaf[members], record.at_default)
        nothing = jnp.zeros((len(members), *claim.batch_shape))
        return lax.cond(defaulted[members[0]], jax.vmap(recover), lambda _: nothing, markets)

    recovered = lax.map(recover_group, groups)
    recovered = recovered.reshape(groups.size, *claim.batch_shape)[jnp.argsort(order)]
    in_default = jnp.expand_dims(record.defaulted, range(2, prices.ndim))
    return jnp.where(in_default, 0, prices), jnp.where(in_default, recovered[None], 0)


def _price(
    model: Model, claim: Any, method: Method, at: Array, market: MarketState
) -> Float[Array, "paths *claims"]:
    """Return the price before default on all the paths, at one time."""
    if market.part_weights is not None:
        parts = part_prices(model, claim, method, at)[market.regime]
        return (market.part_weights * parts).sum(axis=-1)
    if not isinstance(claim, EquityClaim):
        return jnp.moveaxis(evaluate(model, claim, method, at), -1, 0)[market.regime]

    def on_path(growth: Array, extreme: Any) -> Claim:
        spot = claim.spot * jnp.exp(growth)
        moved = with_spot(claim, spot)
        if claim.barrier is None:
            return moved
        excess = claim.spot * jnp.exp(extreme) - claim.barrier.level
        touched = excess >= 0 if claim.barrier.direction == "up" else excess <= 0
        # A spot on its level counts as a touch.
        level = jnp.where(touched, spot, claim.barrier.level)
        return eqx.tree_at(lambda claim: claim.level, moved, level)

    prices = evaluate(model, jax.vmap(on_path)(market.growth, market.extreme), method, at)
    return jax.vmap(lambda price, regime: price[..., regime])(prices, market.regime)
