"""Minimising from many starts at once, for each of many problems."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion, Objective
from rsjax.calibration.optimize.optimizers import in_box, levenberg_marquardt
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.kernels.linalg import running_total

Tree = TypeVar("Tree")
Progress = Callable[[float, float], None]

MOST_STARTS = 4096
CATCH_UP = 3
"""A start is given up if, at its present pace, this many reviews would not put it well ahead."""

LANES_AT_ONCE = 8
"""On a CPU: enough to fill the vector unit, and few enough that a finished lane costs nothing."""


@dataclasses.dataclass(frozen=True)
class Search:
    """How hard a calibration looks for the best fit.

    Attributes:
        starts: The number of starting points. The model given is the first, once for each regime
            that might be the current one, and the rest are random. 1 refines the model given.
        steps: The most optimiser steps: by default 500, or 5,000 with an `optimizer` of your own.
        seed: The seed of the random starts.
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


def stage(progress: Progress | None, index: int, count: int) -> Progress | None:
    """Return the callback for one of several searches, which `progress` follows as a whole."""
    if progress is None:
        return None
    return lambda fraction, rmse_bp: progress((index + fraction) / count, rmse_bp)


class Stepper(NamedTuple):
    """An optimiser, the steps between reviews of its progress, and the most it takes by default."""

    optimizer: optax.GradientTransformationExtraArgs
    patience: int
    steps: int


MARQUARDT = Stepper(levenberg_marquardt(), patience=10, steps=500)


@functools.lru_cache(maxsize=16)  # The same optimiser must give the same key to `jit`.
def stepper_for(optimizer: optax.GradientTransformation) -> Stepper:
    """Adapt a user's optimiser, which knows neither curvature nor bounds and needs more steps."""
    return Stepper(in_box(optimizer), patience=100, steps=5000)


class SearchState(NamedTuple):
    """The state of one problem's search."""

    points: Float[Array, "lanes p"]
    memory: optax.OptState
    best: Expansion
    reviewed: Float[Array, " lanes"]
    stalled: Bool[Array, " lanes"]
    running: Bool[Array, " lanes"]
    steps: Int[Array, ""]


def descend(
    problems: Objective,
    starts: Float[checks.Values, "problems lanes p"],
    stepper: Stepper,
    steps: int,
    watch: Callable[[float, Expansion], None] | None = None,
) -> tuple[SearchState, bool]:
    """Run a stack of problems until each is done. Also tell whether the user interrupted.

    Concrete problems advance a few steps a call, so that `watch` can report and an interrupt can
    keep the best points so far. No derivative flows through the steps.
    """
    lanes = _begin(problems, starts, stepper)
    if not checks.is_concrete(problems, starts):
        return _advance(problems, lanes, steps, stepper), False
    taken = 0
    try:
        while taken < steps:
            until = min(taken + stepper.patience, steps)
            lanes = jax.block_until_ready(_advance(problems, lanes, until, stepper))
            taken = until
            done = ~np.asarray(lanes.running).any(axis=1)
            if watch:
                watch(float(np.where(done, 1, taken / steps).mean()), lanes.best)
            if done.all():
                break
    except KeyboardInterrupt:
        if not taken:
            raise
        return lanes, True
    return lanes, False


def choose(flags: Bool[Array, " lanes"], first: Tree, second: Tree) -> Tree:
    """Take each lane from `first` where its flag is set, and from `second` elsewhere."""
    return jax.tree.map(jax.vmap(jnp.where), jax.tree.map(lambda _: flags, first), first, second)


@jax.jit
def _expand(problem: Objective, points: Array, lanes: Array) -> Expansion:
    return problem.expand(points, lanes)


def _group_size(lanes: int) -> int:
    return min(lanes, LANES_AT_ONCE) if jax.default_backend() == "cpu" else lanes


@functools.partial(quick_jit, options=UNOPTIMISED, static_argnums=2)
def _begin(problems: Objective, starts: Array, stepper: Stepper) -> SearchState:
    def begin(problem: Objective, points: Array) -> SearchState:
        count = len(points)
        group = jnp.arange(_group_size(len(points)))
        blank = jax.tree.map(
            lambda leaf: jnp.full((count, *leaf.shape[1:]), jnp.nan, leaf.dtype),
            jax.eval_shape(_expand, problem.prepared(), points[group], group),
        )
        worst = jnp.full(count, jnp.inf, points.dtype)
        running = jnp.ones(count, bool)
        memory = jax.vmap(stepper.optimizer.init)(points)
        best = blank._replace(point=points, value=worst)
        return SearchState(points, memory, best, worst, ~running, running, jnp.int32(0))

    return jax.vmap(begin)(problems, starts)


@functools.partial(quick_jit, static_argnums=3)
def _advance(problems: Objective, lanes: SearchState, until: int, stepper: Stepper) -> SearchState:
    def run(arguments: tuple[Objective, SearchState]) -> SearchState:
        problem, lanes = arguments
        problem = problem.prepared()
        return lax.while_loop(
            lambda lanes: lanes.running.any() & (lanes.steps < until),
            lambda lanes: _review(problem, _step(problem, lanes, stepper), stepper.patience),
            lanes,
        )

    # On a CPU problems go one by one, so that each can stop by itself.
    together = None if jax.default_backend() == "cpu" else 1024
    return lax.map(run, lax.stop_gradient((problems, lanes)), batch_size=together)


def _step(problem: Objective, lanes: SearchState, stepper: Stepper) -> SearchState:
    """Advance the running lanes by one step, a group at a time."""
    size = _group_size(len(lanes.points))
    places = jnp.where(lanes.running, running_total(lanes.running.astype(int)) - 1, -1)

    def advance_group(number: Array, state: Any) -> Any:
        seats = places - number * size
        taken = seats[None] == jnp.arange(size)[:, None]
        # A short group is filled with copies of its first lane, whose results are dropped.
        members = jnp.where(taken.any(axis=1)[:, None], taken, taken[:1]).argmax(axis=1)
        moved = _move(problem, stepper, members, *jax.tree.map(lambda leaf: leaf[members], state))
        # Each lane looks its result up, as a scatter for each array would be slow to compile.
        found = jax.tree.map(lambda leaf: leaf[jnp.clip(seats, 0, size - 1)], moved)
        return choose(taken.any(axis=0), found, state)

    needed = -(-lanes.running.sum() // size)
    state = (lanes.points, lanes.memory, lanes.best)
    points, memory, best = lax.fori_loop(0, needed, advance_group, state)
    return lanes._replace(points=points, memory=memory, best=best, steps=lanes.steps + 1)


def _move(
    problem: Objective,
    stepper: Stepper,
    lanes: Array,
    points: Array,
    memory: optax.OptState,
    best: Expansion,
) -> tuple[Array, optax.OptState, Expansion]:
    here = _expand(problem, points, lanes)
    lower, upper = problem.box

    def update(here: Expansion, memory: optax.OptState, lane: Array) -> tuple[Array, Any]:
        change, memory = stepper.optimizer.update(
            here.gradient,
            memory,
            here.point,
            value=here.value,
            value_fn=lambda point: problem.value(point, lane),
            curvature=here.curvature,
            lower=lower,
            upper=upper,
        )
        # Rounding in the sum must not leave a parameter a hair away from its bound.
        point = here.point + change
        hair = 32 * jnp.finfo(change.dtype).eps
        point = jnp.where(point < lower + hair, lower, point)
        return jnp.where(point > upper - hair, upper, point), memory

    # Of two values that differ by rounding, the later point is the nearer to the minimum.
    rounding = jnp.finfo(points.dtype).eps ** 0.7 * abs(here.value)
    best = choose(here.value - rounding < best.value, here, best)
    return *jax.vmap(update)(here, memory, lanes), best


def _review(problem: Objective, lanes: SearchState, patience: int) -> SearchState:
    """Every `patience` steps, stop the lanes that have stalled or are not going to lead."""
    value = lanes.best.value
    gain = jnp.where(jnp.isinf(value), 0, lanes.reviewed - value)
    gap = value - value.min()
    stalled = jnp.where(lanes.running, gain <= problem.resolution(value), lanes.stalled)
    resolution = problem.resolution(value.min())
    leads = (gap <= resolution) & ~(stalled & (gap <= resolution)).any()
    running = lanes.running & ~stalled & (leads | (CATCH_UP * gain > gap + 100 * resolution))
    due = lanes.steps % patience == 0
    return lanes._replace(
        reviewed=jnp.where(due, value, lanes.reviewed),
        stalled=jnp.where(due, stalled, lanes.stalled),
        running=jnp.where(due, running, lanes.running),
    )
