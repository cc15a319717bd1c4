"""Any function of a chunk of models, applied to a batch of any size."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from rsjax import checks
from rsjax.batch.blocks import ChunkFunction, block_function, by_model
from rsjax.batch.devices import run_on_devices
from rsjax.batch.host import run_from_host
from rsjax.batch.memory import allowed_memory, first_chunk, within_memory
from rsjax.errors import InputError
from rsjax.model.model import reshape_batch
from rsjax.padding import padded


class Batching(NamedTuple):
    """Where and how a batch runs, as in `price_batch`."""

    devices: Sequence[jax.Device] | None = None
    progress: bool = False
    memory: float | None = None


def map_models(
    function: ChunkFunction, models: Any, shared: PyTree, at_once: int, batching: Batching
) -> PyTree:
    """Return `function(models, shared)`, whose arrays all begin with the models' axes, by chunks.

    A CPU core takes `at_once` models together, or fewer if memory is short.
    """
    devices = _check_devices(batching.devices)
    memory = allowed_memory(batching.memory)
    batch = models.batch_shape
    count = math.prod(batch)

    def shaped(rows: Array) -> Array:
        return rows[:count].reshape(batch + rows.shape[1:])

    if count == 0:
        return jax.tree.map(shaped, function(reshape_batch(models, (0,)), shared))
    chunk = first_chunk(count, at_once, devices)
    if not checks.is_eager(models, shared):
        # A traced program has one mesh, so the caller's comes first.
        mesh: Any = jax.sharding.get_abstract_mesh()
        mesh = by_model(devices).mesh if mesh.empty else mesh
        size = count + -count % (chunk * mesh.size)
        flat = jax.tree.map(lambda leaf: padded(leaf, size), reshape_batch(models, (count,)))
        return jax.tree.map(shaped, block_function(function, chunk, mesh)(flat, shared))
    on_host = len(devices) == 1 and devices[0].platform == "cpu"
    run = run_from_host if on_host else run_on_devices
    place = (devices, memory, batching.progress)
    return within_memory(lambda chunk: run(function, models, shared, chunk, *place), chunk)


def _check_devices(devices: Any) -> tuple[jax.Device, ...]:
    if devices is None:
        return tuple(jax.local_devices())
    chosen = tuple(devices) if np.iterable(devices) else ()
    if (
        not chosen
        or len(set(chosen)) < len(chosen)
        or not all(isinstance(d, jax.Device) for d in chosen)
    ):
        raise InputError(f"devices is {devices!r}. Give a list from jax.local_devices(), or None.")
    return chosen
