"""The distribution of a pool's defaults, and of what they cost, by a horizon."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values, known_values
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.linalg import dot
from rsjax.methods.pools import series
from rsjax.methods.pools.issuers import counting, has_common_knots, kind_count, kinds_of, losses_of
from rsjax.methods.pools.legs import common_knots
from rsjax.methods.pools.method import MOST_PATHS, PoolSolver
from rsjax.methods.pools.paths import Path, default_probabilities, hazards_on
from rsjax.methods.pools.states import States
from rsjax.methods.pools.transform import MARGIN, Grid, Mixture, points_for
from rsjax.model.coefficients import with_array, without_curve
from rsjax.model.model import is_valid, reshape_batch
from rsjax.model.portfolio import Portfolio
from rsjax.risk.measures import Rates, under_history
from rsjax.risk.pools.distribution import LossDistribution, Solution

LOSS_WORK = 2.2e10
"""The budget of complex multiplications from which the default number of paths is chosen."""

MOST_COUNTING_PATHS = 2**15
MOST_TRANSFORM_POINTS = 2**28

# The steps in time that tell in which regime a default falls.
FEWEST_STEPS = 8
USUAL_STEPS = 32
MOST_STEPS = 256


def default_loss(
    pool: Portfolio, years: Values, today: Values, method: PoolSolver
) -> LossDistribution:
    """Return the distribution of the notional that is lost, given what `undiscounted` returns."""
    points = points_for(pool.size)
    work = points // 2 * kind_count(pool) * (1 if pool.has_even_loss else pool.regimes)
    method = _sized(method, pool, years, work, points, MOST_PATHS)
    if method.paths:
        starts = np.flatnonzero(today) if checks.is_concrete(today) else range(pool.regimes)
        steps = _steps_for(pool, years)
        found = _sampled(pool, method, years, today, tuple(map(int, starts)), points, steps)
    else:
        found = _exact(pool, method, years, today)
    if checks.is_concrete(found):
        _review(pool, method, found.replicates)
    xp = checks.namespace(pool)
    given_default = xp.atleast_2d(pool.model.loss if pool.loss is None else pool.loss)
    amounts = xp.asarray(pool.notional)[:, None] * given_default
    return LossDistribution._of(found, paths=method.paths or 0, names=pool.names, _amounts=amounts)


def default_counts(
    pool: Portfolio,
    horizon: Numbers,
    *,
    historical: Rates | None = None,
    method: PoolSolver | None = None,
) -> Float[Array, "*pools_then_horizons issuers+1 n"]:
    """Return the probability of each number of defaults by a horizon, from each regime today.

    It is exact for identical issuers, for issuers that differ only in `scale`, and for up to 10 of
    any kind. For others it is a mean over seeded paths of the regime, and `portfolio_loss` with
    losses of 1 gives the error of its tail. The other arguments are those of `portfolio_loss`.

    Examples:
        >>> import rsjax as rs
        >>> pool = rs.Portfolio(rs.Model([[0.0]], hazard=0.1), size=2)
        >>> print(rs.default_counts(pool, 1.0)[:, 0].round(4))  # Binomial, with 1 - exp(-0.1)
        [0.8187 0.1722 0.0091]
    """
    pool, years, method = undiscounted(pool, horizon, historical, method)
    pool = counting(pool)
    work = max(pool.size // 2 * pool.size * pool.regimes * years.size, 1)
    method = _sized(method, pool, years, work, pool.size + 1, MOST_COUNTING_PATHS)
    found = _counts(pool, method, checks.as_array(years))
    if not pool.batch_shape and checks.is_concrete(found):
        _review(pool, method, found)
    return found


def undiscounted(
    pool: Any, horizon: Numbers, historical: Rates | None, method: PoolSolver | None
) -> tuple[Any, Values, PoolSolver]:
    """Check the arguments, and return them with the pool under that measure and undiscounted."""
    if not isinstance(pool, Portfolio):
        raise InputError(f"pool is {shown(pool)}. Give a Portfolio(model, size=...).")
    if not isinstance(method, PoolSolver | None):
        raise InputError(f"method is {shown(method)}. Give a PoolSolver, or leave it out.")
    model = without_curve(under_history(pool.model, historical, None)[0])
    rate = checks.as_array(np.zeros(model.rate.shape))
    pool = eqx.tree_at(lambda pool: pool.model, pool, with_array(model, "rate", rate))
    return pool, checks.as_years("horizon", horizon), method or PoolSolver()


def _sized(
    method: PoolSolver, pool: Portfolio, years: Values, work: float, points: int, most: int
) -> PoolSolver:
    known = known_values(years)
    horizon = None if known is None else float(known[0].max(initial=0))
    method = method.sized(pool, horizon, exact=True, work=work, budget=LOSS_WORK, most=most)
    if method.paths and checks.is_concrete(pool) and not has_common_knots(pool):
        raise InputError(
            "The issuers' hazard profiles change at different times, and this pool is sampled, "
            "on one grid of times. Give every Profile the same times, repeating its values."
        )
    if (method.paths or 0) * points > MOST_TRANSFORM_POINTS:
        raise InputError(
            f"{method.paths:,} paths on a grid of {points:,} losses pass the limit of "
            f"{MOST_TRANSFORM_POINTS:,} in all. Ask for fewer paths."
        )
    return method


def _review(pool: Portfolio, method: PoolSolver, probabilities: Values) -> None:
    if np.isnan(probabilities).any():
        raise InputError(next(iter(pool.faults()), method.limits))


def joint_probabilities(states: States, horizon: Array) -> Float[Array, "n n states"]:
    """Return the probability of each last regime and state of the defaults, from each regime."""
    no_values = jnp.zeros((len(states.outcomes().lost), 1))
    return series.solve(states, no_values, jnp.zeros(()), jnp.asarray(horizon, float)[None])[1]


def _outcome_probabilities(states: States, horizon: Array) -> Float[Array, "outcomes n"]:
    """Return the probability of each outcome, from each regime."""
    zeros = jnp.zeros((len(states.outcomes().lost), states.pool.regimes))
    # `expected` is linear in the outcomes' values, so its transpose takes the states' probabilities
    # to the outcomes'.
    [found] = jax.vjp(states.expected, zeros)[1](joint_probabilities(states, horizon).sum(axis=1).T)
    return jnp.maximum(found, 0) * checks.nan_unless(is_valid(states.pool))


@quick_jit
def _exact(pool: Portfolio, method: PoolSolver, horizon: Array, today: Array) -> Solution:
    states = method.states(pool)
    losses = states.outcomes().lost
    probabilities = dot(_outcome_probabilities(states, horizon), today)
    by_issuer = Partial(_exact_contributions, pool, method, horizon, today)
    return Solution(losses[None], probabilities[None, None], dot(probabilities, losses), by_issuer)


@quick_jit
def _exact_contributions(
    pool: Portfolio, method: PoolSolver, horizon: Array, today: Array, tail: Array
) -> Array:
    states = method.states(pool)
    probabilities = dot(today, joint_probabilities(states, horizon).sum(axis=1))
    return states.losses_within(tail[0], probabilities)


def _steps_for(pool: Portfolio, horizon: Values) -> int:
    """Return how many steps in time it takes to tell in which regime each default falls.

    That matters only if the loss differs by regime. The error grows with an issuer's probability of
    default in one step.
    """
    if pool.has_even_loss:
        return 1
    if (known := known_values(pool, horizon)) is None:
        return USUAL_STEPS
    pool, horizon = known
    hazard = (pool.model.hazard if pool.hazard is None else pool.hazard).max()
    profile = pool.profile or pool.model.hazard_profile
    hazard *= 1 if profile is None else profile.values.max()
    shock = 0 if pool.shock is None else pool.shock.max()
    exposure = pool.scale.max() * (hazard * horizon + shock)
    wanted = np.clip(np.nan_to_num(USUAL_STEPS * exposure), FEWEST_STEPS, MOST_STEPS)
    return 2 ** math.ceil(math.log2(wanted))


def _mixture(
    pool: Portfolio, method: PoolSolver, horizon: Array, starts: Any, today: Array, steps: int
) -> Mixture:
    """Draw paths from the regimes `starts`. An issuer's states are the regimes of its default."""
    times = jnp.append(jnp.linspace(0, horizon, steps + 1), common_knots(pool))
    times = jnp.sort(jnp.clip(times, 0, horizon))

    def from_regime(start: Array) -> Path:
        paths = method.draw(pool, times, start)
        return paths._replace(weight=paths.weight * today[start])

    paths = jax.vmap(from_regime, out_axes=1)(jnp.asarray(starts))
    paths = jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1, *leaf.shape[3:]), paths)
    kinds, counts = kinds_of(pool)
    amounts = pool.notional[:, None] * losses_of(pool)
    amounts = jnp.broadcast_to(amounts, (kinds, amounts.shape[1]))
    given = Partial(_defaults_given, pool, hazards_on(pool, times))
    return Mixture.of(amounts, counts, given, paths, paths.weight)


def _defaults_given(pool: Portfolio, hazards: Array, path: Path) -> Float[Array, "kinds #n"]:
    return default_probabilities(pool, hazards, path)[-1]


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _sampled(
    pool: Portfolio,
    method: PoolSolver,
    horizon: Array,
    today: Array,
    starts: tuple[int, ...],
    points: int,
    steps: int,
) -> Solution:
    mixture = _mixture(pool, method, horizon, starts, today, steps)
    grid = mixture.grid(points)
    # Nothing is gained, so the distribution starts at 0. That point holds only the atom at no
    # loss, and what the kernel has spread to it or below goes to the next.
    places = np.maximum(np.arange(points) - MARGIN, 1)
    with_loss = jnp.maximum(mixture.probabilities(grid), 0)
    found = jnp.zeros_like(with_loss).at[:, places].add(with_loss)
    found = found.at[:, 0].set(mixture.mean_of(mixture.no_loss)) * checks.nan_unless(is_valid(pool))
    by_issuer = Partial(_sampled_contributions, pool, mixture, grid, places)
    losses = grid.step * jnp.arange(points)
    return Solution(losses[None], found[:, None], mixture.mean_of(mixture.means).mean(), by_issuer)


@jax.jit
def _sampled_contributions(
    pool: Portfolio, mixture: Mixture, grid: Grid, places: Array, tail: Array
) -> Array:
    if kind_count(pool) == 1:
        return jnp.ones(pool.size)
    return (mixture.states_within(grid, tail[0, places]) * mixture.amounts).sum(axis=1)


@quick_jit
def _counts(pools: Any, method: PoolSolver, horizons: Array) -> Array:
    def exactly(pool: Portfolio, horizon: Array) -> Array:
        states = method.states(pool)
        counts = states.outcomes().defaults.round().astype(int)
        probabilities = _outcome_probabilities(states, horizon)
        return jnp.zeros((pool.size + 1, pool.regimes)).at[counts].add(probabilities)

    def by_paths(pool: Portfolio, horizon: Array) -> Array:
        def from_regime(start: Array) -> Array:
            mixture = _mixture(pool, method, horizon, start[None], jnp.ones(pool.regimes), steps=1)
            whole_numbers = Grid.of(pool.size + 1, jnp.ones(()), jnp.array(0), kernel_width=0)
            found = jnp.maximum(mixture.probabilities(whole_numbers), 0)
            return found.at[:, 0].add(mixture.mean_of(mixture.no_loss)).mean(axis=0)

        found = lax.map(from_regime, jnp.arange(pool.regimes)).T
        return found * checks.nan_unless(is_valid(pool))

    def of_pool(pool: Portfolio) -> Array:
        solve = by_paths if method.paths else exactly
        return lax.map(functools.partial(solve, pool), horizons.ravel())

    found = lax.map(of_pool, reshape_batch(pools, (-1,)))
    return found.reshape(*pools.batch_shape, *horizons.shape, pools.size + 1, pools.regimes)
