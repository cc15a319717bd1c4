"""Large batches of models, in chunks that fit the cache, on every core or device."""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.errors import InputError
from rsjax.kernels.one_kernel import one_kernel
from rsjax.methods.base import Method
from rsjax.model.model import Model, reshape_batch
from rsjax.pricing import evaluate, prepare, review

# A chunk's working array should stay in a core's cache, or else fill a whole accelerator.
CHUNK_NUMBERS = {"cpu": 20_000}
ACCELERATOR_CHUNK_NUMBERS = 2**25
CHUNKS_IN_BLOCK = {"cpu": 32}
ACCELERATOR_CHUNKS_IN_BLOCK = 4
VECTOR = 32  # The numbers that XLA's innermost loops take at once.
ALIGNMENT = 64  # Bytes. JAX adopts a buffer so aligned without copying it.

BlockRunner = Callable[[Model, tuple[Any, ...]], PyTree]


def price_batch(
    models: Model,
    claim: Claim,
    method: Method | None = None,
    *,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Float[Array, "*models_then_claims n"]:
    """Return what `price` does, computed in chunks on every core or device.

    Memory is that of the result, and batches of any large size share one compilation.

    Args:
        devices: Where to compute. By default, all of this process's devices.
        progress: Whether to show a progress bar on standard error.
    """
    method, at = prepare(models, claim, method, 0.0)
    problem = method.specialise(models, claim, at)
    prices = map_models(evaluate, *problem, at, devices=devices, progress=progress)
    review(models, claim, method, at, prices)
    return prices


def map_models(
    function: Callable[..., PyTree],
    models: Model,
    claim: Claim,
    *others: Any,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> PyTree:
    """Apply `function(chunk, claim, *others)`, whose arrays all begin with the chunk's axis."""
    devices, shared = _check_devices(devices), (claim, *others)
    count = math.prod(models.batch_shape)
    if count == 0:
        result = function(reshape_batch(models, (0,)), *shared)
        return jax.tree.map(lambda leaf: leaf.reshape(models.batch_shape + leaf.shape[1:]), result)

    chunk = _chunk_size(models, claim, devices)
    run, unit = _block_runner(function, chunk, devices), chunk * len(devices)
    if checks.is_concrete(models, shared, jnp.zeros(())):  # The last is traced inside any jit.
        return _run_from_host(run, models, shared, unit, devices, progress)
    padded = _padded(reshape_batch(models, (count,)), count + -count % unit)
    return jax.tree.map(
        lambda leaf: leaf[:count].reshape(models.batch_shape + leaf.shape[1:]), run(padded, shared)
    )


@functools.cache
def _block_runner(
    function: Callable[..., PyTree], chunk: int, devices: tuple[jax.Device, ...]
) -> BlockRunner:
    """Share a block among the devices, each of which goes through its part a chunk at a time."""

    def run_block(models: Model, shared: tuple[Any, ...]) -> PyTree:
        # Reverse mode recomputes a chunk, in cache, sooner than store every chunk's workings.
        one_chunk = jax.checkpoint(lambda models: function(models, *shared), prevent_cse=False)
        results = lax.map(one_chunk, reshape_batch(models, (len(models.rate) // chunk, chunk)))
        return jax.tree.map(lambda leaf: leaf.reshape(len(models.rate), *leaf.shape[2:]), results)

    if _is_default(devices):
        return jax.jit(run_block)
    split, mesh = PartitionSpec("models"), Mesh(np.array(devices), ("models",))
    specs = (split, PartitionSpec())
    return jax.jit(
        jax.shard_map(run_block, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    )


def _run_from_host(
    run: BlockRunner,
    models: Model,
    shared: tuple[Any, ...],
    unit: int,
    devices: tuple[jax.Device, ...],
    progress: bool,
) -> PyTree:
    """Feed blocks from several threads, since one computation keeps only one CPU core busy."""
    batch, count = models.batch_shape, math.prod(models.batch_shape)
    flat = reshape_batch(jax.tree.map(np.asarray, models), (count,))
    threads = 2 * max(_cores() // len(devices), 1)  # One copies a result while the other waits.
    x64 = jnp.result_type(float) == np.float64
    most = CHUNKS_IN_BLOCK.get(devices[0].platform, ACCELERATOR_CHUNKS_IN_BLOCK)
    block = unit * min(most, _power_above(count / unit / threads / 4))
    lock = threading.Lock()
    wholes: list[PyTree] = []  # The first block to finish tells the result's structure.

    def block_at(start: int) -> Model:
        return _padded(jax.tree.map(lambda leaf: leaf[start : start + block], flat), block)

    if count > block and _is_default(devices) and devices[0].platform == "cpu":
        run = one_kernel(run, block_at(0), shared) or run

    def fill(start: int) -> None:
        with jax.enable_x64(x64):  # The setting may be local to the caller's thread.
            part = run(block_at(start), shared)
        with lock:
            if not wholes:
                wholes.append(jax.tree.map(lambda leaf: _aligned(count, leaf), part))
        for whole, leaf in zip(jax.tree.leaves(wholes), jax.tree.leaves(part), strict=True):
            whole[start : start + block] = np.asarray(leaf)[: count - start]

    starts, pool = range(0, count, block), ThreadPoolExecutor(threads)
    try:
        done = pool.map(fill, starts)
        list(_tracked(done, len(starts)) if progress else done)
    finally:
        pool.shutdown(cancel_futures=True)
    shaped = jax.tree.map(lambda whole: whole.reshape(batch + whole.shape[1:]), wholes[0])
    return jax.device_put(shaped, may_alias=True)


def _chunk_size(models: Model, claim: Claim, devices: tuple[jax.Device, ...]) -> int:
    columns = max(8 * models.regimes, *(np.size(leaf) for leaf in jax.tree.leaves(claim)))
    numbers = CHUNK_NUMBERS.get(devices[0].platform, ACCELERATOR_CHUNK_NUMBERS)
    fitting = max(numbers // (models.regimes * columns), 1)
    if fitting >= VECTOR:  # An odd number of vectors: rows a power of two apart evict each other.
        fitting = VECTOR * ((fitting // VECTOR - 1) | 1)
    return min(fitting, _power_above(math.prod(models.batch_shape) / len(devices)))


def _padded(models: Model, size: int) -> Model:
    """Repeat the last model until there are `size`."""
    missing = size - len(models.rate)

    def pad(leaf: Array) -> Array:
        return checks.namespace(leaf).pad(leaf, [(0, missing)] + [(0, 0)] * (leaf.ndim - 1), "edge")

    return jax.tree.map(pad, models) if missing else models


def _aligned(count: int, like: Array) -> np.ndarray:
    """Allocate through NumPy, whose huge pages are several times quicker to touch than JAX's."""
    shape = (count, *like.shape[1:])
    size = math.prod(shape) * like.dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(like.dtype).reshape(shape)


def _tracked(steps: Iterator[None], total: int) -> Any:
    from rich.console import Console
    from rich.progress import track

    return track(steps, "Pricing", total, console=Console(stderr=True))


def _check_devices(devices: Sequence[jax.Device] | None) -> tuple[jax.Device, ...]:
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


def _is_default(devices: tuple[jax.Device, ...]) -> bool:
    return list(devices) == jax.local_devices()[:1]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _power_above(value: float) -> int:
    return 1 << (max(math.ceil(value), 1) - 1).bit_length()
