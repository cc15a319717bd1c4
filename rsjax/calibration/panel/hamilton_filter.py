"""The filter and smoother of a hidden Markov chain, for many parameter sets at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Steps = Float[Array, "dates n n lanes"]
Table = Float[Array, "dates n lanes"]


class Posterior(NamedTuple):
    """What the observations say of the chain.

    Attributes:
        log_likelihood: Of all the observations.
        filtered: Each regime's probability, given the observations so far.
        smoothed: The same, given all of them.
        odds: The probability, given all of them, of each move into a date, over its prior one.
    """

    log_likelihood: Float[Array, " lanes"]
    filtered: Table
    smoothed: Table
    odds: Steps


def run_filter(log_densities: Table, transitions: Steps) -> tuple[Float[Array, " lanes"], Table]:
    """Return the log-likelihood and the filtered probabilities.

    `transitions[d]` leads into date d, and is applied at the first date to equal probabilities.
    """
    peaks = lax.stop_gradient(log_densities.max(axis=1, keepdims=True))

    def observe(belief: Array, date: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        densities, transition = date
        joint = (belief[:, None] * transition).sum(axis=0) * densities
        evidence = joint.sum(axis=0, keepdims=True)
        return joint / evidence, (joint / evidence, evidence)

    start = jnp.full_like(log_densities[0], 1 / log_densities.shape[1])
    dates = (jnp.exp(log_densities - peaks), transitions)
    history = lax.scan(observe, start, dates)[1]
    filtered, evidence = history
    return (jnp.log(evidence) + peaks).sum(axis=(0, 1)), filtered


def posterior(log_densities: Table, transitions: Steps) -> Posterior:
    """Smooth by differentiating the filter.

    The log-likelihood's derivative in the logarithm of a factor is the probability that the
    hidden path uses that factor, so reverse mode is the backward pass.
    """
    likelihood, pull_back, filtered = jax.vjp(run_filter, log_densities, transitions, has_aux=True)
    smoothed, odds = pull_back(jnp.ones_like(likelihood))
    return Posterior(likelihood, filtered, jnp.clip(smoothed, 0, 1), odds)
