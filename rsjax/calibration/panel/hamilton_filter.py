"""The Hamilton filter and its smoother, for many starts' parameters at once.

Let π be the filtered probabilities of the date before, P the transition matrix into this date, and
f the density of this date's observations in each regime. Then

    joint[j] = Σᵢ π[i] P[i, j] f[j],    evidence = Σⱼ joint[j],    new π = joint / evidence.

The evidence is the density of this date given those before, so the likelihood is its product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Transitions = Float[Array, "dates n n starts"]
ByRegime = Float[Array, "dates n starts"]


class Posterior(NamedTuple):
    """What the observations say of the chain.

    Attributes:
        log_likelihood: Of all the observations.
        filtered: Each regime's probability, given the observations so far.
        smoothed: The same, given all of them.
        transition_ratios: The probability, given all of them, of each transition into a date,
            divided by its entry in the transition matrix.
    """

    log_likelihood: Float[Array, " starts"]
    filtered: ByRegime
    smoothed: ByRegime
    transition_ratios: Transitions


def run_filter(
    log_densities: ByRegime, transitions: Transitions
) -> tuple[Float[Array, " starts"], ByRegime]:
    """Return the log-likelihood and the filtered probabilities.

    `transitions[d]` leads into date d, and is applied at the first date to equal probabilities.
    """
    # Each date's densities are scaled to a largest of 1, so that they do not all underflow.
    peaks = lax.stop_gradient(log_densities.max(axis=1, keepdims=True))

    def observe(previous: Array, date: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        densities, transition = date
        joint = (previous[:, None] * transition).sum(axis=0) * densities
        evidence = joint.sum(axis=0, keepdims=True)
        return joint / evidence, (joint / evidence, evidence)

    # A jump that the chain all but rules out must not leave a date with no evidence at all.
    transitions = transitions + float(jnp.finfo(transitions.dtype).tiny) ** 0.5
    uniform = jnp.full_like(log_densities[0], 1 / log_densities.shape[1])
    dates = (jnp.exp(log_densities - peaks), transitions)
    by_date = lax.scan(observe, uniform, dates)[1]
    filtered, evidence = by_date
    return (jnp.log(evidence) + peaks).sum(axis=(0, 1)), filtered


def posterior(log_densities: ByRegime, transitions: Transitions) -> Posterior:
    """Smooth by differentiating the filter.

    The log-likelihood's derivative in the logarithm of a factor is the probability that the
    hidden path uses that factor, because the likelihood is a sum over paths of products of factors.
    So reverse mode is the backward pass. The derivative in log f[j] is regime j's smoothed
    probability, and that in P[i, j] is the probability of the transition, over P[i, j].
    """
    likelihood, pull_back, filtered = jax.vjp(run_filter, log_densities, transitions, has_aux=True)
    smoothed, ratios = pull_back(jnp.ones_like(likelihood))
    return Posterior(likelihood, filtered, jnp.clip(smoothed, 0, 1), ratios)
