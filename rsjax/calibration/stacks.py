"""Rearranging pytrees without compiling anything when their values are concrete."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rsjax import checks

Tree = TypeVar("Tree")


def on_host(tree: Tree) -> Tree:
    """Turn the concrete arrays into NumPy's."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)


def stack(tree: Tree, own: tuple[int, ...], batch: tuple[int, ...]) -> Tree:
    """Broadcast every array's leading axes from `own` to `batch`, and merge them into one."""

    def spread(leaf: checks.Values) -> checks.Values:
        rest = leaf.shape[len(own) :]
        return checks.broadcast(leaf, batch + rest).reshape(int(np.prod(batch)), *rest)

    return jax.tree.map(spread, on_host(tree))


def unstack(tree: Tree, batch: tuple[int, ...]) -> Tree:
    """Split every array's first axis into the batch axes."""
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), on_host(tree))


def select(flags: checks.Values, first: Tree, second: Tree) -> Tree:
    """Take `first` where the flags are set and `second` elsewhere. They cover the leading axes."""
    xp = checks.namespace(flags, first, second)

    def choose(one: checks.Values, other: checks.Values) -> checks.Values:
        return xp.where(flags.reshape(flags.shape + (1,) * (one.ndim - flags.ndim)), one, other)

    return jax.tree.map(choose, first, second)


def joined(trees: Sequence[Tree]) -> Tree:
    """Concatenate trees along the first axis of every array."""
    xp = checks.namespace(trees)
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *x: xp.concatenate(x), *trees)


def without_derivatives(tree: Tree) -> Tree:
    """Stop the derivatives of the traced arrays. Under `grad` alone, they are then concrete."""
    return jax.tree.map(
        lambda leaf: leaf if checks.is_concrete(leaf) else jax.lax.stop_gradient(leaf), tree
    )


def zeros_like_result(function: Callable[[], Tree]) -> Tree:
    """Return zeros in the shapes of a function's result, as the first state of a traced loop."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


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
