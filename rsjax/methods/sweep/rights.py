"""The value of a claim's rights, from its last exercise date back to its first.

The rights pay nothing between dates, so their value R goes back by the chain's propagator and the
factor's conditional mean, which commute. On a date, exercise would replace R by X = ±(U - price),
where U is what is left of the payments. The holder takes max(R, X), and the issuer min(R, X).
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax.claims.swept import Right
from rsjax.kernels.linalg import multiply
from rsjax.kernels.loops import in_any_lane
from rsjax.kernels.ranks import order_and_ranks
from rsjax.methods.sweep.factor import Factor

Interval: TypeAlias = tuple[Array, ...]
"""A start, an end, and the logarithm of the factor's correlation between them."""


class ExerciseDates(NamedTuple):
    """All that is known of each exercise date before any choice is made.

    Attributes:
        surplus: For each right, the factor's coefficients of U - price.
        tilt: The β of a payment on the date itself.
        link: The chain's propagator to the next date that counts.
        open: Whether each right can be exercised.
    """

    time: Float[Array, " dates"]
    surplus: Float[Array, "dates rights n terms"]
    tilt: Float[Array, " dates"]
    link: Float[Array, "dates n n"]
    open: Bool[Array, "dates rights"]


def value_rights(
    rights: tuple[Right, ...],
    dates: ExerciseDates,
    now: tuple[Float[Array, ""], Float[Array, "n n"]],
    factor: Factor,
) -> tuple[Float[Array, "n m"], Float[Array, "dates n m"]]:
    """Return the rights' value now, given `time` and `link` for now, at each point of the grid.

    With it comes the most that either side gains by exercising on each date.
    """
    counts = dates.open.any(axis=1)
    # Dates that do not count go last, and so are met first, when there is nothing to carry back.
    order, ranks = order_and_ranks(jnp.where(counts, dates.time, jnp.inf))
    dates = jax.tree.map(lambda leaf: leaf[order], dates)
    starts = jnp.append(now[0], jnp.where(counts[order], dates.time, now[0]))
    ends = jnp.append(starts[1:], now[0])
    intervals = (starts, ends, factor.log_correlation(starts, ends))

    def carry_back(value: Array, link: Array, interval: Interval) -> Array:
        return multiply(link, factor.carry_rights(value, *interval))

    def choose(value: Array, date: ExerciseDates, interval: Interval) -> tuple[Array, Array]:
        kept = value = carry_back(value, date.link, interval)
        best = jnp.full_like(value, -1.0)
        for right, surplus, is_open in zip(rights, date.surplus, date.open, strict=True):
            gain = right.owner * (right.side * factor.on_grid(surplus) - kept)
            taken = right.owner * factor.positive_part(gain, date.time, date.tilt)
            value += jnp.where(is_open, taken, 0)
            best = jnp.where(is_open, jnp.maximum(best, gain), best)
        return value, best

    @jax.checkpoint
    def step(value: Array, inputs: tuple[ExerciseDates, Interval]) -> tuple[Array, Array]:
        def skip(value: Array, *_: object) -> tuple[Array, Array]:
            return value, jnp.full_like(value, -1.0)

        return lax.cond(in_any_lane(inputs[0].open.any()), choose, skip, value, *inputs)

    nothing = jnp.zeros((len(now[1]), factor.points))
    first = tuple(part[0] for part in intervals)
    later = tuple(part[1:] for part in intervals)
    value, gains = lax.scan(step, nothing, (dates, later), reverse=True)
    return carry_back(value, now[1], first), gains[ranks]
