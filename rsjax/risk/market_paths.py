"""Exact paths of the regime, the default time, the bank account and the stock."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rsjax.claims.options import Barrier
from rsjax.kernels.chain_paths import Chain, Stretch, walk
from rsjax.kernels.linalg import einsum
from rsjax.methods.monte_carlo.sampling import with_knots
from rsjax.model.coefficients import forward_rate, frozen_at, is_smooth
from rsjax.model.model import Model
from rsjax.model.rate_factor import HullWhite, decayed_time
from rsjax.model.rate_matrix import off_diagonal
from rsjax.risk.history import Memory

FACTOR_STOPS = 128
"""The rate factor is drawn at so many even times too. At a mark between them it is interpolated."""


class MarketState(NamedTuple):
    """Where each path stands.

    Attributes:
        interest: The integral of the short rate.
        growth: The logarithm of the stock's growth.
        extreme: The furthest that `growth` has gone towards a barrier, if there is one.
        shares: The shares of a claim's parts, if it has a memory.
        factor: The rate factor, if the model has one.
        path: The path's number.
    """

    time: Float[Array, " paths"]
    regime: Int[Array, " paths"]
    switches: Int[Array, " paths"]
    interest: Float[Array, " paths"]
    growth: Float[Array, " paths"]
    extreme: Float[Array, " paths"] | None
    shares: Float[Array, "paths *claims parts"] | None
    factor: Float[Array, " paths"] | None
    path: Int[Array, " paths"]


class Marks(NamedTuple):
    """The market at further times, which are read off the paths and so do not change them."""

    times: Float[Array, " marks"]
    regime: Int[Array, "paths marks"]
    interest: Float[Array, "paths marks"]
    factor: Float[Array, "paths marks"] | None


class Record(NamedTuple):
    """The market at each time, and at default, or at the last time on a path without one."""

    markets: MarketState
    defaulted: Bool[Array, "times paths"]
    at_default: MarketState
    weight: Float[Array, " paths"]
    marks: Marks | None


State: TypeAlias = tuple[MarketState, MarketState, Marks | None]


def sample_market(
    key: PRNGKeyArray,
    model: Model,
    drift: Float[Array, " n"] | None,
    regimes: Int[Array, " paths"],
    times: Float[Array, " times"],
    remembered: Memory | None,
    barrier: Barrier | None,
    marked: Float[Array, " marks"] | None = None,
) -> Record:
    """Run one model from today, by its own generator, through increasing times.

    Default is a switch into a second copy of the regimes, in which the market carries on.
    """
    count = model.regimes

    def rates_at(time: Array) -> Array:
        rates = off_diagonal(model.generator_at(time))
        return jnp.block([[rates, jnp.diag(frozen_at(model, time).hazard)], [0 * rates, rates]])

    def hold(state: State, stretch: Stretch) -> State:
        market, at_default, marks = state
        regime = stretch.regime % count
        length = stretch.length
        rate = model.rate + forward_rate(model, stretch.last_stop)
        growth = market.growth
        extreme = market.extreme
        shares = market.shares
        factor = market.factor
        earned = rate[regime] * length
        if model.rate_factor is not None:
            factor, added = _move_factor(stretch, model.rate_factor, market)
            earned += added
            growth += added if drift is None else 0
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
        moved = MarketState(
            market.time + length,
            regime,
            switches,
            market.interest + earned,
            growth,
            extreme,
            shares,
            factor,
            market.path,
        )
        at_default = jax.vmap(_choose)(stretch.regime < count, moved, at_default)
        return moved, at_default, marks and _mark(marks, market, moved)

    zeros = jnp.zeros(regimes.shape)
    shares = None if remembered is None else jax.vmap(lambda _: remembered.shares)(zeros)
    extreme = None if barrier is None else zeros
    factor = None if model.rate_factor is None else zeros
    unswitched = jnp.zeros_like(regimes)
    numbers = jnp.arange(len(regimes))
    first = MarketState(zeros, regimes, unswitched, zeros, zeros, extreme, shares, factor, numbers)
    marks = None
    if marked is not None:
        blank = jnp.zeros((len(regimes), len(marked)))
        marks = Marks(marked, blank.astype(regimes.dtype), blank, None if factor is None else blank)
    chain = Chain(rates_at, is_smooth(model))
    today = jnp.zeros(())

    def read(state: State, regime: Array, _: Array) -> tuple[MarketState, Array]:
        return state[0], regime >= count

    stops = with_knots(model, today, times)
    if model.rate_factor is not None:
        stops = jnp.append(stops, times[-1] * jnp.arange(1, FACTOR_STOPS) / FACTOR_STOPS)
    readings, weights, (_, at_default, marks) = walk(
        key, chain, regimes, today, stops, (first, first, marks), hold, read
    )
    markets, defaulted = jax.tree.map(lambda leaf: leaf[: len(times)], readings)
    return Record(markets, defaulted, at_default, weights[len(times) - 1], marks)


def _move_factor(stretch: Stretch, factor: HullWhite, market: MarketState) -> tuple[Array, Array]:
    """Draw the rate factor at the end of a stretch, and its integral over that.

    The factor is its mean, σ²B(t)²/2, plus an Ornstein-Uhlenbeck process. Over a time t, what that
    gains and its integral have the variances σ²∫exp(-2as) and σ²∫B², and the covariance σ²B²/2.
    """
    speed = factor.speed
    length = stretch.length

    def mean(time: Array) -> Array:
        return (factor.volatility * decayed_time(speed, time)) ** 2 / 2

    def integral_of_square(start: Array) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(4)
        squares = (decayed_time(speed, start + length * (1 + x) / 2) ** 2 for x in nodes.tolist())
        return (
            length
            * sum(w * square for w, square in zip(weights.tolist(), squares, strict=True))
            / 2
        )

    def root(square: Array) -> Array:
        return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)

    first, second = jax.random.normal(jax.random.fold_in(stretch.key, 2), (2, len(length)))
    duration = decayed_time(speed, length)
    spread = root(decayed_time(2 * speed, length))
    shared = duration**2 / 2 / jnp.where(spread > 0, spread, 1)
    own = root(integral_of_square(0 * length) - shared**2)
    assert market.factor is not None
    gap = market.factor - mean(market.time)
    end = mean(market.time + length) + gap * jnp.exp(-speed * length)
    integral = factor.volatility**2 * integral_of_square(market.time) / 2 + gap * duration
    return (
        end + factor.volatility * spread * first,
        integral + factor.volatility * (shared * first + own * second),
    )


def _mark(marks: Marks, start: MarketState, end: MarketState) -> Marks:
    """Fill in the marks from a stretch's start on. Later stretches write over those after it."""
    elapsed = marks.times[None] - start.time[:, None]
    length = (end.time - start.time)[:, None]
    reached = (elapsed >= 0) & ((length > 0) | (start.time == 0)[:, None])
    share = jnp.minimum(elapsed / jnp.where(length > 0, length, 1), 1)

    def between(marked: Any, before: Any, after: Any) -> Array:
        return jnp.where(reached, before[:, None] + share * (after - before)[:, None], marked)

    return Marks(
        marks.times,
        jnp.where(reached, end.regime[:, None], marks.regime),
        between(marks.interest, start.interest, end.interest),
        None if marks.factor is None else between(marks.factor, start.factor, end.factor),
    )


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
