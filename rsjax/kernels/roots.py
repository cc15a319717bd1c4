"""Roots of many scalar equations at once, differentiated implicitly.

Newton's method converges quadratically at a simple root, and a bracket with bisection keeps it from
straying. Differentiating f(x, θ) = 0 gives dx/dθ = -(∂f/∂θ) / (∂f/∂x), so the root has no finite
derivative where the function is flat.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

MAX_ITERATIONS = 200
MOST_SECANT_STEPS = 80
STEP_GROWTH = 8
"""Until a root is bracketed, a secant step is at most this multiple of the one before."""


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


class _Newton(NamedTuple):
    """The current point, the bracket, and the lengths of the last two steps."""

    iterations: Array
    x: Array
    low: Array
    high: Array
    step: Array
    step_before: Array


def _bracketed_newton(
    function: Callable[[Array], Array], start: Array, low: Array, high: Array, sign_low: Array
) -> Array:
    """Take Newton steps, but bisect when one leaves the bracket or the steps stop shrinking."""
    eps = jnp.finfo(start.dtype).eps

    def is_moving(x: Array, step: Array, resolution: ArrayLike = 4 * eps) -> Array:
        return step > resolution * jnp.maximum(jnp.abs(x), 1e-2)

    def unfinished(state: _Newton) -> Array:
        return (state.iterations < MAX_ITERATIONS) & jnp.any(is_moving(state.x, state.step))

    def iterate(state: _Newton) -> _Newton:
        x = state.x
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        below = jnp.sign(value) == sign_low
        low = jnp.where(below, x, state.low)
        high = jnp.where(below, state.high, x)
        newton = jnp.where(value == 0, x, x - value / slope)
        inside = (low <= newton) & (newton <= high)
        # A step this short leaves an error of about its square, so it is the last. Later steps
        # would be rounding noise, which does not shrink and so would trigger a bisection.
        last = inside & ~is_moving(x, jnp.abs(newton - x), eps ** (2 / 3))
        trusted = last | (inside & (2 * jnp.abs(newton - x) <= state.step_before))
        moving = is_moving(x, state.step)
        moved = jnp.where(moving, jnp.where(trusted, newton, (low + high) / 2), x)
        iterations = state.iterations + 1
        step = jnp.where(last, 0, jnp.abs(moved - x))
        return _Newton(iterations, moved, low, high, step, step_before=state.step)

    width = high - low
    first = _Newton(jnp.array(0), start, low, high, step=width, step_before=width)
    return lax.while_loop(unfinished, iterate, first).x


class Start(NamedTuple):
    """A point near a root, and roughly the function's slope there."""

    x: ArrayLike
    slope: ArrayLike


def secant_root(
    function: Callable[[Array], Array],
    start: Start,
    lower: float,
    upper: float,
    resolution: float = 0.0,
) -> Array:
    """Solve `function(x) = 0` for one costly, increasing function, with one evaluation a step.

    The search ends with the first step shorter than `resolution`, or than rounding allows. The
    result is NaN if there is no root between `lower` and `upper`. Derivatives are implicit, as in
    `find_root`.
    """
    return secant_search(lambda x: (function(x), None), start, lower, upper, resolution, None)[0]


def secant_search(
    function: Callable[[Array], tuple[Array, Any]],
    start: Start,
    lower: float,
    upper: float,
    resolution: float,
    auxiliary: Any,
) -> tuple[Array, Any]:
    """Like `secant_root`, for a function that also returns arrays shaped like `auxiliary`.

    Those of the last evaluation are returned with the root, and carry no derivatives.
    """
    start = lax.stop_gradient(Start(*(jnp.asarray(part, float) for part in start)))
    # A custom JVP rule cannot differentiate closed-over values, so they are made arguments.
    explicit = eqx.filter_closure_convert(function, start.x)
    limits = _Limits(lower, upper, resolution)
    return _implicit_root(explicit, start, lax.stop_gradient(auxiliary), limits=limits)


def rough_root(
    function: Callable[[Array], Array], start: Start, lower: float, upper: float, resolution: float
) -> Start:
    """Solve a cheap approximation, as a start for `secant_root`. It must carry no derivatives.

    If there is no root, it returns the limit at which the search ended. `secant_root` then needs
    only one evaluation to confirm that.
    """
    start = Start(*(jnp.asarray(part, float) for part in start))
    # It takes two values to measure the slope, however near the root the start is.
    limits = _Limits(lower, upper, resolution)
    last = _search(lambda x: (function(x), None), start, None, limits, fewest=2)
    failed = jnp.isnan(last.value)
    return Start(jnp.where(failed, start.x, last.x), jnp.where(failed, start.slope, last.slope))


class _Limits(NamedTuple):
    """The range of a search, and the length of step at which it ends."""

    lower: float
    upper: float
    resolution: float


# Unlike `lax.custom_root`, this traces the function's derivatives only if they are wanted.
@eqx.filter_custom_jvp
def _implicit_root(
    function: Any, start: Start, auxiliary: Any, *, limits: _Limits
) -> tuple[Array, Any]:
    last = _search(function, start, auxiliary, limits)
    # A search that ends at a limit of its range has found no root.
    margin = 4 * _least_step(last.x, limits.resolution)
    inside = (limits.lower + margin < last.x) & (last.x < limits.upper - margin)
    found = inside & ~jnp.isnan(last.value)
    return jnp.where(found & (last.steps < MOST_SECANT_STEPS), last.x, jnp.nan), last.auxiliary


@_implicit_root.def_jvp
def _implicit_root_jvp(primals: Any, tangents: Any, *, limits: _Limits) -> Any:
    function = primals[0]
    root, auxiliary = _implicit_root(*primals, limits=limits)
    slope = jax.jvp(lambda x: function(x)[0], (root,), (jnp.ones_like(root),))[1]
    change = eqx.filter_jvp(lambda function: function(root)[0], (function,), tangents[:1])[1]
    moved = jnp.zeros_like(root) if change is None else -change / slope
    return (root, auxiliary), (moved, jax.tree.map(jnp.zeros_like, auxiliary))


class _Secant(NamedTuple):
    """The next point, the one `before` it with its `value` and `slope`, and the bracket.

    An end of the bracket is infinite until a value of that sign has been seen.
    """

    steps: Array
    x: Array
    before: Array
    value: Array
    slope: Array
    low: Array
    high: Array
    auxiliary: Any


def _search(
    function: Callable[[Array], tuple[Array, Any]],
    start: Start,
    auxiliary: Any,
    limits: _Limits,
    fewest: int = 1,
) -> _Secant:
    """Take secant steps. If one goes too far, bisect the bracket, or widen the search for one."""
    lower, upper, resolution = limits

    def step(state: _Secant) -> _Secant:
        x = state.x
        value, auxiliary = function(x)
        low = jnp.where(value < 0, x, state.low)
        high = jnp.where(value < 0, state.high, x)
        is_first = state.steps == 0
        slope = jnp.where(is_first, state.slope, (value - state.value) / (x - state.before))
        secant = x - value / slope
        # Where the function is flat, a secant would leap far past the root.
        reach = jnp.where(is_first, (upper - lower) / 2, STEP_GROWTH * abs(x - state.before))
        left = jnp.where(jnp.isinf(low), x - reach, low)
        right = jnp.where(jnp.isinf(high), x + reach, high)
        safe = jnp.where(jnp.isinf(low), left, jnp.where(jnp.isinf(high), right, (low + high) / 2))
        moved = jnp.where((left <= secant) & (secant <= right), secant, safe)
        moved = jnp.where(value == 0, x, jnp.clip(moved, lower, upper))
        return _Secant(state.steps + 1, moved, x, value, slope, low, high, auxiliary)

    def unfinished(state: _Secant) -> Array:
        least = jnp.where(state.steps < fewest, 0, _least_step(state.x, resolution))
        moving = (abs(state.x - state.before) > least) & ~jnp.isnan(state.value)
        return (state.steps == 0) | (moving & (state.steps < MOST_SECANT_STEPS))

    x, slope = map(jnp.asarray, start)
    far = jnp.full_like(x, jnp.inf)
    first = _Secant(jnp.int32(0), x, x, x, slope, -far, far, auxiliary)
    return lax.while_loop(unfinished, step, first)


def _least_step(x: Array, resolution: float) -> float:
    return max(resolution, float(jnp.finfo(x.dtype).eps) ** 0.6)
