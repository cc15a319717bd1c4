"""Exact paths of a Markov chain, with weights that make averages differentiable in its rates.

Paths are drawn by thinning. A Poisson process runs at a rate λ above the rate of leaving the
current regime. At each of its events, a path in regime i switches to j with the probability aᵢⱼ/λ,
and stays with the probability 1 - Σⱼ aᵢⱼ/λ. No path is stored: the caller's `hold` function is
given each stretch of time as it is drawn, so a path may have any number of switches.

JAX treats the random draws as constants. Each path carries a likelihood ratio as its weight, and
the derivatives in the rates and in the times are those of the weight.

The outcomes may be drawn with proposal rates bᵢⱼ ≥ aᵢⱼ (importance sampling). A switch then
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

EVENT_BLOCKS = (16, 16, 4)
"""Their product is the most Poisson events between two stops, when derivatives are taken."""

EVENTS_PER_SWITCH = 2.0
"""λ over the exit rate. Events without a switch carry the derivative of staying in place."""

MOST_SWITCHES_BETWEEN_STOPS = 1e6

# The fractions of an interval at which smooth rates are sampled to find their maximum. Multiples
# of the golden ratio cover it evenly, and cannot share a period with seasonal rates.
_SAMPLE_TIMES = np.append(np.arange(255) * (5**0.5 - 1) / 2 % 1, 1.0)


class Chain(NamedTuple):
    """The switching rates of a chain, and how to sample from it.

    Attributes:
        rates_at: Gives the switching rates just after a time, with a zero diagonal.
        smooth: Whether the rates change between stops.
        exploration: A floor on the proposal rates, as an expected number of switches per path. The
            derivative in a rate of zero needs paths that make that switch, at a weight of zero.
    """

    rates_at: Callable[[Float[Array, ""]], Float[Array, "n n"]]
    smooth: bool
    exploration: float = 0.0


class Stretch(NamedTuple):
    """A period that each path spends in one regime, within two stops. Its length may be 0."""

    regime: Int[Array, " paths"]
    length: Float[Array, " paths"]
    last_stop: Float[Array, ""]
    key: PRNGKeyArray


class _Paths(NamedTuple):
    """The paths so far. `rounds` counts the rounds of draws, and `state` is the caller's."""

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
    """Simulate paths from `regimes` at `start` through the stops, which may come in any order.

    `hold(state, stretch)` updates the caller's state over each stretch, and
    `read(state, regimes, index)` takes a reading at the stop with that index.

    Return the readings and the paths' weights at each stop, and the last state. A weight is NaN
    if the rates are invalid, too fast, or rise above the rate of the Poisson events.
    """
    order, ranks = order_and_ranks(stops)
    ends = stops[order]
    starts = jnp.append(start, ends[:-1])
    span = jnp.maximum(ends[-1] - start, jnp.finfo(ends.dtype).tiny)
    # The exploration is shared among the intervals: half by their length, and half equally.
    floors = lax.stop_gradient(chain.exploration * ((ends - starts) / span + 1 / len(ends)) / 2)

    @jax.checkpoint
    def reach(paths: _Paths, gap: tuple[Array, ...]) -> tuple[_Paths, Any]:
        index, *rest = gap
        paths = _simulate_interval(key, chain, hold, paths, *rest)
        return paths, (read(paths.state, paths.regime, index), paths.weight)

    first = _Paths(jnp.zeros((), jnp.uint32), regimes, jnp.ones(regimes.shape, ends.dtype), state)
    last, results = lax.scan(reach, first, (order, starts, ends - starts, floors))
    readings, weights = jax.tree.map(lambda leaf: leaf[ranks], results)
    return readings, weights, last.state


def _simulate_interval(
    key: PRNGKeyArray,
    chain: Chain,
    hold: Callable[[Any, Stretch], Any],
    paths: _Paths,
    start: Array,
    length: Array,
    floor: Array,
) -> _Paths:
    """Simulate one interval, with time rescaled to [0, 1] and the rates scaled by its length.

    The length is then a factor of the rates, so the weights carry its derivative too.
    """
    rates = chain.rates_at(start) * length
    rate_floor = floor / max(len(rates) - 1, 1) * (1 - jnp.eye(len(rates)))
    sampled_rates = rates[None]
    if chain.smooth:
        sample_times = start + length * _SAMPLE_TIMES.astype(length.dtype)
        sampled_rates = jax.vmap(chain.rates_at)(sample_times) * length
    exit_rates = jnp.maximum(sampled_rates, rate_floor[None]).sum(axis=-1)
    fastest = lax.stop_gradient(exit_rates.max(axis=0))
    possible = (fastest <= MOST_SWITCHES_BETWEEN_STOPS).all()
    event_rates = jnp.where(possible, EVENTS_PER_SWITCH * fastest, 0)

    def next_event(carry: tuple[Array, _Paths]) -> tuple[Array, _Paths]:
        before, (rounds, regime, weight, state) = carry
        draw_key, hold_key = (jax.random.fold_in(key, 2 * rounds + part) for part in range(2))
        choice, wait = jax.random.uniform(draw_key, (2, len(regime)), before.dtype)
        intensity = jnp.where(event_rates > 0, event_rates, 1)[regime]
        # -log(1 - U) / λ is an exponential wait at the rate λ.
        event_time = before - jnp.log1p(-wait) / intensity
        occurs = (event_time < 1) & (event_rates[regime] > 0)
        done = jnp.where(occurs, event_time, 1)
        state = hold(state, Stretch(regime, (done - before) * length, start, hold_key))
        rows = rates[regime]
        if chain.smooth:
            rows = jax.vmap(lambda t, i: chain.rates_at(t)[i])(start + done * length, regime)
            rows *= length
        target, ratio = _draw_outcome(rows, rate_floor[regime], intensity, regime, choice)
        regime = jnp.where(occurs, target, regime)
        weight = weight * jnp.where(occurs, ratio, 1)
        return done, _Paths(rounds + 1, regime, weight, state)

    begun = (jnp.zeros_like(paths.weight), paths)
    done, paths = bounded_while(lambda at: (at[0] < 1).any(), next_event, begun, EVENT_BLOCKS)
    return paths._replace(weight=paths.weight * nan_unless(possible & (done == 1)))


def _draw_outcome(
    rates: Float[Array, "paths n"],
    rate_floor: Float[Array, "paths n"],
    intensity: Float[Array, " paths"],
    regime: Int[Array, " paths"],
    uniform: Float[Array, " paths"],
) -> tuple[Int[Array, " paths"], Float[Array, " paths"]]:
    """Draw the regime after a Poisson event, and return it with the likelihood ratio."""
    proposal = lax.stop_gradient(jnp.maximum(rates, rate_floor))
    # Invert the distribution function. The outcome n, one past the last regime, is a stay.
    outcome = (jnp.cumsum(proposal, axis=-1) <= (uniform * intensity)[:, None]).sum(axis=-1)
    taken = jax.nn.one_hot(outcome, rates.shape[-1], dtype=rates.dtype)
    stays = outcome == rates.shape[-1]

    def scaled_probability(rates: Array) -> Array:
        return jnp.where(stays, intensity - rates.sum(axis=-1), (rates * taken).sum(axis=-1))

    # Thinning is exact only while the rate of events is above the total rate of switching.
    covered = proposal.sum(axis=-1) < intensity
    ratio = scaled_probability(rates) / jnp.where(covered, scaled_probability(proposal), 1)
    target = jnp.where(stays, regime, outcome).astype(regime.dtype)
    return target, jnp.where(covered, ratio, jnp.nan)
