"""The propagator of a smoothly changing chain, by an adaptive Magnus scheme.

A step replaces the changing matrix by a constant one that has the same effect to order six
(Blanes, Casas and Ros, BIT 40, 2000), and sums the series for that. Taking each step both whole
and in halves measures its error, and extrapolating from the two gives order eight.

The equation is P' = P M(t). Over a step h, let α₁, α₂ and α₃ (`mean`, `slope` and `bend`) be h
times the coefficients of the quadratic that fits M, in the share of the step from its middle. The
step multiplies P by exp(Ω), where

    C₁ = [α₁, α₂],    C₂ = -[α₁, 2α₃ + C₁] / 60,
    Ω = α₁ + α₃/12 + [-20α₁ - α₃ + C₁, α₂ + C₂] / 240.

exp(Ω) is a Taylor polynomial with no squaring, so the number of steps grows with ‖M‖ × horizon.
`tol` limits each step's estimated error, beside the size of P, before extrapolation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax.checks import nan_unless
from rsjax.kernels.linalg import einsum, identity_like, multiply, row_sums
from rsjax.kernels.loops import bounded_while
from rsjax.kernels.propagators.doubling import increment
from rsjax.kernels.ranks import order_and_ranks

STEP_BLOCKS = (128, 64, 32)
MOST_ATTEMPTS = int(np.prod(STEP_BLOCKS))
LONGEST_STEP = 1 / 3  # Years. No estimate of the error sees what falls between its nodes.
SERIES_ORDER = 9


def _sampling() -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes in a unit step, and the weights of three moments of it and its halves.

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

Attempt = tuple[Array, Array, Array, Array]
MatrixAt = Callable[[Float[Array, ""]], Float[Array, "n n batch"]]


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
    order, ranks = order_and_ranks(times)

    def reach(state: tuple[Array, Array, Array], stop: Array) -> tuple[tuple, Array]:
        time, step, matrix = state
        step, matrix = _cross(matrix_at, time, stop - time, step, matrix, tol)
        return (stop, step, matrix), multiply(matrix, payoff[:, None])[:, 0]

    blank = jnp.zeros((len(payoff), *payoff.shape), payoff.dtype)
    first = (start, jnp.asarray(LONGEST_STEP, payoff.dtype), blank + identity_like(blank))
    return lax.scan(reach, first, times[order])[1][ranks].swapaxes(0, 1)


def _cross(
    matrix_at: MatrixAt, start: Array, gap: Array, step: Array, matrix: Array, tol: float
) -> tuple[Array, Array]:
    """Cross one gap in fractions of it, so that even an empty gap has a derivative in its ends."""
    width = lax.stop_gradient(gap)
    last = jnp.maximum(start, (start + gap) * (1 - 2 * jnp.finfo(gap.dtype).eps))

    def inside(time: Array) -> Array:  # The matrix may jump at the gap's end.
        return matrix_at(time - lax.stop_gradient(jnp.maximum(time - last, 0)))

    def attempt(state: Attempt) -> Attempt:
        attempts, done, step, matrix = state
        pieces = jnp.maximum(jnp.ceil((1 - done) * width / step), 1)
        share = (1 - done) / pieces
        nodes = done + share * jnp.asarray(_NODES, gap.dtype)
        samples = lax.map(inside, start + nodes * gap)  # Under vmap, XLA does not vectorise it.
        advance, difference = _extrapolated(samples, share * gap)
        # A member whose own matrix is NaN stays so, and does not hold up the others.
        sound = jnp.isfinite((matrix + samples[0]).sum(axis=(0, 1)))
        size = jnp.maximum(row_sums(jnp.abs(matrix)).max(axis=(0, 1)), jnp.finfo(gap.dtype).tiny)
        errors = row_sums(jnp.abs(multiply(matrix, difference))).max(axis=(0, 1)) / size / tol
        error = lax.stop_gradient(jnp.where(sound, jnp.nan_to_num(errors, nan=1e30), 0).max())
        accepted = (error <= 1) | (share * width <= _shortest(start + gap))
        # One step of order six has an error like h⁷.
        change = jnp.clip(0.85 * error ** (-1 / 7), 0.2, 4.0)
        proposal = jnp.maximum(share * width * change, jnp.where(change >= 1, step, 0))
        return (
            attempts + 1,
            jnp.where(accepted, jnp.where(pieces > 1, done + share, 1), done),
            jnp.clip(proposal, _shortest(start + gap), LONGEST_STEP),
            jnp.where(accepted, matrix + multiply(matrix, advance), matrix),
        )

    _, done, step, matrix = bounded_while(
        lambda state: (state[1] < 1) & (state[0] < MOST_ATTEMPTS),
        attempt,
        (jnp.zeros((), int), jnp.zeros_like(width), step, matrix),
        STEP_BLOCKS,
    )
    return step, matrix * nan_unless(done >= 1)


def _shortest(time: Array) -> Array:
    return lax.stop_gradient(4 * jnp.finfo(time.dtype).eps * jnp.maximum(time, 1))


def _extrapolated(samples: Float[Array, "nodes n n batch"], length: Array) -> tuple[Array, Array]:
    """Return P - I over one step, and how much taking it in halves changes that."""
    moments = einsum("mps,sijb->mpijb", length * jnp.asarray(_WEIGHTS, length.dtype), samples)
    whole, early, late = jax.vmap(_magnus_step)(*moments)
    # (I + E)(I + L) - I. Halving divides the error by 2⁶, so what is left of it is the difference
    # over 2⁶ - 1. The scheme is symmetric in time, so removing that gains two orders.
    halves = early + late + multiply(early, late)
    return halves + (halves - whole) / 63, halves - whole


def _magnus_step(mean: Array, slope: Array, bend: Array) -> Array:
    first = _bracket(mean, slope)
    second = _bracket(mean, 2 * bend + first) / -60
    exponent = mean + bend / 12 + _bracket(first - 20 * mean - bend, slope + second) / 240
    return increment(exponent, SERIES_ORDER)


def _bracket(left: Array, right: Array) -> Array:
    """The commutator, reversed because time runs to the right in a product of propagators."""
    return multiply(right, left) - multiply(left, right)
