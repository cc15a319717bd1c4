"""Exact paths of the regime, the default time, the bank account and the stock."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rsjax.claims.options import Barrier
from rsjax.kernels.chain_paths import Chain, Stretch, walk
from rsjax.kernels.linalg import einsum
from rsjax.methods.monte_carlo.sampling import with_knots
from rsjax.model.coefficients import forward_rate, is_smooth
from rsjax.model.model import Model
from rsjax.model.rate_matrix import off_diagonal
from rsjax.risk.history import Memory


class MarketState(NamedTuple):
    """Where each path stands.

    Attributes:
        interest: The integral of the short rate.
        growth: The logarithm of the stock's growth.
        extreme: The furthest that `growth` has gone towards a barrier, if there is one.
        shares: The shares of a claim's parts, if it has a memory.
    """

    time: Float[Array, " paths"]
    regime: Int[Array, " paths"]
    switches: Int[Array, " paths"]
    interest: Float[Array, " paths"]
    growth: Float[Array, " paths"]
    extreme: Float[Array, " paths"] | None
    shares: Float[Array, "paths *claims parts"] | None


class Record(NamedTuple):
    """The market at each time, and at default, or at the last time on a path without one."""

    markets: MarketState
    defaulted: Bool[Array, "times paths"]
    at_default: MarketState
    weight: Float[Array, " paths"]


def sample_market(
    key: PRNGKeyArray,
    model: Model,
    drift: Float[Array, " n"] | None,
    regimes: Int[Array, " paths"],
    times: Float[Array, " times"],
    remembered: Memory | None,
    barrier: Barrier | None,
) -> Record:
    """Run one model from today, by its own generator, through increasing times.

    Default is a switch into a second copy of the regimes, in which the market carries on.
    """
    count = model.regimes

    def rates_at(time: Array) -> Array:
        rates = off_diagonal(model.generator_at(time))
        return jnp.block([[rates, jnp.diag(model.hazard)], [0 * rates, rates]])

    def hold(
        state: tuple[MarketState, MarketState], stretch: Stretch
    ) -> tuple[MarketState, MarketState]:
        market, at_default = state
        regime = stretch.regime % count
        length = stretch.length
        rate = model.rate + forward_rate(model, stretch.last_stop)
        growth = market.growth
        extreme = market.extreme
        shares = market.shares
        if model.volatility is not None:
            trend = (rate if drift is None else drift) - model.dividend - model.volatility**2 / 2
            deviation = model.volatility[regime] * jnp.sqrt(jnp.where(length > 0, length, 1))
            deviation *= length > 0
            normals = jax.random.normal(stretch.key, length.shape)
            move = trend[regime] * length + deviation * normals
            if barrier is not None:
                extreme = _reach(stretch.key, barrier, extreme, growth, move, deviation)
            growth += move
        if remembered is not None:
            shares = einsum("...p,...pq->...q", shares, remembered.switches[market.regime, regime])
        switches = market.switches + (regime != market.regime)
        interest = market.interest + rate[regime] * length
        market = MarketState(
            market.time + length, regime, switches, interest, growth, extreme, shares
        )
        return market, jax.vmap(_choose)(stretch.regime < count, market, at_default)

    zeros = jnp.zeros(regimes.shape)
    shares = None if remembered is None else jax.vmap(lambda _: remembered.shares)(zeros)
    extreme = None if barrier is None else zeros
    first = MarketState(zeros, regimes, jnp.zeros_like(regimes), zeros, zeros, extreme, shares)
    chain = Chain(rates_at, is_smooth(model))
    today = jnp.zeros(())

    def read(
        state: tuple[MarketState, MarketState], regime: Array, _: Array
    ) -> tuple[MarketState, Array]:
        return state[0], regime >= count

    stops = with_knots(model, today, times)
    readings, weights, (_, at_default) = walk(
        key, chain, regimes, today, stops, (first, first), hold, read
    )
    markets, defaulted = jax.tree.map(lambda leaf: leaf[: len(times)], readings)
    return Record(markets, defaulted, at_default, weights[len(times) - 1])


def _choose(flag: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda *pair: jnp.where(flag, *pair), chosen, other)


def _reach(
    key: PRNGKeyArray, barrier: Barrier, extreme: Any, start: Array, move: Array, deviation: Array
) -> Array:
    """Extend the extreme by that of the Brownian bridge over one stretch, drawn exactly."""
    draw = jax.random.exponential(jax.random.fold_in(key, 1), move.shape)
    width = jnp.sqrt(lax.stop_gradient(move**2 + 2 * deviation**2 * draw))
    if barrier.direction == "up":
        return jnp.maximum(extreme, start + (move + width) / 2)
    return jnp.minimum(extreme, start + (move - width) / 2)
