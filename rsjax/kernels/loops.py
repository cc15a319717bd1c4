"""Loops that can be differentiated in both modes, to any order, in little memory."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

State = TypeVar("State")
Tree = TypeVar("Tree")
Size = TypeVar("Size")
Result = TypeVar("Result")


def bounded_while(
    unfinished: Callable[[State], Bool[Array, ""]],
    advance: Callable[[State], State],
    state: State,
    blocks: tuple[int, ...],
) -> State:
    """Apply `advance` while `unfinished`, which must turn false within `prod(blocks)` rounds.

    Plain evaluation is a `lax.while_loop`. That has no transpose, so derivatives run through
    nested scans of the lengths in `blocks`, which skip their body once the work is done. Reverse
    mode keeps `sum(blocks)` states and recomputes the rest.
    """
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    # A custom JVP rule cannot differentiate closed-over values, so they are made arguments.
    functions = tuple(eqx.filter_closure_convert(f, state) for f in (unfinished, advance))
    return _loop(functions, state, blocks=blocks)


@eqx.filter_custom_jvp
def _loop(functions: Any, state: State, *, blocks: tuple[int, ...]) -> State:
    unfinished, advance = functions
    last = lax.while_loop(lambda state: unfinished(state), lambda state: advance(state), state)
    # JAX assumes that a JVP rule's results are batched along the same axes as the function's. The
    # rule's scans put the axis of a `vmap` first, whereas a while loop leaves it in place.
    return _with_batch_first(last)


@jax.custom_batching.custom_vmap
def _with_batch_first(state: State) -> State:
    return state


@_with_batch_first.def_vmap
def _(_size: int, batched: Any, state: State) -> tuple[State, Any]:
    return _with_batch_first(state), batched[0]


@_loop.def_jvp
def _loop_jvp(primals: Any, tangents: Any, *, blocks: tuple[int, ...]) -> Any:
    return eqx.filter_jvp(functools.partial(_nested_scans, blocks=blocks), primals, tangents)


def _nested_scans(functions: Any, state: State, blocks: tuple[int, ...]) -> State:
    unfinished, advance = functions
    if not blocks:
        # Under `vmap` a finished member is still advanced with the others, so its state is kept.
        return jax.tree.map(functools.partial(jnp.where, unfinished(state)), advance(state), state)

    def block(state: State, _: None) -> tuple[State, None]:
        def run(state: State) -> State:
            return _nested_scans(functions, state, blocks[1:])

        return lax.cond(in_any_lane(unfinished(state)), run, lambda state: state, state), None

    body = jax.checkpoint(block, prevent_cse=False) if blocks[1:] else block
    return lax.scan(body, state, length=blocks[0])[0]


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return the flag, or under `vmap` whether it is set for any member (lane) of the batch.

    Under `vmap`, a `lax.cond` on a batched flag runs both branches. On this flag it runs only one.
    """
    return flag


@in_any_lane.def_vmap
def _across_lanes(_size: int, _batched: Any, flags: Bool[Array, " lanes"]) -> tuple[Array, bool]:
    return in_any_lane(flags.any()), False


def map_rows(function: Callable[[Tree], Array], rows: Tree, chunk: int) -> Array:
    """Like `jax.vmap`, but holding only `chunk` rows in memory at once."""
    if chunk > 1 and len(jax.tree.leaves(rows)[0]) > 1:
        return in_chunks(jax.vmap(function), rows, chunk)
    return in_chunks(lambda one: function(jax.tree.map(lambda leaf: leaf[0], one))[None], rows, 1)


def in_chunks(function: Callable[[Tree], Result], rows: Tree, most: int) -> Result:
    """Apply a function of many rows to chunks of at most `most` rows.

    The chunks are of equal size, so that the function is compiled once. The last is padded by
    repeating the last row.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return function(rows)
    chunks = math.ceil(count / most)
    index = np.minimum(np.arange(chunks * math.ceil(count / chunks)), count - 1).reshape(chunks, -1)
    results = lax.map(jax.checkpoint(function), jax.tree.map(lambda leaf: leaf[index], rows))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)


def by_platform(function: Callable[[Size], Array], on_cpu: Size, elsewhere: Size) -> Array:
    """Call a function with the size of chunk that suits the device for which it is compiled."""
    if on_cpu == elsewhere:
        return function(on_cpu)

    # Without the checkpoints, reverse mode would reserve memory for the residuals of both branches.
    def branch(size: Size) -> Callable[[], Array]:
        return jax.checkpoint(lambda: function(size))

    return lax.platform_dependent(cpu=branch(on_cpu), default=branch(elsewhere))


def is_differentiated(tree: Any, order: int = 1) -> Bool[Array, ""]:
    """Tell whether derivatives of this order are being taken in any of these arrays.

    It lets a computation take a short cut that has the right value but not those derivatives.
    """
    return _depth_reached([leaf for leaf in jax.tree.leaves(tree) if leaf.size], order) > 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _depth_reached(leaves: list[Array], order: int) -> Array:
    return jnp.zeros(())


@_depth_reached.defjvp
def _(order: int, primals: tuple[list[Array]], _tangents: Any) -> tuple[Array, Array]:
    # Each differentiation runs this rule once, so the value is 1 only under `order` of them.
    return jnp.ones(()) if order == 1 else _depth_reached(*primals, order - 1), jnp.zeros(())
