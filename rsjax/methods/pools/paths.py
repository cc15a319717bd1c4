"""Paths of the regime, given which a pool's issuers default independently.

The switches' times and targets come from scrambled Sobol points. There are a few independent
replicates, whose scatter gives the standard error. Sampling is stratified: the path that never
switches has its exact weight, and every other path is conditioned on at least one switch.

Paths are drawn at rates a little above the model's, and weighted by their likelihood ratios
(importance sampling). So rare regimes are visited, and the weights carry the rates' derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.checks import Values
from rsjax.methods.pools.issuers import hazards_at, kind_count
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


class Switches(NamedTuple):
    """One path of the regime, as the list of its switches.

    Attributes:
        regimes: The first regime, and the one after each switch.
        times: When each switch happens. Those that do not happen are infinite.
    """

    regimes: Int[Array, " switches+1"]
    times: Float[Array, " switches"]

    @property
    def is_unfinished(self) -> Bool[Array, "..."]:
        """Whether the path used its last draw on a switch, and so may be truncated."""
        return jnp.isfinite(self.times[..., -1])

    def stays(self, grid: Float[Array, " steps+1"], regimes: int) -> Float[Array, "steps n"]:
        """Return the time spent in each regime, in each step of a grid of times."""
        bounds = jnp.pad(self.times, 1, constant_values=(-jnp.inf, jnp.inf))
        spent = jnp.diff(jnp.clip(bounds[:, None], grid[None, :-1], grid[None, 1:]), axis=0)
        return (spent[:, :, None] * jax.nn.one_hot(self.regimes, regimes)[:, None]).sum(axis=0)

    def shocks(self, grid: Array, shock: Float[Array, "n n"]) -> Float[Array, "steps n"]:
        """Return the sum of the shocks at the switches into each regime, in each step."""
        sizes = jnp.isfinite(self.times) * shock[self.regimes[:-1], self.regimes[1:]]
        steps = (grid[None, 1:-1] <= self.times[:, None]).sum(axis=1)
        return jnp.zeros((len(grid) - 1, len(shock))).at[steps, self.regimes[1:]].add(sizes)


class GridRates(NamedTuple):
    """Switching rates that are constant on each step of a grid of times.

    Attributes:
        exits: The rate of leaving each regime.
        cumulative_exits: Its integral up to each of the grid's times.
    """

    grid: Float[Array, " steps+1"]
    switches: Float[Array, "steps n n"]
    exits: Float[Array, "n steps"]
    cumulative_exits: Float[Array, "n steps+1"]

    @classmethod
    def of(cls, grid: Float[Array, " steps+1"], switches: Float[Array, "steps n n"]) -> "GridRates":
        """Return the rates, given matrices whose diagonals are 0."""
        exits = switches.sum(axis=-1).T
        cumulative = jnp.cumsum(exits * jnp.diff(grid)[None], axis=1)
        return cls(grid, switches, exits, jnp.pad(cumulative, ((0, 0), (1, 0))))

    @property
    def switching(self) -> Float[Array, " n"]:
        """The probability of at least one switch, from each regime."""
        return -jnp.expm1(-self.cumulative_exits[:, -1])

    def draw(self, model: "GridRates", start: Array, point: Array) -> tuple[Switches, Array]:
        """Return a path at these rates, and its likelihood ratio for the model's on the same grid.

        `point` has two uniform draws for each switch. These rates must carry no derivative.
        """
        cumulative_rates = jnp.cumsum(self.switches, axis=-1)

        def switch(state: tuple[Array, Array, Array], point: Array) -> tuple[tuple, tuple]:
            regime, step, time = state
            # The next switch comes when the integrated exit rate has grown by an exponential draw.
            reached = self._exited(regime, step, time) - jnp.log1p(-point[0])
            exits = self.cumulative_exits[regime]
            switches = (reached < exits[-1]) & jnp.isfinite(time)
            step = jnp.where(switches, (exits[1:-1] <= reached).sum(dtype=int), len(exits) - 2)
            later = self.grid[step] + (reached - exits[step]) / self.exits[regime, step]
            rates = cumulative_rates[step, regime]
            target = (rates[:-1] < point[1] * rates[-1]).sum(dtype=int)
            after = (jnp.where(switches, target, regime), step, jnp.where(switches, later, jnp.inf))
            return after, after

        first = (start.astype(int), jnp.zeros((), int), self.grid[0])
        targets, steps, times = lax.scan(switch, first, point)[1]
        path = Switches(jnp.append(first[0], targets), times)

        # A path's likelihood is the product of its switches' rates, times exp(-∫ exit rate).
        def likelihood(rates: GridRates) -> tuple[Array, Array]:
            left = path.regimes[:-1]
            stays = rates._exited(left, steps, times) - rates._exited(targets, steps, times)
            exited = stays.sum() + rates.cumulative_exits[targets[-1], -1]
            return jnp.where(jnp.isfinite(times), rates.switches[steps, left, targets], 1), exited

        (actual, exited), (proposed, proposal_exited) = likelihood(model), likelihood(self)
        return path, (actual / proposed).prod() * jnp.exp(proposal_exited - exited)

    def _exited(self, regime: Array, step: Array, time: Array) -> Array:
        """Return the integral of a regime's exit rate up to a time, which is in that step."""
        elapsed = jnp.where(jnp.isfinite(time), time, self.grid[-1]) - self.grid[step]
        return self.cumulative_exits[regime, step] + self.exits[regime, step] * elapsed


class Path(NamedTuple):
    """What one path does in each step of a grid of times.

    Attributes:
        stays: The time spent in each regime.
        shocks: The sum of the shocks at the switches into each regime.
    """

    start: Int[Array, ""]
    stays: Float[Array, "steps n"]
    shocks: Float[Array, "steps n"]
    weight: Float[Array, ""]


@functools.lru_cache(8)
def sobol_points(paths: int, switches: int, seed: int) -> np.ndarray:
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
        only = Path(start, lengths[:, None], 0 * lengths[:, None], jnp.ones(()))
        return jax.tree.map(lambda leaf: leaf[None, None], only)
    points = jnp.asarray(sobol_points(paths, switches, seed), float)
    rates = jax.vmap(lambda time: switching_rates(pool.model, time))(grid[:-1])
    extra = EXPLORATION / (regimes - 1) / jnp.maximum(grid[-1] - grid[0], 1e-6)
    proposal = lax.stop_gradient(GridRates.of(grid, rates + extra * (1 - jnp.eye(regimes))[None]))
    actual = GridRates.of(grid, rates)
    switching = proposal.switching[start]
    shock = jnp.zeros((regimes, regimes)) if pool.shock is None else pool.shock

    def one(point: Array) -> tuple[Path, Array]:
        never_switches = point[0, 0] == 1
        weight = jnp.where(never_switches, 1 - switching, switching / (points.shape[1] - 1))
        # Scaling the first uniform draw conditions the path on switching at least once.
        point = point.at[0, 0].multiply(jnp.where(never_switches, 1, switching))
        path, ratio = proposal.draw(actual, start, point)
        by_step = Path(start, path.stays(grid, regimes), path.shocks(grid, shock), weight * ratio)
        return by_step, path.is_unfinished

    found, unfinished = jax.vmap(jax.vmap(one))(points)
    weights = found.weight / found.weight.sum(axis=1, keepdims=True)
    truncated = (weights * unfinished).sum(axis=1).mean()
    return found._replace(weight=weights * checks.nan_unless(truncated < MOST_UNFINISHED))


def weighted_sum(
    function: Callable[[Any, Array], Array], paths: Any, weights: Array, most: int
) -> Array:
    """Add up a function of chunks of paths and their weights, which are 0 for any padding.

    Reverse mode computes each chunk again, and so holds the residuals of only one.
    """
    count = len(weights)
    chunks = -(-count // most)
    index = np.arange(chunks * -(-count // chunks)).reshape(chunks, -1)
    paths = jax.tree.map(lambda leaf: leaf[np.minimum(index, count - 1)], paths)
    weights = weights.at[index].get(mode="fill", fill_value=0)
    shape = jax.eval_shape(function, *jax.tree.map(lambda leaf: leaf[0], (paths, weights)))

    @jax.checkpoint
    def add(total: Array, chunk: tuple[Any, Array]) -> tuple[Array, None]:
        return total + function(*chunk), None

    return lax.scan(add, jnp.zeros(shape.shape, shape.dtype), (paths, weights))[0]


def standard_error(replicates: Values) -> Values:
    """Return the standard error of the mean over the first axis, or 0 for a single replicate."""
    return replicates.std(axis=0) / max(len(replicates) - 1, 1) ** 0.5


def hazards_on(pool: Portfolio, grid: Array) -> Float[Array, "steps kinds n"]:
    """Return each kind of issuer's hazard rates in each step."""
    hazards = jax.vmap(lambda time: hazards_at(pool, time))(grid[:-1])
    if pool.profile is not None:  # No issuer's hazard rate may change within a step.
        knots = pool.profile.times.reshape(-1, 1)
        hazards *= checks.nan_unless(~((grid[None, :-1] < knots) & (knots < grid[None, 1:])).any())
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
