"""Uniformisation of many chains at one common rate, so that they share the Poisson weights.

Let λ be above every rate of leaving a state or being discounted. For a chain with the system matrix
G = A - diag c, let K = I + G/λ be the effect of one event of a Poisson process at that rate. Then

    exp(tG) = Σₘ Poisson(m; λt) Kᵐ,

so payments of w(t) times a payoff Ξ are worth Σₘ [Σₜ w(t) Poisson(m; λt)] KᵐΞ. The bracket depends
on the dates but not on the chain, and `tabulate` computes it once. `sum_series` then costs each
chain one product of a matrix and a vector for each term, whatever the number of dates. K has no
negative entry, so nothing cancels, and tiny values keep their digits.

Where G jumps, time is cut into pieces, and the series starts again on each. The terms of all the
pieces are stored one after another, in blocks of equal length. The number of blocks is static, and
those that are only padding are skipped.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rsjax.checks import Values
from rsjax.kernels.linalg import einsum, running_total
from rsjax.kernels.loops import bounded_while, in_any_lane

BLOCK = 6
"""The terms in a block."""

MOST_UNROLLED = 32
"""Longer sums of products are left to a library, as their factors no longer fit the registers."""


class WeightTable(NamedTuple):
    """The weight of each term of the series in each claim.

    Attributes:
        weights: By the term's place in its block, and the stream of payments that it values.
        end_weights: Each term's weight in the state at the end of its piece.
        piece: The piece to which each block belongs.
        is_first: Whether a block is the first of its piece.
        used: The number of blocks in use.
    """

    weights: Float[Array, "blocks terms streams claims"]
    end_weights: Float[Array, "blocks terms"]
    piece: Int[Array, " blocks"]
    is_first: Bool[Array, " blocks"]
    used: Int[Array, ""]


def rough_terms(mean: Values, tail: float) -> Values:
    """Return a count that a Poisson variable reaches with a probability below `tail`.

    It is the Cornish-Fisher expansion of the quantile, at the z of Chernoff's bound.
    """
    # The normal tail beyond z is below exp(-z²/2). The skewness 1/√mean adds about z²/6.
    z = math.sqrt(-2 * math.log(tail))
    return mean + z * mean**0.5 + z**2 / 6


def most_blocks(mean: float, pieces: int, tail: float) -> int:
    """Return a number of blocks that suffices for any pieces whose means add up to `mean`."""
    # The count is concave in the mean, so equal pieces need the most. Each rounds up once.
    return math.ceil(pieces * rough_terms(mean / pieces, tail) / BLOCK) + pieces - 1


def blocks_needed(means: Float[Array, " pieces"], tail: float, most: int) -> Int[Array, " pieces"]:
    """Return the fewest blocks whose terms leave out a probability of at most `tail`."""
    from scipy.special import gammaincinv  # Slow to import, and one model does not need it.

    # The probability of k events or more is the regularised incomplete gamma function P(k, mean).
    # Its inverse gives the largest mean that each number of blocks covers.
    largest_means = gammaincinv(BLOCK * np.arange(1, most), tail).astype(means.dtype)
    return 1 + (means[:, None] > largest_means[None]).sum(axis=1, dtype=jnp.int32)


def tabulate(
    event_means: Float[Array, "#claims times"],
    piece: Int[Array, "#claims times"],
    amounts: Float[Array, "streams claims times"],
    lengths: Float[Array, " pieces"],
    counts: Int[Array, " pieces"],
    blocks: int,
) -> WeightTable:
    """Return the weights of the terms.

    Args:
        event_means: The expected number of events from the start of each time's piece to the time.
        piece: The piece of each time.
        amounts: What each stream pays at each time.
        lengths: The expected number of events in each piece.
        counts: The blocks that each piece needs: 0 for one that is not used.
        blocks: The static number of blocks, to which the table is padded.
    """
    # For each block, the piece that owns it and its position within that piece.
    ends = running_total(counts)
    index = jnp.arange(blocks, dtype=jnp.int32)
    owner = (ends[None, :-1] <= index[:, None]).sum(axis=1, dtype=jnp.int32)
    within = index - (ends - counts)[owner]

    by_time = amounts.transpose(2, 0, 1)

    # The end of the piece is appended as one more time, which gives `end_weights`.
    def in_use(
        probabilities: Array, owner: Array, within: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        inside = jnp.append(piece == owner, True)
        means = jnp.where(inside, jnp.append(event_means, lengths[owner]), 0)
        probabilities = jnp.where(within == 0, inside * jnp.exp(-means), probabilities)

        # Poisson(m; μ) = Poisson(m - 1; μ) μ/m, from exp(-μ) at the start of a piece.
        # Products, unlike logarithms, are smooth at a mean of 0.
        def next_probability(probabilities: Array, count: Array) -> tuple[Array, Array]:
            return probabilities * means / count, probabilities

        following = (BLOCK * within + jnp.arange(1, BLOCK + 1)).astype(means.dtype)
        probabilities, block = lax.scan(next_probability, probabilities, following)
        at_times = block[:, :-1].reshape(BLOCK, *event_means.shape)
        if len(event_means) == 1:
            return probabilities, (einsum("mt,tsc->msc", at_times[:, 0], by_time), block[:, -1])
        return probabilities, ((at_times[:, None] * amounts[None]).sum(axis=-1), block[:, -1])

    def unused(probabilities: Array, *_: Array) -> tuple[Array, tuple[Array, Array]]:
        zeros = jnp.zeros((BLOCK, *amounts.shape[:2]), amounts.dtype)
        return probabilities, (zeros, jnp.zeros(BLOCK, amounts.dtype))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def next_block(
        probabilities: Array, block: tuple[Array, ...]
    ) -> tuple[Array, tuple[Array, Array]]:
        index, owner, within = block
        return lax.cond(in_any_lane(index < ends[-1]), in_use, unused, probabilities, owner, within)

    probabilities = jnp.zeros(event_means.size + 1, amounts.dtype)
    weights, end_weights = lax.scan(next_block, probabilities, (index, owner, within))[1]
    return WeightTable(weights, end_weights, owner, within == 0, ends[-1])


def sum_series(
    table: WeightTable,
    start: Float[Array, "*state"],
    transition_in: Callable[[Int[Array, ""]], Callable[[Array], Array]],
    values: Callable[[Int[Array, ""], Array], Float[Array, "streams outputs"]],
    enter: Callable[[Int[Array, ""], Array], Array] | None = None,
) -> Float[Array, "claims outputs"]:
    """Return each claim's weighted sum of the terms.

    Args:
        start: The state before any event.
        transition_in: Given a piece, returns the function that applies K to the state.
        values: Reads the value of each stream from a state in a piece.
        enter: Takes the state at the end of one piece into the next. None if there is only one.
    """
    blocks, _, streams, claims = table.weights.shape

    def next_block(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        index, state, at_end, total = carry
        piece = table.piece[index]
        if enter is not None:
            state = jnp.where(table.is_first[index], enter(piece, at_end), state)
            at_end = jnp.where(table.is_first[index], 0, at_end)
        transition = transition_in(piece)

        def next_term(pair: tuple[Array, Array], end_weights: Array) -> tuple[tuple, Array]:
            state, at_end = pair
            at_end = at_end if enter is None else at_end + end_weights * state
            return (transition(state), at_end), values(piece, state)

        (state, at_end), terms = lax.scan(next_term, (state, at_end), table.end_weights[index])
        weights = table.weights[index].reshape(BLOCK * streams, claims)
        total += _weighted_sums(weights, terms.reshape(BLOCK * streams, -1))
        return index + 1, state, at_end, total

    outputs = jax.eval_shape(values, 0, start).shape[-1]
    at_end = jnp.zeros(()) if enter is None else start
    total = jnp.zeros((claims, outputs), start.dtype)
    first: tuple[Array, ...] = (jnp.int32(0), start, at_end, total)
    nesting = (math.ceil(blocks / 8), 8)
    return bounded_while(lambda carry: carry[0] < table.used, next_block, first, nesting)[-1]


@jax.custom_jvp
def _weighted_sums(
    weights: Float[Array, "terms claims"], terms: Float[Array, "terms outputs"]
) -> Float[Array, "claims outputs"]:
    """Multiply by multiply-adds, which XLA runs at twice the speed of its library's product."""
    if len(terms) > MOST_UNROLLED:
        return _product(weights, terms)
    pairs = zip(jnp.split(weights.T, len(terms), axis=1), jnp.split(terms, len(terms)), strict=True)
    return functools.reduce(operator.add, (weight * term for weight, term in pairs))


def _product(weights: Array, terms: Array) -> Array:
    return einsum("mc,mo->co", weights, terms)


# Transposing the multiply-adds would give a separate sum for each, so derivatives use one product.
_weighted_sums.defjvps(
    lambda change, _, weights, terms: _product(change, terms),
    lambda change, _, weights, terms: _product(weights, change),
)
