"""Sets of quotes stacked at a few standard sizes, so that other days' files compile nothing."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.rows import padded_schedule
from rsjax.claims.swept import exercise_count
from rsjax.io.instruments.quotes import Quotes
from rsjax.padding import padded, standard_size

FEWEST_QUOTES = 12
FEWEST_PAYMENTS = 32
COMPILING = 100_000
"""Fitting so many numbers of padded claims takes about as long as compiling one more search."""

COUNT_STEP = 16
"""A long stack is padded to a multiple of this many sets, since each is fitted in earnest."""


@dataclass(frozen=True)
class Stack:
    """Sets of quotes that hold the same kinds of instrument, as one batch for `calibrate`.

    Padding repeats the last set, and within a set the last quote of each kind, with no weight.

    Attributes:
        members: Which of the sets given to `stack_quotes` each row of the batch is.
        quotes: Those sets.
        orders: For each, the order of its batches that matches `claims`.
        claims: One for each kind, with the sets' axis in front unless all sets have the same.
    """

    members: tuple[int, ...]
    quotes: tuple[Quotes, ...]
    orders: tuple[tuple[int, ...], ...]
    claims: tuple[Claim, ...]

    def arrange(self, field: str, fill: Any = None) -> tuple[np.ndarray, ...]:
        """Return a field of the quotes as an array for each claim. Padding is `fill`, if given."""
        rows = [self._padded(row, field, fill) for row in range(len(self.quotes))]
        return tuple(map(np.stack, zip(*rows, strict=True)))

    def labels(self, row: int) -> list[str]:
        """Return a set's identifiers, in the order in which `calibrate` counts its quotes."""
        return np.concatenate(self._padded(row, "ids", None)).tolist()

    def restore(self, row: int, results: Sequence[Any]) -> np.ndarray:
        """Put one set's results, an array for each claim, in the order of its table."""
        quotes = self.quotes[row]
        own = [np.asarray(results[kind]) for kind in np.argsort(self.orders[row])]
        return quotes.in_row_order(
            [r[: len(b.rows)] for r, b in zip(own, quotes.batches, strict=True)]
        )

    def _padded(self, row: int, field: str, fill: Any) -> list[np.ndarray]:
        parts = self.quotes[row].by_batch(getattr(self.quotes[row], field))
        pairs = zip(self.orders[row], self.claims, strict=True)
        return [padded(parts[index], claim.batch_shape[-1], fill=fill) for index, claim in pairs]


def stack_quotes(sets: Sequence[Quotes], *, together: bool = False) -> list[Stack]:
    """Return stacks of sets with the same mixture of instruments, and of like size.

    Sets that are to be fitted `together` are not split by size, and none is repeated.
    """
    mixtures = defaultdict(list)
    for member, quotes in enumerate(sets):
        kinds = list(map(_kind, quotes.claims))
        order = tuple(sorted(range(len(kinds)), key=kinds.__getitem__))
        mixtures[tuple(sorted(kinds))].append((member, order))
    groups = [*mixtures.values()]
    if not together:
        groups = [part for found in groups for part in _of_like_size(found, sets)]
    stacks = []
    for found in groups:
        count = len(found)
        extra = 0 if together else min(standard_size(count) - count, -count % COUNT_STEP)
        members, orders = zip(*found, *found[-1:] * extra, strict=True)
        claims = [
            [sets[m].claims[i] for i in order] for m, order in zip(members, orders, strict=True)
        ]
        joined = tuple(map(_join, zip(*claims, strict=True)))
        stacks.append(Stack(members, tuple(sets[m] for m in members), orders, joined))
    return stacks


def _of_like_size(found: list[tuple[int, Any]], sets: Sequence[Quotes]) -> list[list]:
    """Split sets by their number of quotes, where that saves more padding than it costs compiling.

    A fund holds a few bonds of most issuers, and a hundred of some.
    """
    counts = np.array([standard_size(len(sets[member])) for member, _ in found])
    leaves = (leaf for member, _ in found for leaf in jax.tree.leaves(sets[member].claims))
    dates = max(math.prod(leaf.shape[1:]) for leaf in leaves)
    # By dynamic programming: the least cost of the sets up to each size, and its stacks' sizes.
    plans: dict[int, tuple[int, list[int]]] = {0: (0, [])}
    for size in np.unique(counts).tolist():
        plans[size] = min(
            (
                cost + COMPILING + ((low < counts) & (counts <= size)).sum() * size * dates,
                [*tops, size],
            )
            for low, (cost, tops) in plans.items()
        )
    tops = plans[counts.max()][1]
    places = np.searchsorted(tops, counts)
    return [[found[i] for i in np.flatnonzero(places == place)] for place in range(len(tops))]


def _kind(claim: Claim) -> str:
    """Describe all that claims must share to be padded alike."""
    leaves, tree = jax.tree.flatten(claim)
    return repr((tree, [leaf.size > 0 for leaf in leaves]))


def _join(claims: Sequence[Claim]) -> Claim:
    """Pad claims of one kind to one size, and stack them unless they are all the same."""
    # One set takes little time but for compiling. With many, or options, padding would show.
    alone = len(claims) == 1 and not exercise_count(claims[0])

    def pad(path: Any, *leaves: jax.Array) -> np.ndarray:
        arrays = list(map(np.asarray, leaves))
        if arrays[0].ndim > 1 and (dates := max(array.shape[1] for array in arrays)) > 1:
            size = standard_size(dates, FEWEST_PAYMENTS if alone else 1)
            arrays = [padded_schedule(path[-1].name, array, size) for array in arrays]
        size = standard_size(max(map(len, arrays)), FEWEST_QUOTES if alone else 1)
        return np.stack([padded(array, size) for array in arrays])

    stacked = jax.tree.map_with_path(pad, *claims)
    shared = all((leaf == leaf[0]).all() for leaf in jax.tree.leaves(stacked))
    return jax.tree.map(lambda leaf: checks.as_array(leaf[0] if shared else leaf), stacked)
