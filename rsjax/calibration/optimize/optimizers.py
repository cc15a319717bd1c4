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

from rsjax import checks
from rsjax.checks import Values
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
    """What Levenberg-Marquardt carries from step to step.

    Attributes:
        damping: λ.
        growth: The factor by which λ grows if the next trial is rejected.
        corrected: Whether the secant correction made the last prediction better.
    """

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
    return optax.GradientTransformationExtraArgs(_init, _update)


def _init(point: Vector) -> MarquardtState:
    zero = jnp.zeros((), point.dtype)
    square = jnp.zeros(2 * point.shape, point.dtype)
    anchor = Anchor(point, zero + jnp.inf, jnp.zeros_like(point), square, square)
    return MarquardtState(anchor, zero, zero + 2, jnp.array(False))


def _update(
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


def anchored_at(
    state: MarquardtState, best: Any, lower: Vector, upper: Vector
) -> tuple[Vector, MarquardtState]:
    """Return the next point and the state, after the objective has changed to `best`."""
    anchor = Anchor(best.point, best.value, best.gradient, best.curvature, state.anchor.correction)
    state = state._replace(anchor=anchor)
    return jnp.clip(anchor.point + _step(state, lower, upper), lower, upper), state


def _judge(state: MarquardtState, trial: Anchor) -> MarquardtState:
    """Accept or reject a trial point, and adapt the damping by Nielsen's rule."""
    anchor = state.anchor
    eps = jnp.finfo(trial.point.dtype).eps
    step = trial.point - anchor.point
    decrease = anchor.value - trial.value
    # Near the minimum the values differ by rounding alone, but gradients still tell the change.
    # This is the trapezium rule for the gradient along the step.
    by_gradients = -dot(anchor.gradient + trial.gradient, step) / 2
    decrease = jnp.where(abs(decrease) < eps**0.5 * abs(trial.value), by_gradients, decrease)
    # The decrease that each quadratic model predicted: -gᵀs - sᵀCs / 2, and that less sᵀSs / 2.
    plain = -dot(step, anchor.gradient + dot(anchor.curvature, step) / 2)
    corrected = plain - dot(step, dot(anchor.correction, step)) / 2
    ratio = decrease / abs(jnp.where(state.corrected, corrected, plain))

    first = jnp.isinf(anchor.value)
    accepted = (decrease > 0) & jnp.isfinite(trial.curvature.sum() + trial.gradient.sum())
    trial = trial._replace(correction=jnp.where(first, 0, _secant_correction(anchor, trial)))
    anchor = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, anchor)

    scale = jnp.maximum(jnp.diagonal(anchor.curvature).max(), eps)
    # λ falls by up to 5 times as the ratio of actual to predicted decrease nears 1, and doubles as
    # it nears 0. Rejections in a row multiply it by 2, 4, 8 and so on, up to 64.
    factor = jnp.where(accepted, jnp.maximum(0.2, 1 - (2 * ratio - 1) ** 3), state.growth)
    # A search that goes on from an earlier one begins with that one's λ, and a new one with 0.
    initial = jnp.where(state.damping > 0, jnp.minimum(state.damping, scale), FIRST_DAMPING * scale)
    damping = jnp.where(first, initial, state.damping * factor)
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
    # With the step s and the change y in gradient, S should satisfy S s = y - C s, for the mean C.
    wanted = change - dot(anchor.curvature + trial.curvature, step) / 2
    given = dot(anchor.correction, step)
    # First shrink S if it overstates the curvature along s, so that it fades as the errors do.
    size = jnp.fmin(1, abs(dot(step, wanted) / dot(step, given)))
    miss = wanted - size * given
    # Then add m aᵀ + a mᵀ - (mᵀs) a aᵀ, with the miss m and a = y / yᵀs. It is symmetric, and it
    # takes s to m, because aᵀs = 1.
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
        # With the held entries h given, the free ones f solve M_ff s_f = -g_f - M_fh s_h.
        right = jnp.where(held, held_step, -gradient - dot(matrix, jnp.where(held, held_step, 0)))
        return cho_solve((jnp.linalg.cholesky(without_held(matrix, held)), True), right)

    held = active_bounds(point, gradient, lower, upper)
    no_step = jnp.zeros_like(point)
    corrected = solve(plain + correction, held, no_step)
    # S can make the matrix indefinite. Cholesky then gives NaN, and the plain step is taken.
    usable = state.corrected & jnp.isfinite(corrected.sum())
    step = jnp.where(usable, corrected, solve(plain, held, no_step))
    # Clipping alone would leave the other entries counting on a move that is not made.
    inside = jnp.clip(step, lower - point, upper - point)
    step = solve(jnp.where(usable, plain + correction, plain), held | (inside != step), inside)
    return jnp.nan_to_num(shortened(step))


def without_held(
    matrix: Float[Values, "*batch p p"], held: Bool[Values, "*batch p"]
) -> Float[Values, "*batch p p"]:
    """Put the identity's rows and columns in place of held entries', so that no shape changes."""
    xp = checks.namespace(matrix, held)
    identity = xp.broadcast_to(xp.eye(held.shape[-1], dtype=matrix.dtype), matrix.shape)
    return xp.where(held[..., None] | held[..., None, :], identity, matrix)


def shortened(steps: Float[Values, "*batch p"], longest: Values = LONGEST_STEP) -> Values:
    """Scale each step down until no entry moves further than `longest`."""
    sizes = abs(steps).max(axis=-1, keepdims=True, initial=0)
    return steps * (longest / checks.namespace(steps).maximum(sizes, longest))


def active_bounds(point: Values, gradient: Values, lower: Values, upper: Values) -> Values:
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

        variable, inner_state = state
        # The chain rule, through `unfold`.
        slope = gradient * jnp.cos(variable / radius)
        change, updated = inner.update(
            jnp.nan_to_num(slope),
            inner_state,
            jnp.nan_to_num(variable),
            value=value,
            grad=jnp.nan_to_num(slope),
            value_fn=lambda variable: value_fn(unfold(variable)),
        )
        # The first update only steps off the folds, where no gradient could move the variable.
        first = jnp.isnan(variable).all()
        start = radius * jnp.arcsin(jnp.clip((point - centre) / radius, -0.999, 0.999))
        variable = jnp.where(first, start, variable + change)
        inner_state = jax.tree.map(
            lambda old, new: jnp.where(first, old, new), inner_state, updated
        )
        return unfold(variable) - point, (variable, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)
