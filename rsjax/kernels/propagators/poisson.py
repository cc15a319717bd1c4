"""The Poisson series of many chains on one clock, whose weights they can therefore share.

Let a clock tick at a rate λ above every rate of leaving, and let K = I + G/λ be the effect of one
tick on a chain with the system matrix G = A - diag c. Then

    exp(tG) = Σₘ Poisson(m; λt) Kᵐ,

so payments of w(t) times a payoff Ξ are worth Σₘ [Σₜ w(t) Poisson(m; λt)] KᵐΞ. The bracket holds
every date and no chain: `tabulate` computes it once. `sum_series` then costs each chain one product
of a matrix and a vector for each term, whatever the number of dates. K has no negative entry, so
nothing cancels, and tiny values keep their digits.

Where G jumps, time is cut into pieces, and the series starts again on each. The terms of all the
pieces follow one another in blocks of equal length, of which only those in use are computed.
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
        onward: Each term's weight in the value at the end of its piece.
        piece: The piece to which each block belongs.
        opens: Whether a block is the first of its piece.
        used: The number of blocks in use.
    """

    weights: Float[Array, "blocks terms streams claims"]
    onward: Float[Array, "blocks terms"]
    piece: Int[Array, " blocks"]
    opens: Bool[Array, " blocks"]
    used: Int[Array, ""]


def rough_terms(mean: Values, tail: float) -> Values:
    """Return a count that a Poisson variable reaches with a probability below `tail`.

    It is the Cornish-Fisher expansion of the quantile, at the z of Chernoff's bound.
    """
    # The normal tail beyond z is below exp(-z²/2). The skewness 1/√mean adds about z²/6.
    z = math.sqrt(-2 * math.log(tail))
    return mean + z * mean**0.5 + z**2 / 6


def most_blocks(mean: float, pieces: int, tail: float) -> int:
    """Return the blocks that are enough for pieces whose means add up to `mean`."""
    # The count is concave in the mean, so equal pieces need the most. Each rounds up once.
    return math.ceil(pieces * rough_terms(mean / pieces, tail) / BLOCK) + pieces - 1


def blocks_needed(means: Float[Array, " pieces"], tail: float, most: int) -> Int[Array, " pieces"]:
    """Return the fewest blocks whose terms leave out a probability of at most `tail`."""
    from scipy.special import gammaincinv  # Slow to import, and one model does not need it.

    # The chance of k ticks or more is the incomplete gamma function of k at the mean.
    reach = gammaincinv(BLOCK * np.arange(1, most), tail).astype(means.dtype)
    return 1 + (means[:, None] > reach[None]).sum(axis=1, dtype=jnp.int32)


def tabulate(
    ticks: Float[Array, "#claims times"],
    piece: Int[Array, "#claims times"],
    amounts: Float[Array, "streams claims times"],
    lengths: Float[Array, " pieces"],
    counts: Int[Array, " pieces"],
    blocks: int,
) -> WeightTable:
    """Return the weights of the terms.

    Args:
        ticks: The ticks expected from the start of each time's piece until that time.
        piece: The piece of each time.
        amounts: What each stream pays at each time.
        lengths: The ticks expected in each piece.
        counts: The blocks that each piece needs: 0 for one that is not used.
        blocks: The room to leave for them.
    """
    ends = running_total(counts)
    index = jnp.arange(blocks, dtype=jnp.int32)
    owner = (ends[None, :-1] <= index[:, None]).sum(axis=1, dtype=jnp.int32)
    within = index - (ends - counts)[owner]

    by_time = amounts.transpose(2, 0, 1)

    # The end of the piece rides along as one more time.
    def in_use(chances: Array, owner: Array, within: Array) -> tuple[Array, tuple[Array, Array]]:
        inside = jnp.append(piece == owner, True)
        means = jnp.where(inside, jnp.append(ticks, lengths[owner]), 0)
        chances = jnp.where(within == 0, inside * jnp.exp(-means), chances)

        # Poisson(m; μ) = Poisson(m - 1; μ) μ/m, from exp(-μ) at the start of a piece.
        # Products, unlike logarithms, are smooth at a mean of 0.
        def next_count(chances: Array, count: Array) -> tuple[Array, Array]:
            return chances * means / count, chances

        following = (BLOCK * within + jnp.arange(1, BLOCK + 1)).astype(means.dtype)
        chances, block = lax.scan(next_count, chances, following)
        at_times = block[:, :-1].reshape(BLOCK, *ticks.shape)
        if len(ticks) == 1:
            return chances, (einsum("mt,tsc->msc", at_times[:, 0], by_time), block[:, -1])
        return chances, ((at_times[:, None] * amounts[None]).sum(axis=-1), block[:, -1])

    def spare(chances: Array, *_: Array) -> tuple[Array, tuple[Array, Array]]:
        blank = jnp.zeros((BLOCK, *amounts.shape[:2]), amounts.dtype)
        return chances, (blank, jnp.zeros(BLOCK, amounts.dtype))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def next_block(chances: Array, block: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        index, owner, within = block
        return lax.cond(in_any_lane(index < ends[-1]), in_use, spare, chances, owner, within)

    chances = jnp.zeros(ticks.size + 1, amounts.dtype)
    weights, onward = lax.scan(next_block, chances, (index, owner, within))[1]
    return WeightTable(weights, onward, owner, within == 0, ends[-1])


def sum_series(
    table: WeightTable,
    start: Float[Array, "*state"],
    tick: Callable[[Int[Array, ""]], Callable[[Array], Array]],
    values: Callable[[Int[Array, ""], Array], Float[Array, "streams outputs"]],
    enter: Callable[[Int[Array, ""], Array], Array] | None = None,
) -> Float[Array, "claims outputs"]:
    """Return each claim's weighted sum of the terms.

    Args:
        start: The state before any tick.
        tick: Given a piece, returns the linear map that one tick makes of the state.
        values: Reads the value of each stream from a state in a piece.
        enter: Takes the state at the end of one piece into the next. None if there is only one.
    """
    blocks, _, streams, claims = table.weights.shape

    def next_block(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        index, state, at_end, total = carry
        piece = table.piece[index]
        if enter is not None:
            state = jnp.where(table.opens[index], enter(piece, at_end), state)
            at_end = jnp.where(table.opens[index], 0, at_end)
        one_tick = tick(piece)

        def next_term(pair: tuple[Array, Array], onward: Array) -> tuple[tuple, Array]:
            state, at_end = pair
            at_end = at_end if enter is None else at_end + onward * state
            return (one_tick(state), at_end), values(piece, state)

        (state, at_end), terms = lax.scan(next_term, (state, at_end), table.onward[index])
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


# The transpose of the multiply-adds would be as many separate sums.
_weighted_sums.defjvps(
    lambda change, _, weights, terms: _product(change, terms),
    lambda change, _, weights, terms: _product(weights, change),
)
