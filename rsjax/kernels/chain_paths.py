"""Exact paths of a Markov chain, with weights that make averages differentiable in its rates.

Candidate times ring at a rate above the chain's own, and each is a switch or a stay with the
probabilities that the rates give at that moment (thinning). Nothing is stored along the way: the
caller's `hold` sees every stretch of every path, so there is no buffer for a path to overrun.

The draws are constants to JAX. A path's weight is its likelihood over its chance of being drawn,
so derivatives in the rates, and in the times, fall on the weight.

Where candidates ring at the rate λ, one in regime i is a switch to j with the chance aᵢⱼ/λ, and a
stay with the chance 1 - Σⱼ aᵢⱼ/λ. If it is drawn with the rates bᵢⱼ ≥ aᵢⱼ instead, a switch
multiplies the weight by aᵢⱼ/bᵢⱼ, and a stay by (λ - Σⱼ aᵢⱼ)/(λ - Σⱼ bᵢⱼ). There is no time step,
and so no bias, as long as λ stays above Σⱼ bᵢⱼ.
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
from rsjax.kernels.ranks import order_and_ranks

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
    rounds: Int[Array, ""]
    regime: Int[Array, " paths"]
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
    order, ranks = order_and_ranks(stops)
    ends = stops[order]
    starts = jnp.append(start, ends[:-1])
    span = jnp.maximum(ends[-1] - start, jnp.finfo(ends.dtype).tiny)
    # The exploration is shared among the gaps: half by their length, and half equally.
    floors = lax.stop_gradient(chain.exploration * ((ends - starts) / span + 1 / len(ends)) / 2)

    @jax.checkpoint
    def reach(paths: _Paths, gap: tuple[Array, ...]) -> tuple[_Paths, Any]:
        index, *rest = gap
        paths = _cross(key, chain, hold, paths, *rest)
        return paths, (read(paths.state, paths.regime, index), paths.weight)

    first = _Paths(jnp.zeros((), jnp.uint32), regimes, jnp.ones(regimes.shape, ends.dtype), state)
    last, results = lax.scan(reach, first, (order, starts, ends - starts, floors))
    readings, weights = jax.tree.map(lambda leaf: leaf[ranks], results)
    return readings, weights, last.state


def _cross(
    key: PRNGKeyArray,
    chain: Chain,
    hold: Callable[[Any, Stretch], Any],
    paths: _Paths,
    start: Array,
    length: Array,
    floor: Array,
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

    def next_candidate(carry: tuple[Array, _Paths]) -> tuple[Array, _Paths]:
        before, (rounds, regime, weight, state) = carry
        for_draws, for_hold = (jax.random.fold_in(key, 2 * rounds + part) for part in range(2))
        choice, wait = jax.random.uniform(for_draws, (2, len(regime)), before.dtype)
        intensity = jnp.where(ceiling > 0, ceiling, 1)[regime]
        # -log(1 - U) / λ is an exponential wait at the rate λ.
        candidate = before - jnp.log1p(-wait) / intensity
        rings = (candidate < 1) & (ceiling[regime] > 0)
        done = jnp.where(rings, candidate, 1)
        state = hold(state, Stretch(regime, (done - before) * length, start, for_hold))
        rows = rates[regime]
        if chain.smooth:
            rows = jax.vmap(lambda t, i: chain.rates_at(t)[i])(start + done * length, regime)
            rows *= length
        target, ratio = _choose(rows, least[regime], intensity, regime, choice)
        regime = jnp.where(rings, target, regime)
        weight = weight * jnp.where(rings, ratio, 1)
        return done, _Paths(rounds + 1, regime, weight, state)

    begun = (jnp.zeros_like(paths.weight), paths)
    done, paths = bounded_while(lambda at: (at[0] < 1).any(), next_candidate, begun, ROUND_BLOCKS)
    return paths._replace(weight=paths.weight * nan_unless(possible & (done == 1)))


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
