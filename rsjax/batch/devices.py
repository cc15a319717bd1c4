"""A batch on an accelerator or on several devices, where the models and the results stay.

Each device holds an equal run of the models and of the result. A block is the same stretch of every
device's run, so nothing moves between them while they work.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from rsjax.batch.blocks import (
    ChunkFunction,
    by_model,
    compile_block,
    tracked,
)
from rsjax.batch.memory import check_fits
from rsjax.model.model import Model
from rsjax.padding import padded, power_above

CHUNKS_IN_BLOCK = {"cpu": 32}
"""An accelerator's chunk is large enough to be a block."""


def run_on_devices(
    function: ChunkFunction,
    models: Model,
    shared: PyTree,
    chunk: int,
    devices: tuple[jax.Device, ...],
    limit: float,
    progress: bool,
) -> PyTree:
    """Return the function of all the models, split by model among the devices."""
    batch = models.batch_shape
    count = math.prod(models.batch_shape)
    split = by_model(devices)
    most = CHUNKS_IN_BLOCK.get(devices[0].platform, 1)
    stretch = chunk * min(most, power_above(count / len(devices) / chunk))
    blocks = math.ceil(count / len(devices) / stretch)
    size = len(devices) * blocks * stretch

    def place(leaf: Array) -> Array:
        rows = leaf.reshape(count, *leaf.shape[len(batch) :])
        return jax.device_put(padded(rows, size), split)

    models = jax.tree.map(place, models)
    shared = jax.device_put(shared, NamedSharding(split.mesh, PartitionSpec()))
    program = compile_block(function, chunk, devices, _read(models, 0, stretch, split), shared)
    check_fits(program, 1, limit)
    shapes, results = jax.tree.flatten(program.results)
    wholes = [jnp.zeros((size, *shape.shape[1:]), shape.dtype, device=split) for shape in shapes]
    for index in tracked(range(blocks), blocks, progress):
        block = _read(models, index * stretch, stretch, split)
        parts = program.run(*jax.tree.leaves((block, shared)))
        # Waiting keeps one block in memory at a time, and lets running out of it be caught here.
        wholes = jax.block_until_ready(_write(wholes, parts, index * stretch, split))
    return jax.tree.unflatten(results, _trim(wholes, batch, _placement(devices, batch)))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _read(models: Model, start: int, stretch: int, split: NamedSharding) -> Model:
    def local(models: Model, start: int) -> Model:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, stretch), models)

    specs = (split.spec, PartitionSpec())
    return jax.shard_map(local, mesh=split.mesh, in_specs=specs, out_specs=split.spec)(
        models, start
    )


@functools.partial(jax.jit, static_argnums=3, donate_argnums=0)
def _write(
    wholes: list[Array], parts: list[Array], start: int, split: NamedSharding
) -> list[Array]:
    def local(wholes: list[Array], parts: list[Array], start: int) -> list[Array]:
        pairs = zip(wholes, parts, strict=True)
        return [lax.dynamic_update_slice_in_dim(whole, part, start, 0) for whole, part in pairs]

    specs = (split.spec, split.spec, PartitionSpec())
    mapped = jax.shard_map(local, mesh=split.mesh, in_specs=specs, out_specs=split.spec)
    return mapped(wholes, parts, start)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _trim(wholes: list[Array], batch: tuple[int, ...], placement: NamedSharding) -> list[Array]:
    shaped = [whole[: math.prod(batch)].reshape(batch + whole.shape[1:]) for whole in wholes]
    return lax.with_sharding_constraint(shaped, placement)


def _placement(devices: tuple[jax.Device, ...], batch: tuple[int, ...]) -> NamedSharding:
    """Split the first axis as many ways as divide it evenly. The other devices hold copies."""
    ways = math.gcd(len(devices), batch[0]) if batch else 1
    mesh = Mesh(np.array(devices).reshape(ways, -1), ("models", "copies"))
    return NamedSharding(mesh, PartitionSpec("models") if batch else PartitionSpec())
