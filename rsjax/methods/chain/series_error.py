"""How far the truncated Poisson series can be from the price."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.kernels.linalg import row_sums
from rsjax.kernels.propagators.doubling import STEP_NORM, series_order, step_error
from rsjax.methods.chain.decomposed import DecomposedSystem
from rsjax.methods.chain.system import System


def series_error(
    system: System,
    at: Float[Array, ""],
    times: Float[Array, " times"],
    length: Float[Array, "#times"],
    terms: int,
    steps: int,
) -> Float[Array, "1 times models"]:
    """Bound the path series' error in any regime, for constant rates and exact transforms.

    The series drops the paths that switch `terms` times within one step. With Λ the largest exit
    rate and c the least discount rate, which may be negative, they are worth at most
    ‖Ξ‖ exp(-cT) (T/δ) (Λδ)^M / M!.

    The switches in a step are no more than the events of a Poisson process of rate Λ, and M or
    more of those have a chance of at most (Λδ)^M / M!. The chances of the T/δ steps add, and no
    path pays more than ‖Ξ‖ exp(-cT).
    """
    horizon = (times - at)[:, None]
    fastest, norm, size = _extremes(system, at[None], horizon)
    dropped = fastest * horizon
    for switch in range(2, terms + 1):
        dropped *= fastest * length[:, None] / switch
    # Each switch on a path, and each unit of its exponent, is rounded once in every operation.
    operations = 4 * (terms + len(system.payoff) + math.log2(steps))
    rounding = float(jnp.finfo(times.dtype).eps) * operations * (1 + norm * horizon)
    return (size * (jnp.minimum(dropped, 1) + rounding))[None]


def factored_error(
    system: System, at: Float[Array, ""], times: Float[Array, " times"], tol: float
) -> Float[Array, "states times models"]:
    """Bound the factored series' error: every short step adds its remainder and its rounding.

    A smooth generator is only sampled, and its steps are trusted to meet `tol`.
    """
    horizon = (times - at)[:, None]
    states = len(system.payoff)
    per_step = step_error(series_order(tol, times.dtype))
    per_step += 4 * states * float(jnp.finfo(times.dtype).eps)

    def of_one(one: System) -> Array:
        samples = jnp.linspace(at, times.max(), 65 if one.is_smooth else 1)
        _, norm, size = _extremes(one, jnp.append(samples, one.knots[0]), horizon)
        steps = 2 * norm * horizon / STEP_NORM + 8 * (one.knots.shape[-1] + 1)
        return size * (steps * per_step + one.is_smooth * tol)

    return jnp.broadcast_to(system.each_model(of_one), (states, len(times), len(system.payoff.T)))


def _extremes(system: System, samples: Array, horizon: Array) -> tuple[Array, Array, Array]:
    """Return the largest exit rate, norm and value by each horizon, from rates at `samples`."""
    switches, discount = jax.vmap(system.rates, out_axes=-2)(samples)
    decay = (row_sums(switches)[:, 0] + discount)[:, :, None]
    rates = jnp.abs(switches)[:, :, :, None]
    units = _units(rates.max(axis=2), _tiers(system), horizon)
    exits = row_sums(rates * units[:, None, None] / units[None, :, None])[:, 0]
    # The largest diagonal entry plus the sizes of the rest of its row is the logarithmic norm μ,
    # and ‖P(T)‖ ≤ exp(μT). For a plain chain μ is minus the least discount rate.
    growth = (exits - decay).max(axis=(0, 1))
    size = (jnp.abs(system.payoff)[:, None] * units).max(axis=0) * jnp.exp(growth * horizon)
    return exits.max(axis=(0, 1)), (exits + jnp.abs(decay)).max(axis=(0, 1)), size


def _tiers(system: System) -> np.ndarray:
    """Give the tier 0 to the states that are priced, and n + 1 to those that pay into tier n."""
    states = len(system.payoff)
    regimes = system.models.regimes
    if isinstance(system, DecomposedSystem):
        return (np.arange(states) >= states - regimes).astype(int)
    return np.maximum(np.arange(states) + 1 - system.copies * regimes, 0)


def _units(rates: Array, tiers: np.ndarray, horizon: Array) -> Float[Array, "states times models"]:
    """Measure each tier by the most that it can pay into tier 0 before the horizon.

    A running payment then counts as at most one more switch, where it would otherwise pass for
    exponential growth. The priced states keep the unit 1.
    """
    units = [jnp.ones((len(horizon), rates.shape[-1]))]
    for tier in range(1, tiers.max() + 1):
        paid = row_sums(rates[tiers == tier - 1][:, tiers == tier]).max(axis=(0, 1)) * horizon
        units.append(units[-1] * jnp.maximum(paid, jnp.finfo(paid.dtype).eps))
    return jnp.stack(units)[tiers]
