"""A loop of data-dependent length that can be differentiated in both modes, to any order."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

State = TypeVar("State")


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
    # A custom rule sees arguments only, so whatever the functions close over is made one.
    functions = tuple(eqx.filter_closure_convert(f, state) for f in (unfinished, advance))
    return _loop(functions, state, blocks=blocks)


@eqx.filter_custom_jvp
def _loop(functions: Any, state: State, *, blocks: tuple[int, ...]) -> State:
    unfinished, advance = functions
    return lax.while_loop(lambda state: unfinished(state), lambda state: advance(state), state)


@_loop.def_jvp
def _loop_jvp(primals: Any, tangents: Any, *, blocks: tuple[int, ...]) -> Any:
    return eqx.filter_jvp(functools.partial(_nested_scans, blocks=blocks), primals, tangents)


def _nested_scans(functions: Any, state: State, blocks: tuple[int, ...]) -> State:
    unfinished, advance = functions
    if not blocks:
        return jax.tree.map(functools.partial(jnp.where, unfinished(state)), advance(state), state)

    def block(state: State, _: None) -> tuple[State, None]:
        def run(state: State) -> State:
            return _nested_scans(functions, state, blocks[1:])

        return lax.cond(_in_any_lane(unfinished(state)), run, lambda state: state, state), None

    body = jax.checkpoint(block, prevent_cse=False) if blocks[1:] else block
    return lax.scan(body, state, length=blocks[0])[0]


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Share a flag among the lanes of a `vmap`, which would otherwise run both sides of a cond."""
    return flag


@_in_any_lane.def_vmap
def _across_lanes(_size: int, _batched: Any, flags: Bool[Array, " lanes"]) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False
