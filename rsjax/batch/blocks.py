"""The program that goes through one block of models, a chunk at a time."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from rsjax.kernels.compiling import QUICK, safe_options
from rsjax.kernels.one_kernel import one_kernel
from rsjax.model.model import Model, reshape_batch

ChunkFunction = Callable[[Any, PyTree], PyTree]


class Program(NamedTuple):
    """A compiled function of the leaves of a block and of what the blocks share.

    Attributes:
        results: The shapes of what it returns.
        bytes: The memory that one run takes on each device, beside its arguments.
    """

    run: Callable[..., list[Array]]
    results: PyTree[jax.ShapeDtypeStruct]
    bytes: int


@functools.cache
def block_function(
    function: ChunkFunction, chunk: int, mesh: Mesh | AbstractMesh
) -> Callable[[Model, PyTree], PyTree]:
    """Share a block among the devices, each of which goes through its part a chunk at a time."""

    def run_block(models: Model, shared: PyTree) -> PyTree:
        count = models.batch_shape[0]

        # Reverse mode recomputes a chunk, in cache, sooner than store every chunk's workings.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def one_chunk(models: Model) -> PyTree:
            return function(models, shared)

        results = lax.map(one_chunk, reshape_batch(models, (count // chunk, chunk)))
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), results)

    if mesh.manual_axes or mesh == by_model(tuple(jax.local_devices()[:1])).mesh:
        return jax.jit(run_block)
    split = PartitionSpec(mesh.axis_names)
    specs = (split, PartitionSpec())
    return jax.jit(
        jax.shard_map(run_block, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    )


def compile_block(
    function: ChunkFunction,
    chunk: int,
    devices: tuple[jax.Device, ...],
    block: Model,
    shared: PyTree,
    *,
    whole: bool = False,
) -> Program:
    """Compile for arguments like these. With `whole`, as one native function if XLA can."""
    leaves, tree = jax.tree.flatten((block, shared))
    types = tuple(
        (leaf.shape, leaf.dtype, None if whole else getattr(leaf, "sharding", None))
        for leaf in leaves
    )
    return _compile(function, chunk, devices, tree, types, whole, jax.enable_x64.value)


@functools.lru_cache(256)
def _compile(
    function: ChunkFunction,
    chunk: int,
    devices: tuple[jax.Device, ...],
    tree: Any,
    types: tuple[Any, ...],
    whole: bool,
    _x64: bool,
) -> Program:
    shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=place) for shape, dtype, place in types]
    run_block = block_function(function, chunk, by_model(devices).mesh)

    def on_leaves(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(run_block(*tree.unflatten(leaves)))

    results = run_block.eval_shape(*tree.unflatten(shapes))  # type: ignore[attr-defined]
    compiled = one_kernel(on_leaves, *shapes) if whole else None
    if compiled is None:
        options = safe_options(QUICK) if devices[0].platform == "cpu" else QUICK
        compiled = jax.jit(on_leaves, compiler_options=options).lower(*shapes).compile()
    needs = compiled.memory_analysis()
    size = 0 if needs is None else needs.temp_size_in_bytes + needs.output_size_in_bytes
    count = len(jax.tree.leaves(results))
    return Program(lambda *leaves: compiled(*leaves)[:count], results, size)


def by_model(devices: tuple[jax.Device, ...]) -> NamedSharding:
    """Return the placement that splits a first axis evenly among the devices."""
    return NamedSharding(Mesh(np.array(devices), ("models",)), PartitionSpec("models"))


def tracked(steps: Iterable[Any], total: int, progress: bool) -> Iterable[Any]:
    """Show a progress bar on standard error while `steps` are gone through, if it is wanted."""
    if not progress:
        return steps
    from rich.console import Console
    from rich.progress import track

    return track(steps, "Pricing", total, console=Console(stderr=True))
