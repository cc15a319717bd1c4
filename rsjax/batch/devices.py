"""A batch on an accelerator or on several devices, where the models and the results stay.

Each device holds an equal run of the models and of the result. A block is the same stretch of every
device's run, so nothing moves between them while they work. The result is allocated once, in its
final shape, and each block is written into it in place.

JAX splits an axis only evenly. If the devices do not divide the first axis, fewer of them hold the
models and the result, and each block is still shared among all.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from rsjax.batch.blocks import ChunkFunction, by_model, compile_block, tracked
from rsjax.batch.memory import check_fits, is_out_of_memory
from rsjax.errors import InputError
from rsjax.model.model import Model, member, reshape_batch
from rsjax.padding import power_above

CHUNKS_IN_BLOCK = {"cpu": 32}
"""An accelerator's chunk is large enough to be a block."""


def run_on_devices(
    function: ChunkFunction,
    models: Model,
    shared: PyTree,
    chunk: int,
    devices: tuple[jax.Device, ...],
    memory: float | None,
    progress: bool,
) -> PyTree:
    """Return the function of all the models, split by model among the devices."""
    batch = models.batch_shape
    count = math.prod(batch)
    holders = devices[: math.gcd(len(devices), batch[0] if batch else 1)]
    working = by_model(devices)
    held = by_model(holders)
    most = CHUNKS_IN_BLOCK.get(devices[0].platform, 1)
    size = len(devices) * chunk * min(most, power_above(count / len(devices) / chunk))
    run = count // len(holders)
    stretch = size // len(holders)
    # The last block overlaps the one before it, so that the result needs no padding.
    starts = [max(min(start, run - stretch), 0) for start in range(0, run, stretch)]
    models = jax.device_put(models if batch else reshape_batch(models, (1,)), held)
    shared = jax.device_put(shared, NamedSharding(working.mesh, PartitionSpec()))

    def block_at(start: int) -> Model:
        return jax.device_put(_read(models, start, stretch, held), working)

    program = compile_block(function, chunk, devices, block_at(0), shared)
    shapes, results = jax.tree.flatten(program.results)
    wholes = _allocate(shapes, models.batch_shape, held, len(devices))
    check_fits(program, 1, devices, memory)
    for start in tracked(starts, len(starts), progress):
        parts = jax.device_put(program.run(*jax.tree.leaves((block_at(start), shared))), held)
        # Waiting keeps one block in memory at a time, and lets running out of it be caught here.
        wholes = jax.block_until_ready(_write(wholes, parts, start, held))
    return jax.tree.unflatten(results, wholes if batch else member(wholes, 0))


def _allocate(
    shapes: list[jax.ShapeDtypeStruct], batch: tuple[int, ...], held: NamedSharding, devices: int
) -> list[Array]:
    """Make room for the result before any model is priced. A smaller chunk would not help."""
    wanted = tuple(jax.ShapeDtypeStruct(batch + shape.shape[1:], shape.dtype) for shape in shapes)
    try:
        return jax.block_until_ready(_zeros(wanted, held))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not is_out_of_memory(error):
            raise
    each = sum(shape.size * shape.dtype.itemsize for shape in wanted) / held.num_devices
    advice = "Price fewer claims or fewer models in one call."
    if held.num_devices < devices:
        advice += f" A multiple of {devices} models would be split among all the devices."
    raise InputError(f"The result needs {each / 1e6:,.1f} MB on a device, which lacks it. {advice}")


@functools.partial(jax.jit, static_argnums=(0, 1))
def _zeros(shapes: tuple[jax.ShapeDtypeStruct, ...], held: NamedSharding) -> list[Array]:
    return lax.with_sharding_constraint([jnp.zeros_like(shape) for shape in shapes], held)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _read(models: Model, start: int, stretch: int, held: NamedSharding) -> Model:
    """Return a stretch of each device's run. One that is too short repeats its last model."""

    def local(models: Model, start: int) -> Model:
        rows = reshape_batch(models, (-1,))
        return member(rows, jnp.minimum(start + jnp.arange(stretch), rows.batch_shape[0] - 1))

    specs = (held.spec, PartitionSpec())
    return jax.shard_map(local, mesh=held.mesh, in_specs=specs, out_specs=held.spec)(models, start)


@functools.partial(jax.jit, static_argnums=3, donate_argnums=0)
def _write(wholes: list[Array], parts: list[Array], start: int, held: NamedSharding) -> list[Array]:
    def local(whole: Array, part: Array, start: int) -> Array:
        batch = whole.shape[: whole.ndim - part.ndim + 1]
        rows = whole.reshape(math.prod(batch), *part.shape[1:])
        rows = lax.dynamic_update_slice_in_dim(rows, part[: len(rows)], start, 0)
        return rows.reshape(whole.shape)

    specs = (held.spec, held.spec, PartitionSpec())
    mapped = jax.shard_map(local, mesh=held.mesh, in_specs=specs, out_specs=held.spec)
    return [mapped(whole, part, start) for whole, part in zip(wholes, parts, strict=True)]
