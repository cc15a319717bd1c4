"""A batch on one CPU device, fed from several threads, since a program keeps one core busy."""

import functools
import math
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PyTree

from rsjax.batch.blocks import ChunkFunction, compile_block, tracked
from rsjax.batch.memory import check_fits
from rsjax.kernels.compiling import cores
from rsjax.model.model import Model
from rsjax.padding import padded, power_above

CHUNKS_IN_BLOCK = 32
LARGEST_KEPT = 30_000_000
ALIGNMENT = 64  # Bytes. JAX adopts a buffer so aligned without copying it.


def run_from_host(
    function: ChunkFunction,
    models: Model,
    shared: PyTree,
    chunk: int,
    devices: tuple[jax.Device, ...],
    memory: float | None,
    progress: bool,
) -> PyTree:
    """Return the function of all the models, a block at a time."""
    batch = models.batch_shape
    count = math.prod(models.batch_shape)
    leaves, tree = jax.tree.flatten(models)
    rows = [np.asarray(leaf).reshape(count, *leaf.shape[len(batch) :]) for leaf in leaves]
    threads = 2 * cores()  # One copies a result while the other waits.
    block = chunk * min(CHUNKS_IN_BLOCK, power_above(count / chunk / threads / 2))
    starts = range(0, count, block)

    def block_at(start: int) -> list[np.ndarray]:
        return [padded(leaf[start : start + block], block) for leaf in rows]

    default = devices[0] == jax.local_devices()[0]
    if jax.local_device_count() > 1 or not default:
        shared = jax.device_put(shared, devices[0])
    whole = count > block and default
    first = jax.tree.unflatten(tree, block_at(0))
    program = compile_block(function, chunk, devices, first, shared, whole=whole)
    check_fits(program, min(threads, len(starts)), devices, memory)
    shapes, results = jax.tree.flatten(program.results)
    wholes = [_aligned((count, *shape.shape[1:]), shape.dtype) for shape in shapes]
    constants = jax.tree.leaves(shared)
    x64 = jax.enable_x64.value

    def fill(start: int) -> None:
        with jax.enable_x64(x64):  # The setting may be local to the caller's thread.
            parts = program.run(*block_at(start), *constants)
        for whole, part in zip(wholes, parts, strict=True):
            whole[start : start + block] = np.asarray(part)[: count - start]

    # Leaving the loop, as on an interrupt, cancels the blocks that have not begun.
    for _ in tracked(_pool(threads, os.getpid()).map(fill, starts), len(starts), progress):
        pass
    shaped = [whole.reshape(batch + whole.shape[1:]) for whole in wholes]
    placed = jax.device_put(shaped, None if default else devices[0], may_alias=True)
    return jax.tree.unflatten(results, placed)


@functools.cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    """Return threads that last as long as the process, and so keep the memory they have touched."""
    # glibc gives a freed buffer back to the system unless it has seen a larger one freed, and
    # touching new pages for every block takes a third of the time. This one is never touched.
    np.empty(LARGEST_KEPT, np.uint8)
    return ThreadPoolExecutor(threads, "rsjax")


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Allocate through NumPy, whose huge pages are several times quicker to touch than JAX's."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)
