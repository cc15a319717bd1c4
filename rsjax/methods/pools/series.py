"""Uniformisation of the joint chain of the regime and a pool's defaults.

Let G be the chain's generator less the short rate, and λ a rate above every rate of leaving a
state. The discounted probabilities after a time τ are Σₘ Poisson(m; λτ) xₘ, where each Poisson
event takes xₘ to xₘ₊₁ = xₘ (I + G/λ). No term is negative, so nothing cancels.

Time is cut into intervals on which the rates are constant and at most `EVENTS_PER_INTERVAL` events
are expected. With Q(m; x) the probability of more than m events when x are expected, the integrals
over time are exact too:

    ∫₀^τ Poisson(m; λs) ds = Q(m; λτ) / λ,    ∫₀^τ s Poisson(m; λs) ds = (m + 1) Q(m + 1; λτ) / λ².
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.kernels.linalg import dot, einsum, multiply
from rsjax.kernels.loops import bounded_while, in_any_lane
from rsjax.kernels.propagators.poisson import rough_terms
from rsjax.methods.pools.legs import Means, knots_of
from rsjax.methods.pools.states import NEARLY_ZERO, States
from rsjax.model.coefficients import forward_rate
from rsjax.model.model import switching_rates

EVENTS_PER_INTERVAL = 72.0

TAIL = 1e-13
"""The Poisson probability at which each interval's series is truncated."""

# The terms are computed in blocks, and those that an interval does not need are skipped.
BLOCK = 12
BLOCKS = math.ceil(rough_terms(EVENTS_PER_INTERVAL, TAIL) / BLOCK)

INTERVAL_BLOCKS = (16, 32, 16, 1)
"""For `bounded_while`. The last level of 1 makes reverse mode store one interval's residuals."""

MOST_EVENTS = EVENTS_PER_INTERVAL * math.prod(INTERVAL_BLOCKS)

MOST_OVERFLOW = 1e-9
"""The largest probability of reaching the state at which the chain is truncated."""


class _Progress(NamedTuple):
    intervals: Array
    time: Array
    probabilities: Float[Array, "starts n states"]
    means: Means


def solve(
    states: States, values: Float[Array, "outcomes k"], at: Array, times: Float[Array, " times"]
) -> tuple[Means, Float[Array, "starts n states"]]:
    """Return the means of some values at each time, and the discounted probabilities at the last.

    Both are NaN if the chain's states or the loop's intervals run out.
    """
    model = states.pool.model
    knots = knots_of(states.pool)
    end = jnp.maximum(times.max(), at)
    table = states.expected(values)
    drift = states.drift(values)
    columns = table if drift is None else jnp.hstack([table, drift])
    orders = jnp.arange(BLOCKS * BLOCK, dtype=table.dtype)

    def advance(progress: _Progress) -> _Progress:
        start = progress.time
        rates = switching_rates(model, start)
        interest = model.rate + forward_rate(model, start)
        leaving, by_default = states.defaults(start)
        leaving += (rates.sum(axis=1) + interest)[:, None]
        event_rate = lax.stop_gradient(leaving.max() + 2 * abs(interest).max() + 1e-3)
        # The interval ends at the next knot, at the last time, or at the limit on expected events.
        stop = jnp.where((start < knots) & (knots < end), knots, end).min(initial=jnp.inf)
        stop = jnp.where(stop < end, stop, end)
        latest = start + EVENTS_PER_INTERVAL / event_rate
        stop = jnp.where(latest < stop, latest, stop)
        by_switch = _without_shocks(rates) if states.pool.shock is None else states.shocks(rates)
        staying = (1 - leaving / event_rate)[None]

        def apply_event(probabilities: Array, _: None) -> tuple[Array, Array]:
            inflows = by_default(probabilities) + by_switch(probabilities)
            return probabilities * staying + inflows / event_rate, probabilities

        def block(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
            weights, is_needed = inputs

            # `total` builds up the probabilities at the interval's end.
            def summed(probabilities: Array, total: Array) -> tuple[tuple, Array]:
                probabilities, terms = lax.scan(apply_event, probabilities, length=BLOCK)
                total += einsum("m,mvns->vns", weights, terms)
                return (probabilities, total), dot(terms, columns)

            def skipped(probabilities: Array, total: Array) -> tuple[tuple, Array]:
                no_terms = jnp.zeros((BLOCK, *probabilities.shape[:2], columns.shape[1]))
                return (probabilities, total), no_terms

            return lax.cond(in_any_lane(is_needed), summed, skipped, *carry)

        expected_events = event_rate * (stop - start)
        needed = orders[::BLOCK] < rough_terms(lax.stop_gradient(expected_events), TAIL)
        inputs = (_poisson(expected_events[None])[0, :-1].reshape(BLOCKS, BLOCK), needed)
        first = (progress.probabilities, jnp.zeros_like(progress.probabilities))
        (_, probabilities), terms = lax.scan(block, first, inputs)
        terms = terms.reshape(len(orders), *terms.shape[2:])
        if drift is not None:
            # The series of t × V(t) has the terms start × Vₘ + m Vₘ₋₁ / λ.
            terms, drifts = jnp.split(terms, 2, axis=-1)
            earlier = jnp.roll(drifts, 1, axis=0) * (orders / event_rate)[:, None, None, None]
            terms += (start - at) * drifts + earlier
        events_by_time = event_rate * (_between(times, start, stop) - start)
        increments = _increments(terms, interest, event_rate, start, events_by_time)
        means = jax.tree.map(jnp.add, progress.means, increments)
        return _Progress(progress.intervals + 1, stop, probabilities, means)

    def unfinished(progress: _Progress) -> Array:
        return (progress.time < end) & (progress.intervals < math.prod(INTERVAL_BLOCKS))

    probabilities = jnp.eye(model.regimes)[:, :, None] * states.start()[None, None]
    zeros = jnp.zeros((len(times), model.regimes, values.shape[1]))
    means = Means(zeros + dot(states.start(), table)[None, None], zeros, zeros, zeros)
    first = _Progress(jnp.int32(0), at, probabilities, means)
    last = bounded_while(unfinished, advance, first, INTERVAL_BLOCKS)
    overflow = states.overflow(last.probabilities).sum(axis=-1).max()
    tolerance = max(MOST_OVERFLOW, 100 * float(jnp.finfo(table.dtype).eps))
    nan_if_truncated = checks.nan_unless((last.time >= end) & (overflow < tolerance))
    return jax.tree.map(lambda leaf: leaf * nan_if_truncated, (last.means, last.probabilities))


def _without_shocks(rates: Array) -> jax.tree_util.Partial:
    def moved(probabilities: Array) -> Array:
        return multiply(rates.T[:, :, None], probabilities.swapaxes(0, 1)).swapaxes(0, 1)

    return jax.tree_util.Partial(moved)


def _between(times: Array, start: Array, stop: Array) -> Array:
    """Clip, so that a time on the interval's end has its derivative in this interval alone."""
    return jnp.where(times <= start, start, jnp.where(times > stop, stop, times))


def _poisson(means: Float[Array, " times"]) -> Float[Array, "times terms+1"]:
    from scipy.special import gammaln  # Slow to import, and few runs need it.

    orders = np.arange(BLOCKS * BLOCK + 1)
    logs = jnp.log(means + NEARLY_ZERO)[:, None] * jnp.asarray(orders[None], means.dtype)
    return jnp.exp(logs - means[:, None] - jnp.asarray(gammaln(orders + 1)[None], means.dtype))


def _increments(
    terms: Float[Array, "terms starts n k"],
    interest: Array,
    event_rate: Array,
    start: Array,
    expected_events: Array,
) -> Means:
    """Return what an interval adds to the means, with times given as expected events into it."""
    probabilities = _poisson(expected_events)
    count = len(terms)
    survival = dot(probabilities, jnp.asarray(np.tri(count + 1, k=-1), probabilities.dtype))
    once = survival[:, :-1] / event_rate
    twice = survival[:, 1:] * jnp.arange(1.0, count + 1)[None] / event_rate**2
    plain = terms.sum(axis=2)
    earning = einsum("mvnk,n->mvk", terms, interest)

    def weighted(weights: Array, terms: Array) -> Array:
        return einsum("tm,mvk->tvk", weights, terms)

    return Means(
        value=weighted(probabilities[:, :-1], plain) - plain[:1],
        integral=weighted(once, plain),
        interest=weighted(once, earning),
        moment=weighted(start * once + twice, earning),
    )
