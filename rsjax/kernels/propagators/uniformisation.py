"""Uniformisation of a large, slow chain, which needs only products of a matrix with a vector.

Let λ be above every rate of leaving a state or being discounted, G = A - diag c, and K = I + G/λ.
Since exp(tG) = exp(-λt) exp(λtK),

    P(t) Ξ = Σₙ Poisson(n; λt) KⁿΞ.

Each term costs O(N²), whereas a squaring costs O(N³). The rate λ is set so that `EXPECTED_EVENTS`
Poisson events are expected by the last date, whatever the chain. So the number of terms is fixed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.kernels.linalg import dot, einsum
from rsjax.kernels.propagators.doubling import max_or_one, system_matrix

FEWEST_STATES = 100

# With this many events expected, and ‖K‖ at most `LARGEST_NORM`, the terms that are truncated add
# less than 1e-15.
EXPECTED_EVENTS = 40
LARGEST_NORM = 1.25
TERMS = 128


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
    event_rate = EXPECTED_EVENTS / lax.stop_gradient(max_or_one(times))
    change = jnp.moveaxis(system_matrix(switches, discount), -1, 0) / event_rate
    diagonal = jnp.diagonal(change, axis1=1, axis2=2)
    # The absolute row sums of K, whose diagonal 1 + d is not negative where d ≥ -1.
    norms = 1 + jnp.abs(change).sum(axis=2) + 2 * jnp.minimum(diagonal, 0)
    converges = ((diagonal >= -1) & (norms <= LARGEST_NORM)).all()

    def series() -> Array:
        terms = jax.vmap(_powers_on_payoff)(change, payoff.T)
        return einsum("bmn,km->nkb", terms, _poisson_weights(event_rate * times))

    return lax.cond(converges, series, otherwise)


def _powers_on_payoff(
    change: Float[Array, "n n"], payoff: Float[Array, " n"]
) -> Float[Array, "terms n"]:
    def next_power(values: Array, _: None) -> tuple[Array, Array]:
        return values + dot(change, values), values

    return lax.scan(next_power, payoff, length=TERMS)[1]


def _poisson_weights(means: Float[Array, " k"]) -> Float[Array, "k terms"]:
    """Return the Poisson probabilities by products, which unlike logarithms are smooth at 0."""

    def next_count(probability: Array, count: Array) -> tuple[Array, Array]:
        return probability * (means / count), probability

    counts = jnp.arange(1, TERMS + 1, dtype=means.dtype)
    return lax.scan(next_count, jnp.exp(-means), counts)[1].T
