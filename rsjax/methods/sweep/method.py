"""The method for claims with floating coupons or choices."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.floating import FloatingBond
from rsjax.claims.swept import SweptClaim, exercise_count
from rsjax.errors import AccuracyWarning, InputError, warn
from rsjax.kernels.gaussian_grid import grid_of, half_width
from rsjax.kernels.loops import in_chunks
from rsjax.methods.base import Method, Problem
from rsjax.methods.chain.base import is_large
from rsjax.methods.chain.factored_series import FactoredSeries
from rsjax.methods.chain.shared.streams import outline
from rsjax.methods.sweep.contract import Contract
from rsjax.methods.sweep.floating_streams import as_streams
from rsjax.methods.sweep.pair import Pair
from rsjax.model.coefficients import has_constant_generator, is_smooth
from rsjax.model.model import Model, member
from rsjax.model.rate_factor import HullWhite, decayed_time

POINTS_FOR_DATES = ((20, 64), (48, 96), (math.inf, 128))
"""Up to so many exercise dates, a grid of so many points is the default."""

FEWEST_POINTS, MOST_POINTS = 32, 1024
PAIRS_AT_ONCE = 32
PAIRS_ON_ACCELERATOR = 512

TAILS = 3.9
"""The standard deviations that the grid must reach beyond where discounting moves the mass."""

YEARS_THAT_MATTER = 30.0
LEFT_BY_EXTRAPOLATION = 1 / 8
"""Of the gap between fine and coarse dates: twice the most that has been seen."""


class BackwardSweep(Method):
    """Backward induction over a claim's dates: the default for floating coupons and for options.

    Between dates the chain is solved exactly, by the Poisson series, so without a rate factor the
    price is good to `tol`. A `HullWhite` factor is carried on a grid, with no time step either, and
    the kink at the exercise boundary is averaged so that derivatives are smooth. The default grid
    is good to about 1e-5 of face value, and `error_bound` estimates its error with a finer one.
    Exercise at any time is extrapolated from dates 1/16 and 1/8 of a year apart.

    Each model and claim costs O(N³) for a date, and O(N × points²) for an exercise date. A
    `SmoothGenerator` is refused.

    Attributes:
        points: In the factor's grid. By default 64 for up to 20 exercise dates in a batch, 96 for
            up to 48, and 128 for more.
        tol: The error allowed in the chain's propagators, per unit paid.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.05, rate_factor=rs.HullWhite(0.03, 0.01))
        >>> bond = rs.CallableBond(rs.CouponBond.regular(0.05, 10.0), call_times=[3.0, 5.0, 7.0])
        >>> print(rs.price(model, bond, rs.BackwardSweep(points=256)).round(5))
        [0.95976]
        >>> print(rs.error_bound(model, bond) < 1e-5)
        [ True]
    """

    points: int | None = eqx.field(static=True, default=None)
    tol: float = eqx.field(static=True, default=1e-10, converter=checks.check_tolerance)

    def __check_init__(self) -> None:
        if self.points is None:
            return
        if checks.check_count("points", self.points, FEWEST_POINTS) > MOST_POINTS:
            raise InputError(f"points is {self.points}. Give {MOST_POINTS} or fewer.")

    def accepts(self, claim: Claim) -> bool:
        return isinstance(claim, SweptClaim | ChainClaim)

    def prepare(self, model: Model, claim: Claim, at: Array | float) -> Method:
        name = type(claim).__name__
        if is_smooth(model):
            raise InputError(
                f"A {name} is swept from date to date here, which a SmoothGenerator does not "
                "allow. Approximate it by a PiecewiseGenerator."
            )
        if outline(model, claim).has_barrier:  # type: ignore[arg-type]
            raise InputError(
                f"This {name} has a barrier, so its value on a date depends on the path until "
                "then. It can be priced, but has no options on it, and no option-adjusted spread."
            )
        return self

    def specialise(self, model: Model, claim: Claim, at: Array | float) -> Problem:
        def plan(streams: Claim) -> Problem:
            return FactoredSeries(self.tol).specialise(model, streams, at)

        return self._as_streams(model, claim, at, plan) or Problem(model, claim, self)

    def for_blocks(self, models: Model, claim: Claim, weights: Array | None = None) -> Problem:
        def plan(streams: Claim) -> Problem:
            return FactoredSeries(self.tol).for_blocks(models, streams, weights)

        return self._as_streams(models, claim, 0.0, plan) or Problem(models, claim, self, weights)

    def _as_streams(
        self, model: Model, claim: Claim, at: Any, plan: Callable[[Claim], Problem]
    ) -> Problem | None:
        """Return the problem that prices floating coupons as lump payments, if there is one."""
        if not isinstance(claim, FloatingBond) or claim.recovery == "treasury":
            return None
        constant = has_constant_generator(model) and model.hazard_profile is None
        if not (constant and checks.is_concrete(claim, at)):
            return None
        return as_streams(claim, at, plan, self, self.tol) if is_large(model, claim) else None

    def models_at_once(self, models: Model, claim: Claim) -> int:
        return max(4 * PAIRS_AT_ONCE // math.prod(claim.batch_shape or (1,)), 1)

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        return self.map_pairs(lambda pair, model: pair.price(model, at), models, claim)

    def error_bound(self, models: Model, claim: Claim, at: Array) -> Array:
        finer = grid_of(3 * self.points_for(claim) // 2)

        def error(pair: Pair, model: Model) -> Array:
            paid = abs(pair.contract.amounts).sum() + 1
            found = jnp.full(model.regimes, self.tol * paid)
            if (levels := pair.sweep(model, at, at).rights) is not None:
                found += LEFT_BY_EXTRAPOLATION * abs(levels[0] - levels[-1]).max(axis=1)
            if pair.grid is not None:
                found += 2 * abs(pair.price(model, at) - pair._replace(grid=finer).price(model, at))
            return found

        return self.map_pairs(error, models, claim)

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        if model.rate_factor is None or not prices.size or not exercise_count(claim):
            return
        if _largest_tilt(model.rate_factor, claim) > half_width(self.points_for(claim)) - TAILS:
            warn(
                "Rates spread too widely over this claim's life for the grid, and the price may "
                "miss by more than 1e-5. Check the rate factor, or see error_bound and pass "
                f"BackwardSweep(points={min(4 * self.points_for(claim), MOST_POINTS)}).",
                AccuracyWarning,
            )

    def points_for(self, claim: Claim) -> int:
        """Return the points of the grid."""
        dates = exercise_count(claim)
        return self.points or next(points for most, points in POINTS_FOR_DATES if dates <= most)

    def map_pairs(
        self,
        function: Callable[..., PyTree],
        models: Model,
        claim: Claim,
        *arrays: Float[Array, "models ..."],
        any_factor: bool = False,
    ) -> PyTree[Float[Array, "models ..."]]:
        """Apply `function(pair, model, *entries)` to each model and claim, a chunk at a time.

        The rate factor is left out of claims with no rights, unless `any_factor` is set.
        """
        contracts = Contract.each(claim, member(models, 0))
        shape = (len(models.rate), *claim.batch_shape)
        count = len(contracts.number)
        moves = models.rate_factor is not None and (any_factor or bool(contracts.rights))
        grid = grid_of(self.points_for(claim)) if moves else None
        # A chunk takes as many steps as its longest claim, so alike ones go together.
        order = contracts.number
        if contracts.rights and count > 1 and math.prod(shape) > PAIRS_AT_ONCE:
            order = jnp.argsort(sum(map(_distinct_dates, contracts.rights)))
        entries = [array.reshape(shape[0], count, *array.shape[len(shape) :]) for array in arrays]

        @jax.vmap
        def of_pairs(index: Array) -> PyTree:
            row = index % shape[0]
            column = order[index // shape[0]]
            pair = Pair(claim, member(contracts, column), grid, self.tol)
            return function(pair, member(models, row), *(each[row, column] for each in entries))

        def in_place(results: Array) -> Array:
            by_claim = results.reshape(count, shape[0], *results.shape[1:])[jnp.argsort(order)]
            return by_claim.swapaxes(0, 1).reshape(shape + results.shape[1:])

        indices = jnp.arange(math.prod(shape))
        at_once = PAIRS_AT_ONCE if jax.default_backend() == "cpu" else PAIRS_ON_ACCELERATOR
        results = in_chunks(of_pairs, indices, at_once)
        return jax.tree.map(in_place, results)


def _distinct_dates(right: Any) -> Array:
    return (right.usable & (jnp.diff(right.times, prepend=-1.0) != 0)).sum(axis=-1)


def _largest_tilt(factor: HullWhite, claim: Any) -> float:
    """Return the most standard deviations by which discounting moves the mass on a date."""
    speed = np.nanmin(np.asarray(factor.speed))
    times = np.concatenate([np.asarray(times) for times in claim.exercise_times], axis=-1)
    times = np.minimum(times, np.maximum(times.min(axis=-1, keepdims=True), YEARS_THAT_MATTER))
    ends = np.asarray(claim.dates).max(axis=-1, keepdims=True)
    tilts = np.sqrt(decayed_time(2 * speed, times)) * decayed_time(speed, ends - times)
    return np.nanmax(np.asarray(factor.volatility)) * tilts.max()
