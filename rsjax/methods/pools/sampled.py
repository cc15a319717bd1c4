"""The means of a claim's shares over paths of the regime, by the trapezium rule along each."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from rsjax.claims.pools import PoolClaim
from rsjax.kernels.linalg import einsum
from rsjax.kernels.ranks import order_and_ranks
from rsjax.methods.pools.conditional import shares_of
from rsjax.methods.pools.issuers import kind_count
from rsjax.methods.pools.legs import Means, common_knots
from rsjax.methods.pools.paths import (
    Path,
    default_probabilities,
    discount_factors,
    hazards_on,
    weighted_sum,
)
from rsjax.model.portfolio import Portfolio

PATHS_AT_ONCE = 8
MOST_WITH_HALF_STEPS = 32
"""For up to this many kinds of issuer, each interval between dates is divided into two steps."""


def sampled_means(
    draw: Callable[[Portfolio, Array, Array], Path],
    pool: Portfolio,
    claim: PoolClaim,
    at: Array,
    times: Array,
    starts: Array,
    *,
    refinement: int = 1,
    checked: bool = False,
) -> Means:
    """Return the means for each replicate, each of the versions in `shares_of`, and each start.

    `refinement` divides each time step into that many, and leaves the paths as they are.
    """
    last = jnp.maximum(times.max(), at)
    nodes = jnp.clip(jnp.concatenate([times, common_knots(pool), at[None]]), at, last)
    order, ranks = order_and_ranks(nodes)
    grid = nodes[order]
    parts = refinement * (2 if kind_count(pool) <= MOST_WITH_HALF_STEPS else 1)
    within = jnp.diff(grid)[:, None] * (jnp.arange(parts) / parts)[None]
    grid = jnp.append(grid[:-1, None] + within, grid[-1])
    hazards = hazards_on(pool, grid)
    shares = shares_of(claim, pool, checked=checked)
    lengths = jnp.diff(grid)[:, None, None]
    middles = (grid[:-1] + grid[1:])[:, None, None] / 2

    def on_path(path: Path) -> Array:
        values = shares(default_probabilities(pool, hazards, path))
        factors = discount_factors(pool, grid, path)[:, None, None]
        discounted = factors * values
        # Since dD = -r D dt, a step's ∫ r D g dt is the fall in D times the mean of g.
        interest = -jnp.diff(factors, axis=0) * (values[:-1] + values[1:]) / 2
        steps = (lengths * (discounted[:-1] + discounted[1:]) / 2, interest, middles * interest)
        sums = (jnp.pad(jnp.cumsum(step, axis=0), ((1, 0), (0, 0), (0, 0))) for step in steps)
        return jnp.stack([discounted, *sums])[:, parts * ranks[: len(times)]]

    def of_chunk(paths: Path, weights: Array) -> Array:
        return einsum("p,p...->...", weights, jax.vmap(on_path)(paths))

    def of_replicate(paths: Path) -> Array:
        return weighted_sum(of_chunk, paths, paths.weight, PATHS_AT_ONCE)

    def from_regime(start: Array) -> Array:
        return lax.map(of_replicate, draw(pool, grid, start))

    found = lax.map(from_regime, starts)
    # From (regime, replicate, field, time, version, value) to the fields of `Means`.
    return Means(*found.transpose(2, 1, 4, 3, 0, 5))
