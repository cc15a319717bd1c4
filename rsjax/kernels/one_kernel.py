"""A whole computation as one native function on the CPU.

XLA runs a program as a list of small kernels, and on a chunk that fits the cache, stepping through
that list takes as long as the arithmetic. It compiles a tiny loop into a single function instead,
by marking it. The same mark is put here on a whole block of work.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax

from rsjax.kernels.linalg import LARGEST_UNROLLED

TESTED_RELEASES = {(0, 10), (0, 11), (0, 12)}
"""Of JAX. The mark is not a stable interface, and XLA may abort on what it does not expect."""

MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}

# A marked function can neither call a library nor hand work to other threads.
OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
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


def one_kernel(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any] | None:
    """Return the function compiled whole for concrete arguments like these, if XLA can do that."""
    leaves, tree = jax.tree.flatten(arguments)
    types = [jax.typeof(leaf) for leaf in leaves]
    if jax.__version_info__[:2] not in TESTED_RELEASES or not all(t.size for t in types):
        return None
    shapes = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
    return _compile(function, tree, shapes)


@functools.lru_cache(256)
def _compile(
    function: Callable[..., Any], tree: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> Callable[..., Any] | None:
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def using_all(*arguments: Any) -> Any:
        """Return a number from each argument too: XLA aborts if it finds that one is not used."""
        return function(*arguments), [leaf.ravel()[0] for leaf in jax.tree.leaves(arguments)]

    def marked(*arguments: Any) -> Any:
        return jax.tree.map(lambda leaf: set_xla_metadata(leaf, **MARK), using_all(*arguments))

    whole = jax.jit(marked, compiler_options=OPTIONS)
    lowered = whole.lower(*tree.unflatten(shapes))
    program = lowered.compiler_ir()
    if program is None or not all(map(_is_plain, program.body)):
        return None
    try:
        lowered.compile()
    except jax.errors.JaxRuntimeError:
        return None
    return lambda *arguments: whole(*arguments)[0]


def _is_plain(operation: Any) -> bool:
    """Tell whether an operation, and all that it contains, can be part of a marked function."""
    name = operation.operation.name.partition(".")[2]
    if name == "dot_general":  # A large product would be right, but far slower than a library's.
        sizes = (math.prod(factor.type.shape) for factor in operation.operands)
        return min(sizes) <= LARGEST_UNROLLED**2
    inside = (inner for region in operation.regions for block in region for inner in block)
    return name in PLAIN_OPERATIONS and all(map(_is_plain, inside))
