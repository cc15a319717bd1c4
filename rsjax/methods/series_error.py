"""How far the truncated Poisson series can be from the price, when the rates are constant."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.kernels.linalg import row_sums
from rsjax.methods.decomposed import DecomposedSystem
from rsjax.methods.system import System


def series_error(
    system: System,
    at: Float[Array, ""],
    times: Float[Array, " times"],
    length: Float[Array, "#times"],
    terms: int,
    steps: int,
) -> Float[Array, "1 times models"]:
    """Bound truncation and rounding in any regime, for exact transforms and steps of `length`.

    The series drops the paths that switch `terms` times within one step. With Λ the largest exit
    rate and c the least discount rate, which may be negative, they are worth at most
    ‖Ξ‖ exp(-cT) (T/δ) (Λδ)^M / M!.
    """
    switches, discount = system.rates(at)
    horizon = (times - at)[:, None]
    decay = (row_sums(switches)[:, 0] + discount)[:, None]
    rates = jnp.abs(switches)[:, :, None]
    units = _units(rates, _tiers(system), horizon)
    exits = row_sums(rates * units[:, None] / units[None])[:, 0]

    fastest, growth = exits.max(axis=0), (exits - decay).max(axis=0)
    size = (jnp.abs(system.payoff)[:, None] * units).max(axis=0) * jnp.exp(growth * horizon)
    dropped = fastest * horizon
    for switch in range(2, terms + 1):
        dropped *= fastest * length[:, None] / switch
    # Each switch on a path, and each unit of its exponent, is rounded once in every operation.
    operations = 4 * (terms + len(switches) + math.log2(steps))
    norm = (exits + jnp.abs(decay)).max(axis=0)
    rounding = float(jnp.finfo(times.dtype).eps) * operations * (1 + norm * horizon)
    return (size * (jnp.minimum(dropped, 1) + rounding))[None]


def _tiers(system: System) -> np.ndarray:
    """Give 0 for the states that are priced, and n + 1 for those that pay into tier n."""
    states, regimes = len(system.payoff), system.models.regimes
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
