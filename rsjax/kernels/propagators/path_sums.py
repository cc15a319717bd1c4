"""One step of the Poisson series, summed over padded path tensors, and repeats of it.

Over a step of length δ, a path with m switches weighs δ^m / m! times the product of the rates
along it times the Dirichlet transform of δx, where x is the rate of leaving or being discounted
in each regime that it visits. Arrays have their batch on the last axis.

The m switching times range over a simplex of volume δ^m / m!, and the transform is the mean over it
of exp(-∫ x), the discount times the probability of no other switch. Keeping the paths with fewer
than M switches loses at most (Λδ)^M / M! of probability a step, with Λ the top exit rate.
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
from jaxtyping import Array, Float, Int

from rsjax.kernels.linalg import einsum, identity_like, multiply, row_sums
from rsjax.kernels.propagators.dirichlet import exact_transform, taylor_transform

BLOCK_SIZE = 2**18
"""About the most numbers in one working array, unless a single member of the batch needs more."""


class PathTable(NamedTuple):
    """Every path with at least one switch and fewer than `terms`, by first and last regime.

    Attributes:
        regimes: The regimes along each path, padded by repeating the last.
        jumps: The number of switches. It is 0 for the paths that only pad the tensor.
        group: Each path's index in `groups`, or one past the end for those that only pad.
        groups: One path of each group. The paths of a group differ only in the order of the
            regimes before the last, so they share a transform. They are sorted by `group_jumps`.
        group_jumps: The number of switches in each group's paths.
    """

    regimes: Int[np.ndarray, "n n paths terms"]
    jumps: Int[np.ndarray, "n n paths"]
    group: Int[np.ndarray, "n n paths"]
    groups: Int[np.ndarray, "kinds terms"]
    group_jumps: Int[np.ndarray, " kinds"]


class SeriesStep(NamedTuple):
    """A propagator, split into the paths that stay in their regime and those that switch.

    In a product of two such steps, each part is a sum of terms of one sign, and neither is added
    to 1. So many small steps lose no digits, and neither do very small prices.
    """

    log_staying: Float[Array, "n batch"]
    switching: Float[Array, "n n batch"]

    @property
    def matrix(self) -> Float[Array, "n n batch"]:
        """The propagator itself."""
        return self.switching + identity_like(self.switching) * jnp.exp(self.log_staying)[None]


def path_count(regimes: int, terms: int) -> int:
    """Count the paths with fewer than `terms` switches, from every regime."""
    return sum(regimes * (regimes - 1) ** jumps for jumps in range(terms))


@functools.lru_cache(maxsize=8)
def enumerate_paths(regimes: int, terms: int) -> PathTable:
    """List the paths, for two or more regimes and terms."""
    level = np.repeat(np.arange(regimes, dtype=np.int32)[:, None], terms, axis=1)
    levels = []
    groups = []
    members = []
    group_count = 0
    for jumps in range(1, terms):
        # Extend each path by a switch to each other regime, which also fills its padding.
        level = np.repeat(level, regimes - 1, axis=0)
        offsets = np.resize(np.arange(1, regimes), len(level))
        level[:, jumps:] = ((level[:, jumps] + offsets) % regimes)[:, None]
        unordered = np.hstack([np.sort(level[:, :jumps]), level[:, jumps:]])
        # Viewing each row as one string of bytes lets `unique` compare whole rows quickly.
        keys = unordered.view(f"V{unordered.itemsize * terms}")[:, 0]
        _, first, member = np.unique(keys, return_index=True, return_inverse=True)
        members.append(group_count + member)
        groups.append(unordered[first])
        levels.append(level)
        group_count += len(first)

    def counts(parts: list[np.ndarray]) -> np.ndarray:
        return np.repeat(np.arange(1, terms, dtype=np.int32), list(map(len, parts)))

    # Arrange the paths by first and last regime, and pad each pair's list to the longest.
    paths = np.concatenate(levels)
    ends = paths[:, 0] * regimes + paths[:, -1]
    sizes = np.bincount(ends, minlength=regimes**2).reshape(regimes, regimes, 1)
    mask = np.arange(sizes.max())[None, None] < sizes
    order = np.argsort(ends, kind="stable")

    def by_ends(values: np.ndarray, padding: int) -> np.ndarray:
        tensor = np.full(mask.shape + values.shape[1:], padding, np.int32)
        tensor[mask] = values[order]
        return tensor

    group = by_ends(np.concatenate(members), group_count)
    tensors = by_ends(paths, 0), by_ends(counts(levels), 0), group
    return PathTable(*tensors, np.concatenate(groups), counts(groups))


def series_step(
    switches: Float[Array, "n n batch"],
    discount: Float[Array, "n batch"],
    length: Float[Array, "#batch"],
    terms: int,
    taylor_order: int | None = None,
    factor: Callable[[Array, Array], Float[Array, "parts parts"]] | None = None,
) -> SeriesStep:
    """Sum the paths with fewer than `terms` switches. Those with one or none are always exact.

    `factor(regimes, jumps)` multiplies each path that switches by a matrix. The step then acts on
    that many copies of the regimes, one after the other.
    """
    regimes = len(discount)
    exponents = (row_sums(switches)[:, 0] + discount) * length[None]
    path = jnp.zeros(terms, np.int32)
    parts = 1 if factor is None else len(jax.eval_shape(factor, path, path[0]))
    log_staying = jnp.tile(-exponents, (parts, 1))
    if regimes == 1 or terms == 1:
        no_switching = jnp.zeros((len(log_staying), *log_staying.shape), length.dtype)
        return SeriesStep(log_staying, no_switching)

    paths = enumerate_paths(regimes, terms)
    factors = None
    if factor is not None:
        each_path = jax.vmap(jax.vmap(jax.vmap(factor)))
        factors = each_path(jnp.asarray(paths.regimes), jnp.asarray(paths.jumps))

    def total(scaled: Array, exponents: Array) -> Array:
        weights = _weights(paths, scaled, exponents, taylor_order)
        if factors is None:
            return row_sums(weights.reshape(regimes**2, *weights.shape[2:])).reshape(scaled.shape)
        blocks = einsum("ijpz,ijpab->aibjz", weights, factors)
        return blocks.reshape(parts * regimes, parts * regimes, -1)

    # The size of the working arrays for one member of the batch.
    cost = paths.jumps.size + paths.groups.size * (terms if taylor_order is None else 1)
    scaled = switches * length[None, None]
    return SeriesStep(log_staying, _in_blocks(total, max(BLOCK_SIZE // cost, 1), scaled, exponents))


def repeat(step: SeriesStep, count: int) -> SeriesStep:
    """Return `count` equal steps in a row, by a scan over the binary digits of `count`."""

    def next_digit(power: SeriesStep, digit: Array) -> tuple[SeriesStep, None]:
        square = _compose(power, power)
        return lax.cond(digit, _compose, lambda square, _: square, square, step), None

    digits = jnp.array([digit == "1" for digit in f"{count:b}"[1:]], bool)
    return lax.scan(next_digit, step, digits)[0]


def advance(step: SeriesStep, values: Float[Array, "n batch"]) -> Float[Array, "n batch"]:
    """Return the values one step earlier."""
    switched = multiply(step.switching, values[:, None])[:, 0]
    # Where little is lost, add the change to the values: a factor near 1 would round it.
    mostly_kept = step.log_staying > -0.5
    kept = jnp.where(mostly_kept, jnp.expm1(step.log_staying), jnp.exp(step.log_staying))
    return jnp.where(mostly_kept, values, 0) + (kept * values + switched)


def _compose(first: SeriesStep, second: SeriesStep) -> SeriesStep:
    # With D the diagonal of staying and S the rest, (D₁ + S₁)(D₂ + S₂) = D₁D₂ + D₁S₂ + S₁D₂ + S₁S₂.
    switching = (
        jnp.exp(first.log_staying)[:, None] * second.switching
        + first.switching * jnp.exp(second.log_staying)[None]
        + multiply(first.switching, second.switching)
    )
    return SeriesStep(first.log_staying + second.log_staying, switching)


def _weights(
    paths: PathTable, scaled: Array, exponents: Array, taylor_order: int | None
) -> Float[Array, "n n paths batch"]:
    """Return each path's weight, given the switching rates and the exponents, both times δ."""
    if taylor_order is None:
        transforms = [exact_transform(exponents[paths.groups.T], paths.group_jumps)]
    else:
        single = paths.group_jumps == 1
        several = paths.group_jumps > 1
        transforms = [
            exact_transform(exponents[paths.groups[single, :2].T], paths.group_jumps[single]),
            taylor_transform(
                exponents[paths.groups[several].T], paths.group_jumps[several], taylor_order
            ),
        ]
    transform = jnp.concatenate([*transforms, jnp.zeros_like(exponents[:1])])

    # Dividing the k-th switch's rate by k builds the path's 1/m!.
    def rate(switch: int) -> Array:
        # The padding switches from a regime to itself, and so picks up a 1.
        table = (scaled / switch + identity_like(scaled)).reshape(-1, scaled.shape[-1])
        return table[paths.regimes[..., switch - 1] * len(scaled) + paths.regimes[..., switch]]

    rates = map(rate, range(1, paths.regimes.shape[-1]))
    return functools.reduce(operator.mul, rates, transform[paths.group])


def _in_blocks(function: Callable[..., Array], width: int, *arrays: Array) -> Array:
    """Apply a function to at most `width` members of the batch at a time, in reverse mode too."""
    batch = arrays[0].shape[-1]
    if batch <= width:
        return function(*arrays)
    blocks = math.ceil(batch / width)
    width = math.ceil(batch / blocks)

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, blocks * width - batch)])
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], blocks, width), -2, 0)

    results = lax.map(jax.checkpoint(lambda block: function(*block)), tuple(map(split, arrays)))
    return jnp.moveaxis(results, 0, -2).reshape(*results.shape[1:-1], -1)[..., :batch]
