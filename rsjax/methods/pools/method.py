"""The method for claims on a pool: the choice of exact chain or sampling, and their sizes."""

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
from rsjax.kernels.loops import map_rows
from rsjax.kernels.propagators.poisson import rough_terms
from rsjax.methods.base import Method, count_unpriced
from rsjax.methods.pools import series
from rsjax.methods.pools.conditional import COSINES
from rsjax.methods.pools.issuers import (
    averaged,
    is_alike,
    is_scaled,
    kind_count,
    taken_as_even,
)
from rsjax.methods.pools.legs import Means, dates_of, largest_effect, price_from, values_in
from rsjax.methods.pools.paths import EXPLORATION, STANDARD_ERRORS, Path, draw_paths, standard_error
from rsjax.methods.pools.sampled import sampled_means
from rsjax.methods.pools.states import Counts, PoissonEvents, States, Subsets
from rsjax.model.coefficients import array_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.rate_matrix import off_diagonal

# Limits on the exact chains: issuers whose subsets are the states, states of a chain with shocks,
# states of the control variate's chain, and multiplications in `defaults_given_events`.
MOST_IN_SUBSETS = 10
MOST_SHOCKED_STATES = 6500
MOST_CONTROL_STATES = 2000
MOST_TABLE_WORK = 1e11

PATH_WORK = 3e8
"""The budget of operations from which the default number of paths is chosen."""

FEWEST_PATHS = 256
MOST_PATHS = 4096
USUAL_SWITCHES = 24
MOST_SWITCHES = 256
MOST_PATH_WORK = 1e13

# For `error_bound`.
SERIES_ERROR = 1e-10
LEAST_SAMPLED_ERROR = 2e-5
FEWEST_CHECKED_PATHS = 32
REFINEMENT = 4


class DistinctDates(eqx.Module):
    """The distinct payment dates, and the most defaults that matter, computed before tracing.

    Attributes:
        times: The distinct dates, with any knots that the paths' grid would otherwise lack.
        date_index: The index in `times` of each of `dates_of`.
        linear_from: A number of identical issuers' defaults beyond which every claim is linear.
    """

    times: Float[Array, " times"]
    date_index: Int[Values, "claims periods+1"]
    linear_from: int | None = eqx.field(static=True)


class PoolSolver(Method):
    """The method for a `Tranche` or an `NthToDefault`: exact where possible, and otherwise sampled.

    If the loss given default is the same in all regimes, three kinds of pool are solved exactly:
    identical issuers, issuers that differ only in `scale`, and up to 10 issuers of any kind. The
    regime and the defaults then form a Markov chain, which is solved by uniformisation.

    For other pools it draws paths of the regime, and integrates the defaults out on each path.
    `error_bound` then holds for at least 99 prices in 100. It is 4.5 standard errors of 8
    replicates, plus the error of the integration, found by pricing some paths again more finely.
    It is never below 2e-5, since the replicates say nothing of paths too rare to be drawn.

    Attributes:
        paths: How many paths to draw from each regime, even if the pool could be solved exactly. By
            default there are from 256 to 4,096, and fewer for a larger pool. Give it for a pool
            that is built inside `jit` with a loss that differs by regime, or prices are NaN.
        seed: The same seed gives the same paths.
        room: A truncation, for a pool whose values are traced and so cannot set it. For scaled
            issuers it is the most Poisson events that may strike them, repeats included. For a
            sampled pool it is the most switches on a path. If it is too small, prices are NaN.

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
    _dates: DistinctDates | None = eqx.field(default_factory=lambda: None, init=False, repr=False)
    _start: Int[Array, ""] | None = eqx.field(default_factory=lambda: None, init=False, repr=False)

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
            f"{series.MOST_EVENTS:,.0f} times by the horizon."
        )

    def prepare(self, model: Any, claim: Any, at: Array | float) -> "PoolSolver":
        pool: Portfolio = model
        known = known_values(claim, at)
        horizon = None if known is None else np.max(known[0].swap.times, initial=0) - known[1]
        dates = claim.swap.times.shape[-1] + 1
        is_basket = isinstance(claim, NthToDefault)
        work_per_date = 5 * pool.size**2 if is_basket else COSINES * (kind_count(pool) + 4)
        # A basket pays the loss of the issuer that triggers it, and no exact chain records who.
        exact = not is_basket or pool.loss is None
        knots = _knots_beyond_the_first_issuers(pool, claim)
        work = (dates + len(knots)) * pool.regimes * work_per_date
        method = self.sized(pool, horizon, exact, work)
        if not checks.is_concrete(claim.swap.times, claim.swap.start) or not claim.spread.size:
            return method._with_dates(self._dates)
        with jax.ensure_compile_time_eval():
            due = np.asarray(dates_of(claim))
        times = np.union1d(due, knots.astype(due.dtype) if method.paths else due)
        linear_from = None if known is None else _last_kink(pool, known[0])
        date_index = times.searchsorted(due).astype(np.int32)
        return method._with_dates(DistinctDates(checks.as_array(times), date_index, linear_from))

    def sized(
        self,
        pool: Portfolio,
        horizon: float | None,
        exact: bool,
        work: float,
        budget: float = PATH_WORK,
        most: int = MOST_PATHS,
    ) -> "PoolSolver":
        """Return the method with `room` set, and with `paths` set if the pool must be sampled.

        Args:
            horizon: The years to be covered, or None if that is traced.
            exact: Whether an exact chain may be used.
            work: The operations for each path.
            budget, most: The operations and the paths that are allowed by default.
        """
        known = known_values(pool) if horizon is not None else None
        events = 4 * pool.size + 128
        switches = USUAL_SWITCHES
        if known is not None and horizon is not None:
            events, switches = _truncations(known[0], max(horizon, 0))
        even = taken_as_even(pool)
        if self.paths is None and exact and even.has_even_loss:
            room = (self.room or events) if _uses_poisson_events(even) else None
            method = dataclasses.replace(self, room=room)
            if method._is_affordable(even):
                return method
        if (switches := self.room or switches) > MOST_SWITCHES:
            raise InputError(
                f"A path of this chain may switch {switches:,} times, and the limit for a sampled "
                f"pool is {MOST_SWITCHES}. Slow the chain, or let the issuers differ in scale only."
            )
        affordable = 2 ** int(math.log2(budget / work + 1))
        count = self.paths or int(np.clip(affordable, FEWEST_PATHS, most))
        if pool.regimes > 1 and count * work > MOST_PATH_WORK:
            raise InputError(
                f"{pool.size:,} issuers on {count:,} paths take {count * work:.0e} steps, and the "
                f"limit is {MOST_PATH_WORK:.0e}. Ask for fewer paths or dates."
            )
        return dataclasses.replace(self, paths=count, room=switches)

    def unsized(self) -> "PoolSolver":
        """Return the method with its claims' dates alone, for pools that are not yet known."""
        return PoolSolver(seed=self.seed)._with_dates(self._dates)

    def starting_in(self, regime: Array) -> "PoolSolver":
        """Return the method that draws paths from one regime alone. Only its price may be used."""
        return eqx.tree_at(lambda own: own._start, self, regime, is_leaf=lambda x: x is None)

    def states(self, pool: Portfolio) -> States:
        """Return the exact chain of one pool's defaults."""
        pool = taken_as_even(pool)
        if is_alike(pool):
            linear_from = None if self._dates is None else self._dates.linear_from
            if linear_from is None or self.paths or pool.events.defaulted is not None:
                linear_from = pool.size
            return Counts(pool, linear_from)
        return PoissonEvents(pool, self.room) if _uses_poisson_events(pool) else Subsets(pool)  # type: ignore[arg-type]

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
                bound += self._integration_error(pool, claim, at)
                return jnp.maximum(bound, LEAST_SAMPLED_ERROR)
            truncation = series.MOST_OVERFLOW if self.room else SERIES_ERROR
            rounding = 1e3 * float(jnp.finfo(prices.dtype).eps)
            return bound + max(truncation, rounding) * jnp.maximum(abs(prices[0]), 1)

        return _for_each(of_pool, models, claim)

    def review(self, model: Any, claim: Claim, at: float, prices: Array) -> None:
        if not model.batch_shape and count_unpriced(model, prices):
            raise InputError(self.limits)

    def _is_affordable(self, pool: Portfolio) -> bool:
        if not is_alike(pool) and not _uses_poisson_events(pool):
            return pool.size <= MOST_IN_SUBSETS
        states = self.room or pool.size + 1
        if pool.shock is not None and pool.regimes * states > MOST_SHOCKED_STATES:
            return False
        return is_alike(pool) or (pool.size * states) ** 2 <= MOST_TABLE_WORK

    def _times_and_places(self, claim: PoolClaim) -> tuple[Array, Array]:
        dates = dates_of(claim)
        if self._dates is None:
            return dates.ravel(), jnp.arange(dates.size).reshape(dates.shape)
        return self._dates.times.astype(dates.dtype), jnp.asarray(self._dates.date_index)

    def _exact_prices(self, pool: Portfolio, claim: PoolClaim, at: Array) -> Array:
        times, date_index = self._times_and_places(claim)
        states = self.states(pool)
        means = series.solve(states, values_in(claim, pool, *states.outcomes()), at, times)[0]
        return price_from(means, date_index, claim, pool, at)

    def _sampled_prices(
        self, pool: Portfolio, claim: PoolClaim, at: Array, **accuracy: Any
    ) -> tuple[Float[Array, "replicates versions claims n"], Means]:
        times, date_index = self._times_and_places(claim)
        starts = jnp.arange(pool.regimes) if self._start is None else self._start[None]
        means = sampled_means(self.draw, pool, claim, at, times, starts, **accuracy)
        price = jax.vmap(lambda means: price_from(means, date_index, claim, pool, at))
        return jax.vmap(price)(means), means

    def _replicates(
        self, pool: Portfolio, claim: PoolClaim, at: Array
    ) -> Float[Array, "replicates claims n"]:
        """Return independent estimates of one pool's prices, or the exact prices once."""
        if not self.paths:
            return self._exact_prices(pool, claim, at)[None]
        prices = self._sampled_prices(pool, claim, at)[0][:, 0]
        prices = jnp.broadcast_to(prices, (*prices.shape[:2], pool.regimes))
        if _has_control(pool):
            # A control variate: a pool of average issuers has nearly the same sampling error.
            control = averaged(pool)
            sampled = self._sampled_prices(control, claim, at)[0][:, 0]
            prices += self._exact_prices(control, claim, at)[None] - sampled
        # The paths do not move with the time of valuation, so a derivative in it would miss the
        # switches of the first instant. `sensitivities` finds it from Kolmogorov's equation.
        return prices + _zero_with_nan_derivative(at)

    def _integration_error(
        self, pool: Portfolio, claim: PoolClaim, at: Array
    ) -> Float[Array, "claims n"]:
        """Return a bound on the errors of the time steps and of the truncated cosine series.

        They are biases, so a few paths are enough to measure them, when priced again more finely.
        """
        assert self.paths
        paths = max(self.paths // 16, FEWEST_CHECKED_PATHS)
        with_few_paths = dataclasses.replace(self, paths=paths)
        with_few_paths = with_few_paths._with_dates(self._dates)
        date_index = self._times_and_places(claim)[1]

        def changes(pool: Portfolio) -> tuple[Array, Array, Array]:
            prices, means = with_few_paths._sampled_prices(pool, claim, at, checked=True)
            finer = with_few_paths._sampled_prices(pool, claim, at, refinement=REFINEMENT)[0]
            by_steps = finer[:, 0] - prices[:, 0]
            if isinstance(claim, NthToDefault):
                return by_steps, 0 * by_steps, 0 * by_steps
            residual = jax.vmap(lambda errors: largest_effect(errors, date_index, claim))
            bounds = jax.tree.map(lambda leaf: leaf[:, 2], means)
            return by_steps, prices[:, 1] - prices[:, 0], residual(bounds)

        by_steps, by_series, residual = changes(pool)
        if _has_control(pool):
            control = changes(averaged(pool))
            by_steps -= control[0]
            by_series -= control[1]
            residual += control[2]

        def at_most(replicates: Array) -> Array:
            return abs(replicates.mean(axis=0)) + 2 * standard_error(replicates)

        # At worst the error is of first order, and shorter steps keep 1 / REFINEMENT of it.
        of_steps = at_most(by_steps) * REFINEMENT / (REFINEMENT - 1)
        return lax.stop_gradient(of_steps + at_most(by_series) + at_most(residual))

    def _with_dates(self, dates: DistinctDates | None) -> "PoolSolver":
        return eqx.tree_at(lambda own: own._dates, self, dates, is_leaf=lambda x: x is None)


@jax.custom_jvp
def _zero_with_nan_derivative(value: Array) -> Array:
    return 0 * value  # Unlike a constant, this is batched under `vmap` as its derivative is.


_zero_with_nan_derivative.defjvps(lambda change, _zero, _value: jnp.nan * change)


def _for_each(function: Callable[[Portfolio], Array], pools: Portfolio, claim: PoolClaim) -> Array:
    rows = map_rows(function, pools, 1)
    return rows.reshape(len(rows), *claim.batch_shape, pools.regimes)


def _has_control(pool: Portfolio) -> bool:
    is_own_control = is_alike(pool) and pool.has_even_loss
    is_small = pool.regimes * pool.size <= MOST_CONTROL_STATES
    return pool.regimes > 1 and is_small and not is_own_control


def _uses_poisson_events(pool: Portfolio) -> bool:
    return is_scaled(pool) and not is_alike(pool) and pool.size > MOST_IN_SUBSETS


def _knots_beyond_the_first_issuers(pool: Portfolio, claim: PoolClaim) -> np.ndarray:
    """Return the knots before the claims end that `common_knots` leaves out, if they are known."""
    if pool.profile is None or not (known := known_values(pool.profile.times, claim.swap.times)):
        return np.zeros(0)
    knots, dates = known
    others = knots[(knots != knots[..., :1, :]) & (knots < dates.max(initial=0))]
    return np.unique(others)


def _truncations(pool: Portfolio, horizon: float) -> tuple[int, int]:
    """Return numbers of Poisson events and of switches that are almost never exceeded.

    Both are rounded up, so that similar pools share a compiled program.
    """

    def most(values: Any) -> float:
        return 1.0 if values is None else float(np.nan_to_num(values, posinf=0).max(initial=0))

    exits = most(off_diagonal(array_of(pool.model, "generator")).sum(axis=-1)) * horizon
    switches = rough_terms(exits + EXPLORATION, 1e-6)
    # An upper bound on the integrated hazard of an issuer of scale 1, with its shocks.
    exposure = most(pool.model.hazard) * most(array_of(pool.model, "hazard_profile")) * horizon
    exposure += 0 if pool.shock is None else most(pool.shock) * rough_terms(exits, 1e-9)
    events = rough_terms(most(pool.scale.sum(axis=-1)) * exposure, 1e-10) + 2
    return 32 * math.ceil(events / 32), 8 * math.ceil(switches / 8)


def _last_kink(pool: Portfolio, claim: PoolClaim) -> int | None:
    """Return a number of identical issuers' defaults beyond which every claim is linear."""
    known = known_values(pool.lost, pool.recovered, pool.notional[..., 0], pool.model.loss[..., 0])
    if known is None or not is_alike(pool):
        return None
    lost, recovered, notional, loss = (np.ravel(values)[None] for values in known)
    size = pool.size * notional + lost + recovered
    kinks = claim.last_kink(lost / size, recovered / size, notional / size, loss)
    return 8 * int(kinks[kinks < pool.size].max(initial=0) // 8 + 1)
