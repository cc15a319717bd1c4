"""The value of a claim's rights, from its last exercise date back to its first.

The rights pay nothing between dates, so their value R goes back by the chain's propagator and the
factor's conditional mean, which commute. On a date, exercise would replace R by X = ±(U - price),
where U is the value of the remaining payments. The holder takes max(R, X), the issuer min(R, X).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax.claims.swept import Right
from rsjax.kernels.linalg import multiply
from rsjax.kernels.loops import in_any_lane
from rsjax.kernels.ranks import order_and_ranks
from rsjax.methods.sweep.factor import Factor

FEW_DATES = 12
"""With no more, reverse mode keeps what each date computes, which compiles sooner."""


class Interval(NamedTuple):
    """Two times, and the logarithm of the factor's correlation between them."""

    start: Array
    end: Array
    log_correlation: Array


class ExerciseDates(NamedTuple):
    """The inputs to the decision on each exercise date.

    Attributes:
        surplus: For each right, the factor's coefficients of U - price.
        tilt: The β of a payment on the date itself.
        to_next_exercise: The chain's propagator to the next active date.
        exercisable: Whether each right can be exercised.
    """

    time: Float[Array, " dates"]
    surplus: Float[Array, "dates rights n terms"]
    tilt: Float[Array, " dates"]
    to_next_exercise: Float[Array, "dates n n"]
    exercisable: Bool[Array, "dates rights"]


def value_rights(
    rights: tuple[Right, ...],
    dates: ExerciseDates,
    factor: Factor,
    at: Float[Array, ""],
    to_first_exercise: Float[Array, "n n"],
) -> tuple[Float[Array, "n m"], Float[Array, "dates n m"]]:
    """Return the rights' value at `at` on the grid, and the gain from exercise on each date.

    The gain is the most that either side would make, and -1 where nothing can be exercised.
    """
    active = dates.exercisable.any(axis=1)
    # Inactive dates are sorted last, so the backward scan meets them while the value is still 0.
    order, ranks = order_and_ranks(jnp.where(active, dates.time, jnp.inf))
    dates = jax.tree.map(lambda leaf: leaf[order], dates)
    starts = jnp.append(at, jnp.where(active[order], dates.time, at))
    ends = jnp.append(starts[1:], at)
    intervals = Interval(starts, ends, factor.log_correlation(starts, ends))

    def carry_back(value: Array, to_next_exercise: Array, interval: Interval) -> Array:
        return multiply(to_next_exercise, factor.carry_rights(value, *interval))

    def choose(value: Array, date: ExerciseDates, interval: Interval) -> tuple[Array, Array]:
        continuation = value = carry_back(value, date.to_next_exercise, interval)
        best = jnp.full_like(value, -1.0)
        for right, surplus, exercisable in zip(rights, date.surplus, date.exercisable, strict=True):
            # max(R, X) = R + (X - R)⁺ and min(R, X) = R - (R - X)⁺, and `owner` is that sign.
            gain = right.owner * (right.side * factor.on_grid(surplus) - continuation)
            taken = right.owner * factor.positive_part(gain, date.time, date.tilt)
            value += jnp.where(exercisable, taken, 0)
            best = jnp.where(exercisable, jnp.maximum(best, gain), best)
        return value, best

    def step(value: Array, inputs: tuple[ExerciseDates, Interval]) -> tuple[Array, Array]:
        def skip(value: Array, *_: object) -> tuple[Array, Array]:
            return value, jnp.full_like(value, -1.0)

        return lax.cond(in_any_lane(inputs[0].exercisable.any()), choose, skip, value, *inputs)

    at_end = jnp.zeros((len(to_first_exercise), factor.points))
    first = Interval(*(part[0] for part in intervals))
    later = Interval(*(part[1:] for part in intervals))
    body = step if len(order) <= FEW_DATES else jax.checkpoint(step)
    value, gains = lax.scan(body, at_end, (dates, later), reverse=True)
    return carry_back(value, to_first_exercise, first), gains[ranks]
