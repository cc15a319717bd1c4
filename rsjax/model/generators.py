"""Generators that change with time."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.display import Displayed
from rsjax.errors import InputError, shown
from rsjax.model.rate_matrix import (
    as_generator,
    check_square,
    checked_rates,
    off_diagonal,
    with_diagonal,
)


class PiecewiseGenerator(Displayed):
    """A generator that is constant between given times, to pass to `Model` in place of a matrix.

    `matrices[k]` applies from `times[k - 1]` until `times[k]`: K matrices take K - 1 times, and the
    last holds for ever. Calling it with one time gives the matrix in force just after it.

    Attributes:
        times: Years from today, in increasing order, with shape `(..., K - 1)`.
        matrices: Switching rates a year, in rows that sum to 0, with shape `(..., K, N, N)`. Axes
            before the K are a batch.

    Examples:
        >>> import rsjax as rs
        >>> early = [[-0.4, 0.4], [0.2, -0.2]]
        >>> late = [[-0.1, 0.1], [0.5, -0.5]]
        >>> model = rs.Model(rs.PiecewiseGenerator([2.0], [early, late]), hazard=[0.01, 0.08])
        >>> print(model.generator_at(2.0))
        [[-0.1  0.1]
         [ 0.5 -0.5]]
    """

    times: Float[Array, "*batch pieces-1"]
    matrices: Float[Array, "*batch pieces n n"]

    def __init__(self, times: Numbers, matrices: Numbers) -> None:
        stack = as_generator("matrices", matrices)
        knots = checks.as_years("times", times)
        knots = knots.reshape(knots.shape or (1,))
        if stack.ndim < 3 or stack.shape[-3] != knots.shape[-1] + 1:
            raise InputError(
                f"times has {knots.shape[-1]} entries and matrices has shape {stack.shape}. Give "
                "K matrices and the K - 1 times at which one gives way to the next."
            )
        increasing = checks.namespace(knots).diff(knots, prepend=0.0) >= 0
        knots = checks.require("times", knots, increasing, "is out of order. Sort the pieces.")
        batch = checks.common_shape(times=knots.shape[:-1], matrices=stack.shape[:-3])
        self.times = checks.as_array(checks.broadcast(knots, batch + knots.shape[-1:]))
        self.matrices = checks.as_array(checks.broadcast(stack, batch + stack.shape[-3:]))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the generator at one time."""
        return self.matrices.shape[:-3] + self.matrices.shape[-2:]

    def __call__(self, time: ArrayLike) -> Float[Array, "*batch n n"]:
        """Return the generator just after one `time` in years, with shape batch + (N, N)."""
        return with_diagonal(self.switching_rates(time))

    def switching_rates(self, time: ArrayLike) -> Float[Array, "*batch n n"]:
        """Return the off-diagonal rates in force just after `time`."""
        piece = (self.times <= time).sum(axis=-1)[..., None, None, None]
        matrix = jnp.take_along_axis(self.matrices, piece, axis=-3)[..., 0, :, :]
        known = jnp.isfinite(self.times).all(axis=-1)[..., None, None]
        return off_diagonal(matrix) * checks.nan_unless(known)


class SmoothGenerator(eqx.Module):
    """A generator given by `function(params, t)`, to pass to `Model` in place of a matrix.

    The function is written with `jax.numpy`. It takes one time in years from today, and returns
    N × N switching rates a year, in rows that sum to 0. Define it once: a new one is compiled anew.
    Methods only sample it, so rates that jump belong in a `PiecewiseGenerator`.

    `params` is any pytree of numbers, and prices are differentiable in it. For a batch, build the
    generator under `jax.vmap`, or let the function return a stack of matrices for parameters that
    all begin with the same batch axes.

    Examples:
        >>> import rsjax as rs
        >>> import jax.numpy as jnp
        >>> def fading(decay, t):
        ...     stress = 0.4 * jnp.exp(-decay * t)
        ...     return jnp.array([[-stress, stress], [0.2, -0.2]])
        >>> model = rs.Model(rs.SmoothGenerator(fading, 0.5), hazard=[0.01, 0.08])
        >>> print(model.generator_at(2.0).round(4))  # 0.4 / e
        [[-0.1472  0.1472]
         [ 0.2    -0.2   ]]
    """

    function: Callable[[Any, Array], Numbers] = eqx.field(static=True)
    params: PyTree[Array]
    _carrier: Array | None = eqx.field(repr=False)
    _rank: int = eqx.field(static=True, repr=False)
    _stack_rank: int = eqx.field(static=True, repr=False)
    _regimes: int = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable[[Any, Array], Numbers], params: Any = None) -> None:
        if not callable(function):
            raise InputError(f"function is {shown(function)}. Give function(params, t).")
        self.function = function
        self.params = jax.tree.map(
            lambda leaf: checks.as_array(checks.as_values("params", leaf)),
            params,
            is_leaf=_is_list_of_numbers,
        )
        shape = self._output_shape()
        leaves = jax.tree.leaves(self.params)
        stack = shape[:-2]
        if stack and not (leaves and all(leaf.shape[: len(stack)] == stack for leaf in leaves)):
            raise InputError(
                f"The generator's function returns shape {shape}. Return one square matrix, or "
                f"give every parameter the leading batch axes {stack}."
            )
        self._stack_rank = len(stack)
        self._regimes = shape[-1]
        # Without parameters, something else has to carry a model's batch axes.
        self._carrier = None if leaves else checks.as_array(0.0)
        self._rank = leaves[0].ndim - len(stack) if leaves else 0

    def __check_init__(self) -> None:
        self.check([0.0])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the generator at one time."""
        leaf = jax.tree.leaves((self.params, self._carrier))[0]
        return (*leaf.shape[: leaf.ndim - self._rank], self._regimes, self._regimes)

    def __call__(self, time: ArrayLike) -> Float[Array, "*batch n n"]:
        """Return the generator at one `time` in years, with shape batch + (N, N)."""
        return with_diagonal(self.switching_rates(time))

    def switching_rates(self, time: ArrayLike) -> Float[Array, "*batch n n"]:
        """Return the off-diagonal rates at `time`, or NaN where the function gives no generator."""
        return checked_rates(self._evaluate(time))

    def check(self, times: Numbers) -> None:
        """Raise at the first of `times` at which the function returns no generator, if concrete."""
        if checks.is_concrete(self.params):
            with jax.ensure_compile_time_eval():
                matrices = jax.vmap(self._evaluate)(jnp.asarray(times))
            for time, matrix in zip(np.asarray(times), matrices, strict=True):
                as_generator(f"generator(t={time:.4g})", matrix)

    def _evaluate(self, time: ArrayLike) -> Array:
        if len(self.shape) > 2:
            return jax.vmap(lambda member: member._evaluate(time))(self)
        params = jax.tree.map(lambda leaf: leaf[(None,) * self._stack_rank], self.params)
        with jax.numpy_rank_promotion("allow"):
            matrix = jnp.asarray(self.function(params, jnp.asarray(time, float)), float)
        return matrix.reshape(self.shape)

    def _output_shape(self) -> tuple[int, ...]:
        def matrix(params: Any, time: Array) -> Array:
            return jnp.asarray(self.function(params, time), float)

        try:
            with jax.numpy_rank_promotion("allow"):
                shape = jax.eval_shape(matrix, self.params, 0.0).shape
        except (TypeError, ValueError) as error:
            raise InputError(
                "The generator's function failed under JAX. It must take (params, t), use "
                "jax.numpy (jnp.where, not `if`) and return a square matrix. It raised: "
                f"{str(error).splitlines()[0]}"
            ) from error
        check_square("The result of the generator's function", shape)
        return shape


TimeDependent: TypeAlias = PiecewiseGenerator | SmoothGenerator
Generator: TypeAlias = Array | TimeDependent


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, int | float) or _is_list_of_numbers(item) for item in node
    )
