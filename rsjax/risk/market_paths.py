"""Exact paths of the regime, the default time, the bank account and the stock."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rsjax.claims.options import Barrier
from rsjax.kernels.chain_paths import Chain, Stretch, walk
from rsjax.kernels.linalg import einsum
from rsjax.methods.monte_carlo.sampling import with_knots
from rsjax.model.coefficients import forward_rate, frozen_at, is_smooth
from rsjax.model.model import Model
from rsjax.model.rate_factor import advance
from rsjax.model.rate_matrix import off_diagonal
from rsjax.risk.path_dependence import PathDependence

FACTOR_STOPS = 128
"""The rate factor is also drawn at this many even times, and interpolated for fixings between."""


class MarketState(NamedTuple):
    """The state of each path.

    Attributes:
        interest: The integral of the short rate.
        growth: The logarithm of the stock's growth.
        extreme: The furthest that `growth` has gone towards a barrier, if there is one.
        part_weights: The weights of a path-dependent claim's parts. See `path_dependence.py`.
        factor: The rate factor, if the model has one.
        path: The path's index.
    """

    time: Float[Array, " paths"]
    regime: Int[Array, " paths"]
    switches: Int[Array, " paths"]
    interest: Float[Array, " paths"]
    growth: Float[Array, " paths"]
    extreme: Float[Array, " paths"] | None
    part_weights: Float[Array, "paths *claims parts"] | None
    factor: Float[Array, " paths"] | None
    path: Int[Array, " paths"]


class Fixings(NamedTuple):
    """The market on the dates when a claim fixes a rate or can be exercised.

    They are interpolated within the stretches, so the paths are the same whatever the claim.
    """

    times: Float[Array, " fixings"]
    regime: Int[Array, "paths fixings"]
    interest: Float[Array, "paths fixings"]
    factor: Float[Array, "paths fixings"] | None


class Record(NamedTuple):
    """The market at each time, and at default, or at the last time on a path without one."""

    markets: MarketState
    defaulted: Bool[Array, "times paths"]
    at_default: MarketState
    weight: Float[Array, " paths"]
    fixings: Fixings | None


State: TypeAlias = tuple[MarketState, MarketState, Fixings | None]


def sample_market(
    key: PRNGKeyArray,
    model: Model,
    drift: Float[Array, " n"] | None,
    regimes: Int[Array, " paths"],
    times: Float[Array, " times"],
    dependence: PathDependence | None,
    barrier: Barrier | None,
    fixing_times: Float[Array, " fixings"] | None = None,
) -> Record:
    """Simulate one model from today, by its own generator, through increasing times.

    Default is a switch into a second copy of the regimes, in which the market carries on.
    """
    count = model.regimes

    def rates_at(time: Array) -> Array:
        rates = off_diagonal(model.generator_at(time))
        return jnp.block([[rates, jnp.diag(frozen_at(model, time).hazard)], [0 * rates, rates]])

    def hold(state: State, stretch: Stretch) -> State:
        market, at_default, fixings = state
        regime = stretch.regime % count
        length = stretch.length
        rate = model.rate + forward_rate(model, stretch.last_stop)
        growth = market.growth
        extreme = market.extreme
        part_weights = market.part_weights
        factor = market.factor
        earned = rate[regime] * length
        if model.rate_factor is not None:
            assert factor is not None
            draws = jax.random.normal(jax.random.fold_in(stretch.key, 2), (2, len(length)))
            factor, added = advance(model.rate_factor, market.time, length, factor, draws)
            earned += added
            growth += added if drift is None else 0
        if model.volatility is not None:
            trend = (rate if drift is None else drift) - model.dividend - model.volatility**2 / 2
            deviation = model.volatility[regime] * jnp.sqrt(jnp.where(length > 0, length, 1))
            deviation *= length > 0
            normals = jax.random.normal(stretch.key, length.shape)
            move = trend[regime] * length + deviation * normals
            if barrier is not None:
                extreme = _running_extreme(stretch.key, barrier, extreme, growth, move, deviation)
            growth += move
        if dependence is not None:
            part_weights = einsum(
                "...p,...pq->...q", part_weights, dependence.switches[market.regime, regime]
            )
        switches = market.switches + (regime != market.regime)
        moved = MarketState(
            time=market.time + length,
            regime=regime,
            switches=switches,
            interest=market.interest + earned,
            growth=growth,
            extreme=extreme,
            part_weights=part_weights,
            factor=factor,
            path=market.path,
        )
        # `at_default` follows the market until the path enters the second copy, and then stays.
        at_default = jax.vmap(_choose)(stretch.regime < count, moved, at_default)
        return moved, at_default, fixings and _record_fixings(fixings, market, moved)

    zeros = jnp.zeros(regimes.shape)
    first = MarketState(
        time=zeros,
        regime=regimes,
        switches=jnp.zeros_like(regimes),
        interest=zeros,
        growth=zeros,
        extreme=None if barrier is None else zeros,
        part_weights=None if dependence is None else jax.vmap(lambda _: dependence.weights)(zeros),
        factor=None if model.rate_factor is None else zeros,
        path=jnp.arange(len(regimes)),
    )
    fixings = None
    if fixing_times is not None:
        empty = jnp.zeros((len(regimes), len(fixing_times)))
        factor = None if model.rate_factor is None else empty
        fixings = Fixings(
            fixing_times, regime=empty.astype(regimes.dtype), interest=empty, factor=factor
        )
    chain = Chain(rates_at, is_smooth(model))
    today = jnp.zeros(())

    def read(state: State, regime: Array, _: Array) -> tuple[MarketState, Array]:
        return state[0], regime >= count

    stops = with_knots(model, today, times)
    if model.rate_factor is not None:
        stops = jnp.append(stops, times[-1] * jnp.arange(1, FACTOR_STOPS) / FACTOR_STOPS)
    readings, weights, (_, at_default, fixings) = walk(
        key, chain, regimes, today, stops, (first, first, fixings), hold, read
    )
    markets, defaulted = jax.tree.map(lambda leaf: leaf[: len(times)], readings)
    return Record(markets, defaulted, at_default, weights[len(times) - 1], fixings)


def _record_fixings(fixings: Fixings, start: MarketState, end: MarketState) -> Fixings:
    """Fill in every fixing from a stretch's start on. Later stretches overwrite the later ones."""
    elapsed = fixings.times[None] - start.time[:, None]
    length = (end.time - start.time)[:, None]
    reached = (elapsed >= 0) & ((length > 0) | (start.time == 0)[:, None])
    share = jnp.minimum(elapsed / jnp.where(length > 0, length, 1), 1)

    def between(known: Any, before: Any, after: Any) -> Array:
        return jnp.where(reached, before[:, None] + share * (after - before)[:, None], known)

    factor = fixings.factor
    return Fixings(
        times=fixings.times,
        regime=jnp.where(reached, end.regime[:, None], fixings.regime),
        interest=between(fixings.interest, start.interest, end.interest),
        factor=None if factor is None else between(factor, start.factor, end.factor),
    )


def _choose(flag: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda *pair: jnp.where(flag, *pair), chosen, other)


def _running_extreme(
    key: PRNGKeyArray, barrier: Barrier, extreme: Any, start: Array, move: Array, deviation: Array
) -> Array:
    """Update the extreme with that of the Brownian bridge over one stretch, drawn exactly.

    Given its end m and its variance v, the bridge's maximum is (m + √(m² + 2vE))/2, with E an
    exponential variable.
    """
    draw = jax.random.exponential(jax.random.fold_in(key, 1), move.shape)
    width = jnp.sqrt(lax.stop_gradient(move**2 + 2 * deviation**2 * draw))
    if barrier.direction == "up":
        return jnp.maximum(extreme, start + (move + width) / 2)
    return jnp.minimum(extreme, start + (move - width) / 2)
