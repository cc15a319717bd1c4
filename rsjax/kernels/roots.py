"""Roots of many scalar equations at once, differentiated implicitly.

Newton's method converges quadratically at a simple root, and a bracket with bisection keeps it from
straying. Differentiating f(x, θ) = 0 gives dx/dθ = -(∂f/∂θ) / (∂f/∂x), so the root has no finite
derivative where the function is flat.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

MAX_ITERATIONS = 200
MOST_SECANT_STEPS = 80


def find_root(
    function: Callable[[Array], Array],
    lower: ArrayLike,
    upper: ArrayLike,
    guess: ArrayLike | None = None,
) -> Array:
    """Solve `function(x) = 0` entry by entry, between `lower` and `upper`, to full precision.

    Entry i of the function's value may depend on entry i of `x` only, and `lower`, `upper` and
    `guess` broadcast to the shape of `x`. The result is NaN where the function has one sign at
    both ends. Derivatives of any order, in whatever `function` closes over, come from the
    implicit function theorem and not from the iterations.
    """
    if guess is None:
        guess = (jnp.asarray(lower) + jnp.asarray(upper)) / 2
    dtype = jnp.result_type(float, lower, upper, guess)
    low, high, start = (
        lax.stop_gradient(bound.astype(dtype))
        for bound in jnp.broadcast_arrays(lower, upper, guess)
    )
    sign_low, sign_high = (jnp.sign(lax.stop_gradient(function(x))) for x in (low, high))
    bracketed = sign_low * sign_high <= 0
    # A root at an end closes the bracket, and so does the lack of one: neither needs a search.
    low = jnp.where(sign_high == 0, high, low)
    high = jnp.where((sign_low == 0) | ~bracketed, low, high)

    def search(residual: Callable[[Array], Array], x: Array) -> Array:
        return _bracketed_newton(residual, x, low, high, sign_low)

    def divide(linear: Callable[[Array], Array], tangent: Array) -> Array:
        # The Jacobian is diagonal, so its product with ones is its diagonal.
        return tangent / jnp.where(bracketed, linear(jnp.ones_like(tangent)), 1)

    start = jnp.clip(jnp.where(jnp.isnan(start), low, start), low, high)
    return jnp.where(bracketed, lax.custom_root(function, start, search, divide), jnp.nan)


def _bracketed_newton(
    function: Callable[[Array], Array], start: Array, low: Array, high: Array, sign_low: Array
) -> Array:
    """Take Newton steps, but bisect when one leaves the bracket or the steps stop shrinking."""
    eps = jnp.finfo(start.dtype).eps

    def unsettled(x: Array, step: Array, resolution: ArrayLike = 4 * eps) -> Array:
        return step > resolution * jnp.maximum(jnp.abs(x), 1e-2)

    def unfinished(state: tuple[Array, ...]) -> Array:
        count, x, _, _, step, _ = state
        return (count < MAX_ITERATIONS) & jnp.any(unsettled(x, step))

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, low, high, step, step_before = state
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        below = jnp.sign(value) == sign_low
        low, high = jnp.where(below, x, low), jnp.where(below, high, x)
        newton = jnp.where(value == 0, x, x - value / slope)
        inside = (low <= newton) & (newton <= high)
        # A step this short leaves an error of about its square. Any later one would be rounding,
        # which does not shrink, and so would set off a bisection of the whole bracket.
        last = inside & ~unsettled(x, jnp.abs(newton - x), eps ** (2 / 3))
        trusted = last | (inside & (2 * jnp.abs(newton - x) <= step_before))
        moved = jnp.where(unsettled(x, step), jnp.where(trusted, newton, (low + high) / 2), x)
        return count + 1, moved, low, high, jnp.where(last, 0, jnp.abs(moved - x)), step

    width = high - low
    first: tuple[Array, ...] = (jnp.array(0), start, low, high, width, width)
    return lax.while_loop(unfinished, iterate, first)[1]


def secant_root(
    function: Callable[[Array], Array], guess: Array, slope: ArrayLike, lower: float, upper: float
) -> Array:
    """Solve `function(x) = 0` for one rising function that is dear, with one evaluation a step.

    `slope` is a rough one for the first step. The result is NaN if there is no root between `lower`
    and `upper`. Derivatives are implicit, as in `find_root`.
    """
    resolution = jnp.finfo(guess.dtype).eps ** 0.6
    first_slope = lax.stop_gradient(jnp.asarray(slope, guess.dtype))

    def search(residual: Callable[[Array], Array], start: Array) -> Array:
        def step(state: _Secant) -> _Secant:
            x = state.x
            value = residual(x)
            low = jnp.where(value < 0, x, state.low)
            high = jnp.where(value < 0, state.high, x)
            chord = (value - state.value) / (x - state.before)
            secant = x - value / jnp.where(state.steps == 0, first_slope, chord)
            moved = jnp.where((low <= secant) & (secant <= high), secant, (low + high) / 2)
            return _Secant(state.steps + 1, jnp.where(value == 0, x, moved), x, value, low, high)

        def unfinished(state: _Secant) -> Array:
            moving = (abs(state.x - state.before) > resolution) & ~jnp.isnan(state.value)
            return (state.steps == 0) | (moving & (state.steps < MOST_SECANT_STEPS))

        low, high = (jnp.full_like(start, limit) for limit in (lower, upper))
        last = lax.while_loop(
            unfinished, step, _Secant(jnp.int32(0), start, start, start, low, high)
        )
        margin = 4 * resolution
        found = (lower + margin < last.x) & (last.x < upper - margin) & ~jnp.isnan(last.value)
        return jnp.where(found & (last.steps < MOST_SECANT_STEPS), last.x, jnp.nan)

    return lax.custom_root(function, guess, search, lambda linear, y: y / linear(jnp.ones_like(y)))


class _Secant(NamedTuple):
    """The next point, the one `before` it with its `value`, and the bracket."""

    steps: Array
    x: Array
    before: Array
    value: Array
    low: Array
    high: Array
