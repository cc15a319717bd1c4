"""Pricing again, by a slower method, the few models that a quick one leaves out."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from rsjax import checks
from rsjax.methods.base import Method, Problem
from rsjax.model.model import Model, is_valid, member, reshape_batch


def with_fallback(run: Callable[[Problem], PyTree], quick: Problem, plain: Problem) -> PyTree:
    """Run the quick problem, and its method's fallbacks on any valid models that it leaves as NaN.

    Every array of the result begins with the models' axes, and the first holds prices.
    """
    result = run(quick)
    method = quick.method
    batch = plain.model.batch_shape
    while (rows := _left_out(result, plain.model, method)).size:
        method = method.fallback  # type: ignore[assignment]
        if not batch:
            result = run(plain._replace(method=method))
            continue
        again = run(plain._replace(model=_some(plain.model, rows), method=method))
        index = np.unravel_index(rows, batch)
        result = jax.tree.map(functools.partial(_with_rows, index), result, again)
    return result


def _left_out(result: PyTree, models: Model, method: Method) -> np.ndarray:
    """Return the flat indices of the valid models that a method has left to its fallback."""
    prices = jax.tree.leaves(result)[0]
    if not checks.is_concrete(prices) or not prices.size or method.fallback is None:
        return np.zeros(0, int)
    xp = checks.where_it_lies(prices)
    # Such a model has no price at all, so one of each is enough to look at.
    first = xp.asarray(prices)[(..., *[0] * (prices.ndim - len(models.batch_shape)))]
    rows = np.flatnonzero(xp.isnan(first))
    if not rows.size:
        return rows
    return rows[np.asarray(jax.jit(is_valid)(_some(models, rows)))[: len(rows)]]


def _some(models: Model, rows: np.ndarray) -> Model:
    """Return the models at these flat indices, padded to one of few sizes, as each is compiled."""
    size = 1 << (len(rows) - 1).bit_length()
    flat = reshape_batch(jax.tree.map(checks.where_it_lies(models).asarray, models), (-1,))
    return member(flat, np.pad(rows, (0, size - len(rows)), "edge"))


def _with_rows(index: tuple[np.ndarray, ...], whole: Array, rows: Array) -> Array:
    count = len(index[0])
    if not checks.is_on_host(whole):
        return jax.device_put(whole.at[index].set(rows[:count]), whole.sharding)
    mended = np.array(whole)
    mended[index] = np.asarray(rows)[:count]
    return jax.device_put(mended, whole.sharding if whole.committed else None)
