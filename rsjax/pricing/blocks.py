"""A concrete book cut into blocks of a few sizes, so that another day's book compiles nothing."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from rsjax.claims.base import Claim
from rsjax.claims.rows import as_rows, date_counts, with_standard_schedules
from rsjax.claims.swept import exercise_count
from rsjax.kernels.compiling import side_by_side
from rsjax.model.model import member
from rsjax.padding import padded

SMALLER_BLOCKS = (64, 16, 4)
"""A small book takes one block, which is smaller than a whole one by one of these factors."""


def in_blocks(
    function: Callable[[Claim, Int[np.ndarray, " rows"]], PyTree], claim: Claim, most: int
) -> PyTree:
    """Apply a function to blocks of claims and their flat indices, on every core.

    The arrays that it returns begin with a block's rows, and the joined ones with the claims' axes.
    """
    rows = with_standard_schedules(as_rows(claim))
    count = math.prod(claim.batch_shape)
    size = next((most // factor for factor in SMALLER_BLOCKS if most // factor >= count), most)
    order = np.arange(count)
    if count > size and exercise_count(claim):
        # A block takes as many steps as its longest claim, so alike ones go together.
        order = date_counts(rows).argsort(kind="stable")

    def of_block(start: int) -> PyTree:
        index = padded(order[start : start + size], size)
        return jax.block_until_ready(function(member(rows, index), index))

    places = order.argsort()

    def joined(*parts: Any) -> jax.Array:
        whole = np.concatenate(parts)[places]
        placement = parts[0].sharding if getattr(parts[0], "committed", False) else None
        return jax.device_put(whole.reshape(claim.batch_shape + whole.shape[1:]), placement)

    return jax.tree.map(joined, *side_by_side(of_block, range(0, count, size)))
