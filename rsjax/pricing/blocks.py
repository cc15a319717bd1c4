"""A concrete book cut into blocks of a few sizes, so that another day's book compiles nothing."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.rows import as_rows, date_counts, has_rows, with_standard_schedules
from rsjax.claims.swept import exercise_count
from rsjax.kernels.compiling import side_by_side
from rsjax.methods.base import Method
from rsjax.model.coefficients import with_standard_curve
from rsjax.model.model import member
from rsjax.padding import padded
from rsjax.pricing.pairing import Issuers
from rsjax.pricing.routing import Inputs, as_jax

SMALLER_BLOCKS = (64, 16, 4)
"""A small book takes one block, which is smaller than a whole one by one of these factors."""


def in_blocks(
    solve: Callable[[Any, Claim, Inputs], PyTree],
    method: Method,
    models: Any,
    claim: Claim,
    inputs: Inputs,
) -> PyTree:
    """Return `solve(models, claim, inputs)`, whose arrays begin with the claims' axes.

    For one model or one set of issuers on the host, it is computed in blocks on every core.
    """
    shape = claim.batch_shape
    on_host = checks.is_eager() and checks.is_on_host(models, claim, inputs)
    is_book = on_host and shape and all(shape) and not models.batch_shape and has_rows(claim)
    if not (most := method.claims_at_once(claim) if is_book else None):
        return as_jax(solve(models, claim, inputs))

    count = math.prod(shape)
    size = next((most // factor for factor in SMALLER_BLOCKS if most // factor >= count), most)
    claims = with_standard_schedules(as_rows(claim))
    rows = [np.asarray(array).reshape(count, *array.shape[len(shape) :]) for array in inputs.rows]
    model = with_standard_curve(models if inputs.issuer is None else models.models)
    order = np.arange(count)
    if count > size and exercise_count(claim):
        # A block takes as many steps as its longest claim, so similar claims go together.
        order = date_counts(claims).argsort(kind="stable")

    def of_block(start: int) -> PyTree:
        index = padded(order[start : start + size], size)
        own: Any = model
        given = inputs._replace(rows=tuple(array[index] for array in rows))
        if inputs.issuer is not None:
            # Each row takes a copy of its issuer, so the number of issuers is in no shape.
            own = Issuers(Issuers(model).at(np.ravel(inputs.issuer)[index]))
            given = given._replace(issuer=np.arange(size, dtype=np.int32))
        return jax.block_until_ready(solve(own, member(claims, index), given))

    places = order.argsort()

    def joined(*parts: Any) -> jax.Array:
        whole = np.concatenate(parts)[places]
        placement = parts[0].sharding if getattr(parts[0], "committed", False) else None
        return jax.device_put(whole.reshape(shape + whole.shape[1:]), placement)

    return jax.tree.map(joined, *side_by_side(of_block, range(0, count, size)))
