"""The two loops of an adaptive integration of P' = P M(t): over the dates, and over the steps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.checks import nan_unless
from rsjax.kernels.linalg import identity_like, multiply
from rsjax.kernels.loops import bounded_while
from rsjax.kernels.ranks import order_and_ranks

LONGEST_STEP = 1 / 3  # Years. A longer step could miss a feature that falls between its nodes.

MatrixAt = Callable[[Float[Array, ""]], Float[Array, "n n batch"]]


class Progress(NamedTuple):
    """The state of an adaptive integration over one interval.

    Attributes:
        attempts: The number of steps tried, accepted or not.
        done: The fraction of the interval that has been integrated.
        step: The length of the next step to try, in years.
        matrix: The propagator so far.
    """

    attempts: Array
    done: Array
    step: Array
    matrix: Float[Array, "n n batch"]


def through_times(
    integrate_interval: Callable[[Array, Array, Array, Array], tuple[Array, Array]],
    payoff: Float[Array, "n batch"],
    start: Float[Array, ""],
    times: Float[Array, " k"],
    first_step: float,
) -> Float[Array, "n k batch"]:
    """Return P(start, t) times the payoff for each time. Equal times are reached as they are given.

    `integrate_interval(start, stop, step, matrix)` returns the next step's length and P at `stop`.
    """
    order, ranks = order_and_ranks(times)

    def reach(state: tuple[Array, Array, Array], stop: Array) -> tuple[tuple, Array]:
        time, step, matrix = state
        step, matrix = integrate_interval(time, stop, step, matrix)
        return (stop, step, matrix), multiply(matrix, payoff[:, None])[:, 0]

    blank = jnp.zeros((len(payoff), *payoff.shape), payoff.dtype)
    first = (start, jnp.asarray(first_step, payoff.dtype), blank + identity_like(blank))
    return lax.scan(reach, first, times[order])[1][ranks].swapaxes(0, 1)


def step_to_end(
    attempt: Callable[[Progress], Progress],
    width: Array,
    step: Array,
    matrix: Array,
    blocks: tuple[int, ...],
) -> tuple[Array, Array]:
    """Attempt steps across an interval. P is NaN if `prod(blocks)` attempts are not enough."""
    _, done, step, matrix = bounded_while(
        lambda state: (state.done < 1) & (state.attempts < math.prod(blocks)),
        attempt,
        Progress(jnp.zeros((), int), jnp.zeros_like(width), step, matrix),
        blocks,
    )
    return step, matrix * nan_unless(done >= 1)
