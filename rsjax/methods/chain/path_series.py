"""The paper's Algorithm 1.

`series_step` sums the paths with fewer than M switches over a step δ = T/k, which gives a matrix S
close to exp(δ(A - diag c)). The price of a payoff Ξ is SᵏΞ. Each step drops paths whose chance is
O(δᴹ), so the k steps miss by O(k^(1 - M)). A Taylor polynomial of order p errs by O(δ^(p + 1)) on
paths of weight O(δ²), which is O(δ^(p + 3)) a step.
"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import ChainClaim, Claim
from rsjax.errors import InputError
from rsjax.kernels.linalg import multiply
from rsjax.kernels.propagators.doubling import system_matrix
from rsjax.kernels.propagators.path_sums import SeriesStep, advance, path_count, repeat, series_step
from rsjax.methods.chain.base import ChainMethod, price_on_chain
from rsjax.methods.chain.decomposed import DecomposedSystem
from rsjax.methods.chain.factored_series import FactoredSeries
from rsjax.methods.chain.refinement import refine
from rsjax.methods.chain.series_error import series_error
from rsjax.methods.chain.system import System
from rsjax.model.model import Model

MOST_TERMS = 32
MOST_PATHS = 10**6
HIGHEST_ORDER = 1000
MOST_PERIODS = 10**5
MOST_STEPS = 10**12
MOST_FROZEN_STEPS = 10**7
"""With rates that change in time, the steps are taken one by one."""

CHEAP_PATHS = 2000
CHEAP_TERMS = range(3, 7)
REFERENCE = FactoredSeries(1e-12)
REFERENCE_ERROR = 1e-10


class PathSeries(ChainMethod):
    """The Poisson series, summed path by path, with a backward recursion through equal steps.

    Over a step δ, a path of the chain with m switches weighs δᵐ / m!, times the product of its
    switching rates, times the mean discount over all ways to share the step among its stays (the
    Laplace transform of the flat Dirichlet distribution).

    The error falls as `steps` to the power 1 - M, or 1 - min(M, p + 3) with a Taylor polynomial.
    Rates that change in time are frozen at the start of each step, which makes it 1 / `steps`. A
    step costs about N^M paths, and constant rates take only log(`steps`) products. Nothing checks
    that the settings suit the model: see `error_bound` and `for_tolerance`.

    Attributes:
        terms: Each step keeps the paths with fewer than this many switches (M).
        steps: The number of equal steps to each date (k).
        taylor_order: The order of the Taylor polynomial that stands for the Dirichlet transform
            of paths with two or more switches (p). None is the exact transform.
        periods: If given, one recursion of `steps` steps passes through all dates, which is far
            quicker. The time to the last date is cut into this many equal periods, and each date
            must end one. The rates must be constant.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bond = rs.ZeroBond(5.0)
        >>> print(rs.price(model, bond).round(4))
        [0.7607 0.7113]
        >>> print(rs.price(model, bond, rs.PathSeries(terms=3, steps=20)).round(4))  # Paths dropped
        [0.7598 0.7106]

    References:
        Capponi, Figueroa-López and Nisen, "Pricing and Semimartingale Representations of
        Vulnerable Contingent Claims in Regime-Switching Markets", Algorithm 1. Here the steps are
        T / k, so that they end at maturity, and switching rates may be 0.
    """

    terms: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    taylor_order: int | None = eqx.field(static=True)
    periods: int | None = eqx.field(static=True)

    def __init__(
        self,
        terms: int,
        steps: int = 100,
        taylor_order: int | None = None,
        *,
        periods: int | None = None,
    ) -> None:
        self.terms = checks.check_count("terms", terms)
        self.steps = _count("steps", steps, 1, MOST_STEPS, "and more terms")
        self.taylor_order = self.periods = None
        if taylor_order is not None:
            remedy = "or None for the exact transform"
            self.taylor_order = _count("taylor_order", taylor_order, 0, HIGHEST_ORDER, remedy)
        if periods is not None:
            self.periods = _count("periods", periods, 1, MOST_PERIODS, "or leave it out")
        if self.periods and self.steps % self.periods:
            raise InputError(f"steps is {steps}. Give a multiple of periods, which is {periods}.")

    @classmethod
    def for_tolerance(
        cls,
        model: Model,
        claim: Claim,
        tol: float,
        *,
        terms: int | None = None,
        taylor_order: int | None = None,
        at: float = 0.0,
    ) -> "PathSeries":
        """Return settings whose `error_bound` is at most `tol` for every model and claim given.

        `tol` is an absolute error, in the price's units, at the time `at` in years. Left out,
        `terms` is the most, up to 6, that keeps a step cheap. The steps are found by trial, and
        each trial is compiled, so call this once, outside `jit`, and keep the result.

        Raises:
            InputError: If no number of steps that the method takes meets `tol`.
        """
        if terms is None:
            cheap = (m for m in CHEAP_TERMS if path_count(model.regimes, m) <= CHEAP_PATHS)
            terms = max(cheap, default=2)
        method = cls(checks.check_count("terms", terms, least=2), 1, taylor_order)
        order = (terms if taylor_order is None else min(terms, taylor_order + 3)) - 1
        return refine(
            lambda steps: dataclasses.replace(method, steps=steps), order, model, claim, tol, at
        )

    def prepare(self, model: Model, claim: Claim, at: Array | float) -> "PathSeries":
        self._check_size(model.regimes, "regimes")
        if self.periods:
            _check_grid(claim, at, self.periods)
        return self

    def solve(self, system: System, at: Array, times: Array) -> Float[Array, "states times models"]:
        if not system.is_constant:
            return self._with_frozen_rates(system, at, times)
        if self.periods:
            return self._through_periods(system, at, times, self.periods)
        step = repeat(self._step(system, at[None], (times - at) / self.steps), self.steps)
        values = advance(step, jnp.tile(system.payoff, (1, len(times))))
        return values.reshape(len(values), len(times), -1)

    def error_bound(self, models: Model, claim: Claim, at: Array) -> Array:
        return price_on_chain(self._error, models, claim, at, absolute=True)

    def _error(self, system: System, at: Array, times: Array) -> Array:
        """Bound the truncation by the theorem, and measure what the other approximations add."""
        if not system.is_constant:
            exact = REFERENCE.solve(system, at, times)
            size = jnp.maximum(jnp.abs(exact), jnp.abs(system.payoff)[:, None]).max(axis=0)
            rounding = float(jnp.finfo(times.dtype).eps) * (100 + 4 * math.sqrt(self.steps))
            slack = (REFERENCE_ERROR + rounding) * size
            return jnp.abs(self.solve(system, at, times) - exact) + slack[None]
        length = ((times.max(keepdims=True) if self.periods else times) - at) / self.steps
        bound = series_error(system, at, times, length, self.terms, self.steps)
        if self.taylor_order is None:
            return jnp.broadcast_to(bound, (len(system.payoff), *bound.shape[1:]))
        exact = dataclasses.replace(self, taylor_order=None).solve(system, at, times)
        # A polynomial far outside its range is large, and then so is its own rounding.
        return bound + 1.001 * jnp.abs(self.solve(system, at, times) - exact)

    def _step(self, system: System, starts: Array, lengths: Array) -> SeriesStep:
        """Return a step of each length for each model, with the rates of its start."""
        rates = system.rates
        factor = None
        if isinstance(system, DecomposedSystem):
            rates = system.chain_rates
            factor = system.factor
        count = system.payoff.shape[-1]

        def columns(array: Array) -> Array:
            lead = array.shape[:-2]
            return jnp.broadcast_to(array, (*lead, len(lengths), count)).reshape(*lead, -1)

        switches, discount = map(columns, jax.vmap(rates, out_axes=-2)(starts))
        self._check_size(len(discount), "states (the regimes, and those that recovery adds)")
        length = columns(lengths[:, None])
        return series_step(switches, discount, length, self.terms, self.taylor_order, factor)

    def _with_frozen_rates(self, system: System, at: Array, times: Array) -> Array:
        if self.periods or self.steps > MOST_FROZEN_STEPS:
            raise InputError(
                f"The rates change with time, so PathSeries takes its steps one by one. Give at "
                f"most {MOST_FROZEN_STEPS:,} and leave periods out, or use FactoredSeries."
            )
        lengths = (times - at) / self.steps
        # A step that starts at a switching time must not be rounded to just before it.
        nudge = 1 + 4 * float(jnp.finfo(times.dtype).eps)

        @jax.checkpoint
        def back(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            index, values = state
            step = self._step(system, (at + index * lengths) * nudge, lengths)
            return (index - 1, advance(step, values)), None

        last = (jnp.asarray(self.steps - 1), jnp.tile(system.payoff, (1, len(times))))
        (_, values), _ = lax.scan(back, last, length=self.steps)
        return values.reshape(len(values), len(times), -1)

    def _through_periods(self, system: System, at: Array, times: Array, periods: int) -> Array:
        period, index, on_grid = _grid(lax.stop_gradient(times), lax.stop_gradient(at), periods)
        within = self.steps // periods
        matrix = repeat(self._step(system, at[None], (period / within)[None]), within).matrix

        def back(values: Array, _: None) -> tuple[Array, Array]:
            return multiply(matrix, values[:, None])[:, 0], values

        _, table = lax.scan(back, system.payoff, length=periods + 1)
        values = table[index.astype(int)].swapaxes(0, 1) * checks.nan_unless(on_grid)[None, :, None]
        return _moved(values, system_matrix(*system.rates(at)), times - at - index * period)

    def _check_size(self, states: int, noun: str) -> None:
        count = path_count(states, min(self.terms, 1000))
        if count > MOST_PATHS or self.terms > MOST_TERMS:
            most = max(m for m in range(1, MOST_TERMS + 1) if path_count(states, m) <= MOST_PATHS)
            raise InputError(
                f"terms={self.terms} with {states} {noun} makes {count:,} paths. The limits are "
                f"{MOST_PATHS:,} paths and {MOST_TERMS} terms. Give terms={most} or fewer and "
                "more steps, or use FactoredSeries, which sums the paths without listing them."
            )


def _count(field: str, value: int, least: int, most: int, remedy: str) -> int:
    if (count := checks.check_count(field, value, least)) > most:
        raise InputError(f"{field} is {count:,}. Give at most {most:,}, {remedy}.")
    return count


def _check_grid(claim: Claim, at: Array | float, periods: int) -> None:
    dates = claim.dates if isinstance(claim, ChainClaim) else claim.maturity
    if checks.is_concrete(dates, at):
        times = np.maximum(np.asarray(dates), np.asarray(at, dates.dtype))
        period, _, on_grid = _grid(times, at, periods)
        complaint = (
            f"does not end one of the {periods} periods of {period:g} years. Change periods, or "
            "leave it out."
        )
        checks.require("date", times, on_grid, complaint)


def _grid(times: checks.Values, at: checks.Values, periods: int) -> tuple[checks.Values, ...]:
    """Return the period, how many of them lead to each time, and whether they end there."""
    xp = checks.namespace(times, at)
    last = xp.nanmax(times, initial=0.0)
    period = (last - at) / periods
    index = xp.round((times - at) / xp.where(period > 0, period, 1))
    return period, index, abs(times - at - index * period) <= 8 * xp.finfo(times.dtype).eps * last


@jax.custom_jvp
def _moved(values: Array, matrix: Array, offsets: Array) -> Array:
    """Give values on the grid their derivatives in the dates, whose `offsets` from it are 0."""
    return values


@_moved.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    def expansion(values: Array, matrix: Array, offsets: Array) -> Array:
        # exp(offset × G) times the values by Horner's rule, so three derivatives are right.
        moved = values
        for order in (3, 2, 1):
            moved = values + multiply(matrix, moved) * offsets[None, :, None] / order
        return moved

    return jax.jvp(expansion, primals, tangents)
