"""Running programs that take far longer to compile than to run."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from rsjax import checks

Item = TypeVar("Item")
Result = TypeVar("Result")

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


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply a function to each item, on threads if outside `jit`, to compile several at once."""
    threads = min(len(items), cores())
    if threads < 2 or not checks.is_eager(items):
        return [function(item) for item in items]
    # These may be local to the caller's thread.
    x64 = jax.enable_x64.value
    device = jax.default_device.value

    def run(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(threads, "rsjax")
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
