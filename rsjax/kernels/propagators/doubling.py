"""The propagator P(t) = exp(t (A - diag c)), as the Poisson series in factored form.

Write A - diag c as J - diag x, with J the switching rates and x the rate of leaving or being
discounted. The n-th power of that matrix sums, over every path with m ≤ n switches, the product
of the rates along the path times the term of order n - m in the path's Dirichlet transform. So a
matrix recursion adds up the paths of one short step in O(N³), and doubling reaches any horizon.

Matrices have their batch on the last axis. `switches` is J, with a zero diagonal, and `discount`
is c, which may be complex.

With G = A - diag c and a step δ for which ‖δG‖ ≤ `STEP_NORM`, P(δ) is the Taylor series of exp(δG),
and P(2t) = P(t)². The horizon T takes about log₂(‖G‖T) squarings. A member that needs more than
`MOST_STEPS` short steps is NaN.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from rsjax.checks import nan_unless
from rsjax.kernels.linalg import identity_like, multiply, row_sums
from rsjax.kernels.loops import bounded_while

STEP_NORM = 0.5
"""The largest norm of the matrix times the length of the short step."""

DOUBLING_BLOCKS = (6, 8)
MOST_STEPS = 2.0 ** (math.prod(DOUBLING_BLOCKS) - 2)


class Step(NamedTuple):
    """The propagator P over one interval, and its shortfall 1 - P1: the value lost to discounting.

    In a fast chain the discount is a tiny difference between large rates, which rounding in the
    matrix would swamp. The shortfall is a sum of terms of one sign, so it keeps those digits.
    It only corrects rounding, and so carries no derivative.
    """

    matrix: Inexact[Array, "n n batch"]
    shortfall: Inexact[Array, "n 1 batch"]


def series_order(tol: float, dtype: jnp.dtype) -> int:
    """Return the order at which a short step is good to a thousandth of `tol`, or to rounding."""
    target = max(tol / 1000, float(jnp.finfo(dtype).eps) / 4)
    return next(n for n in itertools.count(3) if step_error(n) <= target)


def system_matrix(
    switches: Float[Array, "n n batch"], discount: Inexact[Array, "n batch"]
) -> Inexact[Array, "n n batch"]:
    """Return A - diag c."""
    return switches - identity_like(switches) * (row_sums(switches) + discount[:, None])


def increment(matrix: Inexact[Array, "n m batch"], order: int) -> Inexact[Array, "n m batch"]:
    """Return exp(M) - I up to the power `order`, by Paterson and Stockmeyer's scheme.

    A wide matrix stands for the square one that rows of zeros would complete.

    The series is cut into blocks of w = ⌊√order⌋ terms, each a sum of M, …, Mʷ, and Horner's rule
    in Mʷ joins them. That takes about 2√order products, and not `order`.
    """
    size = len(matrix)
    width = math.isqrt(order)
    powers = [matrix]
    while len(powers) < width:
        powers.append(multiply(matrix[:, :size], powers[-1]))
    weights = np.pad([1 / math.factorial(n + 1) for n in range(order)], (0, -order % width))
    blocks = jnp.asarray(weights.reshape(-1, width), matrix.real.dtype)

    def block(weights: Array) -> Array:
        return sum(power * weights[n] for n, power in enumerate(powers))  # type: ignore[return-value]

    def horner(total: Array, weights: Array) -> tuple[Array, None]:
        return block(weights) + multiply(powers[-1][:, :size], total), None

    # Unrolled, XLA would compute the powers again for each of their uses.
    return lax.scan(horner, block(blocks[-1]), blocks[:-1], reverse=True)[0]


def short_step(
    switches: Float[Array, "n n batch"],
    discount: Inexact[Array, "n batch"],
    length: Float[Array, "1 1 #batch"],
    order: int,
) -> Step:
    """Return the propagator over a step for which ‖δG‖ ≤ `STEP_NORM`, by its Taylor series."""
    # An extra absorbing state collects the value lost to discounting, which is the shortfall.
    matrix = jnp.concatenate([system_matrix(switches, discount), discount[:, None]], axis=1)
    change, shortfall = jnp.split(increment(matrix * length, order), [len(matrix)], axis=1)
    return Step(identity_like(change) + change, lax.stop_gradient(shortfall))


def double(step: Step) -> Step:
    """Return the step of twice the length, with its rows rescaled to the sums they must have."""
    matrix = multiply(step.matrix, step.matrix)
    # With s = 1 - P1, the square has 1 - P²1 = s + Ps.
    shortfall = step.shortfall + multiply(step.matrix, step.shortfall)
    # Once most of the value is discounted away, the matrix is the more accurate of the two.
    trusted = jnp.abs(shortfall) < 0.5
    scale = jnp.where(trusted, (1 - shortfall) / row_sums(matrix), 1)
    return Step(matrix * lax.stop_gradient(scale), lax.stop_gradient(shortfall))


def propagator(
    switches: Float[Array, "n n batch"],
    discount: Inexact[Array, "n batch"],
    length: Float[Array, "#batch"],
    tol: float,
) -> Inexact[Array, "n n batch"]:
    """Return P(length) for each member of the batch."""
    needed = _steps_needed(switches, discount, length)
    doublings = jnp.ceil(jnp.log2(max_or_one(needed)))
    short = length * 0.5**doublings * nan_unless(needed >= 0)
    first = short_step(switches, discount, short[None, None], series_order(tol, length.dtype))
    _, step = bounded_while(
        lambda state: state[0] < doublings,
        lambda state: (state[0] + 1, double(state[1])),
        (jnp.zeros_like(doublings), first),
        DOUBLING_BLOCKS,
    )
    return step.matrix


def propagate(
    switches: Float[Array, "n n batch"],
    discount: Float[Array, "n batch"],
    payoff: Float[Array, "n batch"],
    times: Float[Array, "k #columns"],
    tol: float,
    pick: Callable[[Array], Array] = lambda stack: stack,
    blocks: tuple[int, ...] = DOUBLING_BLOCKS,
) -> Float[Array, "n k columns"]:
    """Return P(t) times the payoff, for any times in any order.

    Each time is a whole number of short steps plus a fraction of one. The Taylor series covers the
    fraction, and the binary digits of the whole number say which doubled steps to apply. So all
    times share one sequence of squarings, and each costs only products of a matrix with a vector.

    By default column i uses member i of the batch. `pick` may select other members from the last
    axis of an array. Under differentiation the number of steps may have `prod(blocks)` binary
    digits. One level of `blocks` compiles much faster than two.
    """
    order = series_order(tol, times.dtype)
    horizon = lax.stop_gradient(max_or_one(times))
    needed = _steps_needed(switches, discount, horizon)
    short = horizon / max_or_one(needed)
    length = (short * nan_unless(needed >= 0))[None, None]
    count = jnp.floor(lax.stop_gradient(times) / short)
    fraction = (times / short - count)[None]

    matrix = system_matrix(switches, discount) * length

    # The terms (δG)ⁿ Ξ / n! serve every time: P(fδ) Ξ is their polynomial in the fraction f.
    def next_term(term: Array, n: Array) -> tuple[Array, Array]:
        return multiply(matrix, term) / n, term

    _, terms = lax.scan(next_term, payoff[:, None], jnp.arange(1, order + 2, dtype=times.dtype))
    values, *lower = jnp.unstack(pick(terms))[::-1]
    for term in lower:
        values = term + fraction * values

    def next_digit(state: tuple[Array, Step, Array]) -> tuple[Array, Step, Array]:
        count, step, values = state
        half = jnp.floor(count / 2)
        stepped = multiply(pick(step.matrix), values)
        return half, double(step), jnp.where((count > 2 * half)[None], stepped, values)

    state = (count, short_step(switches, discount, length, order), values)
    return bounded_while(lambda state: (state[0] > 0).any(), next_digit, state, blocks)[2]


def march(
    matrix: Float[Array, "n n batch"], payoff: Float[Array, "n batch"], count: int
) -> Float[Array, "n count batch"]:
    """Return PΞ, P²Ξ and so on up to the power `count`, for the matrix P and the payoff Ξ."""

    def advance(values: Array, _: None) -> tuple[Array, Array]:
        values = multiply(matrix, values)
        return values, values[:, 0]

    return lax.scan(advance, payoff[:, None], length=count)[1].swapaxes(0, 1)


def norm(switches: Float[Array, "n n batch"], discount: Array) -> Float[Array, " batch"]:
    """Return a bound on the largest absolute row sum of A - diag c."""
    return (2 * row_sums(jnp.abs(switches))[:, 0] + jnp.abs(discount)).max(axis=0)


def speed_and_growth(
    switches: Float[Array, "n n batch"], discount: Float[Array, "n batch"]
) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
    """Return the fastest rate at which value leaves a state, and the fastest at which it grows."""
    switches, discount = lax.stop_gradient((switches, discount))
    exits = row_sums(jnp.abs(switches))[:, 0]
    # A row of A - diag c lets values grow at its diagonal plus the sizes of its other entries. That
    # is -c, unless a decomposable claim has made some of those entries negative.
    growths = jnp.maximum(exits - row_sums(switches)[:, 0] - discount, 0)
    return (exits + jnp.abs(discount)).max(axis=0), growths.max(axis=0)


def step_error(order: int) -> float:
    """Return a bound on what the series of this order leaves out of one short step."""
    # The first term left out, times a geometric series in the largest ratio of later terms.
    return STEP_NORM ** (order + 1) / math.factorial(order + 1) / (1 - STEP_NORM / (order + 2))


def _steps_needed(switches: Array, discount: Array, length: Array) -> Float[Array, " batch"]:
    """Count the short steps in `length`. A member that needs too many is NaN, and is skipped."""
    needed = lax.stop_gradient(norm(switches, discount) * length / STEP_NORM)
    return jnp.where(needed <= MOST_STEPS, needed, jnp.nan)


def max_or_one(values: Array) -> Float[Array, ""]:
    """Return the largest value that is not NaN, and at least 1."""
    return jnp.where(values > 1, values, 1).max(initial=1)
