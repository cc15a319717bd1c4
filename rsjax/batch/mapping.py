"""`price_batch`, and the same for any function of a chunk of models."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.batch.blocks import block_function, padded
from rsjax.batch.devices import run_on_devices
from rsjax.batch.host import run_from_host
from rsjax.batch.memory import available_memory, first_chunk, within_memory
from rsjax.claims.base import Claim
from rsjax.errors import InputError
from rsjax.methods.base import Method, Problem
from rsjax.methods.fallback import with_fallback
from rsjax.model.model import Model, reshape_batch
from rsjax.model.portfolio import Portfolio
from rsjax.pricing import evaluate, prepare, review


def price_batch(
    models: Model | Portfolio,
    claim: Claim,
    method: Method | None = None,
    *,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    memory: float | None = None,
) -> Float[Array, "*models_then_claims n"]:
    """Return what `price` does today, computed in chunks on every core or device.

    It is for batches of models too large for one call. Memory is that of the result, and batches of
    any large size share one compilation. The result has the models' axes, then the claims', then
    the present regime.

    Args:
        models: A `Model` with batch axes.
        claim, method: As in `price`.
        devices: Where to compute, and where the result stays. By default, all of this process's.
        progress: Whether to show a progress bar on standard error.
        memory: The bytes that the work may take on each device, beside the models and the result.
            By default it is `RSJAX_MEMORY`, or half of what the device has free.

    Examples:
        >>> import rsjax as rs
        >>> models = rs.Model([[0.0]], rate=0.03, hazard=[[0.02], [0.04]], loss=0.6)
        >>> print(rs.price_batch(models, rs.ZeroBond(5.0)).round(4))  # exp(-5 (0.03 + 0.6 h))
        [[0.8106]
         [0.7634]]
    """
    method, at = prepare(models, claim, method, 0.0)
    quick = method.for_blocks(models, claim)
    plain = Problem(models, claim, method)
    prices = map_models(_prices, quick, plain, devices=devices, progress=progress, memory=memory)
    review(models, claim, method, at, prices)
    return prices


def _prices(problem: Problem) -> Array:
    return evaluate(*problem[:3], 0.0)


def map_models(
    function: Callable[[Problem], PyTree],
    quick: Problem,
    plain: Problem,
    *,
    devices: Sequence[jax.Device] | None,
    progress: bool,
    memory: float | None,
) -> PyTree:
    """Apply a function, whose arrays all begin with the models' axis, to chunks of the models.

    It is given the `quick` problem, and the `plain` one for the models that this leaves as NaN.
    """
    chosen = _check_devices(devices)
    limit = available_memory(chosen, memory)
    run = functools.partial(_in_blocks, function, devices=chosen, progress=progress, limit=limit)
    return with_fallback(run, quick, plain)


def _in_blocks(
    function: Callable[[Problem], PyTree],
    problem: Problem,
    devices: tuple[jax.Device, ...],
    progress: bool,
    limit: float,
) -> PyTree:
    models = problem.model
    shared = problem._replace(model=None)
    batch = models.batch_shape
    count = math.prod(models.batch_shape)

    def shaped(rows: Array) -> Array:
        return rows[:count].reshape(batch + rows.shape[1:])

    if count == 0:
        return jax.tree.map(shaped, function(problem._replace(model=reshape_batch(models, (0,)))))
    chunk = first_chunk(problem, devices)
    if not checks.is_eager(problem):
        size = count + -count % (chunk * len(devices))
        flat = padded(reshape_batch(models, (count,)), size)
        return jax.tree.map(shaped, block_function(function, chunk, devices)(flat, shared))
    on_host = len(devices) == 1 and devices[0].platform == "cpu"
    run = run_from_host if on_host else run_on_devices
    return within_memory(
        lambda chunk: run(function, models, shared, chunk, devices, limit, progress), chunk
    )


def _check_devices(devices: Any) -> tuple[jax.Device, ...]:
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
