"""JAX's meshes, at the edge of the library.

On a mesh with explicit axes, as `jax.make_mesh` gives, an array's type says how it is split, and
JAX refuses any reshape, gather or loop whose result it cannot type. So the pricing functions work
on the same devices with automatic axes, and put their results on the caller's mesh.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec, Sharding

from rsjax import checks

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_any_mesh(
    function: Callable[Arguments, Result], by_model: bool = True
) -> Callable[Arguments, Result]:
    """Let a function of `model` or `models` run inside `jax.set_mesh`, and on explicit axes.

    If its results are `by_model`, every array of them begins with the models' axes, and is split as
    those are. Its `devices`, if it has that argument, are by default those of the mesh.
    """
    signature = inspect.signature(function)
    name = "model" if "model" in signature.parameters else "models"
    is_method = "self" in signature.parameters  # Searching a plan would slow every call.

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        inputs = jax.tree.leaves((arguments[is_method:], keywords), _is_list)
        explicit = list(filter(_is_explicit, inputs))
        context = jax.sharding.get_abstract_mesh()
        if not explicit and (context.empty or context.manual_axes):
            return function(*arguments, **keywords)
        leaves, tree = jax.tree.flatten((arguments, keywords), _is_list)
        given = signature.bind(*arguments, **keywords).arguments
        batch = getattr(given[name], "batch_shape", ())
        spec = _batch_spec(given[name], len(batch))

        def run(convert: Callable[[Any], Any], **defaults: Any) -> Any:
            converted = (convert(leaf) if _is_explicit(leaf) else leaf for leaf in leaves)
            positional, named = jax.tree.unflatten(tree, converted)
            return function(*positional, **named | defaults)

        if not checks.is_eager(leaves):
            mesh = jax.typeof(explicit[0]).sharding.mesh if context.empty else context
            return _traced(run, mesh, spec if by_model else None)
        mesh = explicit[0].sharding.mesh if context.empty else jax.sharding.get_mesh()
        chooses = "devices" in signature.parameters and given.get("devices") is None
        with jax.set_mesh(None):
            results = run(
                _with_automatic_axes, **{"devices": mesh.local_devices} if chooses else {}
            )
            if not by_model or given.get("devices") is not None:
                return results
            if chooses and not any(spec):
                if batch and batch[0] % mesh.size == 0:
                    spec = PartitionSpec(mesh.axis_names)
                elif context.empty:  # Only inside `set_mesh` must every device have a copy.
                    return results
            return jax.device_put(results, NamedSharding(mesh, spec))

    return call


def off_the_mesh(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `on_any_mesh`, for a function whose results have no axes of models."""
    return on_any_mesh(function, by_model=False)


def batch_placement(parts: list[tuple[Any, int]], rank: int) -> Sharding | None:
    """Return where a batch of so many axes belongs, given its parts and the rank of each one's own.

    It follows the first array that is split, or else placed. None means JAX's default device.
    """
    found = []
    for part, own in parts:
        for leaf in filter(_is_placed, jax.tree.leaves(part)):
            sharding = leaf.sharding
            if isinstance(sharding, NamedSharding):
                spec = PartitionSpec(*[None] * (rank - own), *sharding.spec[:own])
                sharding = sharding.update(spec=spec)
            found.append(sharding)
    return max(found, key=lambda s: (not s.is_fully_replicated, s.num_devices), default=None)


def broadcast_onto(values: Any, shape: tuple[int, ...], placement: Sharding | None) -> jax.Array:
    """Broadcast checked values in JAX's current precision, on the devices that are to hold them."""
    on_host = placement is None and checks.is_on_host(values)
    if on_host or not checks.is_eager(values):
        return checks.as_array(checks.broadcast(values, shape))
    dtype = jnp.result_type(float)
    if values.shape == shape:
        return jax.device_put(values.astype(dtype), placement)
    if isinstance(placement, NamedSharding):  # What is broadcast is small, so each takes a copy.
        values = jax.device_put(values, placement.update(spec=PartitionSpec()))
    else:
        values = jax.device_put(values, placement)
    return _broadcaster(placement)(values, shape, dtype)


@functools.cache
def _broadcaster(placement: Sharding | None) -> Callable[..., jax.Array]:
    def broadcast(values: jax.Array, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
        return jnp.broadcast_to(values.astype(dtype), shape)

    return jax.jit(broadcast, static_argnums=(1, 2), out_shardings=placement)


def _is_list(node: Any) -> bool:
    """Tell a user's list of numbers or names, which may be long and holds no placed array."""
    return type(node) is list


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and checks.is_concrete(leaf) and leaf.committed


def _is_explicit(leaf: Any) -> bool:
    # Asking for an array's type would take longer than pricing a small curve.
    if isinstance(leaf, jax.core.Tracer):
        return bool(jax.typeof(leaf).sharding.mesh.explicit_axes)
    sharding = getattr(leaf, "sharding", None)
    return isinstance(sharding, NamedSharding) and bool(sharding.mesh.explicit_axes)


def _automatic(mesh: Any) -> Any:
    kinds = (AxisType.Auto if kind == AxisType.Explicit else kind for kind in mesh.axis_types)
    return mesh.update(axis_types=tuple(kinds))


def _with_automatic_axes(array: jax.Array) -> jax.Array:
    """Return the same buffers under a type that does not say how they are split."""
    sharding: Any = array.sharding
    return jax.device_put(array, sharding.update(mesh=_automatic(sharding.mesh)))


def _batch_spec(models: Any, rank: int) -> PartitionSpec:
    """Return how the models' batch axes are split, as far as is known."""
    for leaf in jax.tree.leaves(models):
        if isinstance(leaf, jax.Array):
            sharding = leaf.sharding if checks.is_concrete(leaf) else jax.typeof(leaf).sharding
            if any(spec := getattr(sharding, "spec", ())[:rank]):
                return PartitionSpec(*spec)
    return PartitionSpec()


def _traced(run: Callable[..., Any], mesh: Any, spec: PartitionSpec | None) -> Any:
    """Do what `jax.sharding.auto_axes` does, but leave the other arguments concrete."""
    if not mesh.explicit_axes:
        return run(lambda leaf: leaf)
    with jax.sharding.use_abstract_mesh(_automatic(mesh)):
        results = run(lambda leaf: jax.sharding.reshard(leaf, PartitionSpec()))
    with jax.sharding.use_abstract_mesh(mesh):
        return results if spec is None else jax.sharding.reshard(results, spec)
