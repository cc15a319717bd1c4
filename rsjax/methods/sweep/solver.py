"""The backward induction for one claim in one model.

The claim is split into its payments and its rights. A first pass (`payments.py`) values the
remaining payments on every exercise date. A second (`rights.py`) takes the exercise decisions.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax.claims.swept import Right
from rsjax.methods.chain.system import check_lumps
from rsjax.methods.sweep.contract import Contract, ExerciseSchedule, Timeline, period_of
from rsjax.methods.sweep.factor import Factor, NarrowFactor, WideFactor
from rsjax.methods.sweep.intervals import Intervals, solve_intervals
from rsjax.methods.sweep.payments import RemainingValue, opening_deposits, remaining_values
from rsjax.methods.sweep.rights import ExerciseDates, value_rights
from rsjax.model.coefficients import all_knots, chain_knots, curve_growth
from rsjax.model.model import Model, member
from rsjax.model.rate_factor import HullWhite

COARSE_POINTS = 32
COARSE_STRIDE = 4
COARSE_TOL = 1e-4


class Resolution(NamedTuple):
    """How finely the rate factor is resolved.

    Attributes:
        points: The size of its grid. With a single point the factor has no effect.
        cuts: The number of evenly spaced nodes added to resolve running payments' exposure to it.
        wide: Whether it is a `WideFactor`.
    """

    points: int = 1
    cuts: int = 0
    wide: bool = False


class SweepResult(NamedTuple):
    """A claim at one time. Values that depend on the rate factor are in the units of `factor`.

    Attributes:
        payments: The factor's coefficients of the remaining payments, apart from `deposit`.
        deposit: The value of getting back the floating period's opening deposit, with interest from
            now on.
        rights: The rights' value on the grid. With continuous exercise, a second level holds their
            value with every second date only.
        gains: The most that either side gains by exercising on each of `exercise_times`.
    """

    factor: Factor
    payments: Float[Array, "n terms"]
    deposit: Float[Array, " n"] | None
    rights: Float[Array, "levels n m"] | None = None
    exercise_times: Float[Array, " dates"] | None = None
    gains: Float[Array, "dates n m"] | None = None


class ClaimSolver(NamedTuple):
    """The solver for one claim of a batch, which can be applied to any one model.

    Attributes:
        claim: The whole batch, which gives the legs.
        extra_width: The standard deviations by which a wide grid is extended for simulated paths.
        terms: The length of the series in `short_intervals.py`, or 0 to solve by doubling.
        at_no_spread: What `for_spreads` has solved.
    """

    claim: Any
    contract: Contract
    resolution: Resolution
    tol: float
    extra_width: Array | float = 0.0
    terms: int = 0
    at_no_spread: Intervals | None = None

    def price(self, model: Model, at: Array, spread: Array | float = 0.0) -> Float[Array, " n"]:
        """Return the price in each regime, with `spread` added to all discounting."""
        return self.price_of(self.sweep(model, at, at, spread), model, at)

    def for_spreads(self, model: Model, at: Array) -> "ClaimSolver":
        """Return a solver for this model and time alone, which is quicker at each of many spreads.

        With no running payments a spread only multiplies the propagators, so they are solved once.
        """
        if any(leg.integrals for leg in self.contract.legs(self.claim, model)):
            return self
        return self._replace(at_no_spread=self._intervals(model, self._dates(model, at)[1], 0.0))

    def coarsened(self) -> "ClaimSolver | None":
        """Return a far cheaper solver with nearly the same price, to start a root search from.

        It has few exercise dates and a small grid, and carries no derivatives. Return None unless
        exercise is continuous and the grid is a narrow one that can be made smaller.
        """
        rights = self.contract.rights
        resolution = self.resolution
        continuous = any(right.coarse is not None for right in rights)
        if not continuous or resolution.wide or resolution.points <= COARSE_POINTS:
            return None
        contract = dataclasses.replace(self.contract, rights=tuple(map(_thinned, rights)))
        claim, contract = lax.stop_gradient((self.claim, contract))
        coarse = resolution._replace(points=COARSE_POINTS)
        return ClaimSolver(claim, contract, coarse, COARSE_TOL, terms=self.terms)

    def price_of(self, swept: SweepResult, model: Model, at: Array) -> Float[Array, " n"]:
        """Return the price in each regime, from a sweep whose factor starts at `at`."""
        price = jnp.zeros(model.regimes)
        if self.contract.holds_payments:
            price += swept.factor.at_origin(swept.payments)
            if swept.deposit is not None:
                price += swept.deposit * deposit_growth(model, self.contract.period_start(at), at)
        if swept.rights is None:
            return price
        # The factor starts now, so all points of the grid agree.
        value = extrapolated(swept.rights)[:, swept.rights.shape[-1] // 2]
        # The grid's error must not give a single right a negative value to its owner.
        if len(self.contract.rights) == 1:
            value = jnp.where(self.contract.rights[0].owner * value < 0, 0, value)
        return price + value

    def sweep(
        self, model: Model, at: Array, origin: Array, spread: Array | float = 0.0
    ) -> SweepResult:
        """Value the claim at `at`, with a rate factor that started from 0 at `origin`."""
        contract = self.contract
        if contract.discount_spread is not None:
            spread += contract.discount_spread
        legs = contract.legs(self.claim, model)
        if model.hazard_profile is not None:
            check_lumps(self.claim, model)
        schedule, timeline = self._dates(model, at)
        exercises = jnp.zeros(0) if schedule is None else schedule.times
        if self.at_no_spread is None:
            intervals = self._intervals(model, timeline, spread)
        else:
            intervals = self.at_no_spread.discounted(spread * (timeline.ends - timeline.starts))
        factor = self._factor(model, origin, lax.stop_gradient(timeline.ends[-1]))
        active = None if schedule is None else schedule.active
        now, later = remaining_values(contract, legs, timeline, intervals, factor, active)
        swept = SweepResult(factor, now.coefficients * factor.scale(at)[None], now.deposit)
        if schedule is None or later is None:
            return swept
        # On each exercise date: the remaining payments less the exercise price, as coefficients.
        paid = schedule.prices.T[:, :, None] - self._clean_deposit(model, later, exercises)[:, None]
        unit = factor.loading(exercises, exercises)
        surplus = later.coefficients[:, None] - paid[..., None] * unit[:, None, None]
        surplus *= factor.scale(exercises)[:, None, None]
        tilts = factor.tilt(exercises)

        def at_level(level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            to_first_exercise, propagators, exercisable = level
            dates = ExerciseDates(exercises, surplus, tilts, propagators, exercisable.T)
            return value_rights(contract.rights, dates, factor, at, to_first_exercise)

        assert later.to_next_exercise is not None
        levels: Any = (
            now.to_next_exercise,
            later.to_next_exercise.swapaxes(0, 1),
            schedule.exercisable,
        )
        if len(schedule.exercisable) == 1:  # A loop of one round would be slower to trace.
            rights, gains = (part[None] for part in at_level(member(levels, 0)))
        else:
            rights, gains = lax.map(at_level, levels)
        return swept._replace(rights=rights, exercise_times=exercises, gains=gains[0])

    def _dates(self, model: Model, at: Array) -> tuple[ExerciseSchedule | None, Timeline]:
        contract = self.contract
        schedule = ExerciseSchedule.of(contract.rights, at) if contract.rights else None
        exercises = jnp.zeros(0) if schedule is None else schedule.times
        knots = self._knots(model, any(leg.integrals for leg in contract.legs(self.claim, model)))
        return schedule, Timeline.of(at, knots, contract.dates, exercises)

    def _intervals(self, model: Model, timeline: Timeline, spread: Array | float) -> Intervals:
        legs_in = functools.partial(self.contract.legs, self.claim)
        floats = self.contract.floating is not None
        return solve_intervals(
            model, legs_in, floats, timeline, jnp.asarray(spread), self.tol, self.terms
        )

    def _factor(self, model: Model, origin: Array, end: Array) -> Factor:
        points = self.resolution.points
        process = HullWhite(0.0, 0.0) if points == 1 else model.rate_factor
        assert process is not None
        if self.resolution.wide:
            extra_width = jnp.asarray(self.extra_width, end.dtype)
            return WideFactor(process, origin, end, points, extra_width)
        return NarrowFactor(process, origin, end, points)

    def _knots(self, model: Model, has_running_payments: bool) -> Float[Array, " knots"]:
        """Return the times, besides the claim's dates, at which the timeline needs a node.

        The curve only multiplies a lump payment's value, so its knots matter only to running ones.
        """
        if not has_running_payments:
            return chain_knots(model)
        dates = self.contract.dates
        count = self.resolution.cuts
        shares = jnp.asarray(np.arange(1, count + 1) / (count + 1), dates.dtype)
        return jnp.append(all_knots(model), lax.stop_gradient(dates.max()) * shares)

    def _clean_deposit(
        self, model: Model, later: RemainingValue, times: Array
    ) -> Float[Array, "dates #n"]:
        """Return the floating period's value on each exercise date, less the interest accrued."""
        if self.contract.floating is None or later.deposit is None:
            return jnp.zeros((len(times), 1))
        dates = self.contract.floating.resets(self.contract.dates)
        period = period_of(dates, times)
        notional, opening = (
            jnp.append(amounts, 0)[period, None]
            for amounts in (self.contract.floating.notionals, opening_deposits(self.contract))
        )
        growth = deposit_growth(model, dates[jnp.maximum(period - 1, 0)], times)
        return growth * (later.deposit - opening) + notional


def _thinned(right: Right) -> Right:
    """Keep one in `COARSE_STRIDE` of the dates that approximate continuous exercise."""
    if right.coarse is None:
        return right
    kept = jax.tree.map(lambda leaf: leaf[::COARSE_STRIDE], right)
    return dataclasses.replace(kept, coarse=jnp.arange(len(kept.times)) % 2 == 0)


def deposit_growth(model: Model, start: Array, end: Array) -> Float[Array, "... n"]:
    """Return what 1 grows to between two times, on the forward curve and in each regime."""
    in_regime = jnp.multiply.outer(end - start, model.rate)
    return jnp.exp(curve_growth(model, start, end)[..., None] + in_regime)


def extrapolated(levels: Float[Array, "levels ..."]) -> Array:
    """Return the value with continuous exercise, by Richardson extrapolation if there are levels.

    Exercise on dates δ apart falls short by about kδ, so the limit is 2 V(δ) - V(2δ).
    """
    return levels[0] if len(levels) == 1 else 2 * levels[0] - levels[1]
