"""Rearranging pytrees without compiling anything when their values are concrete."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from rsjax import checks

Tree = TypeVar("Tree")


def on_host(tree: Tree) -> Tree:
    """Turn the concrete arrays into NumPy's."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if checks.is_concrete(leaf) else leaf, tree)


def stack(tree: Tree, own: tuple[int, ...], batch: tuple[int, ...]) -> Tree:
    """Broadcast every array's leading axes from `own` to `batch`, and merge them into one."""

    def spread(leaf: checks.Values) -> checks.Values:
        rest = leaf.shape[len(own) :]
        return checks.broadcast(leaf, batch + rest).reshape(int(np.prod(batch)), *rest)

    return jax.tree.map(spread, on_host(tree))


def unstack(tree: Tree, batch: tuple[int, ...]) -> Tree:
    """Split every array's first axis into the batch axes."""
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), on_host(tree))


def repeat_while(
    unfinished: Callable[[Tree], checks.Values],
    step: Callable[[Tree], Tree],
    state: Tree,
    *inputs: object,
) -> Tree:
    """Loop in Python if the state and the step's other inputs are concrete, and else in JAX."""
    if not checks.is_eager(state, inputs):
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(on_host(state)):
        state = step(state)
    return state
