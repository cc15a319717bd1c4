"""Running programs that take far longer to compile than to run."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax

from rsjax import checks
from rsjax.precision import FLOAT32_MAY_CRASH

Item = TypeVar("Item")
Result = TypeVar("Result")

QUICK: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
)
"""XLA's older code generator for the CPU takes half the time, and its code is as fast."""

OPTIMISED: dict[str, Any] = QUICK and QUICK | {"xla_backend_optimization_level": 3}
"""XLA's default level, which a command would otherwise lower. It is for programs that run long."""

UNOPTIMISED: dict[str, Any] = QUICK and QUICK | {"xla_backend_optimization_level": 0}
"""Half the time of `QUICK`, for code that is several times slower. A GPU would obey it too."""

WITHOUT_YNNPACK: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}


def safe_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return options for the CPU, with what keeps XLA from crashing in the present precision."""
    return options | WITHOUT_YNNPACK if FLOAT32_MAY_CRASH and not jax.enable_x64.value else options


class Program(NamedTuple):
    """A function, and its `jit` with the compiler's options."""

    function: Callable[..., Any]
    options: dict[str, Any]
    static_argnums: tuple[int, ...]
    jitted: jax.stages.Wrapped


Cache = Callable[[Program, tuple[Any, ...]], Any]
_cache: Cache | None = None


def use_cache(cache: Cache | None) -> None:
    """Have `cache(program, arguments)` make the concrete calls of every `quick_jit` function."""
    global _cache
    _cache = cache


def quick_jit(
    function: Callable[..., Any],
    options: dict[str, Any] = QUICK,
    static_argnums: int | tuple[int, ...] = (),
) -> Callable[..., Any]:
    """Return `jax.jit(function)`, with options and the cache wherever JAX allows them.

    That is on concrete arguments, outside any other `jit`. The options are for the CPU alone.
    """
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
    inner = jax.jit(function, static_argnums=static)

    @functools.cache
    def program_for(backend: str, _x64: bool) -> Program:
        own = safe_options(options) if backend == "cpu" else {}
        jitted = jax.jit(inner, static_argnums=static, compiler_options=own)
        return Program(function, own, static, jitted)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not checks.is_eager(arguments, keywords):
            return inner(*arguments, **keywords)
        program = program_for(jax.default_backend(), jax.enable_x64.value)
        if _cache is None or keywords:
            return program.jitted(*arguments, **keywords)
        return _cache(program, arguments)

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
