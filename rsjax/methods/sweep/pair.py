"""One claim in one model, swept back from its last date."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax.kernels.gaussian_grid import Grid
from rsjax.methods.chain.system import check_lumps
from rsjax.methods.sweep.contract import Choices, Contract, Timeline, period_of
from rsjax.methods.sweep.intervals import solve_intervals
from rsjax.methods.sweep.payments import Loadings, Remainder, opening_deposits, powers, remainders
from rsjax.methods.sweep.rights import ExerciseDates, value_rights
from rsjax.model.coefficients import all_knots, chain_knots, curve_growth
from rsjax.model.model import Model
from rsjax.model.rate_factor import HullWhite, decayed_time, deviation

FEWEST_INTERVALS = 16
"""Running payments are cut into so many at least, for their exposure to the rate factor."""


class Swept(NamedTuple):
    """A claim at one time. Values that depend on the rate factor are in units of the numeraire.

    Attributes:
        payments: What is left of them in Hermite's polynomials of the factor, but for `deposit`.
        deposit: The value of getting back the floating period's opening deposit, with interest from
            now on.
        rights: Their value at each point of the grid, and then with coarser dates if there are any.
        tilt: The β of a payment made now, and `tilts` of one made on each exercise date.
        gains: The most that either side gains by exercising on each of `exercise_times`.
    """

    payments: Float[Array, "n terms"]
    deposit: Float[Array, " n"] | None
    tilt: Float[Array, ""]
    rights: Float[Array, "levels n m"] | None = None
    exercise_times: Float[Array, " dates"] | None = None
    tilts: Float[Array, " dates"] | None = None
    gains: Float[Array, "dates n m"] | None = None


class Pair(NamedTuple):
    """One of a batch of claims, ready to be priced in one model.

    Attributes:
        claim: The whole batch, which gives the legs.
        grid: The rate factor's, or None if it plays no part.
    """

    claim: Any
    contract: Contract
    grid: Grid | None
    tol: float

    def price(self, model: Model, at: Array, spread: Array | float = 0.0) -> Float[Array, " n"]:
        """Return the price in each regime, with `spread` added to all discounting."""
        swept = self.sweep(model, at, at, spread)
        price = jnp.zeros(model.regimes)
        if self.contract.holds_payments:
            price += swept.payments[:, 0]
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
        grid = self.grid
        factor = HullWhite(0.0, 0.0) if grid is None else model.rate_factor
        assert factor is not None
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
        terms = 1 if grid is None else len(grid.hermite)
        loadings = Loadings(factor.speed, lax.stop_gradient(timeline.ends[-1]), terms)
        steps = None if choices is None else choices.steps
        now, later = remainders(contract, legs, timeline, intervals, loadings, steps)

        def scales(times: Array) -> Array:
            return powers(deviation(factor, times - origin) * loadings.longest, terms)

        def tilt(times: Array) -> Array:
            duration = decayed_time(factor.speed, loadings.end - times)
            return deviation(factor, times - origin) * duration

        swept = Swept(now.moments * scales(at)[None], now.deposit, tilt(at))
        if choices is None or later is None:
            return swept
        paid = choices.prices.T[:, :, None] - self._clean_deposit(model, later, exercises)[:, None]
        tilts = tilt(exercises)
        surplus = (later.moments * scales(exercises)[:, None])[:, None]
        surplus -= paid[..., None] * powers(tilts, terms)[:, None, None]

        def at_level(level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            first_link, links, is_open = level
            dates = ExerciseDates(exercises - origin, surplus, tilts, links, is_open.T)
            start = (at - origin, first_link)
            return value_rights(contract.rights, dates, start, factor.speed, grid)

        assert later.link is not None
        rights, gains = lax.map(at_level, (now.link, later.link.swapaxes(0, 1), choices.open))
        return swept._replace(rights=rights, exercise_times=exercises, tilts=tilts, gains=gains[0])

    def _knots(self, model: Model, runs: bool) -> Float[Array, " knots"]:
        """Return where to cut the time. The curve comes out of a lump's value, but of no other."""
        if not runs:
            return chain_knots(model)
        dates = self.contract.dates
        count = 0 if self.grid is None else max(FEWEST_INTERVALS - len(dates), 0)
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


def deposit_growth(model: Model, start: Array, end: Array) -> Float[Array, "... n"]:
    """Return what 1 grows to between two times, on the forward curve and in each regime."""
    in_regime = jnp.multiply.outer(end - start, model.rate)
    return jnp.exp(curve_growth(model, start, end)[..., None] + in_regime)


def extrapolated(levels: Float[Array, "levels ..."]) -> Array:
    """Return the value of exercise at any time: that on dates falls short by a step's multiple."""
    return levels[0] if len(levels) == 1 else 2 * levels[0] - levels[1]
