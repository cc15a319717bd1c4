"""Compilation of a whole computation into one native function on the CPU.

XLA runs a program as a list of small kernels. On a chunk that fits the cache, dispatching them
takes as long as the arithmetic. XLA avoids that for tiny loops, which it marks with an attribute
and compiles into a single function. This module sets the same attribute on a whole computation.
"""

import math
from collections.abc import Callable
from typing import Any

import jax

from rsjax.kernels.compiling import QUICK, WITHOUT_YNNPACK
from rsjax.kernels.linalg import LARGEST_UNROLLED

TESTED_RELEASES = {(0, 10), (0, 11), (0, 12)}
"""Releases of JAX. The attribute is not a stable interface, and XLA may abort on a misuse of it."""

MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}

# A marked function can neither call a library nor hand work to other threads.
OPTIONS: dict[str, Any] = WITHOUT_YNNPACK | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}

PLAIN_OPERATIONS = frozenset(
    """
    func call return while case optimization_barrier constant iota convert bitcast_convert
    compare select clamp is_finite and or not shift_left shift_right_arithmetic shift_right_logical
    add subtract multiply divide remainder negate abs sign minimum maximum floor ceil
    round_nearest_even power sqrt exponential exponential_minus_one log log2 sine cosine tanh
    broadcast_in_dim reshape transpose reverse slice concatenate pad gather dynamic_slice
    dynamic_update_slice reduce
    """.split()  # noqa: SIM905
)
"""The StableHLO operations that XLA writes out as loops, with no help from its runtime."""


def one_kernel(
    function: Callable[..., list[jax.Array]], *shapes: jax.ShapeDtypeStruct
) -> jax.stages.Compiled | None:
    """Compile a function of arrays into one kernel, or return None if XLA cannot.

    The compiled function returns the results of `function`, followed by one unused number for each
    argument.
    """
    if jax.__version_info__[:2] not in TESTED_RELEASES:
        return None
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def using_all(*arrays: jax.Array) -> list[jax.Array]:
        """Return a number from each argument too: XLA aborts if it finds that one is not used."""
        return [*function(*arrays), *(array.ravel()[0] for array in arrays)]

    def marked(*arrays: jax.Array) -> list[jax.Array]:
        return [set_xla_metadata(result, **MARK) for result in using_all(*arrays)]

    if not all(shape.size for shape in shapes):
        return None
    lowered = jax.jit(marked, compiler_options=OPTIONS | QUICK).lower(*shapes)
    program = lowered.compiler_ir()
    if program is None or not all(map(_is_plain, program.body)):
        return None
    try:
        return lowered.compile()
    except jax.errors.JaxRuntimeError:
        return None


def _is_plain(operation: Any) -> bool:
    """Tell whether an operation, and all that it contains, can be part of a marked function."""
    name = operation.operation.name.partition(".")[2]
    if name == "dot_general":  # A large product would be right, but far slower than a library's.
        sizes = (math.prod(factor.type.shape) for factor in operation.operands)
        return min(sizes) <= LARGEST_UNROLLED**2
    inside = (inner for region in operation.regions for block in region for inner in block)
    return name in PLAIN_OPERATIONS and all(map(_is_plain, inside))
