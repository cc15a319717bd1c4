"""One claim in one model, swept back from its last date."""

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
from rsjax.methods.sweep.contract import Choices, Contract, Timeline, period_of
from rsjax.methods.sweep.factor import Factor, NarrowFactor, WideFactor
from rsjax.methods.sweep.intervals import solve_intervals
from rsjax.methods.sweep.payments import Remainder, opening_deposits, remainders
from rsjax.methods.sweep.rights import ExerciseDates, value_rights
from rsjax.model.coefficients import all_knots, chain_knots, curve_growth
from rsjax.model.model import Model
from rsjax.model.rate_factor import HullWhite

ROUGH_POINTS = 32
ROUGH_STRIDE = 4
ROUGH_TOL = 1e-4


class Resolution(NamedTuple):
    """How finely the rate factor is resolved.

    Attributes:
        points: Of its grid. With a single one the factor plays no part.
        cuts: Running payments are cut at so many even times, for their exposure to it.
        wide: Whether it is a `WideFactor`.
    """

    points: int = 1
    cuts: int = 0
    wide: bool = False


class Swept(NamedTuple):
    """A claim at one time. Values that depend on the rate factor are in the units of `factor`.

    Attributes:
        payments: The factor's coefficients of what is left of them, but for `deposit`.
        deposit: The value of getting back the floating period's opening deposit, with interest from
            now on.
        rights: Their value at each point of the grid, and then with coarser dates if there are any.
        gains: The most that either side gains by exercising on each of `exercise_times`.
    """

    factor: Factor
    payments: Float[Array, "n terms"]
    deposit: Float[Array, " n"] | None
    rights: Float[Array, "levels n m"] | None = None
    exercise_times: Float[Array, " dates"] | None = None
    gains: Float[Array, "dates n m"] | None = None


class Pair(NamedTuple):
    """One of a batch of claims, ready to be priced in one model.

    Attributes:
        claim: The whole batch, which gives the legs.
        beyond: The standard deviations of high rates that a wide grid spans for simulated paths.
    """

    claim: Any
    contract: Contract
    resolution: Resolution
    tol: float
    beyond: Array | float = 0.0

    def price(self, model: Model, at: Array, spread: Array | float = 0.0) -> Float[Array, " n"]:
        """Return the price in each regime, with `spread` added to all discounting."""
        return self.price_of(self.sweep(model, at, at, spread), model, at)

    def roughly(self) -> "Pair | None":
        """Return a far cheaper pair with nearly the same price, if exercise is at any time.

        It has few exercise dates and a small grid, and carries no derivatives.
        """
        rights = self.contract.rights
        resolution = self.resolution
        any_time = any(right.coarse is not None for right in rights)
        if not any_time or resolution.wide or resolution.points <= ROUGH_POINTS:
            return None
        contract = dataclasses.replace(self.contract, rights=tuple(map(_thinned, rights)))
        claim, contract = lax.stop_gradient((self.claim, contract))
        return Pair(claim, contract, resolution._replace(points=ROUGH_POINTS), ROUGH_TOL)

    def price_of(self, swept: Swept, model: Model, at: Array) -> Float[Array, " n"]:
        """Return the price in each regime, from a sweep whose factor starts at `at`."""
        price = jnp.zeros(model.regimes)
        if self.contract.holds_payments:
            price += swept.factor.at_origin(swept.payments)
            if swept.deposit is not None:
                begun = jnp.where(self.contract.dates < at, self.contract.dates, 0).max()
                price += swept.deposit * deposit_growth(model, begun, at)
        if swept.rights is None:
            return price
        # The factor starts now, so all points of the grid agree.
        value = extrapolated(swept.rights)[:, swept.rights.shape[-1] // 2]
        if len(self.contract.rights) == 1:  # The grid's error must not make a right a burden.
            value = jnp.where(self.contract.rights[0].owner * value < 0, 0, value)
        return price + value

    def sweep(self, model: Model, at: Array, origin: Array, spread: Array | float = 0.0) -> Swept:
        """Value the claim at `at`, with a rate factor that started from 0 at `origin`."""
        contract = self.contract
        legs_in = functools.partial(contract.legs, self.claim)
        legs = legs_in(model)
        if model.hazard_profile is not None:
            check_lumps(self.claim, model)
        choices = Choices.of(contract.rights, at) if contract.rights else None
        exercises = jnp.zeros(0) if choices is None else choices.times
        knots = self._knots(model, any(leg.integrals for leg in legs))
        timeline = Timeline.of(at, knots, contract.dates, exercises)
        floats = contract.floating is not None
        intervals = solve_intervals(model, legs_in, floats, timeline, jnp.asarray(spread), self.tol)
        factor = self._factor(model, origin, lax.stop_gradient(timeline.ends[-1]))
        steps = None if choices is None else choices.steps
        now, later = remainders(contract, legs, timeline, intervals, factor, steps)
        swept = Swept(factor, now.moments * factor.scale(at)[None], now.deposit)
        if choices is None or later is None:
            return swept
        paid = choices.prices.T[:, :, None] - self._clean_deposit(model, later, exercises)[:, None]
        unit = factor.loading(exercises, exercises)
        surplus = later.moments[:, None] - paid[..., None] * unit[:, None, None]
        surplus *= factor.scale(exercises)[:, None, None]
        tilts = factor.tilt(exercises)

        def at_level(level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            first_link, links, is_open = level
            dates = ExerciseDates(exercises, surplus, tilts, links, is_open.T)
            return value_rights(contract.rights, dates, (at, first_link), factor)

        assert later.link is not None
        rights, gains = lax.map(at_level, (now.link, later.link.swapaxes(0, 1), choices.open))
        return swept._replace(rights=rights, exercise_times=exercises, gains=gains[0])

    def _factor(self, model: Model, origin: Array, end: Array) -> Factor:
        points = self.resolution.points
        process = HullWhite(0.0, 0.0) if points == 1 else model.rate_factor
        assert process is not None
        if self.resolution.wide:
            return WideFactor(process, origin, end, points, jnp.asarray(self.beyond, end.dtype))
        return NarrowFactor(process, origin, end, points)

    def _knots(self, model: Model, runs: bool) -> Float[Array, " knots"]:
        """Return where to cut the time. The curve comes out of a lump's value, but of no other."""
        if not runs:
            return chain_knots(model)
        dates = self.contract.dates
        count = self.resolution.cuts
        shares = jnp.asarray(np.arange(1, count + 1) / (count + 1), dates.dtype)
        return jnp.append(all_knots(model), lax.stop_gradient(dates.max()) * shares)

    def _clean_deposit(
        self, model: Model, later: Remainder, times: Array
    ) -> Float[Array, "dates #n"]:
        """Return the floating period's value on each exercise date, less the interest accrued."""
        if self.contract.floating is None or later.deposit is None:
            return jnp.zeros((len(times), 1))
        dates = self.contract.dates
        period = period_of(dates, times)
        notional, opening = (
            jnp.append(amounts, 0)[period, None]
            for amounts in (self.contract.floating.notionals, opening_deposits(self.contract))
        )
        growth = deposit_growth(model, dates[jnp.maximum(period - 1, 0)], times)
        return growth * (later.deposit - opening) + notional


def _thinned(right: Right) -> Right:
    """Keep one in `ROUGH_STRIDE` of the dates that stand for any time."""
    if right.coarse is None:
        return right
    kept = jax.tree.map(lambda leaf: leaf[::ROUGH_STRIDE], right)
    return dataclasses.replace(kept, coarse=jnp.arange(len(kept.times)) % 2 == 0)


def deposit_growth(model: Model, start: Array, end: Array) -> Float[Array, "... n"]:
    """Return what 1 grows to between two times, on the forward curve and in each regime."""
    in_regime = jnp.multiply.outer(end - start, model.rate)
    return jnp.exp(curve_growth(model, start, end)[..., None] + in_regime)


def extrapolated(levels: Float[Array, "levels ..."]) -> Array:
    """Return the value of exercise at any time: that on dates falls short by a step's multiple."""
    return levels[0] if len(levels) == 1 else 2 * levels[0] - levels[1]
