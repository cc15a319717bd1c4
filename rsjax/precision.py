"""The choice between float32 and float64."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from rsjax.errors import AccuracyWarning, warn

FLOAT32_MAY_CRASH = (0, 10, 2) <= jax.__version_info__ < (0, 12)
"""On the CPU, these releases give sums in float32 to YNNPACK, which crashes on seven axes or more.

Each `vmap` adds an axis. See https://github.com/jax-ml/jax/issues/39257.
"""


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
    message = (
        "float64 is off, so prices are good to about 1e-5. Call rsjax.enable_x64() before "
        "building any model or claim."
    )
    if FLOAT32_MAY_CRASH and jax.default_backend() == "cpu":
        message += (
            f" In float32, JAX {jax.__version__} may also crash on derivatives under jit or vmap, "
            "unless Python starts with XLA_FLAGS=--xla_cpu_experimental_ynn_fusion_type= (with no "
            "value)."
        )
    warn(message, AccuracyWarning)


def in_default_precision(tree: Any) -> Any:
    """Convert every array of floats to JAX's current precision."""
    return jax.tree.map(
        lambda x: x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )
