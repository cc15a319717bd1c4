"""Arrays lengthened to a few standard sizes, since JAX compiles a program for each new shape."""

import math
from typing import Any

import numpy as np

from rsjax import checks

FINELY_GRADED = 2048
"""Above this size padding takes noticeable time, so the standard sizes are closer together."""


def power_above(value: float) -> int:
    """Return the least power of two that is at least `value`, and at least 1."""
    return 1 << (max(math.ceil(value), 1) - 1).bit_length()


def standard_size(count: int, least: int = 1) -> int:
    """Round up to one of 1, 2, 3, 4, 6, 8, 12, 16, 24 and so on."""
    count = max(count, least)
    step = max(power_above(count) // (8 if count > FINELY_GRADED else 4), 1)
    return step * math.ceil(count / step)


def padded(array: Any, size: int, axis: int = 0, fill: float | None = None) -> Any:
    """Lengthen an axis to `size` with `fill`, or else by repeating its last entry."""
    length = array.shape[axis]
    if length == size:
        return array
    xp = checks.where_it_lies(array)
    array = xp.asarray(array)
    last = array.take(np.array([length - 1]), axis)
    extra = (last if fill is None else xp.full_like(last, fill)).repeat(size - length, axis)
    return xp.concatenate([array, extra], axis)
