"""The likelihood of counts of defaults, when the economy may switch inside a period.

Given the economy's path, an obligor of rating r survives a period with the probability
exp(-Σₖ h[k, r] τ[k]), where τ[k] is the time spent in regime k. So the counts are binomial given τ.
The joint law of τ and the period's last regime is found on a lattice. Summing over it gives each
period a matrix, from its first regime to its last, and the Hamilton filter multiplies those.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.calibration.panel.hamilton_filter import Posterior, posterior, run_filter
from rsjax.chain import stationary_law
from rsjax.checks import Values
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.linalg import dot, einsum
from rsjax.model.rate_matrix import with_diagonal

STEPS = {1: (1, 1), 2: (32, 512), 3: (16, 64), 4: (8, 20)}
"""The steps in a period of a rough lattice and of a fine one, by the number of regimes."""


class Lattice(NamedTuple):
    """How finely a period is divided among the regimes. The error falls as the steps' square."""

    regimes: int
    steps: int


class Counts(NamedTuple):
    """The obligors at the start of each period, and those of them that defaulted in it."""

    obligors: Float[np.ndarray, "periods r"]
    defaults: Float[np.ndarray, "periods r"]

    @property
    def log_binomials(self) -> float:
        """The part of the log-likelihood that no parameter changes: its binomial coefficients."""
        from scipy.special import gammaln  # Slow to import, and few runs need it.

        obligors, defaults = self
        logs = gammaln(obligors + 1) - gammaln(defaults + 1) - gammaln(obligors - defaults + 1)
        return float(logs.sum())


def parameters_at(point: Values, regimes: int) -> tuple[Float[Values, "k k"], Float[Values, "k r"]]:
    """Return the economy's generator and the hazard rates, per period, from their logarithms."""
    xp = checks.namespace(point)
    switches = regimes * (regimes - 1)
    places = np.eye(regimes**2)[~np.eye(regimes, dtype=bool).ravel()]
    rates = (xp.exp(point[:switches, None]) * places).sum(axis=0).reshape(regimes, regimes)
    return with_diagonal(rates), xp.exp(point[switches:]).reshape(regimes, -1)


@functools.partial(quick_jit, static_argnums=2)
def cost_and_gradient(point: Array, counts: Counts, lattice: Lattice) -> tuple[Array, Array]:
    """Return minus the log-likelihood, without the binomial coefficients, and its gradient."""

    def cost(point: Array) -> Array:
        return -run_filter(*_periods(point, counts, lattice))[0][0]

    return jax.value_and_grad(cost)(point)


@functools.partial(quick_jit, static_argnums=2)
def regimes_through_time(point: Array, counts: Counts, lattice: Lattice) -> tuple[Posterior, Array]:
    """Return the regimes' probabilities, and the expected share of each period spent in each."""

    def tilted(tilts: Array) -> Array:
        return run_filter(*_periods(point, counts, lattice, tilts))[0][0]

    # Weighting the paths by exp(λ τ) changes the log-likelihood at the rate E[τ], given the counts.
    occupation = jax.grad(tilted)(jnp.zeros((len(counts.obligors), lattice.regimes)))
    return posterior(*_periods(point, counts, lattice)), occupation


def _periods(
    point: Array, counts: Counts, lattice: Lattice, tilts: Array | None = None
) -> tuple[Array, Array]:
    """Return the filter's arguments. Its first date is the start, with the stationary law."""
    regimes = lattice.regimes
    generator, hazards = parameters_at(point, regimes)
    shares, law = _occupation_law(generator, lattice.steps)
    exposures = dot(shares, hazards).T
    survivors = counts.obligors - counts.defaults
    logs = dot(counts.defaults, jnp.log(-jnp.expm1(-exposures))) - dot(survivors, exposures)
    if tilts is not None:
        logs += dot(tilts, shares.T)
    peaks = lax.stop_gradient(logs.max(axis=1, keepdims=True))
    matrices = einsum("dp,ijp->dij", jnp.exp(logs - peaks), law)
    start = jnp.broadcast_to(stationary_law(generator), (1, regimes, regimes))
    log_densities = jnp.pad(peaks, ((1, 0), (0, 0))).repeat(regimes, axis=1)
    return log_densities[..., None], jnp.concatenate([start, matrices])[..., None]


def _occupation_law(
    generator: Array, steps: int
) -> tuple[Float[Array, "points k"], Float[Array, "k k points"]]:
    """Return shares of a period in each regime, and their probabilities with the last regime.

    Each of the lattice's steps is counted for the regime at its middle. The counts of all the
    regimes but the first are the digits of a point's number, in the base steps + 1.
    """
    regimes = len(generator)
    digits = (steps + 1) ** np.arange(regimes - 1)
    counts = np.arange((steps + 1) ** (regimes - 1))[:, None] // digits[None] % (steps + 1)
    possible = np.flatnonzero(counts.sum(axis=1) <= steps)
    half = jax.scipy.linalg.expm(generator / (2 * steps))

    def switch(law: Array, matrix: Array) -> Array:
        terms = (law[:, k, None] * matrix[None, k, :, None] for k in range(regimes))
        return functools.reduce(jnp.add, terms)

    def count_step(law: Array) -> Array:
        shifts = enumerate([0, *digits])
        return jnp.stack([jnp.roll(law[:, k], shift, axis=1) for k, shift in shifts], axis=1)

    def advance(law: Array, _: None) -> tuple[Array, None]:
        return count_step(switch(law, dot(half, half))), None

    law = count_step(half[:, :, None] * (np.arange(len(counts)) == 0)[None, None])
    law = switch(lax.scan(advance, law, length=steps - 1)[0], half)
    shares = np.column_stack([steps - counts.sum(axis=1), counts])[possible] / steps
    return jnp.asarray(shares), law[..., possible]
