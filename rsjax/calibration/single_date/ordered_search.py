"""Searches of a stack of curves, repeated under a penalty until named regimes are in order."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion
from rsjax.calibration.optimize.search import SearchState, Stepper, descend
from rsjax.calibration.parameters import ordering
from rsjax.calibration.parameters.risk_order import PENALTIES, Unordered, is_in_order
from rsjax.calibration.single_date.least_squares import LeastSquares
from rsjax.calibration.single_date.outcome import preferred, rmse
from rsjax.calibration.stacks import on_host, repeat_while
from rsjax.checks import Values
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit

UNKNOWN = -1
"""In place of a current regime that is to be inferred."""


class Searched(NamedTuple):
    """Where each curve's starts ended.

    Attributes:
        relabelled, regimes: The same starts with their regimes ranked as in the starting model.
        penalty: That on the order of the regimes, in the curve's last search.
        in_order: Whether the curve's best fit keeps the order.
    """

    state: SearchState
    relabelled: Expansion
    regimes: Int[Values, "curves starts"]
    interrupted: Bool[Values, ""] | bool
    penalty: Float[Values, " curves"] = None
    in_order: Bool[Values, " curves"] = None
    unordered: Unordered | None = None


def search_in_order(
    objectives: LeastSquares,
    starting_points: Float[Array, "curves starts p"],
    kept: Int[Values, " curves"],
    stepper: Stepper,
    steps: int,
    watch: Callable[[float, Expansion], None] | None,
) -> Searched:
    """Search every curve, and again those that end out of order. Regime `kept` is the current."""

    def search(
        objectives: LeastSquares, points: Values, wanted: Values, watch: Callable | None
    ) -> Searched:
        state, interrupted = descend(objectives, points, stepper, steps, watch, wanted)
        relabelled, points = _relabelled(objectives, state.best.point, kept)
        ordered = descend(relabelled, points, stepper, 1, None, wanted)[0].best
        return Searched(state, ordered, relabelled.regimes, interrupted)

    if objectives.order is None:
        return search(objectives, starting_points, None, watch)

    def judged(penalty: Values, points: Values, wanted: Values, watch: Callable | None) -> Searched:
        penalised = with_penalty(objectives, penalty)
        found = search(penalised, points, wanted, watch)
        in_order, unordered = _judge(penalised, found.state.best, found.relabelled, found.regimes)
        assert penalised.order is not None
        penalty = penalised.order.penalty
        return found._replace(penalty=penalty, in_order=in_order, unordered=unordered)

    def again(carry: tuple[Values, Searched]) -> tuple[Values, Searched]:
        number, earlier = on_host(carry)
        xp = checks.namespace(carry)
        # The first search under a penalty starts afresh, in order. Later ones go on from the last.
        in_order = _relabelled(objectives, starting_points, np.full(len(kept), UNKNOWN))[1]
        points = xp.where(number > 1, earlier.state.best.point, in_order)
        points = xp.where(number > 0, points, starting_points)

        def watch_again(_: float, best: Expansion) -> None:
            assert watch is not None
            watch(1.0, _merged(earlier.in_order, earlier.state.best, best))

        penalty = xp.asarray(PENALTIES)[number]
        try:
            found = judged(penalty, points, ~earlier.in_order, watch and watch_again)
        except KeyboardInterrupt:
            if xp is not np:
                raise
            return number + 1, earlier._replace(interrupted=True)
        first = _merged(xp.full(len(kept), number > 0), earlier.unordered, found.unordered)
        own = [one._replace(interrupted=None) for one in (earlier, found)]
        merged = _merged(earlier.in_order, *own)
        return number + 1, merged._replace(interrupted=found.interrupted, unordered=first)

    def unfinished(carry: tuple[Values, Searched]) -> Values:
        number, found = carry
        xp = checks.namespace(carry)
        done = xp.logical_or(found.interrupted, found.in_order.all())
        return (number < len(PENALTIES)) & ~done

    first = functools.partial(judged, PENALTIES[0], starting_points, None)
    if checks.is_eager(objectives, starting_points):
        carry = (1, first(watch))
    else:  # The first search is in the loop too, so that the program holds only one.
        blank = jax.eval_shape(functools.partial(first, None))
        carry = (0, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank))
    return repeat_while(unfinished, again, carry, objectives, starting_points)[1]


def with_penalty(objectives: LeastSquares, penalty: Values) -> LeastSquares:
    """Return the objectives with another penalty on the order of their regimes, if any."""
    order = objectives.order
    return dataclasses.replace(objectives, order=order and order.with_penalty(penalty))


def _merged(flags: Bool[Values, " curves"], first: Values, second: Values) -> Values:
    """Take each curve from `first` where its flag is set, and from `second` elsewhere."""
    xp = checks.namespace(flags, first, second)

    def choose(one: Values, other: Values) -> Values:
        return xp.where(flags.reshape(-1, *[1] * (one.ndim - 1)), one, other)

    return jax.tree.map(choose, first, second)


@functools.partial(quick_jit, options=UNOPTIMISED)
@jax.vmap
def _relabelled(objective: LeastSquares, points: Array, kept: Array) -> tuple[LeastSquares, Array]:
    """Rank each start's regimes as the starting model ranks its own."""
    space = objective.space

    def arrange(point: Array, regime: Array) -> tuple[Array, Array]:
        wanted, found = ordering.severities(space, objective.order, point)
        point, source = ordering.relabel(space, point, ordering.sources(wanted, found, kept))
        return point, jnp.argmax(source == regime).astype(regime.dtype)

    points, regimes = jax.vmap(arrange)(points, objective.regimes)
    return dataclasses.replace(objective, regimes=regimes), points


@functools.partial(quick_jit, options=UNOPTIMISED)
@jax.vmap
def _judge(
    objective: LeastSquares, best: Expansion, relabelled: Expansion, regimes: Array
) -> tuple[Array, Unordered]:
    """Tell whether a start that fits as well as any is in order, and describe the best if not."""
    assert objective.order is not None
    best = preferred(objective, best, relabelled, regimes)[0]
    least = best.value.min()
    leads = best.value <= least + objective.resolution(least)
    in_order = (leads & is_in_order(best.details.shortfalls_bp)).any() | ~jnp.isfinite(least)
    leader = jax.tree.map(lambda leaf: leaf[best.value.argmin()], best)
    error = rmse(leader.details.comparison.errors_bp, objective.quoted.weights > 0)
    risks = objective.order.risks_bp(objective.space.model_at(leader.point))
    return in_order, Unordered(jnp.where(in_order, jnp.nan, error), error, risks)
