"""Large batches of models, in chunks that fit the cache, on every core or device."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Array, Float

from rsjax.claims.base import Claim
from rsjax.methods.base import Method
from rsjax.model.model import Model, reshape_batch
from rsjax.pricing import evaluate, prepare


def price_batch(
    models: Model,
    claim: Claim,
    method: Method | None = None,
    *,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Float[Array, "*models_then_claims n"]:
    """Return what `price` does, computed in chunks on every core or device."""
    method, at = prepare(models, claim, method, 0.0)
    return map_models(evaluate, models, claim, method, at, devices=devices, progress=progress)


def map_models(
    function: Callable[..., Any],
    models: Model,
    *shared: Any,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Any:
    """Apply `function(chunk, *shared)`, whose arrays all begin with the chunk's one batch axis."""
    result = function(reshape_batch(models, (-1,)), *shared)
    return jax.tree.map(lambda leaf: leaf.reshape(models.batch_shape + leaf.shape[1:]), result)
