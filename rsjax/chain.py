"""The chain's transition, survival and stationary probabilities.

The probabilities are under the model's own measure. For historical ones, give a model that holds
the historical generator.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.claims.bonds import ZeroBond
from rsjax.claims.regime import RegimeClaim
from rsjax.errors import InputError, shown
from rsjax.kernels.linalg import dot
from rsjax.model.coefficients import has_constant_generator, without_curve
from rsjax.model.model import Model, is_valid
from rsjax.model.portfolio import Portfolio
from rsjax.pricing.prices import price


def transition_probabilities(
    model: Model, time: Numbers, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_times n n"]:
    """Return the probability of each regime at `time` (last axis), from each regime at `at`.

    For a constant generator A it is the transition matrix exp((time - at) A), whose rows sum to 1.
    Default plays no part. The probabilities are risk-neutral, unless the model holds the historical
    generator.

    Times are years from today, and `time` may be an array, with none before `at`. The shape is the
    models' batch, then that of `time`, then N × N.

    Examples:
        With two regimes, the chance of going from 0 to 1 is 0.4 / 0.6 × (1 - exp(-0.6 t)).

        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> print(rs.transition_probabilities(model, 1.0).round(4))
        [[0.6992 0.3008]
         [0.1504 0.8496]]
    """
    ends = _ends(time, at)
    undiscounted = _chain_alone(model, loss=0.0)
    claims = RegimeClaim(np.eye(model.regimes), ends[..., None])
    return price(undiscounted, claims, at=at).swapaxes(-1, -2)


def survival_probability(
    model: Model, time: Numbers, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_times n"]:
    """Return the probability of no default by `time`, from each regime at `at`.

    It is E[exp(-∫ h ds)], with h the hazard rate along the chain's path from `at` to `time`, given
    no default before `at`. It is risk-neutral, unless the model holds the historical generator and
    hazard rates.

    Times are years from today, and `time` may be an array, with none before `at`. The shape is the
    models' batch, then that of `time`, then the N regimes.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> print(rs.survival_probability(model, 5.0).round(4))  # exp(-0.02 × 5)
        [0.9048]
    """
    return price(_chain_alone(model, loss=1.0), ZeroBond(_ends(time, at)), at=at)


def default_probability(
    model: Model, time: Numbers, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_times n"]:
    """Return the cumulative probability of default by `time`, from each regime at `at`.

    It is 1 - `survival_probability`, or 1 - E[exp(-∫ h ds)] with h the hazard rate, given no
    default before `at`. It is risk-neutral, unless the model holds the historical generator and
    hazard rates.

    Times are years from today, and `time` may be an array, with none before `at`. The shape is the
    models' batch, then that of `time`, then the N regimes.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> print(rs.default_probability(model, 5.0).round(4))  # 1 - exp(-0.02 × 5)
        [0.0952]
    """
    return 1 - survival_probability(model, time, at=at)


def stationary_distribution(model: Model) -> Float[Array, "*models n"]:
    """Return the long-run share of time in each regime, for a constant generator.

    It is the π with πA = 0 that sums to 1, where A is the generator, and its shape is the models'
    batch, then the N regimes. A regime that the chain leaves for good has the share 0. Default
    plays no part.

    Raises:
        InputError: If the generator changes with time, or has several closed groups of regimes,
            so that the long run depends on the start.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> print(rs.stationary_distribution(model).round(4))  # The flows balance: 0.4 π₀ = 0.2 π₁
        [0.3333 0.6667]
    """
    _check_model(model)
    if not has_constant_generator(model):
        raise InputError(
            "A time-dependent generator has no stationary law. Freeze it, with "
            "model.replace(generator=model.generator_at(t))."
        )
    law = _stationary(model)
    if checks.is_concrete(law) and np.isnan(law[is_valid(model)]).any():
        raise InputError(
            "The generator has several closed groups of regimes, so the long run depends on the "
            "start. Use transition_probabilities at a long horizon."
        )
    return law


@jax.jit
def stationary_law(generator: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Return one generator's stationary law, or NaN if it has several."""
    size = len(generator)
    # Squaring doubles the length of the paths considered, until all are.
    reachable = (generator > 0) + jnp.eye(size)
    for _ in range(size.bit_length()):
        reachable = jnp.sign(dot(reachable, reachable))
    # Solve for the flows f = π × exit rate, so that slow rates are not swamped by fast ones.
    # They satisfy fQ = 0, for Q the generator with its rows scaled. Adding 1 to every entry
    # imposes Σf = 1 in the same system.
    exits = jax.lax.stop_gradient(-jnp.diag(generator))
    exits = jnp.where(exits > 0, exits, 1)
    law = jnp.linalg.solve((generator / exits[:, None]).T + 1, jnp.ones(size)) / exits
    # With one closed class, its regimes are those that every regime can reach. The others have
    # a share of exactly 0, so their rounding is removed. With several, no regime qualifies.
    recurrent = reachable.all(axis=0)
    law -= jax.lax.stop_gradient(jnp.where(recurrent, 0, law))
    return law / law.sum() * checks.nan_unless(recurrent.any())


@jax.jit
def _stationary(model: Model) -> Array:
    laws = jnp.vectorize(stationary_law, signature="(n,n)->(n)")(model.generator_at())
    return laws * checks.nan_unless(is_valid(model))[..., None]


def _ends(time: Numbers, at: ArrayLike) -> checks.Values:
    ends = checks.as_years("time", time)
    later = ends >= checks.as_years("at", at)
    return checks.require("time", ends, later, "is before `at`. Give years from today.")


def _chain_alone(model: Model, loss: float) -> Model:
    """Return the model without interest, in which default loses all or nothing."""
    _check_model(model)
    fields = (jnp.zeros_like(model.rate), jnp.full_like(model.loss, loss))
    return eqx.tree_at(lambda m: (m.rate, m.loss), without_curve(model), fields)


def _check_model(model: Model) -> None:
    if isinstance(model, Portfolio):
        raise InputError("model is a pool. Give pool.model for its chain, or pool.issuers.")
    if not isinstance(model, Model):
        raise InputError(f"model is {shown(model)}. Give a Model(generator, ...).")
