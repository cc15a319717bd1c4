"""What Monte Carlo prices and simulations share: keys, stops and limits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax import checks
from rsjax.errors import InputError, shown
from rsjax.kernels.chain_paths import MOST_SWITCHES_BETWEEN_STOPS
from rsjax.model.coefficients import all_knots, array_of, is_smooth
from rsjax.model.model import Model
from rsjax.model.rate_matrix import off_diagonal

MOST_EVENTS = 1e10
"""The limit on switches and stops over all the paths of one model, so that a run ends."""


def as_key(key: Any) -> PRNGKeyArray:
    """Convert a seed, or a JAX key of either kind, to a key."""
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    if isinstance(key, jax.Array) and jnp.issubdtype(dtype, jax.dtypes.prng_key):  # type: ignore[arg-type]
        if shape == ():
            return key
    elif (dtype, shape) == (np.uint32, (2,)):
        return jax.random.wrap_key_data(jnp.asarray(key))
    elif (type(key) is int and abs(key) < 2**63) or (shape == () and np.dtype(dtype).kind in "iu"):
        return jax.random.key(key)
    raise InputError(f"key is {shown(key)}. Give a whole number as a seed, or one jax.random.key.")


def with_knots(
    model: Model, at: Float[Array, ""], times: Float[Array, " times"]
) -> Float[Array, " stops"]:
    """Append to some times the knots of one model's rates, clipped to [`at`, the last time]."""
    jumps = all_knots(model)
    last = times.max()
    return jnp.concatenate([times, jnp.where(jumps > at, jnp.where(jumps < last, jumps, last), at)])


def check_work(model: Model, at: Any, times: Any, paths: int, remedy: str) -> None:
    """Refuse a simulation that would take too long. Traced values count as no switches."""
    switches = longest = 0.0
    if checks.is_concrete(model.generator, at, times) and model.rate.size and np.size(times):
        stops = np.unique(np.append(at, np.maximum(times, at)))
        matrices = array_of(model, "generator")
        if is_smooth(model):
            with jax.ensure_compile_time_eval():
                matrices = _generators(model, np.linspace(at, stops[-1], 257))
        rates = off_diagonal(np.asarray(matrices))
        fastest = np.nan_to_num(rates).sum(axis=-1).max()
        switches = fastest * np.ptp(stops)
        longest = fastest * np.diff(stops).max(initial=0)
    if longest > MOST_SWITCHES_BETWEEN_STOPS:
        raise InputError(
            f"A path would switch up to {longest:.2g} times between two dates, and the limit is "
            f"{MOST_SWITCHES_BETWEEN_STOPS:.2g}. {remedy}"
        )
    if (events := paths * (switches + np.size(times))) > MOST_EVENTS:
        raise InputError(
            f"{paths:,} paths would take up to {events:.2g} switches and dates, and the limit is "
            f"{MOST_EVENTS:.0e}. Ask for fewer paths. {remedy}"
        )


@jax.jit
def _generators(model: Model, times: Array) -> Array:
    return jax.vmap(model.generator_at)(times)
