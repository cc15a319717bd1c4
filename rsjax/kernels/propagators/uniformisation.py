"""The Poisson series of a large, slow chain, summed on the payoff with no product of matrices.

Let a Poisson clock tick at a rate λ above every rate of leaving, and K = I + (A - diag c) / λ be
the effect of one tick. Then P(t) is the mean of Kⁿ over the number n of ticks by time t. Each term
costs O(N²), where a doubling costs O(N³).

That is, P(t) Ξ = Σₙ Poisson(n; λt) KⁿΞ, since exp(tG) = exp(-λt) exp(λtK) for G = λ(K - I). The
clock is set to tick `TICKS` times by the last date, whatever the chain, so that the number of terms
is fixed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.kernels.linalg import dot, einsum
from rsjax.kernels.propagators.doubling import most, system_matrix

FEWEST_STATES = 100

TICKS, LARGEST_NORM, TERMS = 40, 1.25, 128
"""With so many ticks expected, each of at most this norm, the later terms add less than 1e-15."""


def uniformise_or(
    otherwise: Callable[[], Float[Array, "n k batch"]],
    switches: Float[Array, "n n batch"],
    discount: Float[Array, "n batch"],
    payoff: Float[Array, "n batch"],
    times: Float[Array, " k"],
) -> Float[Array, "n k batch"]:
    """Return P(t) times the payoff. A chain too small or too fast is left to `otherwise`."""
    if len(payoff) < FEWEST_STATES:
        return otherwise()
    clock = TICKS / lax.stop_gradient(most(times))
    change = jnp.moveaxis(system_matrix(switches, discount), -1, 0) / clock
    diagonal = jnp.diagonal(change, axis1=1, axis2=2)
    # The absolute row sums of K, whose diagonal 1 + d is not negative where d ≥ -1.
    norms = 1 + jnp.abs(change).sum(axis=2) + 2 * jnp.minimum(diagonal, 0)
    slow = ((diagonal >= -1) & (norms <= LARGEST_NORM)).all()

    def series() -> Array:
        terms = jax.vmap(_after_each_tick)(change, payoff.T)
        return einsum("bmn,km->nkb", terms, _poisson(clock * times))

    return lax.cond(slow, series, otherwise)


def _after_each_tick(
    change: Float[Array, "n n"], payoff: Float[Array, " n"]
) -> Float[Array, "terms n"]:
    def tick(values: Array, _: None) -> tuple[Array, Array]:
        return values + dot(change, values), values

    return lax.scan(tick, payoff, length=TERMS)[1]


def _poisson(means: Float[Array, " k"]) -> Float[Array, "k terms"]:
    """Return the chance of each count by products, which unlike logarithms are smooth at 0."""

    def next_count(chance: Array, count: Array) -> tuple[Array, Array]:
        return chance * (means / count), chance

    counts = jnp.arange(1, TERMS + 1, dtype=means.dtype)
    return lax.scan(next_count, jnp.exp(-means), counts)[1].T
