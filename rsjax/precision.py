"""The choice between float32 and float64."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from rsjax.errors import AccuracyWarning, warn


def enable_x64() -> None:
    """Make JAX compute in float64. Call it before building any model or claim.

    JAX starts in float32, in which prices are good to about 1e-5, and importing rsjax does not
    change that. This sets `jax_enable_x64` for the whole process. Arrays that were built before
    keep only the digits of float32.

    Examples:
        >>> import rsjax as rs
        >>> rs.enable_x64()
        >>> rs.Model([[0.0]], rate=0.03).rate.dtype
        dtype('float64')
    """
    jax.config.update("jax_enable_x64", True)


@functools.cache
def warn_of_float32() -> None:
    """Say, once in a process, that prices are good to about five digits only."""
    warn(
        "float64 is off, so prices are good to about 1e-5. Call rsjax.enable_x64() before "
        "building any model or claim.",
        AccuracyWarning,
    )


def in_default_precision(tree: Any) -> Any:
    """Convert every array of floats to JAX's current precision."""
    return jax.tree.map(
        lambda x: x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )
