"""The method for claims on a pool: which way it is solved, and with how much room."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.checks import Values, known_values
from rsjax.claims.base import Claim
from rsjax.claims.pools import NthToDefault, PoolClaim
from rsjax.errors import InputError
from rsjax.kernels.loops import is_differentiated, map_rows
from rsjax.kernels.propagators.poisson import rough_terms
from rsjax.methods.base import Method, count_unpriced
from rsjax.methods.pools import series
from rsjax.methods.pools.conditional import COSINES
from rsjax.methods.pools.issuers import averaged, is_alike, is_scaled, kind_count, taken_as_even
from rsjax.methods.pools.legs import Means, dates_of, largest_effect, price_from, values_in
from rsjax.methods.pools.paths import EXPLORATION, STANDARD_ERRORS, Path, draw_paths, standard_error
from rsjax.methods.pools.sampled import sampled_means
from rsjax.methods.pools.states import Blows, Counts, States, Subsets
from rsjax.model.coefficients import array_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.rate_matrix import off_diagonal

MOST_IN_SUBSETS = 10
MOST_SHOCKED_STATES = 6500
MOST_CONTROL_STATES = 2000
MOST_TABLE_WORK = 1e11
"""Multiplications, for the defaults given the blows: some seconds."""

PATH_WORK = 3e8
FEWEST_PATHS, MOST_PATHS = 256, 4096
USUAL_SWITCHES, MOST_SWITCHES = 24, 256
MOST_PATH_WORK = 1e13
SERIES_ERROR = 1e-10
LEAST_SAMPLED_ERROR = 2e-5
FEWEST_CHECKED_PATHS = 32
REFINEMENT = 4


class Dates(eqx.Module):
    """What the claims' dates and points spare the solver, if they are known before tracing.

    Attributes:
        times, places: The distinct dates, and where each of `dates_of` is among them.
        last: A count of like issuers' defaults from which every claim is linear.
    """

    times: Float[Array, " times"]
    places: Int[Values, "claims periods+1"]
    last: int | None = eqx.field(static=True)


class PoolSolver(Method):
    """The method for a `Tranche` or an `NthToDefault`: exact where it can be, and else by paths.

    It is exact, by the Poisson series on the chain of the regime and the defaults, for like
    issuers, scaled ones, and up to 10 of any kind, if the loss is the same in all regimes. Else it
    draws paths of the regime, given which the defaults are integrated out. `error_bound` then holds
    for 99 prices in 100 or more. It is 4.5 standard errors of 8 replicates, plus the error of the
    integration, which is found by pricing some of the paths again more finely.

    Attributes:
        paths: How many to draw from each regime, even if the pool could be solved exactly. By
            default there are from 256 to 4,096, and fewer for a larger pool. Give it for a pool
            that is built inside `jit` with a loss that differs by regime, or prices are NaN.
        seed: The same one gives the same paths.
        room: For a pool whose values are traced: the most blows that scaled issuers may take, or
            the most switches on a path. With too little, prices are NaN.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], rate=0.03, hazard=[0.005, 0.04], loss=0.6)
        >>> pool = rs.Portfolio(model, size=40)
        >>> tranche = rs.Tranche.regular(0.03, 0.06, spread=0.01, maturity=5.0)
        >>> sampled = rs.PoolSolver(paths=256)
        >>> error = abs(rs.price(pool, tranche, sampled) - rs.price(pool, tranche))
        >>> print(error < rs.error_bound(pool, tranche, sampled))
        [ True  True]
    """

    paths: int | None = eqx.field(static=True, default=None)
    seed: int = eqx.field(static=True, default=0)
    room: int | None = eqx.field(static=True, default=None)
    _dates: Dates | None = eqx.field(default_factory=lambda: None, init=False, repr=False)

    def __check_init__(self) -> None:
        checks.check_count("seed", self.seed, least=0)
        if self.room is not None:
            checks.check_count("room", self.room, least=2)
        if self.paths is not None and checks.check_count("paths", self.paths, 16) > 2**22:
            raise InputError(f"paths is {self.paths:,}. Give at most {2**22:,}.")

    def accepts(self, claim: Claim) -> bool:
        return isinstance(claim, PoolClaim)

    @property
    def limits(self) -> str:
        """Say what a valid pool needs in order to be solved."""
        return (
            "The pool could not be solved. Its loss must be the same in all regimes unless it was "
            "built so, `room` must be enough, and its defaults and switches must come fewer than "
            f"{series.MOST_TICKS:,.0f} times by the horizon."
        )

    def prepare(self, model: Any, claim: Any, at: Array | float) -> "PoolSolver":
        pool: Portfolio = model
        known = known_values(claim, at)
        horizon = None if known is None else np.max(known[0].swap.times, initial=0) - known[1]
        dates = claim.swap.times.shape[-1] + 1
        by_count = isinstance(claim, NthToDefault)
        each_date = 5 * pool.size**2 if by_count else COSINES * (kind_count(pool) + 4)
        exact = not by_count or pool.loss is None
        method = self.sized(pool, horizon, exact, dates * pool.regimes * each_date)
        if not checks.is_concrete(claim.swap.times, claim.swap.start) or not claim.spread.size:
            return method
        with jax.ensure_compile_time_eval():
            times, places = np.unique(np.asarray(dates_of(claim)), return_inverse=True)
        last = None if known is None else _last_kink(pool, known[0])
        places = places.reshape(-1, dates).astype(np.int32)
        return method._with_dates(Dates(checks.as_array(times), places, last))

    def sized(
        self,
        pool: Portfolio,
        horizon: float | None,
        exact: bool,
        work: float,
        budget: float = PATH_WORK,
        most: int = MOST_PATHS,
    ) -> "PoolSolver":
        """Return the method with its room, and its paths if a pool needs any at `work` each."""
        known = known_values(pool) if horizon is not None else None
        blows, switches = (4 * pool.size + 128, USUAL_SWITCHES)
        if known is not None and horizon is not None:
            blows, switches = _room(known[0], max(horizon, 0))
        even = taken_as_even(pool)
        if self.paths is None and exact and even.has_even_loss:
            room = (self.room or blows) if _takes_blows(even) else None
            method = dataclasses.replace(self, room=room)
            if method._is_affordable(even):
                return method
        if (switches := self.room or switches) > MOST_SWITCHES:
            raise InputError(
                f"A path of this chain may switch {switches:,} times, and the limit for a sampled "
                f"pool is {MOST_SWITCHES}. Slow the chain, or let the issuers differ in scale only."
            )
        count = self.paths or int(
            np.clip(2 ** int(math.log2(budget / work + 1)), FEWEST_PATHS, most)
        )
        if pool.regimes > 1 and count * work > MOST_PATH_WORK:
            raise InputError(
                f"{pool.size:,} issuers on {count:,} paths take {count * work:.0e} steps, and the "
                f"limit is {MOST_PATH_WORK:.0e}. Ask for fewer paths or dates."
            )
        return dataclasses.replace(self, paths=count, room=switches)

    def states(self, pool: Portfolio) -> States:
        """Return the exact chain of one pool's defaults."""
        pool = taken_as_even(pool)
        if is_alike(pool):
            last = None if self._dates is None else self._dates.last
            if last is None or self.paths or pool.events.gone is not None:
                last = pool.size
            return Counts(pool, last)
        return Blows(pool, self.room) if _takes_blows(pool) else Subsets(pool)  # type: ignore[arg-type]

    def draw(self, pool: Portfolio, grid: Array, start: Array) -> Path:
        """Return the paths from one regime."""
        assert self.paths and self.room
        return draw_paths(pool, grid, start, self.paths, self.room, self.seed)

    def models_at_once(self, models: Any, claim: Claim) -> int:
        return 1

    def value(self, models: Any, claim: Any, at: Array) -> Float[Array, "models *claims n"]:
        return _for_each(lambda pool: self._replicates(pool, claim, at).mean(axis=0), models, claim)

    def standard_error(self, models: Any, claim: Any, at: Array) -> Array:
        def of_pool(pool: Portfolio) -> Array:
            return standard_error(lax.stop_gradient(self._replicates(pool, claim, at)))

        return _for_each(of_pool, models, claim)

    def error_bound(self, models: Any, claim: Any, at: Array) -> Array:
        def of_pool(pool: Portfolio) -> Array:
            prices = lax.stop_gradient(self._replicates(pool, claim, at))
            bound = STANDARD_ERRORS * standard_error(prices)
            if self.paths:
                return bound + self._integration_error(pool, claim, at) + LEAST_SAMPLED_ERROR
            truncation = series.MOST_OVERFLOW if self.room else SERIES_ERROR
            rounding = 1e3 * float(jnp.finfo(prices.dtype).eps)
            return bound + max(truncation, rounding) * jnp.maximum(abs(prices[0]), 1)

        return _for_each(of_pool, models, claim)

    def review(self, model: Any, claim: Claim, at: float, prices: Array) -> None:
        if not model.batch_shape and count_unpriced(model, prices):
            raise InputError(self.limits)

    def _is_affordable(self, pool: Portfolio) -> bool:
        if not is_alike(pool) and not _takes_blows(pool):
            return pool.size <= MOST_IN_SUBSETS
        states = self.room or pool.size + 1
        if pool.shock is not None and pool.regimes * states > MOST_SHOCKED_STATES:
            return False
        return is_alike(pool) or (pool.size * states) ** 2 <= MOST_TABLE_WORK

    def _times_and_places(self, claim: PoolClaim) -> tuple[Array, Array]:
        dates = dates_of(claim)
        if self._dates is None:
            return dates.ravel(), jnp.arange(dates.size).reshape(dates.shape)
        return self._dates.times.astype(dates.dtype), jnp.asarray(self._dates.places)

    def _exact_prices(self, pool: Portfolio, claim: PoolClaim, at: Array) -> Array:
        times, places = self._times_and_places(claim)
        states = self.states(pool)
        means = series.solve(states, values_in(claim, pool, *states.outcomes()), at, times)[0]
        return price_from(means, places, claim, pool, at)

    def _sampled_prices(
        self, pool: Portfolio, claim: PoolClaim, at: Array, **accuracy: Any
    ) -> tuple[Float[Array, "replicates versions claims n"], Means]:
        times, places = self._times_and_places(claim)
        means = sampled_means(self.draw, pool, claim, at, times, **accuracy)
        price = jax.vmap(lambda means: price_from(means, places, claim, pool, at))
        return jax.vmap(price)(means), means

    def _replicates(
        self, pool: Portfolio, claim: PoolClaim, at: Array
    ) -> Float[Array, "replicates claims n"]:
        """Return independent estimates of one pool's prices, or the exact prices once."""
        if not self.paths:
            return self._exact_prices(pool, claim, at)[None]
        prices = self._sampled_prices(pool, claim, at)[0][:, 0]
        if _has_control(pool):
            # A pool of average issuers has nearly the same error on the same paths.
            control = averaged(pool)
            sampled = self._sampled_prices(control, claim, at)[0][:, 0]
            prices += self._exact_prices(control, claim, at)[None] - sampled
        # Paths that are held fixed miss the switches of the first instant.
        return prices * checks.nan_unless(~is_differentiated(at))

    def _integration_error(
        self, pool: Portfolio, claim: PoolClaim, at: Array
    ) -> Float[Array, "claims n"]:
        """Bound what the steps in time and the cosine series leave out.

        That is a bias, so a few of the paths show it, if they are priced again more finely.
        """
        assert self.paths
        few = dataclasses.replace(self, paths=max(self.paths // 16, FEWEST_CHECKED_PATHS))
        few = few._with_dates(self._dates)
        places = self._times_and_places(claim)[1]

        def changes(pool: Portfolio) -> tuple[Array, Array, Array]:
            prices, means = few._sampled_prices(pool, claim, at, checked=True)
            finer = few._sampled_prices(pool, claim, at, refinement=REFINEMENT)[0]
            by_steps = finer[:, 0] - prices[:, 0]
            if isinstance(claim, NthToDefault):
                return by_steps, 0 * by_steps, 0 * by_steps
            rest = jax.vmap(lambda errors: largest_effect(errors, places, claim))
            bounds = jax.tree.map(lambda leaf: leaf[:, 2], means)
            return by_steps, prices[:, 1] - prices[:, 0], rest(bounds)

        by_steps, by_series, rest = changes(pool)
        if _has_control(pool):
            control = changes(averaged(pool))
            by_steps -= control[0]
            by_series -= control[1]
            rest += control[2]

        def at_most(replicates: Array) -> Array:
            return abs(replicates.mean(axis=0)) + 2 * standard_error(replicates)

        # Shorter steps keep 1 / REFINEMENT of the error at worst, where they are still too long.
        of_steps = at_most(by_steps) * REFINEMENT / (REFINEMENT - 1)
        return lax.stop_gradient(of_steps + at_most(by_series) + at_most(rest))

    def _with_dates(self, dates: Dates | None) -> "PoolSolver":
        return eqx.tree_at(lambda own: own._dates, self, dates, is_leaf=lambda x: x is None)


def _for_each(function: Callable[[Portfolio], Array], pools: Portfolio, claim: PoolClaim) -> Array:
    rows = map_rows(function, pools, 1)
    return rows.reshape(len(rows), *claim.batch_shape, pools.regimes)


def _has_control(pool: Portfolio) -> bool:
    is_its_own = is_alike(pool) and pool.has_even_loss
    return pool.regimes > 1 and not is_its_own and pool.regimes * pool.size <= MOST_CONTROL_STATES


def _takes_blows(pool: Portfolio) -> bool:
    return is_scaled(pool) and not is_alike(pool) and pool.size > MOST_IN_SUBSETS


def _room(pool: Portfolio, horizon: float) -> tuple[int, int]:
    """Return the blows and the switches that are almost never passed, in few distinct sizes."""

    def most(values: Any) -> float:
        return 1.0 if values is None else float(np.nan_to_num(values, posinf=0).max(initial=0))

    exits = most(off_diagonal(array_of(pool.model, "generator")).sum(axis=-1)) * horizon
    switches = rough_terms(exits + EXPLORATION, 1e-6)
    exposure = most(pool.model.hazard) * most(array_of(pool.model, "hazard_profile")) * horizon
    exposure += 0 if pool.shock is None else most(pool.shock) * rough_terms(exits, 1e-9)
    blows = rough_terms(most(pool.scale.sum(axis=-1)) * exposure, 1e-10) + 2
    return 32 * math.ceil(blows / 32), 8 * math.ceil(switches / 8)


def _last_kink(pool: Portfolio, claim: PoolClaim) -> int | None:
    """Return a count of like issuers' defaults from which every claim is linear."""
    known = known_values(pool.lost, pool.recovered, pool.notional[..., 0], pool.model.loss[..., 0])
    if known is None or not is_alike(pool):
        return None
    lost, recovered, notional, loss = (np.ravel(values)[None] for values in known)
    size = pool.size * notional + lost + recovered
    kinks = claim.last_kink(lost / size, recovered / size, notional / size, loss)
    return 8 * int(kinks[kinks < pool.size].max(initial=0) // 8 + 1)
