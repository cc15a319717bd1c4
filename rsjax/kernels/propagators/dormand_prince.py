"""The propagator of a chain by the adaptive Runge-Kutta pair of Dormand and Prince, order five.

The equation is P' = P M(t). A step h has the slopes kᵢ = (P + Σⱼ aᵢⱼ kⱼ) h M(t + cᵢh), with c in
`_NODES` and a in `_STAGES` (Dormand and Prince, 1980). The last row of a gives the result, and a
seventh slope is taken there. `_ERROR` is the weights of order five less those of order four.

The scheme is explicit, and stable on the negative axis only to about -3.3. So the number of steps
grows with ‖M‖ × horizon, however smooth the solution.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax.checks import nan_unless
from rsjax.kernels.linalg import multiply, row_sums
from rsjax.kernels.propagators.adaptive import (
    LONGEST_STEP,
    MatrixAt,
    Progress,
    step_to_end,
    through_times,
)

STEP_BLOCKS = (128, 128, 128)
MOST_ATTEMPTS = int(np.prod(STEP_BLOCKS))
STABLE_NORM = 2.5
"""The largest ‖M‖ × step. It keeps the derivatives stable, which the error control does not see."""

_NODES = (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


def largest_span(dtype: jnp.dtype) -> float:
    """Return the largest norm times horizon that the steps and the precision allow."""
    return min(float(jnp.finfo(dtype).eps) ** -0.5, 0.8 * STABLE_NORM * MOST_ATTEMPTS)


def integrate(
    matrix_at: MatrixAt,
    payoff: Float[Array, "n batch"],
    start: Float[Array, ""],
    times: Float[Array, " k"],
    tol: float,
) -> Float[Array, "n k batch"]:
    """Return P(start, t) times the payoff for each time, where P' = P `matrix_at(t)`.

    The matrix may jump at the times, and equal times are reached in the order given. The batch
    shares its steps. A member that is too stiff is NaN, and does not shorten the others' steps.
    """
    horizon = lax.stop_gradient(jnp.nanmax(times, initial=start) - start)
    interval = functools.partial(_integrate_interval, matrix_at, horizon, tol)
    return through_times(interval, payoff, start, times, LONGEST_STEP / 8)


def _integrate_interval(
    matrix_at: MatrixAt,
    horizon: Array,
    tol: float,
    start: Array,
    stop: Array,
    step: Array,
    matrix: Array,
) -> tuple[Array, Array]:
    """Integrate from `start` to `stop`, and return the next step's length and the propagator.

    Time is rescaled to [0, 1], so that even an empty interval has derivatives in its ends.
    """
    gap = stop - start
    dtype = start.dtype
    width = lax.stop_gradient(gap)
    eps = float(jnp.finfo(dtype).eps)
    # The matrix may jump at `stop`, so it is sampled no later than just before.
    before_jump = jnp.maximum(stop * (1 - 2 * eps), start)
    shortest = 4 * eps * jnp.maximum(horizon, 1)

    def attempt(state: Progress) -> Progress:
        attempts, done, step, matrix = state
        # The step is the difference of two positions, so the steps add up to 1 despite rounding.
        reached = jnp.where(step < (1 - done) * width, done + step / width, 1)
        share = reached - done
        nodes = start + (done + share * jnp.asarray(_NODES, dtype)) * gap
        overshoot = lax.stop_gradient(jnp.maximum(nodes - before_jump, 0))
        samples = jax.vmap(matrix_at)(nodes - overshoot)
        norms = lax.stop_gradient(jnp.abs(samples).sum(axis=2).max(axis=(0, 1)))
        valid = (norms * horizon <= largest_span(dtype)) & jnp.isfinite(_norm(matrix))
        stepped, estimate = _step(matrix, samples * (share * gap))

        length = share * width
        stable = STABLE_NORM / jnp.where(valid, norms, 0).max()
        # Each step gets its share of `tol` by length, and at least a thousandth of it.
        allowed = jnp.maximum(tol * jnp.where(length > 1e-3 * horizon, length / horizon, 1e-3), eps)
        errors = _norm(estimate) / jnp.maximum(_norm(matrix), jnp.finfo(dtype).tiny) / allowed
        error = jnp.where(valid, jnp.nan_to_num(errors, nan=1e30), 0).max()
        accepted = ((error <= 1) & (length <= 1.1 * stable)) | (step <= shortest)
        # The estimate goes as h⁵ and the allowance as h, so their ratio goes as h⁴.
        change = jnp.clip(0.9 * error**-0.25, 0.2, 5.0)
        proposal = jnp.maximum(length * change, jnp.where(change >= 1, step, 0))
        return Progress(
            attempts=attempts + 1,
            done=jnp.where(accepted, reached, done),
            step=jnp.clip(jnp.minimum(proposal, stable), shortest, LONGEST_STEP),
            matrix=jnp.where(accepted, stepped, matrix) * nan_unless(valid)[None, None],
        )

    return step_to_end(attempt, width, step, matrix, STEP_BLOCKS)


def _step(matrix: Array, samples: Float[Array, "nodes n n batch"]) -> tuple[Array, Array]:
    """Return P after one step and its estimated error, given the matrix times the step's length."""
    weights = np.array([(*row, *[0] * (len(_ERROR) - len(row))) for row in ((), *_STAGES)])
    later = np.column_stack([weights.T, _ERROR]).astype(matrix.dtype)

    def stage(sums: Array, inputs: tuple) -> tuple[Array, None]:
        # Each slope is added at once into the sums of all later stages, and of the error.
        index, sample, weights = inputs
        slope = multiply(matrix + sums[index], sample)
        return sums + weights[:, None, None, None] * slope[None], None

    index = np.arange(len(_ERROR))
    inputs = (index, samples[np.minimum(index, len(_NODES) - 1)], later)
    sums, _ = lax.scan(stage, jnp.zeros((len(_ERROR) + 1, *matrix.shape), matrix.dtype), inputs)
    return matrix + sums[-2], sums[-1]


def _norm(matrices: Array) -> Float[Array, " batch"]:
    return lax.stop_gradient(row_sums(jnp.abs(matrices)).max(axis=(0, 1)))
