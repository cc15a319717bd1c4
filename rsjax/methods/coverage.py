"""Pricing again, by another route, the models that one route does not cover."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from rsjax import checks
from rsjax.kernels.loops import in_any_lane, in_chunks
from rsjax.model.model import flat_batch, member
from rsjax.padding import padded, power_above


def fill_in(
    results: PyTree,
    covered: Bool[Array, "*models"],
    models: Any,
    again: Callable[[Any], PyTree],
    at_once: int = 1,
) -> PyTree:
    """Replace the results of the models that are not covered by `again` of those models.

    Every array of the results begins with the models' axes. With a concrete mask, `again` is
    compiled only if it is needed. With a traced one it always is, and runs only on those groups of
    `at_once` models that need it. The models then have one batch axis, and the results one array.
    """
    if not checks.is_concrete(covered):
        return _fill_in_traced(results, ~covered, models, again, at_once)
    rows = np.flatnonzero(~np.asarray(covered))
    if len(rows) in (0, covered.size):
        return again(models) if len(rows) else results
    # Padding to a power of two keeps the sizes that are compiled few.
    some = member(flat_batch(models), padded(rows, power_above(len(rows))))
    index = np.unravel_index(rows, covered.shape)
    return jax.tree.map(functools.partial(_with_rows, index), results, again(some))


def _fill_in_traced(
    results: Array, wanted: Array, models: Any, again: Callable[[Any], Array], at_once: int
) -> Array:
    def of_group(group: tuple[Array, Any]) -> Array:
        wanted, models = group
        blank = jnp.zeros_like(results[: len(wanted)])
        return lax.cond(in_any_lane(wanted.any()), lambda: again(models), lambda: blank)

    def replaced() -> Array:
        return jax.vmap(jnp.where)(wanted, in_chunks(of_group, (wanted, models), at_once), results)

    return lax.cond(in_any_lane(wanted.any()), replaced, lambda: results)


def _with_rows(index: tuple[np.ndarray, ...], whole: Array, rows: Array) -> Array:
    count = len(index[0])
    if not checks.is_on_host(whole):
        if isinstance(whole.sharding, NamedSharding):  # Fewer models may lie on other devices.
            rows = jax.device_put(rows, whole.sharding.update(spec=PartitionSpec()))
        return jax.device_put(whole.at[index].set(rows[:count]), whole.sharding)
    filled = np.array(whole)
    filled[index] = np.asarray(rows)[:count]
    return jax.device_put(filled, whole.sharding if whole.committed else None)
