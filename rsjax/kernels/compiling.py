"""`jit` for programs that take far longer to compile than to run."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from rsjax import checks

QUICK: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
)
"""XLA's older code generator for the CPU takes half the time, and its code is as fast."""

UNOPTIMISED: dict[str, Any] = QUICK and QUICK | {"xla_backend_optimization_level": 0}
"""Half the time again, for code that is several times slower."""


def quick_jit(
    function: Callable[..., Any], options: dict[str, Any] = QUICK, **settings: Any
) -> Callable[..., Any]:
    """Return `jax.jit(function, **settings)`, with options wherever JAX allows them.

    That is on concrete arguments, outside any other `jit`.
    """
    inner = jax.jit(function, **settings)
    outermost = jax.jit(inner, compiler_options=options, **settings)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return (outermost if checks.is_eager(arguments, keywords) else inner)(
            *arguments, **keywords
        )

    return call
