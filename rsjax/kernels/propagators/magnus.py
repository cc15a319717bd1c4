"""The propagator of a smoothly changing chain, by an adaptive Magnus scheme.

A step replaces the changing matrix by a constant one that has the same effect to order six
(Blanes, Casas and Ros, BIT 40, 2000), and sums the series for that. Taking each step both whole
and in halves measures its error, and extrapolating from the two gives order eight.

The equation is P' = P M(t). Over a step h, fit M by a quadratic in u, the fraction of the step from
its middle. Let α₁, α₂ and α₃ (`mean`, `slope` and `curvature`) be h times its coefficients. The
step multiplies P by exp(Ω), where

    C₁ = [α₁, α₂],    C₂ = -[α₁, 2α₃ + C₁] / 60,
    Ω = α₁ + α₃/12 + [-20α₁ - α₃ + C₁, α₂ + C₂] / 240.

exp(Ω) is a Taylor polynomial with no squaring, so the number of steps grows with ‖M‖ × horizon.
`tol` limits each step's estimated error, relative to the norm of P, before extrapolation.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax.kernels.linalg import einsum, multiply, row_sums
from rsjax.kernels.propagators.adaptive import (
    LONGEST_STEP,
    MatrixAt,
    Progress,
    step_to_end,
    through_times,
)
from rsjax.kernels.propagators.doubling import increment

STEP_BLOCKS = (128, 64, 32)
MOST_ATTEMPTS = int(np.prod(STEP_BLOCKS))
SERIES_ORDER = 9


def _sampling() -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes in a unit step, and the weights that give α₁, α₂ and α₃ from M there.

    There is a set of weights for the whole step, and one for each half.

    Lobatto's nodes include both ends, so a jump in the function cannot hide at a step's edge.
    """
    lobatto = np.array([-1, -(0.2**0.5), 0.2**0.5, 1]) / 2
    # Lobatto's four-point rule on [-1/2, 1/2], exact to degree 5, gives the moments ∫ uᵏ M du.
    moments = np.array([1, 5, 5, 1]) / 12 * lobatto ** np.arange(3)[:, None]
    # Those of a + bu + cu² are a + c/12, b/12 and a/12 + c/80. This matrix is the inverse.
    taylor = np.array([[9 / 4, 0, -15], [0, 12, 0], [-15, 0, 180]]) @ moments
    centres = np.array([[0.5], [0.25], [0.75]])
    widths = np.array([[1.0], [0.5], [0.5]])
    nodes, places = np.unique(centres + widths * lobatto, return_inverse=True)
    chosen = np.eye(len(nodes))[places.reshape(3, 4)]
    return nodes, widths * (taylor @ chosen).swapaxes(0, 1)


_NODES, _WEIGHTS = _sampling()


def propagate_smooth(
    matrix_at: MatrixAt,
    payoff: Float[Array, "n batch"],
    start: Float[Array, ""],
    times: Float[Array, " k"],
    tol: float,
) -> Float[Array, "n k batch"]:
    """Return P(start, t) times the payoff for each time, where P' = P `matrix_at(t)`.

    The batch shares its steps. The result is NaN from the first time that cannot be reached.
    """
    tol = max(tol, 4 * float(jnp.finfo(payoff.dtype).eps))
    interval = functools.partial(_integrate_interval, matrix_at, tol)
    return through_times(interval, payoff, start, times, LONGEST_STEP)


def _integrate_interval(
    matrix_at: MatrixAt, tol: float, start: Array, stop: Array, step: Array, matrix: Array
) -> tuple[Array, Array]:
    """Integrate from `start` to `stop`, and return the next step's length and the propagator.

    Time is rescaled to [0, 1], so that even an empty interval has derivatives in its ends.
    """
    gap = stop - start
    width = lax.stop_gradient(gap)
    last = jnp.maximum(start, (start + gap) * (1 - 2 * jnp.finfo(gap.dtype).eps))

    # The matrix may jump at the interval's end, so it is sampled no later than just before.
    def matrix_before_jump(time: Array) -> Array:
        return matrix_at(time - lax.stop_gradient(jnp.maximum(time - last, 0)))

    def attempt(state: Progress) -> Progress:
        attempts, done, step, matrix = state
        # Divide the rest of the interval evenly, so that the last step is not a tiny one.
        pieces = jnp.maximum(jnp.ceil((1 - done) * width / step), 1)
        share = (1 - done) / pieces
        nodes = done + share * jnp.asarray(_NODES, gap.dtype)
        # A loop, because under `vmap` XLA does not vectorise the samples.
        samples = lax.map(matrix_before_jump, start + nodes * gap)
        advance, difference = _extrapolated(samples, share * gap)
        # A member whose own matrix is NaN stays so, and does not shorten the others' steps.
        valid = jnp.isfinite((matrix + samples[0]).sum(axis=(0, 1)))
        size = jnp.maximum(row_sums(jnp.abs(matrix)).max(axis=(0, 1)), jnp.finfo(gap.dtype).tiny)
        errors = row_sums(jnp.abs(multiply(matrix, difference))).max(axis=(0, 1)) / size / tol
        error = lax.stop_gradient(jnp.where(valid, jnp.nan_to_num(errors, nan=1e30), 0).max())
        accepted = (error <= 1) | (share * width <= _shortest_step(start + gap))
        # One step of order six has an error like h⁷.
        change = jnp.clip(0.85 * error ** (-1 / 7), 0.2, 4.0)
        proposal = jnp.maximum(share * width * change, jnp.where(change >= 1, step, 0))
        return Progress(
            attempts=attempts + 1,
            done=jnp.where(accepted, jnp.where(pieces > 1, done + share, 1), done),
            step=jnp.clip(proposal, _shortest_step(start + gap), LONGEST_STEP),
            matrix=jnp.where(accepted, matrix + multiply(matrix, advance), matrix),
        )

    return step_to_end(attempt, width, step, matrix, STEP_BLOCKS)


def _shortest_step(time: Array) -> Array:
    return lax.stop_gradient(4 * jnp.finfo(time.dtype).eps * jnp.maximum(time, 1))


def _extrapolated(samples: Float[Array, "nodes n n batch"], length: Array) -> tuple[Array, Array]:
    """Return P - I over one step, and how much taking it in halves changes that."""
    moments = einsum("mps,sijb->mpijb", length * jnp.asarray(_WEIGHTS, length.dtype), samples)
    whole, early, late = jax.vmap(_magnus_step)(*moments)
    # The two halves give (I + E)(I + L) - I. Halving divides the error by 2⁶, so their error is the
    # difference from the whole step over 2⁶ - 1. The scheme is symmetric in time, so removing that
    # (Richardson extrapolation) gains two orders.
    halves = early + late + multiply(early, late)
    return halves + (halves - whole) / 63, halves - whole


def _magnus_step(mean: Array, slope: Array, curvature: Array) -> Array:
    first = _commutator(mean, slope)
    second = _commutator(mean, 2 * curvature + first) / -60
    third = _commutator(first - 20 * mean - curvature, slope + second)
    exponent = mean + curvature / 12 + third / 240
    return increment(exponent, SERIES_ORDER)


def _commutator(left: Array, right: Array) -> Array:
    """The commutator, reversed because time runs to the right in a product of propagators."""
    return multiply(right, left) - multiply(left, right)
