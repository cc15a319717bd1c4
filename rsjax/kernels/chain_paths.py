"""Exact paths of a Markov chain, with weights that make averages differentiable in its rates.

Candidate times ring at a rate above the chain's own, and each is a switch or a stay with the
probabilities that the rates give at that moment (thinning). Nothing is stored along the way: the
caller's `hold` sees every stretch of every path, so there is no buffer for a path to overrun.

The draws are constants to JAX. A path's weight is its likelihood over its chance of being drawn,
so derivatives in the rates, and in the times, fall on the weight.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from rsjax.checks import nan_unless
from rsjax.kernels.loops import bounded_while

ROUND_BLOCKS = (16, 16, 4)
"""The candidates that a path may have between two stops while it is being differentiated."""

HEADROOM = 2.0
"""Candidates for each switch. The stays carry the derivative of the chance of not switching."""

MOST_SWITCHES_BETWEEN_STOPS = 1e6

# Multiples of the golden ratio cover an interval evenly, and fall in step with no season.
_PROBES = np.append(np.arange(255) * (5**0.5 - 1) / 2 % 1, 1.0)


class Chain(NamedTuple):
    """The switching rates just after each time, with a zero diagonal.

    Attributes:
        smooth: Whether the rates change between stops.
        exploration: The number of switches a path that may be spent on rare ones. The derivative
            in a rate of zero needs paths that take it, though they weigh nothing.
    """

    rates_at: Callable[[Float[Array, ""]], Float[Array, "n n"]]
    smooth: bool
    exploration: float = 0.0


class Stretch(NamedTuple):
    """A time that each path spends in one regime, between two stops. Its length may be 0."""

    regime: Int[Array, " paths"]
    length: Float[Array, " paths"]
    last_stop: Float[Array, ""]
    key: PRNGKeyArray


class _Paths(NamedTuple):
    regime: Int[Array, " paths"]
    clock: Float[Array, " paths"]  # The intensity still to pass before the next candidate.
    weight: Float[Array, " paths"]
    state: Any


def walk(
    key: PRNGKeyArray,
    chain: Chain,
    regimes: Int[Array, " paths"],
    start: Float[Array, ""],
    stops: Float[Array, " stops"],
    state: Any,
    hold: Callable[[Any, Stretch], Any],
    read: Callable[[Any, Int[Array, " paths"], Int[Array, ""]], Any],
) -> tuple[Any, Float[Array, "stops paths"], Any]:
    """Run paths from `regimes` at `start` through the stops, which may come in any order.

    Return `read(state, regimes, index)` and the paths' weights at each stop, and the last state. A
    weight is NaN once a path cannot be drawn exactly: its rates are invalid, fast or erratic.
    """
    order = jnp.argsort(stops)
    ends = stops[order]
    starts = jnp.append(start, ends[:-1])
    span = jnp.maximum(ends[-1] - start, jnp.finfo(ends.dtype).tiny)
    floors = lax.stop_gradient(chain.exploration * ((ends - starts) / span + 1 / len(ends)) / 2)
    keys = jax.random.split(key, len(ends) + 1)

    @jax.checkpoint
    def reach(paths: _Paths, gap: tuple[Array, ...]) -> tuple[_Paths, Any]:
        index, *rest = gap
        paths = _cross(chain, hold, paths, *rest)
        return paths, (read(paths.state, paths.regime, index), paths.weight)

    clock = jax.random.exponential(keys[0], regimes.shape, ends.dtype)
    first = _Paths(regimes, clock, jnp.ones_like(clock), state)
    last, results = lax.scan(reach, first, (order, starts, ends - starts, floors, keys[1:]))
    readings, weights = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], results)
    return readings, weights, last.state


def _cross(
    chain: Chain,
    hold: Callable[[Any, Stretch], Any],
    paths: _Paths,
    start: Array,
    length: Array,
    floor: Array,
    key: PRNGKeyArray,
) -> _Paths:
    """Cross one gap in fractions of it, so that its length acts as a factor on the rates."""
    rates = chain.rates_at(start) * length
    least = floor / max(len(rates) - 1, 1) * (1 - jnp.eye(len(rates)))
    probed = rates[None]
    if chain.smooth:
        probed = jax.vmap(chain.rates_at)(start + length * _PROBES.astype(length.dtype)) * length
    fastest = lax.stop_gradient(jnp.maximum(probed, least[None]).sum(axis=-1).max(axis=0))
    possible = (fastest <= MOST_SWITCHES_BETWEEN_STOPS).all()
    ceiling = jnp.where(possible, HEADROOM * fastest, 0)

    def rings(paths: _Paths, done: Array) -> Array:
        return jnp.maximum(paths.clock, 0) < ceiling[paths.regime] * (1 - done)

    def next_candidate(carry: tuple[Array, Array, _Paths]) -> tuple[Array, Array, _Paths]:
        count, done, paths = carry
        regime, ringing = paths.regime, rings(paths, done)
        for_hold, for_draws = jax.random.split(jax.random.fold_in(key, count))
        choice, wait = jax.random.uniform(for_draws, (2, len(done)), done.dtype)
        intensity = jnp.where(ringing, ceiling[regime], 1)
        before, done = done, jnp.where(ringing, done + paths.clock / intensity, done)
        state = hold(paths.state, Stretch(regime, (done - before) * length, start, for_hold))
        rows = rates[regime]
        if chain.smooth:
            rows = (
                jax.vmap(lambda t, i: chain.rates_at(t)[i])(start + done * length, regime) * length
            )
        target, ratio = _choose(rows, least[regime], intensity, regime, choice)
        moved = _Paths(
            jnp.where(ringing, target, regime),
            jnp.where(ringing, -jnp.log1p(-wait), paths.clock),
            paths.weight * jnp.where(ringing, ratio, 1),
            state,
        )
        return count + 1, done, moved

    _, done, paths = bounded_while(
        lambda carry: rings(carry[2], carry[1]).any(),
        next_candidate,
        (jnp.ones((), int), jnp.zeros_like(paths.clock), paths),
        ROUND_BLOCKS,
    )
    rest = Stretch(paths.regime, (1 - done) * length, start, jax.random.fold_in(key, 0))
    clock = paths.clock - ceiling[paths.regime] * (1 - done)
    weight = paths.weight * nan_unless(possible & ~rings(paths, done))
    return _Paths(paths.regime, clock, weight, hold(paths.state, rest))


def _choose(
    rates: Float[Array, "paths n"],
    least: Float[Array, "paths n"],
    intensity: Float[Array, " paths"],
    regime: Int[Array, " paths"],
    uniform: Float[Array, " paths"],
) -> tuple[Int[Array, " paths"], Float[Array, " paths"]]:
    """Draw a candidate's outcome, and return it with its true chance over its chance here."""
    drawn = lax.stop_gradient(jnp.maximum(rates, least))
    passed = (jnp.cumsum(drawn, axis=-1) <= (uniform * intensity)[:, None]).sum(axis=-1)
    taken = jax.nn.one_hot(passed, rates.shape[-1], dtype=rates.dtype)
    stays = passed == rates.shape[-1]

    def chance(rates: Array) -> Array:
        return jnp.where(stays, intensity - rates.sum(axis=-1), (rates * taken).sum(axis=-1))

    covered = drawn.sum(axis=-1) < intensity
    ratio = chance(rates) / jnp.where(covered, chance(drawn), 1)
    return jnp.where(stays, regime, passed).astype(regime.dtype), jnp.where(covered, ratio, jnp.nan)
