"""The value of a claim's rights, from its last exercise date back to its first.

The rights pay nothing between dates, so their value R goes back by the chain's propagator and the
factor's conditional mean, which commute. On a date, exercise would replace R by X = ±(U - price),
where U is what is left of the payments. The holder takes max(R, X), and the issuer min(R, X).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax.claims.swept import Right
from rsjax.kernels import gaussian_grid
from rsjax.kernels.gaussian_grid import Grid
from rsjax.kernels.linalg import dot, multiply
from rsjax.kernels.loops import in_any_lane
from rsjax.kernels.ranks import order_and_ranks
from rsjax.model.rate_factor import decayed_time

UNCORRELATED = -1e3
"""A logarithm of a correlation that leaves only the constant mode."""


class ExerciseDates(NamedTuple):
    """All that is known of each exercise date before any choice is made.

    Attributes:
        elapsed: The time since the factor started.
        surplus: For each right, U - price in Hermite's polynomials, in units of the numeraire.
        tilt: The β of a payment on the date itself.
        link: The chain's propagator to the next date that counts.
        open: Whether each right can be exercised.
    """

    elapsed: Float[Array, " dates"]
    surplus: Float[Array, "dates rights n terms"]
    tilt: Float[Array, " dates"]
    link: Float[Array, "dates n n"]
    open: Bool[Array, "dates rights"]


def value_rights(
    rights: tuple[Right, ...],
    dates: ExerciseDates,
    now: tuple[Float[Array, ""], Float[Array, "n n"]],
    speed: Float[Array, ""],
    grid: Grid | None,
) -> tuple[Float[Array, "n m"], Float[Array, "dates n m"]]:
    """Return the rights' value now, given `elapsed` and `link` for now, at each point of the grid.

    With it comes the most that either side gains by exercising on each date.
    """
    counts = dates.open.any(axis=1)
    # Dates that do not count go last, and so are met first, when there is nothing to carry back.
    order, ranks = order_and_ranks(jnp.where(counts, dates.elapsed, jnp.inf))
    dates = jax.tree.map(lambda leaf: leaf[order], dates)
    elapsed = jnp.append(now[0], jnp.where(counts[order], dates.elapsed, now[0]))
    log_correlations = _log_correlations(elapsed, speed)

    def carry_back(value: Array, link: Array, log_correlation: Array) -> Array:
        if grid is not None:
            value = gaussian_grid.conditional_mean(grid, value, log_correlation)
        return multiply(link, value)

    def choose(value: Array, date: ExerciseDates, log_correlation: Array) -> tuple[Array, Array]:
        kept = value = carry_back(value, date.link, log_correlation)
        best = jnp.full_like(value, -1.0)
        for right, surplus, is_open in zip(rights, date.surplus, date.open, strict=True):
            if grid is not None:
                surplus = dot(surplus, jnp.asarray(grid.hermite, surplus.dtype))
            gain = right.owner * (right.side * surplus - kept)
            value += jnp.where(is_open, right.owner * _positive_part(gain, date.tilt, grid), 0)
            best = jnp.where(is_open, jnp.maximum(best, gain), best)
        return value, best

    @jax.checkpoint
    def step(value: Array, inputs: tuple[ExerciseDates, Array]) -> tuple[Array, Array]:
        def skip(value: Array, *_: object) -> tuple[Array, Array]:
            return value, jnp.full_like(value, -1.0)

        return lax.cond(in_any_lane(inputs[0].open.any()), choose, skip, value, *inputs)

    nothing = jnp.zeros((len(now[1]), 1 if grid is None else len(grid.points)))
    value, gains = lax.scan(step, nothing, (dates, log_correlations[1:]), reverse=True)
    return carry_back(value, now[1], log_correlations[0]), gains[ranks]


def _positive_part(gain: Float[Array, "n m"], tilt: Array, grid: Grid | None) -> Array:
    if grid is None:
        return jnp.maximum(gain, 0)
    # The slope of the gain in money. The numeraire's own would put every gain near a kink.
    return gaussian_grid.positive_part(gain, gaussian_grid.slopes(gain) - tilt * grid.step * gain)


def _log_correlations(elapsed: Float[Array, " k"], speed: Array) -> Float[Array, " k"]:
    """Return the logarithm of the factor's correlation between each time and the next."""
    following = jnp.append(elapsed[1:], 0)
    related = (elapsed > 0) & (following >= elapsed)
    earlier = jnp.where(related, elapsed, 1)
    later = jnp.where(related, following, 1)
    # The covariance is the earlier variance, decayed over the time between.
    variances = decayed_time(2 * speed, earlier) / decayed_time(2 * speed, later)
    return jnp.where(related, jnp.log(variances) / 2 - speed * (later - earlier), UNCORRELATED)
