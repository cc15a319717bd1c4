"""The method for claims with floating coupons or exercise rights."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.rate_swaps import InterestRateSwap
from rsjax.claims.swept import SweptClaim, exercise_count
from rsjax.errors import AccuracyWarning, InputError, warn
from rsjax.kernels.loops import in_any_lane, in_chunks
from rsjax.methods.base import Method, Request, Route, count_unpriced
from rsjax.methods.chain.base import is_large
from rsjax.methods.chain.factored_series import CLAIMS_AT_ONCE, FactoredSeries
from rsjax.methods.chain.routes.meshed_claim import distinct_holdings
from rsjax.methods.chain.streams import outline
from rsjax.methods.sweep import sizing
from rsjax.methods.sweep.contract import Contract
from rsjax.methods.sweep.error import sweep_error
from rsjax.methods.sweep.floating_streams import as_streams
from rsjax.methods.sweep.short_intervals import terms_for
from rsjax.methods.sweep.sizing import Grids
from rsjax.methods.sweep.solver import ClaimSolver, Resolution
from rsjax.methods.sweep.telescoped import swap_values, swaps_as_lumps
from rsjax.model.coefficients import is_smooth, with_array
from rsjax.model.model import Model, member

FEWEST_POINTS = 32
MOST_POINTS = 1024

# The pairs of a model and a claim that are solved together, on the CPU and elsewhere.
PAIRS_AT_ONCE = 32
PAIRS_ON_ACCELERATOR = 512

BLOCKS_FOR_REGIMES = ((5, 0), (10, 16), (math.inf, 8))
"""Pairs of a most regimes and a block of claims whose tables of powers fit the cache, or 0."""

TOO_WIDE = (
    "Interest rates spread too widely over the life of this claim for any grid. Lower the rate "
    "factor's volatility, or raise its mean reversion. Both are decimals: 0.01 is 100 basis points."
)


class BackwardSweep(Method):
    """Backward induction over a claim's dates: the default for floating coupons and for options.

    Between dates the chain is solved by the Poisson series, with no time step. So without a rate
    factor the price is accurate to `tol`. A `HullWhite` factor is carried on a grid, also with no
    time step, and the kink at the exercise boundary is smoothed so that derivatives are smooth. The
    default grid is accurate to 1e-5 of face value. Exercise at any time is extrapolated from dates
    1/16 and 1/8 of a year apart, which is less accurate on a fast chain. `error_bound` covers both.

    A wider grid is used if rates can spread far during a claim's life. A claim that no grid covers
    is refused, or is NaN if traced. For a traced claim the wide grid is compiled only if the claim
    is long or has many dates, or if `points` is given.

    Each model and claim costs O(N³) for a date, and O(N × points²) for an exercise date. A
    `SmoothGenerator` is refused.

    Attributes:
        points: The size of the factor's grid. The default is 64 for up to 20 exercise dates in a
            batch, 96 for up to 48, and 128 for more. A wide grid has more points at that spacing.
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
                f"This {name} is swept from date to date here, which a SmoothGenerator does not "
                "allow. Approximate it by a PiecewiseGenerator."
            )
        if outline(model, claim).has_barrier:
            raise InputError(
                f"This {name} has a barrier, so its value on a date depends on the path until "
                "then. It has no options on it, and no option-adjusted spread. Use FactoredSeries "
                "to price it, or leave the method out."
            )
        return self.sized(model, claim) if exercise_count(claim) else self

    def sized(self, model: Model, claim: Claim, horizon: Any = None) -> "BackwardSweep":
        """Return the method with grids sized for this model and claim, and paths to `horizon`."""
        if model.rate_factor is None:
            return self
        grids = sizing.size_grids(model.rate_factor, claim, self.points, horizon)
        if not grids.suffices and not model.batch_shape:
            raise InputError(TOO_WIDE)
        return SizedSweep(self.points, self.tol, grids)

    def for_only(self, models: Model, claim: Claim) -> "BackwardSweep":
        """Return the prepared method, made quicker if it need price no models but these."""
        if not (terms := terms_for(models, claim)):
            return self
        has_grids = models.rate_factor is not None and exercise_count(claim)
        grids = self.grids_for(models, claim) if has_grids else Grids(Resolution())
        block = next(size for most, size in BLOCKS_FOR_REGIMES if models.regimes <= most)
        return SizedSweep(self.points, self.tol, grids, terms, block)

    def _terms(self) -> int:
        return 0

    def grids_for(self, models: Model, claim: Claim) -> Grids:
        """Return the grids for models with a rate factor."""
        assert models.rate_factor is not None
        return sizing.size_grids(models.rate_factor, claim, self.points)

    def routes(self, request: Request) -> tuple[Route, ...]:
        if (lumps := swaps_as_lumps(request)) is not None:
            return FactoredSeries(self.tol).routes(lumps)
        by_sweep = super().routes(request)
        count = math.prod(request.claim.batch_shape)
        pads = count <= CLAIMS_AT_ONCE and not request.model.batch_shape
        found = None
        if is_large(request.model, request.claim):
            found = as_streams(request, self.tol, pads)
        if found is None:
            return by_sweep
        streams, method = found
        first, *later = method.streams.routes(streams)
        quick = first._replace(method=dataclasses.replace(method, streams=first.method))
        # If the fast route may leave some models out, the sweep prices those.
        return (quick, *by_sweep) if later else (quick,)

    def precompute(self, request: Request) -> Route | None:
        if (lumps := swaps_as_lumps(request)) is not None:
            return FactoredSeries(self.tol).precompute(lumps)
        found = as_streams(request, self.tol)
        if found is None:
            return None
        streams, method = found
        route = method.streams.precompute(streams)
        if route is None:
            return None
        holdings = None
        if request.weights is not None:
            holdings = checks.as_array(distinct_holdings(request.weights)[0])
        method = dataclasses.replace(method, streams=route.method, holdings=holdings)
        return route._replace(method=method)

    def claims_at_once(self, claim: Claim) -> int:
        return PAIRS_AT_ONCE if exercise_count(claim) else CLAIMS_AT_ONCE

    @property
    def description(self) -> str:
        return "a backward sweep"

    def models_at_once(self, models: Model, claim: Claim) -> int:
        return max(4 * PAIRS_AT_ONCE // math.prod(claim.batch_shape or (1,)), 1)

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        if isinstance(claim, InterestRateSwap):
            return swap_values(FactoredSeries(self.tol), models, claim, at)
        return self.map_pairs(lambda solver, model: solver.price(model, at), models, claim, at)

    def error_bound(self, models: Model, claim: Claim, at: Array) -> Array:
        return self.map_pairs(functools.partial(sweep_error, at=at), models, claim, at)

    def map_pairs(
        self,
        function: Callable[..., PyTree],
        models: Model,
        claim: Claim,
        origin: Array,
        *arrays: Float[Array, "models ..."],
        horizon: Array | None = None,
    ) -> PyTree[Float[Array, "models ..."]]:
        """Apply `function(solver, model, *entries)` to each pair of a model and a claim, in chunks.

        `entries` are that pair's entries of `arrays`. The rate factor starts at `origin`. It does
        not affect the price of a claim with no rights, and so is left out, unless values are wanted
        on simulated paths at the time `horizon`. A pair that no grid covers is NaN.
        """
        contracts = Contract.each(claim, member(models, 0))
        shape = (len(models.rate), *claim.batch_shape)
        count = len(contracts.index)
        depends_on_rates = horizon is not None or bool(contracts.rights)
        has_factor = models.rate_factor is not None and depends_on_rates
        grids = self.grids_for(models, claim) if has_factor else Grids(Resolution())
        # A chunk takes as many steps as its longest claim, so claims are sorted by their length.
        order = contracts.index
        if contracts.rights and count > 1 and math.prod(shape) > PAIRS_AT_ONCE:
            order = jnp.argsort(sum(map(_distinct_dates, contracts.rights)))
        entries = [array.reshape(shape[0], count, *array.shape[len(shape) :]) for array in arrays]

        def arguments(index: Array) -> tuple[Any, ...]:
            row = index % shape[0]
            column = order[index // shape[0]]
            solver = ClaimSolver(
                claim, member(contracts, column), grids.narrow, self.tol, terms=self._terms()
            )
            return solver, member(models, row), *(each[row, column] for each in entries)

        def of_pairs(indices: Array) -> PyTree:
            if has_factor:
                return _on_grids(function, arguments, indices, grids, origin, horizon)
            return _each(lambda index: function(*arguments(index)), indices)

        def in_original_order(results: Array) -> Array:
            by_claim = results.reshape(count, shape[0], *results.shape[1:])[jnp.argsort(order)]
            return by_claim.swapaxes(0, 1).reshape(shape + results.shape[1:])

        indices = jnp.arange(math.prod(shape))
        at_once = PAIRS_AT_ONCE if jax.default_backend() == "cpu" else PAIRS_ON_ACCELERATOR
        results = in_chunks(of_pairs, indices, at_once)
        return jax.tree.map(in_original_order, results)


class SizedSweep(BackwardSweep):
    """A `BackwardSweep` whose grids were sized before its models and claims were traced.

    Attributes:
        terms: As in `ClaimSolver`.
        block: How many claims are solved together, if not the usual number.
    """

    grids: Grids = eqx.field(static=True, default=Grids(Resolution()))
    terms: int = eqx.field(static=True, default=0)
    block: int = eqx.field(static=True, default=0)

    def _terms(self) -> int:
        return self.terms

    def claims_at_once(self, claim: Claim) -> int:
        return self.block or super().claims_at_once(claim)

    def prepare(self, model: Model, claim: Claim, at: Array | float) -> Method:
        return self

    def grids_for(self, models: Model, claim: Claim) -> Grids:
        return self.grids

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        if not self.grids.suffices and (count := count_unpriced(model, prices)):
            warn(f"{count:,} of {prices.size:,} prices are NaN. {TOO_WIDE}", AccuracyWarning)


def _each(function: Callable[[Any], PyTree], indices: Array) -> PyTree:
    """Map a function over some pairs. For one pair, `vmap` would only trace every loop again."""
    if len(indices) == 1:
        return jax.tree.map(lambda result: result[None], function(np.int32(0)))
    return jax.vmap(function)(indices)


def _on_grids(
    function: Callable[..., PyTree],
    arguments: Callable[[Array], tuple[Any, ...]],
    indices: Array,
    grids: Grids,
    origin: Array,
    horizon: Array | None,
) -> PyTree:
    """Apply a function to all pairs on the narrow grid, and again on the wide one where needed."""

    def nan_unless_covered(covered: Array, results: PyTree) -> PyTree:
        return jax.tree.map(lambda result: result * checks.nan_unless(covered), results)

    def on_narrow(index: Array) -> tuple[PyTree, Array]:
        solver, model, *entries = arguments(index)
        process = model.rate_factor
        has_running_payments = any(leg.integrals for leg in solver.claim.legs(model))
        covered = sizing.narrow_covers(
            grids.narrow, solver.contract, process, has_running_payments, origin, horizon
        )
        if grids.wide is None:
            return nan_unless_covered(covered, function(solver, model, *entries)), covered
        # A result that will be replaced must stay finite, or its derivative would put NaN in the
        # replacement's. So the factor's volatility is masked to zero where it is not covered.
        model = with_array(model, "rate_volatility", process.volatility * covered)
        return function(solver, model, *entries), covered

    def on_wide(index: Array) -> PyTree:
        solver, model, *entries = arguments(index)
        process = lax.stop_gradient(model.rate_factor)
        extra_width = sizing.path_shift(process.speed, process.volatility, horizon)
        extra_width += 0 if horizon is None else sizing.PATHS_MARGIN
        covered = sizing.wide_covers(grids, solver.contract, process, origin, extra_width)
        solver = solver._replace(resolution=grids.wide, extra_width=extra_width)
        return nan_unless_covered(covered, function(solver, model, *entries))

    @jax.checkpoint
    def redo_if_needed(one: tuple[Array, PyTree, Array]) -> PyTree:
        index, results, covered = one
        again = lax.cond(in_any_lane(~covered), lambda: on_wide(index), lambda: results)
        return jax.tree.map(functools.partial(jnp.where, covered), results, again)

    results, covered = _each(on_narrow, indices)
    return results if grids.wide is None else lax.map(redo_if_needed, (indices, results, covered))


def _distinct_dates(right: Any) -> Array:
    return (right.usable & (jnp.diff(right.times, prepend=-1.0) != 0)).sum(axis=-1)
