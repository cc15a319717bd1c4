"""The Poisson series on the chain of the regime and a pool's defaults.

With a clock at the rate λ, the discounted chances after a time τ are Σ Poisson(m; λτ) xₘ. Each
tick takes xₘ to xₘ₊₁ = xₘ (I + G/λ). No term is negative. Time is cut into stretches of constant
rates and at most `TICKS` ticks. In each, with Q(m; x) the chance of more than m ticks,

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

TICKS = 72.0
TAIL = 1e-13
BLOCK = 12
BLOCKS = math.ceil(rough_terms(TICKS, TAIL) / BLOCK)
STRETCHES = (16, 32, 16, 1)
"""With a last block of 1, reverse mode keeps the workings of one stretch and not of a block."""

MOST_TICKS = TICKS * math.prod(STRETCHES)
MOST_OVERFLOW = 1e-9


class _Progress(NamedTuple):
    stretches: Array
    time: Array
    chances: Float[Array, "views n states"]
    means: Means


def solve(
    states: States, values: Float[Array, "outcomes k"], at: Array, times: Float[Array, " times"]
) -> tuple[Means, Float[Array, "views n states"]]:
    """Return the means of some values at each time, and the discounted chances at the last."""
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
        clock = lax.stop_gradient(leaving.max() + 2 * abs(interest).max() + 1e-3)
        stop = jnp.where((start < knots) & (knots < end), knots, end).min(initial=jnp.inf)
        stop = jnp.where(stop < end, stop, end)
        stop = jnp.where(start + TICKS / clock < stop, start + TICKS / clock, stop)
        by_switch = _without_shocks(rates) if states.pool.shock is None else states.shocks(rates)
        staying = (1 - leaving / clock)[None]

        def tick(chances: Array, _: None) -> tuple[Array, Array]:
            return chances * staying + (by_default(chances) + by_switch(chances)) / clock, chances

        def block(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
            def summed(chances: Array, total: Array) -> tuple[tuple, Array]:
                chances, terms = lax.scan(tick, chances, length=BLOCK)
                return (chances, total + einsum("m,mvns->vns", inputs[0], terms)), dot(
                    terms, columns
                )

            def skipped(*carry: Array) -> tuple[tuple, Array]:
                return carry, jnp.zeros((BLOCK, *carry[0].shape[:2], columns.shape[1]))

            return lax.cond(in_any_lane(inputs[1]), summed, skipped, *carry)

        ticks = clock * (stop - start)
        needed = orders[::BLOCK] < rough_terms(lax.stop_gradient(ticks), TAIL)
        inputs = (_poisson(ticks[None])[0, :-1].reshape(BLOCKS, BLOCK), needed)
        first = (progress.chances, jnp.zeros_like(progress.chances))
        (_, chances), terms = lax.scan(block, first, inputs)
        terms = terms.reshape(len(orders), *terms.shape[2:])
        if drift is not None:
            # The series of t × V(t) has the terms start × Vₘ + m Vₘ₋₁ / λ.
            terms, drifts = jnp.split(terms, 2, axis=-1)
            earlier = jnp.roll(drifts, 1, axis=0) * (orders / clock)[:, None, None, None]
            terms += (start - at) * drifts + earlier
        gains = _gains(
            terms, interest, clock, start, clock * (_between(times, start, stop) - start)
        )
        means = jax.tree.map(jnp.add, progress.means, gains)
        return _Progress(progress.stretches + 1, stop, chances, means)

    def unfinished(progress: _Progress) -> Array:
        return (progress.time < end) & (progress.stretches < math.prod(STRETCHES))

    chances = jnp.eye(model.regimes)[:, :, None] * states.start()[None, None]
    zeros = jnp.zeros((len(times), model.regimes, values.shape[1]))
    means = Means(zeros + dot(states.start(), table)[None, None], zeros, zeros, zeros)
    last = bounded_while(
        unfinished, advance, _Progress(jnp.int32(0), at, chances, means), STRETCHES
    )
    overflow = states.overflow(last.chances).sum(axis=-1).max()
    tolerance = max(MOST_OVERFLOW, 100 * float(jnp.finfo(table.dtype).eps))
    nan_if_short = checks.nan_unless((last.time >= end) & (overflow < tolerance))
    return jax.tree.map(lambda leaf: leaf * nan_if_short, (last.means, last.chances))


def _without_shocks(rates: Array) -> jax.tree_util.Partial:
    def moved(chances: Array) -> Array:
        return multiply(rates.T[:, :, None], chances.swapaxes(0, 1)).swapaxes(0, 1)

    return jax.tree_util.Partial(moved)


def _between(times: Array, start: Array, stop: Array) -> Array:
    """Clip, so that a time on the stretch's end has its derivative in this stretch alone."""
    return jnp.where(times <= start, start, jnp.where(times > stop, stop, times))


def _poisson(means: Float[Array, " times"]) -> Float[Array, "times terms+1"]:
    from scipy.special import gammaln  # Slow to import, and few runs need it.

    orders = np.arange(BLOCKS * BLOCK + 1)
    logs = jnp.log(means + NEARLY_ZERO)[:, None] * jnp.asarray(orders[None], means.dtype)
    return jnp.exp(logs - means[:, None] - jnp.asarray(gammaln(orders + 1)[None], means.dtype))


def _gains(
    terms: Float[Array, "terms views n k"],
    interest: Array,
    clock: Array,
    start: Array,
    ticks: Array,
) -> Means:
    """Return what a stretch adds to the means, at the times that are so many ticks into it."""
    chances = _poisson(ticks)
    count = len(terms)
    beyond = dot(chances, jnp.asarray(np.tri(count + 1, k=-1), chances.dtype))
    once = beyond[:, :-1] / clock
    twice = beyond[:, 1:] * jnp.arange(1.0, count + 1)[None] / clock**2
    plain = terms.sum(axis=2)
    earning = einsum("mvnk,n->mvk", terms, interest)

    def weighted(weights: Array, terms: Array) -> Array:
        return einsum("tm,mvk->tvk", weights, terms)

    return Means(
        weighted(chances[:, :-1], plain) - plain[:1],
        weighted(once, plain),
        weighted(once, earning),
        weighted(start * once + twice, earning),
    )
