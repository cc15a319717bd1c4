"""Optax transformations that minimise inside a box.

Both take the keywords `value`, `value_fn`, `curvature`, `lower` and `upper` beside the gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from rsjax.kernels.linalg import dot

Vector = Float[Array, " p"]
Matrix = Float[Array, "p p"]

FIRST_DAMPING = 1e-2
LONGEST_STEP = 2.0


class Anchor(NamedTuple):
    """The last accepted point, and the quadratic model of the objective there."""

    point: Vector
    value: Float[Array, ""]
    gradient: Vector
    curvature: Matrix
    correction: Matrix


class MarquardtState(NamedTuple):
    anchor: Anchor
    damping: Float[Array, ""]
    growth: Float[Array, ""]
    corrected: Bool[Array, ""]


def levenberg_marquardt() -> optax.GradientTransformationExtraArgs:
    """Return Levenberg and Marquardt's method, with bounds and a secant correction.

    The step solves (C + S + λ I) s = -g. `curvature` is C, the Gauss-Newton part of the Hessian.
    S learns the rest from gradients, as in Dennis, Gay and Welsch's NL2SOL, and is used while it
    predicts better than C alone: without it, convergence is slow when errors remain at the best
    fit. Each update judges the step before it, so that a step costs one evaluation.
    """

    def init(point: Vector) -> MarquardtState:
        zero = jnp.zeros((), point.dtype)
        square = jnp.zeros(2 * point.shape, point.dtype)
        anchor = Anchor(point, zero + jnp.inf, jnp.zeros_like(point), square, square)
        return MarquardtState(anchor, zero, zero + 2, jnp.array(False))

    def update(
        gradient: Vector,
        state: MarquardtState,
        point: Vector,
        *,
        value: Array,
        curvature: Matrix,
        lower: Vector,
        upper: Vector,
        **_: Any,
    ) -> tuple[Vector, MarquardtState]:
        trial = Anchor(point, value, gradient, curvature, state.anchor.correction)
        state = _judge(state, trial)
        target = jnp.clip(state.anchor.point + _step(state, lower, upper), lower, upper)
        return target - point, state

    return optax.GradientTransformationExtraArgs(init, update)


def _judge(state: MarquardtState, trial: Anchor) -> MarquardtState:
    """Accept or reject a trial point, and adapt the damping by Nielsen's rule."""
    anchor = state.anchor
    eps = jnp.finfo(trial.point.dtype).eps
    step = trial.point - anchor.point
    decrease = anchor.value - trial.value
    # Near the minimum the values differ by rounding alone, but gradients still tell the change.
    by_gradients = -dot(anchor.gradient + trial.gradient, step) / 2
    decrease = jnp.where(abs(decrease) < eps**0.5 * abs(trial.value), by_gradients, decrease)
    plain = -dot(step, anchor.gradient + dot(anchor.curvature, step) / 2)
    corrected = plain - dot(step, dot(anchor.correction, step)) / 2
    ratio = decrease / abs(jnp.where(state.corrected, corrected, plain))

    first = jnp.isinf(anchor.value)
    accepted = (decrease > 0) & jnp.isfinite(trial.curvature.sum() + trial.gradient.sum())
    trial = trial._replace(correction=jnp.where(first, 0, _secant_correction(anchor, trial)))
    anchor = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, anchor)

    scale = jnp.maximum(jnp.diagonal(anchor.curvature).max(), eps)
    factor = jnp.where(accepted, jnp.maximum(0.2, 1 - (2 * ratio - 1) ** 3), state.growth)
    damping = jnp.where(first, FIRST_DAMPING * scale, state.damping * factor)
    return MarquardtState(
        anchor,
        damping=jnp.clip(damping, 10 * eps * scale, scale / eps),
        growth=jnp.where(accepted, 2, jnp.minimum(2 * state.growth, 64)),
        corrected=abs(decrease - corrected) < abs(decrease - plain),
    )


def _secant_correction(anchor: Anchor, trial: Anchor) -> Matrix:
    """Return the correction that explains the change in gradient which the curvature does not."""
    step = trial.point - anchor.point
    change = trial.gradient - anchor.gradient
    wanted = change - dot(anchor.curvature + trial.curvature, step) / 2
    given = dot(anchor.correction, step)
    size = jnp.fmin(1, abs(dot(step, wanted) / dot(step, given)))
    miss = wanted - size * given
    along = change / dot(change, step)
    half = jnp.outer(miss - dot(miss, step) / 2 * along, along)
    updated = size * anchor.correction + half + half.T
    usable = (dot(change, step) > 0) & jnp.isfinite(updated.sum())
    return jnp.where(usable, updated, anchor.correction)


def _step(state: MarquardtState, lower: Vector, upper: Vector) -> Vector:
    """Solve with the entries that press on a bound held, then again with those that reach one."""
    point, _, gradient, curvature, correction = state.anchor
    identity = jnp.eye(len(point), dtype=point.dtype)
    plain = curvature + state.damping * identity

    def solve(matrix: Matrix, held: Array, held_step: Vector) -> Vector:
        reduced = jnp.where(held[:, None] | held[None], identity, matrix)
        right = jnp.where(held, held_step, -gradient - dot(matrix, jnp.where(held, held_step, 0)))
        return cho_solve((jnp.linalg.cholesky(reduced), True), right)

    held = pressed(point, gradient, lower, upper)
    rest = jnp.zeros_like(point)
    hopeful = solve(plain + correction, held, rest)
    usable = state.corrected & jnp.isfinite(hopeful.sum())
    step = jnp.where(usable, hopeful, solve(plain, held, rest))
    inside = jnp.clip(step, lower - point, upper - point)
    step = solve(jnp.where(usable, plain + correction, plain), held | (inside != step), inside)
    return jnp.nan_to_num(step * jnp.minimum(1, LONGEST_STEP / abs(step).max()))


def pressed(point: Array, gradient: Array, lower: Array, upper: Array) -> Bool[Array, "..."]:
    """Tell which entries are at a bound that keeps the objective from falling."""
    return ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))


def in_box(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Let any optimiser work inside bounds, by giving it a variable that folds back at them.

    The point is the box's centre plus its radius times the sine of variable / radius, so a minimum
    on a bound is an ordinary smooth minimum. Clipping instead would mislead a line search.
    """
    inner = optax.with_extra_args_support(optimizer)

    def init(point: Vector) -> tuple[Vector, optax.OptState]:
        return jnp.full_like(point, jnp.nan), inner.init(point)

    def update(
        gradient: Vector,
        state: tuple[Vector, optax.OptState],
        point: Vector,
        *,
        value: Array,
        value_fn: Callable[[Vector], Array],
        lower: Vector,
        upper: Vector,
        **_: Any,
    ) -> tuple[Vector, tuple[Vector, optax.OptState]]:
        centre = (upper + lower) / 2
        radius = (upper - lower) / 2

        def unfold(variable: Vector) -> Vector:
            return centre + radius * jnp.sin(variable / radius)

        variable, memory = state
        slope = gradient * jnp.cos(variable / radius)
        change, updated = inner.update(
            jnp.nan_to_num(slope),
            memory,
            jnp.nan_to_num(variable),
            value=value,
            grad=jnp.nan_to_num(slope),
            value_fn=lambda variable: value_fn(unfold(variable)),
        )
        # The first update only steps off the folds, where no gradient could move the variable.
        first = jnp.isnan(variable).all()
        start = radius * jnp.arcsin(jnp.clip((point - centre) / radius, -0.999, 0.999))
        variable = jnp.where(first, start, variable + change)
        memory = jax.tree.map(lambda old, new: jnp.where(first, old, new), memory, updated)
        return unfold(variable) - point, (variable, memory)

    return optax.GradientTransformationExtraArgs(init, update)
