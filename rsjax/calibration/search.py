"""Minimising from many starts at once, for each of many problems."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration.optimizers import in_box, levenberg_marquardt, pressed
from rsjax.errors import InputError

Tree = TypeVar("Tree")
Progress = Callable[[float, float], None]

MOST_STARTS = 4096
CATCH_UP = 3
"""A start is given up if, at its present pace, it is this many reviews behind the leader."""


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
        raise InputError(f"search is {search!r:.60}. Give rsjax.Search(starts, steps, seed).")
    if progress is not None and not callable(progress):
        raise InputError(f"progress is {progress!r:.60}. Give a function of (fraction, rmse_bp).")


class Expansion(NamedTuple):
    """The objective near one point of each lane, and what its problem wants kept from there."""

    point: Float[Array, "lanes p"]
    value: Float[Array, " lanes"]
    gradient: Float[Array, "lanes p"]
    curvature: Float[Array, "lanes p p"]
    details: Any


class Problem(eqx.Module):
    """A function to minimise inside a box. Each start runs in a lane of its own."""

    @property
    @abc.abstractmethod
    def box(self) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The lower and upper bounds."""

    @abc.abstractmethod
    def value(self, point: Float[Array, " p"], lane: Int[Array, ""]) -> Float[Array, ""]:
        """Return the objective in one lane."""

    @abc.abstractmethod
    def expand(self, points: Float[Array, "lanes p"]) -> Expansion:
        """Return the objective with its gradient and a positive semidefinite curvature."""

    @abc.abstractmethod
    def resolution(self, value: Array) -> Array:
        """Return the least change in the objective that is worth pursuing."""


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


class Lanes(NamedTuple):
    """The state of one problem's search."""

    points: Float[Array, "lanes p"]
    memory: optax.OptState
    best: Expansion
    reviewed: Float[Array, " lanes"]
    stalled: Bool[Array, " lanes"]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def descend(
    problems: Problem,
    starts: Float[Array, "problems lanes p"],
    stepper: Stepper,
    steps: int,
    watch: Callable[[float, Expansion], None] | None = None,
) -> tuple[Lanes, bool]:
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
            lanes, taken = jax.block_until_ready(_advance(problems, lanes, until, stepper)), until
            done = np.asarray(lanes.done)
            if watch:
                watch(float(np.where(done, 1, taken / steps).mean()), lanes.best)
            if done.all():
                break
    except KeyboardInterrupt:
        if not taken:
            raise
        return lanes, True
    return lanes, False


def is_stationary(problem: Problem, best: Expansion) -> Bool[Array, " lanes"]:
    """Tell in which lanes no single parameter could lower the objective much."""
    within_reach = easy_gain(problem, best) <= 10 * problem.resolution(best.value)
    return within_reach & jnp.isfinite(best.value)


def easy_gain(problem: Problem, best: Expansion) -> Float[Array, " lanes"]:
    """Estimate the most that a modest move of one parameter could lower the objective."""
    lower, upper = problem.box
    held = pressed(best.point, best.gradient, lower[None], upper[None])
    curvature = jnp.diagonal(best.curvature, axis1=1, axis2=2)
    return jnp.where(held, 0, best.gradient**2 / (2 * curvature + 2)).max(axis=1)


def choose(flags: Bool[Array, " lanes"], first: Tree, second: Tree) -> Tree:
    """Take each lane from `first` where its flag is set, and from `second` elsewhere."""
    return jax.tree.map(jax.vmap(jnp.where), jax.tree.map(lambda _: flags, first), first, second)


def with_slopes(
    function: Callable[[Array], Tree], points: Float[Array, "lanes p"]
) -> tuple[Tree, Tree]:
    """Return a function of independent lanes, and each lane's derivatives on a new last axis."""

    def shifted(shift: Array) -> Any:
        return (function(points + shift[None]),) * 2

    slopes, values = jax.jacfwd(shifted, has_aux=True)(jnp.zeros_like(points[0]))
    return values, slopes


@jax.jit
def _expand(problem: Problem, points: Array) -> Expansion:
    return problem.expand(points)


@functools.partial(jax.jit, static_argnames="stepper")
def _begin(problems: Problem, starts: Array, stepper: Stepper) -> Lanes:
    def begin(problem: Problem, points: Array) -> Lanes:
        shapes = jax.eval_shape(_expand, problem, points)
        blank = jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.nan, leaf.dtype), shapes)
        worst = jnp.full(len(points), jnp.inf, points.dtype)
        memory = jax.vmap(stepper.optimizer.init)(points)
        best, stalled = blank._replace(point=points, value=worst), jnp.zeros(len(points), bool)
        return Lanes(points, memory, best, worst, stalled, jnp.int32(0), jnp.array(False))

    return jax.vmap(begin)(problems, starts)


@functools.partial(jax.jit, static_argnames="stepper")
def _advance(problems: Problem, lanes: Lanes, until: int, stepper: Stepper) -> Lanes:
    def run(arguments: tuple[Problem, Lanes]) -> Lanes:
        problem, lanes = arguments
        return lax.while_loop(
            lambda lanes: ~lanes.done & (lanes.steps < until),
            lambda lanes: _review(problem, _step(problem, lanes, stepper), stepper.patience),
            lanes,
        )

    # On a CPU one problem's lanes fill the vector unit, and each problem can stop by itself.
    together = None if jax.default_backend() == "cpu" else 1024
    return lax.map(run, lax.stop_gradient((problems, lanes)), batch_size=together)


def _step(problem: Problem, lanes: Lanes, stepper: Stepper) -> Lanes:
    here, (lower, upper) = _expand(problem, lanes.points), problem.box

    def move(here: Expansion, memory: optax.OptState, lane: Array) -> tuple[Array, optax.OptState]:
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
        point, hair = here.point + change, 32 * jnp.finfo(change.dtype).eps
        point = jnp.where(point < lower + hair, lower, point)
        return jnp.where(point > upper - hair, upper, point), memory

    points, memory = jax.vmap(move)(here, lanes.memory, jnp.arange(len(lanes.points)))
    # Of two values that differ by rounding, the later point is the nearer to the minimum.
    rounding = jnp.finfo(points.dtype).eps ** 0.7 * abs(here.value)
    best = choose(here.value - rounding < lanes.best.value, here, lanes.best)
    return lanes._replace(points=points, memory=memory, best=best, steps=lanes.steps + 1)


def _review(problem: Problem, lanes: Lanes, patience: int) -> Lanes:
    """Every `patience` steps, finish if each lane has stalled or cannot catch the leader."""
    value = lanes.best.value
    gain = jnp.where(jnp.isinf(value), 0, lanes.reviewed - value)
    stalled = gain <= problem.resolution(value)
    done = (stalled | (CATCH_UP * gain < value - value.min())).all()
    due = lanes.steps % patience == 0
    return lanes._replace(
        reviewed=jnp.where(due, value, lanes.reviewed),
        stalled=jnp.where(due, stalled, lanes.stalled),
        done=due & done,
    )
