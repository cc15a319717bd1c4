"""The choice between float32 and float64."""

import functools

import jax

from rsjax.errors import AccuracyWarning, warn


def enable_x64() -> None:
    """Make JAX compute in float64. Call it before building any model or claim."""
    jax.config.update("jax_enable_x64", True)


@functools.cache
def warn_of_float32() -> None:
    """Say, once in a process, that prices are good to about five digits only."""
    warn(
        "float64 is off, so prices are good to about 1e-5. Call rsjax.enable_x64() before "
        "building any model or claim.",
        AccuracyWarning,
    )
