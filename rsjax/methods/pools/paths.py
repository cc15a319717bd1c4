"""Paths of the regime, given which a pool's issuers default independently.

The switches' times and targets come from scrambled Sobol points. There are a few independent
replicates, whose scatter gives the standard error. Sampling is stratified: the path that never
switches has its exact weight, and every other path is conditioned on at least one switch.

Paths are drawn at rates a little above the model's, and weighted by their likelihood ratios
(importance sampling). So rare regimes are visited, and the weights carry the rates' derivatives.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.checks import Values
from rsjax.methods.pools.issuers import has_common_knots, hazards_at, kind_count
from rsjax.model.coefficients import curve_growth
from rsjax.model.model import switching_rates
from rsjax.model.portfolio import Portfolio

REPLICATES = 8
STANDARD_ERRORS = 4.53
"""Student's t with 7 degrees of freedom exceeds this as rarely as a normal variable exceeds 3."""

EXPLORATION = 0.3
"""The expected number of switches that importance sampling adds to a path."""

MOST_UNFINISHED = 1e-4
"""The largest total weight of truncated paths. With more, the weights are NaN."""


class Path(NamedTuple):
    """What one path does in each step of a grid of times.

    Attributes:
        stays: The time spent in each regime.
        shocks: The sum of the shocks at the switches into each regime.
        unfinished: Whether the path used its last draw on a switch, and so may be truncated.
    """

    start: Int[Array, ""]
    stays: Float[Array, "steps n"]
    shocks: Float[Array, "steps n"]
    weight: Float[Array, ""]
    unfinished: Bool[Array, ""]


@functools.lru_cache(8)
def _points(paths: int, switches: int, seed: int) -> np.ndarray:
    """Return replicates × paths × switches × 2 points in (0, 1].

    The first path of each replicate is all ones, which stands for the path that never switches.
    """
    from scipy.stats import qmc  # Slow to import, and only these pools need it.

    each = max(paths // REPLICATES, 1).bit_length() - 1
    seeds = np.random.default_rng(seed).integers(2**31, size=REPLICATES)
    points = np.stack([qmc.Sobol(2 * switches, seed=int(n)).random_base2(each) for n in seeds])
    points = np.concatenate([np.ones_like(points[:, :1]), points.clip(1e-7, 1 - 1e-7)], axis=1)
    return points.reshape(*points.shape[:2], switches, 2)


def draw_paths(
    pool: Portfolio,
    grid: Float[Array, " steps+1"],
    start: Array,
    paths: int,
    switches: int,
    seed: int,
) -> Path:
    """Return replicates × paths from one regime, whose weights add up to 1 in each replicate."""
    regimes = pool.regimes
    lengths = jnp.diff(grid)
    if regimes == 1:
        only = Path(start, lengths[:, None], 0 * lengths[:, None], jnp.ones(()), jnp.array(False))
        return jax.tree.map(lambda leaf: leaf[None, None], only)
    points = jnp.asarray(_points(paths, switches, seed), float)
    rates = jax.vmap(lambda time: switching_rates(pool.model, time))(grid[:-1])
    times = lax.stop_gradient(grid)
    extra = EXPLORATION / (regimes - 1) / jnp.maximum(times[-1] - times[0], 1e-6)
    proposal = lax.stop_gradient(rates) + extra * (1 - jnp.eye(regimes))[None]
    exits = proposal.sum(axis=-1)
    # The integral of each regime's exit rate from the start of the grid to each of its times.
    cumulative_exits = jnp.cumsum(exits * jnp.diff(times)[:, None], axis=0)
    cumulative_exits = jnp.pad(cumulative_exits, ((1, 0), (0, 0))).T
    staying = jnp.exp(-cumulative_exits[start, -1])
    shock = jnp.zeros((regimes, regimes)) if pool.shock is None else pool.shock

    def switch(state: tuple[Array, Array, Path], point: Array) -> tuple[tuple, None]:
        time, regime, path = state
        # The next switch comes when the integrated exit rate has grown by an exponential draw.
        reached = jnp.interp(time, times, cumulative_exits[regime]) - jnp.log1p(-point[0])
        switches = (reached < cumulative_exits[regime, -1]) & jnp.isfinite(time)
        later = jnp.where(switches, jnp.interp(reached, cumulative_exits[regime], times), jnp.inf)
        step = jnp.clip((times[1:] <= later).sum(), 0, len(lengths) - 1)
        cumulative_rates = jnp.cumsum(proposal[step, regime])
        target = (cumulative_rates < point[1] * cumulative_rates[-1]).sum()
        target = jnp.minimum(target, regimes - 1)
        spent = jnp.clip(later, grid[:-1], grid[1:]) - jnp.clip(time, grid[:-1], grid[1:])
        ratio = rates[step, regime, target] / jnp.where(switches, proposal[step, regime, target], 1)
        path = path._replace(
            stays=path.stays + spent[:, None] * jax.nn.one_hot(regime, regimes)[None],
            shocks=path.shocks.at[step, target].add(switches * shock[regime, target]),
            weight=path.weight * jnp.where(switches, ratio, 1),
            unfinished=switches,
        )
        return (later, target.astype(regime.dtype), path), None

    def one(point: Array) -> Path:
        never_switches = point[0, 0] == 1
        weight = jnp.where(never_switches, staying, (1 - staying) / (points.shape[1] - 1))
        # Scaling the first uniform draw conditions the path on switching at least once.
        point = point.at[0, 0].multiply(jnp.where(never_switches, 1, 1 - staying))
        zeros = jnp.zeros((len(lengths), regimes))
        # The start is put before the grid, so that the first stay moves with the grid's first time.
        first = (times[0] - 1, start, Path(start, zeros, zeros, weight, jnp.array(False)))
        path = lax.scan(switch, first, point)[0][2]
        # The likelihood ratio of the stays is exp(∫ proposal's exit rate - ∫ model's exit rate).
        exponent = lax.stop_gradient(path.stays) * exits - path.stays * rates.sum(axis=-1)
        return path._replace(weight=path.weight * jnp.exp(exponent.sum()))

    found = jax.vmap(jax.vmap(one))(points)
    weights = found.weight / found.weight.sum(axis=1, keepdims=True)
    truncated = (weights * found.unfinished).sum(axis=1).mean()
    return found._replace(weight=weights * checks.nan_unless(truncated < MOST_UNFINISHED))


def standard_error(replicates: Values) -> Values:
    """Return the standard error of the mean over the first axis, or 0 for a single replicate."""
    return replicates.std(axis=0) / max(len(replicates) - 1, 1) ** 0.5


def hazards_on(pool: Portfolio, grid: Array) -> Float[Array, "steps kinds n"]:
    """Return each kind of issuer's hazard rates in each step."""
    hazards = jax.vmap(lambda time: hazards_at(pool, time))(grid[:-1])
    if pool.profile is not None:  # The grid has the first issuer's knots only.
        hazards *= checks.nan_unless(has_common_knots(pool))
    hazards += 0 if pool.events.hazard_shift is None else pool.events.hazard_shift[None]
    return jnp.broadcast_to(hazards, (len(hazards), kind_count(pool), pool.regimes))


def default_probabilities(
    pool: Portfolio, hazards: Array, path: Path
) -> Float[Array, "steps+1 kinds #n"]:
    """Return each kind's probability of default by each time, by regime if the loss is not even."""
    exposures = hazards * path.stays[:, None] + pool.scale[None, :, None] * path.shocks[:, None]
    totals = exposures.sum(axis=-1, keepdims=True)
    default_now = pool.events.default_now
    if default_now is None:
        default_now = jnp.zeros(hazards.shape[1])
    elapsed = jnp.pad(jnp.cumsum(totals, axis=0), ((1, 0), (0, 0), (0, 0)))
    cumulative = default_now[None, :, None] - (1 - default_now)[None, :, None] * jnp.expm1(-elapsed)
    if pool.has_even_loss:
        return cumulative
    # Within a step, the defaults are shared among the regimes as their exposures are.
    shares = jnp.where(
        totals > 1e-12,
        jnp.diff(cumulative, axis=0) / jnp.maximum(totals, 1e-12),
        1 - cumulative[:-1],
    )
    first = default_now[:, None] * jax.nn.one_hot(path.start, pool.regimes)[None]
    return jnp.cumsum(jnp.concatenate([first[None], exposures * shares]), axis=0)


def discount_factors(pool: Portfolio, grid: Array, path: Path) -> Float[Array, " steps+1"]:
    """Return the path's discount factors."""
    earned = jnp.append(0, jnp.cumsum((path.stays * pool.rate[None]).sum(axis=1)))
    return jnp.exp(-earned - curve_growth(pool.model, grid[0], grid))
