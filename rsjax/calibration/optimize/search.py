"""Minimising from many starts at once, for each of many objectives."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion, Objective
from rsjax.calibration.optimize.optimizers import in_box, levenberg_marquardt
from rsjax.calibration.stacks import select
from rsjax.checks import Values
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import OPTIMISED, UNOPTIMISED, quick_jit
from rsjax.kernels.linalg import running_total

Progress = Callable[[float, float], None]

MOST_STARTS = 4096
CATCH_UP = 3
"""A start is given up if, at its present pace, this many reviews would not put it well ahead."""

MANY_PARAMETERS = 100
"""With more, one step may take seconds, and so progress is reported after each."""

BLOCK = 8
"""Many objectives advance so many a call, so that progress shows and Ctrl-C is soon obeyed."""

INTERRUPTED = "The calibration was interrupted. This is the best fit so far."
NO_FINITE_START = "No start gave finite errors. Check that the model prices these claims."


@dataclasses.dataclass(frozen=True)
class Search:
    """How hard a calibration looks for the best fit: the settings of its multi-start search.

    The objective has local minima, so a local optimiser is run from several starting points, and
    the lowest minimum is taken. A start stops once it has stalled or cannot catch the leader. A
    new number of starts compiles again, and a new seed or number of steps does not.

    Attributes:
        starts: The number of starting points. The model given is the first, once for each regime
            that might be the current one, and the rest are random. 1 refines the model given.
        steps: The most optimiser steps: by default 500, or 5,000 with an `optimizer` of your own.
        seed: The seed of the random starts.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bonds = rs.ZeroBond([1.0, 5.0, 10.0])
        >>> prices = [0.9556, 0.7568, 0.5498]
        >>> fit = rs.calibrate(model, bonds, prices, regime=0)
        >>> again = rs.calibrate(model, bonds, prices, regime=0, search=rs.Search(seed=1))
        >>> abs(again.rmse_bp - fit.rmse_bp) < 0.01  # Other starts find the same minimum.
        True
    """

    starts: int = 32
    steps: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if checks.check_count("starts", self.starts) > MOST_STARTS:
            raise InputError(f"starts is {self.starts}. Give at most {MOST_STARTS}.")
        checks.check_count("seed", self.seed, least=0)
        if self.steps is not None:
            checks.check_count("steps", self.steps)


def check_settings(search: object, progress: object) -> None:
    """Refuse settings of the wrong kind."""
    if not isinstance(search, Search):
        raise InputError(f"search is {shown(search)}. Give rsjax.Search(starts, steps, seed).")
    if progress is not None and not callable(progress):
        raise InputError(f"progress is {shown(progress)}. Give a function of (fraction, rmse_bp).")


def part_of(progress: Progress | None, start: float, end: float) -> Progress | None:
    """Return the callback for the part of the work that lies between two fractions of it."""
    if progress is None:
        return None
    return lambda fraction, rmse_bp: progress(start + (end - start) * fraction, rmse_bp)


def stage(progress: Progress | None, index: int, count: int) -> Progress | None:
    """Return the callback for one of several equal parts."""
    return part_of(progress, index / count, (index + 1) / count)


def in_round(progress: Progress | None, number: int) -> Progress | None:
    """Give each round half of the progress that is left, for when their number is not known."""
    return part_of(progress, 1 - 0.5**number, 1 - 0.5 ** (number + 1))


class Stepper(NamedTuple):
    """An optimiser, and when a start that it moves is stopped.

    Attributes:
        patience: The steps between reviews of each start's progress.
        steps: The most that it takes by default.
        stops_on_small_step: Whether a step that is lost in rounding means that it has converged.
    """

    optimizer: optax.GradientTransformationExtraArgs
    patience: int
    steps: int
    stops_on_small_step: bool = False


MARQUARDT = Stepper(levenberg_marquardt(), patience=10, steps=500, stops_on_small_step=True)


@functools.lru_cache(maxsize=16)  # The same optimiser must give the same key to `jit`.
def stepper_for(optimizer: optax.GradientTransformation) -> Stepper:
    """Adapt a user's optimiser, which knows neither curvature nor bounds and needs more steps."""
    return Stepper(in_box(optimizer), patience=100, steps=5000)


class SearchState(NamedTuple):
    """The state of one objective's search.

    Attributes:
        points: Where each start is to be evaluated next.
        best: The objective at each start's best point so far.
        reviewed: Each start's best value at the last review.
        stalled: Which starts stopped because they had ceased to gain.
        running: Which have neither stalled nor been given up.
    """

    points: Float[Array, "starts p"]
    optimizer_state: optax.OptState
    best: Expansion
    reviewed: Float[Array, " starts"]
    stalled: Bool[Array, " starts"]
    running: Bool[Array, " starts"]
    steps: Int[Array, ""]

    @classmethod
    def at(cls, points: Array, example: Expansion, stepper: Stepper) -> "SearchState":
        """Return the state before any evaluation. `example` gives the shapes of an expansion."""
        count = len(points)
        blank = jax.tree.map(
            lambda leaf: jnp.full((count, *leaf.shape[1:]), jnp.nan, leaf.dtype), example
        )
        worst = jnp.full(count, jnp.inf, points.dtype)
        return cls(
            points,
            jax.vmap(stepper.optimizer.init)(points),
            blank._replace(point=points, value=worst),
            reviewed=worst,
            stalled=jnp.zeros(count, bool),
            running=jnp.ones(count, bool),
            steps=jnp.int32(0),
        )


def descend(
    objectives: Objective,
    starting_points: Float[Values, "objectives starts p"],
    stepper: Stepper,
    steps: int,
    watch: Callable[[float, Expansion], None] | None = None,
    wanted: Bool[Values, " objectives"] | None = None,
) -> tuple[SearchState, bool]:
    """Run a stack of objectives until each is done. Also tell whether the user interrupted.

    Concrete ones advance a few steps a call, so that `watch` can report and an interrupt can keep
    the best points so far. No derivative flows through the steps. Objectives that are not `wanted`
    are not even evaluated.
    """
    wanted = np.ones(len(starting_points), bool) if wanted is None else wanted
    state = _begin(objectives, starting_points, stepper, wanted)
    if not checks.is_concrete(state):
        return _advance(objectives, state, steps, stepper), False
    many = len(starting_points) > 2 * BLOCK and jax.default_backend() == "cpu"
    advance = _advance_blocks if many else _advance_all
    stride = 1 if starting_points.shape[-1] > MANY_PARAMETERS else stepper.patience
    taken = 0
    try:
        while taken < steps and np.asarray(state.running).any():
            until = min(taken + stride, steps)
            for state in advance(objectives, state, until, stepper):  # noqa: B020
                taken = until if _has_reached(state, until) else taken
                if watch:
                    watch(fraction_done(state, steps, stepper), state.best)
    except KeyboardInterrupt:
        if not taken:
            raise
        return state, True
    return state, False


def _advance_all(
    objectives: Objective, state: SearchState, until: int, stepper: Stepper
) -> Iterator[SearchState]:
    yield jax.block_until_ready(_advance(objectives, state, until, stepper))


def _advance_blocks(
    objectives: Objective, state: SearchState, until: int, stepper: Stepper
) -> Iterator[SearchState]:
    """Advance the running objectives a block at a time, and yield the whole state after each."""
    objectives = jax.tree.map(np.asarray, objectives)
    state = jax.tree.map(np.array, state)
    running = np.flatnonzero(state.running.any(axis=1))
    for first in range(0, len(running), BLOCK):
        rows = running[first : first + BLOCK]
        own, block = jax.tree.map(operator.itemgetter(np.resize(rows, BLOCK)), (objectives, state))
        block.running[len(rows) :] = False  # These only fill the block.
        advanced = jax.tree.map(np.asarray, _advance(own, block, until, stepper))
        for whole, part in zip(*map(jax.tree.leaves, (state, advanced)), strict=True):
            whole[rows] = part[: len(rows)]
        yield state


def _has_reached(state: SearchState, step: int) -> bool:
    return bool((~np.asarray(state.running).any(axis=1) | (np.asarray(state.steps) >= step)).all())


def fraction_done(state: SearchState, steps: int, stepper: Stepper) -> float:
    """Estimate it from each objective's steps. Most need a few reviews, and not all their steps."""
    taken = np.asarray(state.steps)
    shares = np.maximum(taken / steps, taken / (taken + 2 * stepper.patience))
    return float(np.where(np.asarray(state.running).any(axis=-1), shares, 1).mean())


@jax.jit
def _expand(objective: Objective, points: Array, starts: Array) -> Expansion:
    return objective.expand(points, starts)


def _group_size(objective: Objective, count: int) -> int:
    return min(count, objective.starts_at_once) if jax.default_backend() == "cpu" else count


@functools.partial(quick_jit, options=UNOPTIMISED, static_argnums=2)
def _begin(
    objectives: Objective, starting_points: Array, stepper: Stepper, wanted: Array
) -> SearchState:
    def begin(objective: Objective, points: Array, wanted: Array) -> SearchState:
        group = jnp.arange(_group_size(objective, len(points)))
        example = jax.eval_shape(_expand, objective.prepared(), points[group], group)
        state = SearchState.at(points, example, stepper)
        return state._replace(running=state.running & wanted)

    return jax.vmap(begin)(objectives, starting_points, wanted)


@functools.partial(quick_jit, options=OPTIMISED, static_argnums=3)
def _advance(
    objectives: Objective, state: SearchState, until: int, stepper: Stepper
) -> SearchState:
    def run(arguments: tuple[Objective, SearchState]) -> SearchState:
        objective, state = arguments
        objective = objective.prepared()
        return lax.while_loop(
            lambda state: state.running.any() & (state.steps < until),
            lambda state: review(_step(objective, state, stepper), objective.resolution, stepper),
            state,
        )

    # On a CPU the objectives go one by one, so that each can stop by itself.
    together = None if jax.default_backend() == "cpu" else 1024
    return lax.map(run, lax.stop_gradient((objectives, state)), batch_size=together)


def _step(objective: Objective, state: SearchState, stepper: Stepper) -> SearchState:
    """Advance the running starts by one step, a group at a time."""
    size = _group_size(objective, len(state.points))
    # Number the running starts from 0. Group k is those numbered from k × size.
    numbers = jnp.where(state.running, running_total(state.running.astype(int)) - 1, -1)

    def advance_group(group: Array, carry: Any) -> Any:
        places = numbers - group * size
        is_member = places[None] == jnp.arange(size)[:, None]
        # A short group is filled with copies of its first start, whose results are dropped.
        members = jnp.where(is_member.any(axis=1)[:, None], is_member, is_member[:1]).argmax(axis=1)
        points, optimizer_state, best = jax.tree.map(lambda leaf: leaf[members], carry)
        here = _expand(objective, points, members)

        def propose(here: Expansion, optimizer_state: optax.OptState, start: Array) -> Any:
            value_fn = functools.partial(objective.value, start=start)
            return next_point(stepper, here, optimizer_state, *objective.box, value_fn)

        moved = (*jax.vmap(propose)(here, optimizer_state, members), lower_of(here, best))
        # Each start looks its result up, as a scatter for each array would be slow to compile.
        found = jax.tree.map(lambda leaf: leaf[jnp.clip(places, 0, size - 1)], moved)
        return select(is_member.any(axis=0), found, carry)

    groups = -(-state.running.sum() // size)
    carry = (state.points, state.optimizer_state, state.best)
    points, optimizer_state, best = lax.fori_loop(0, groups, advance_group, carry)
    return state._replace(points=points, optimizer_state=optimizer_state, best=best)


def next_point(
    stepper: Stepper,
    here: Expansion,
    optimizer_state: optax.OptState,
    lower: Float[Array, " p"],
    upper: Float[Array, " p"],
    value_fn: Callable[[Array], Array] | None = None,
) -> tuple[Float[Array, " p"], optax.OptState]:
    """Return where one start goes next, given the objective at its present point."""
    change, optimizer_state = stepper.optimizer.update(
        here.gradient,
        optimizer_state,
        here.point,
        value=here.value,
        value_fn=value_fn,
        curvature=here.curvature,
        lower=lower,
        upper=upper,
    )
    # Rounding in the sum must not leave a parameter just short of its bound.
    point = here.point + change
    rounding = 32 * jnp.finfo(change.dtype).eps
    point = jnp.where(point < lower + rounding, lower, point)
    return jnp.where(point > upper - rounding, upper, point), optimizer_state


def improves(value: Values, best: Values) -> Values:
    """Tell which values replace the best. Within rounding, the later is nearer to the minimum."""
    return value * (1 - checks.namespace(value).sign(value) * _rounding(value)) < best


def lower_of(here: Expansion, best: Expansion) -> Expansion:
    """Return each start's best expansion, now that it has been evaluated `here`."""
    return select(improves(here.value, best.value), here, best)


def review(
    state: SearchState, resolution_at: Callable[[Array], Array], stepper: Stepper
) -> SearchState:
    """Count a step, and now and then stop the starts that have stalled or will never lead."""
    steps = state.steps + 1
    value = state.best.value
    gain = jnp.where(jnp.isinf(value), 0, state.reviewed - value)
    gap = value - value.min()
    stalled = jnp.where(state.running, gain <= resolution_at(value), state.stalled)
    resolution = resolution_at(value.min())
    # Once one of the leaders has stalled, those that tie with it have nothing more to find.
    leads = (gap <= resolution) & ~(stalled & (gap <= resolution)).any()
    running = state.running & ~stalled & (leads | (CATCH_UP * gain > gap + 100 * resolution))
    due = steps % stepper.patience == 0
    is_step_small = abs(state.points - state.best.point).max(axis=1) < _rounding(value)
    is_step_small &= state.running & stepper.stops_on_small_step
    return state._replace(
        reviewed=jnp.where(due | (steps == 1), value, state.reviewed),
        stalled=jnp.where(due, stalled, state.stalled) | is_step_small,
        running=jnp.where(due, running, state.running) & ~is_step_small,
        steps=steps,
    )


def _rounding(values: Values) -> float:
    """Return the relative error that a long calculation leaves in numbers of this type."""
    return float(jnp.finfo(values.dtype).eps) ** 0.7
