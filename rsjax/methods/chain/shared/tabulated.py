"""The shared series, from a claim and a batch of models to prices."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.checks import Values
from rsjax.claims.base import ChainClaim, Claim, Leg
from rsjax.kernels.compiling import QUICK
from rsjax.kernels.loops import is_differentiated
from rsjax.methods.base import Method, Problem
from rsjax.methods.chain.shared.series import (
    MODELS_AT_ONCE,
    Plan,
    Rates,
    choose_clock,
    lay_out,
    make_plan,
    price_on_plan,
    span_of,
)
from rsjax.methods.chain.shared.streams import Payments, Streams, map_streams, payments_of
from rsjax.methods.chain.shared.timetable import discount_factors
from rsjax.model.coefficients import curve_knots, generator_knots, speed_limits, without_curve
from rsjax.model.curve import Curve
from rsjax.model.model import Model, is_valid, member, reshape_batch

GROUPS = 1024


def price_by_series(
    models: Model, claim: ChainClaim, at: Array, meshed: bool, error: float
) -> tuple[Float[Array, "models claims n"], Bool[Array, " models"]]:
    """Plan and price in one program, and tell which models the plan fits."""
    valid = is_valid(models)
    reference = lax.stop_gradient(member(models, valid.argmax()))
    curves_differ = None
    if models.curve is not None and reference.curve is not None:
        # Equal curves still need pieces of their own, to have derivatives of their own.
        unlike = (models.curve.zero_rates != reference.curve.zero_rates[None]).any(axis=1)
        curves_differ = (unlike & valid).any() | is_differentiated(models.curve)

    def price(streams: Streams, payments: Payments) -> tuple[Array, Array]:
        rates = Rates.of(streams, models, reference, own_curves=curves_differ is not None)
        clock = choose_clock(rates.speeds, rates.growths, span_of(at, payments), len(valid))
        timetable = lay_out(payments, reference, at, clock, meshed, error)
        factors = discount_factors(reference.curve, at, timetable.times, timetable.anchors)
        timetable = timetable._replace(amounts=timetable.amounts * factors[None])
        plan = make_plan(timetable, reference, at, clock, error, curves_differ)
        return price_on_plan(plan, rates, models.regimes)

    prices, fits = map_streams(price, models, claim)
    # A plan follows the models' knots to first order only.
    knots = (generator_knots(models), curve_knots(models))
    return prices, fits & ~is_differentiated(knots, order=2)


class Tabulated(Method):
    """The series of concrete models, summed against a plan that was made beforehand.

    The plan's claims may be followed by their derivatives in each number of the curve. That gives
    each model its gradient in a curve that all have in common, with no piece for each knot.
    """

    plan: Plan
    otherwise: Method

    @property
    def fallback(self) -> Method:
        return self.otherwise

    def accepts(self, claim: Claim) -> bool:
        return isinstance(claim, ChainClaim)

    def models_at_once(self, models: Model, claim: Claim) -> int:
        return MODELS_AT_ONCE

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        assert isinstance(claim, ChainClaim)
        plan = self.plan
        count = len(models.rate)

        def priced(weights: Array, models: Model) -> tuple[Array, Array]:
            part = eqx.tree_at(lambda plan: plan.table.weights, plan, weights)

            def price(streams: Streams, _: Payments) -> tuple[Array, Array]:
                rates = Rates.of(streams, models, plan.reference, plan.own_curves)
                return price_on_plan(part, rates, models.regimes)

            return map_streams(price, models, claim)

        weights, slopes = jnp.split(plan.table.weights, [math.prod(claim.batch_shape)], axis=-1)
        prices, fits = priced(weights, models)
        if slopes.size:
            numbers = jax.vmap(lambda curve: ravel_pytree(curve)[0])(models.curve)
            # Zeros with the derivatives of the curve's numbers: adding slope × change leaves the
            # prices as they are, and gives them their first derivatives in the curve.
            changes = numbers - lax.stop_gradient(numbers)
            slopes = priced(slopes, lax.stop_gradient(models))[0].reshape(*changes.shape, -1)
            prices += (changes[:, :, None] * slopes).sum(axis=1).reshape(prices.shape)
        prices = prices.reshape(count, -1) * checks.nan_unless(fits)[:, None]
        return prices.reshape(count, *claim.batch_shape, models.regimes)


def tabulate(problem: Problem, meshed: bool, error: float) -> Problem:
    """Plan for today's prices of a concrete problem. Its method is left for what does not fit."""
    models, claim, otherwise, weights = problem
    assert isinstance(claim, ChainClaim)
    xp = checks.where_it_lies(models)
    flat = reshape_batch(jax.tree.map(xp.asarray, models), (-1,))
    speeds, growths = speed_limits(flat)
    reference = member(flat, int(xp.isfinite(speeds).argmax()))
    own_curves = False
    if flat.curve is not None:
        own_curves = any((leaf[1:] != leaf[:-1]).any() for leaf in jax.tree.leaves(flat.curve))
    if own_curves:
        spreads = _forwards(flat.curve) - _forwards(reference.curve)[None]
        speeds = speeds + abs(spreads).max(axis=1)
        growths = growths + xp.maximum(-spreads.min(axis=1), 0)
    survey = (_by_group(speeds), _by_group(growths), len(speeds))

    curve_slopes = weights is not None and flat.curve is not None and not own_curves
    if weights is not None:
        claim, weights = _portfolios(claim, np.asarray(weights))
    elif not own_curves:
        models = without_curve(models)
    plan = _plan(claim, reference, survey, meshed, error, own_curves, curve_slopes)
    return Problem(models, claim, Tabulated(plan, otherwise), weights)


def _by_group(values: Values) -> Float[Values, " groups"]:
    """Return the largest number in each of a fixed count of groups, whatever the batch's size."""
    xp = checks.where_it_lies(values)
    spare = xp.zeros(-len(values) % GROUPS, values.dtype)
    return xp.concatenate([xp.fmax(values, 0), spare]).reshape(-1, GROUPS).max(axis=0)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6), compiler_options=QUICK)
def _plan(
    claim: ChainClaim,
    reference: Model,
    survey: tuple[Array, Array, Array],
    meshed: bool,
    error: float,
    own_curves: bool,
    curve_slopes: bool,
) -> Plan:
    today = jnp.zeros(())
    payments = payments_of(claim, reference)
    speeds, growths, count = survey
    clock = choose_clock(speeds, growths, span_of(today, payments), count)
    timetable = lay_out(payments, reference, today, clock, meshed, error)
    numbers, as_curve = ravel_pytree(reference.curve)

    def discount(numbers: Array) -> Array:
        return discount_factors(as_curve(numbers), today, timetable.times, timetable.anchors)

    factors = discount(numbers)[None]
    if curve_slopes:
        factors = jnp.concatenate([factors, jnp.moveaxis(jax.jacfwd(discount)(numbers), -1, 0)])
    amounts = timetable.amounts[:, None] * factors[None]
    timetable = timetable._replace(amounts=amounts.reshape(len(amounts), -1, amounts.shape[-1]))
    return make_plan(timetable, reference, today, clock, error, own_curves or None)


def _forwards(curve: Curve | None) -> Values:
    assert curve is not None
    xp = checks.where_it_lies(curve)
    return xp.diff(curve.zero_rates * curve.times, prepend=0.0) / xp.diff(curve.times, prepend=0.0)


class Portfolios(ChainClaim):
    """Weighted sums of a batch of claims, each of which pays on the dates of them all."""

    claim: ChainClaim
    holdings: Float[Array, "portfolios claims"]

    @property
    def maturity(self) -> Float[Array, " portfolios"]:
        return jnp.broadcast_to(self.claim.maturity.max(), self.batch_shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.holdings.shape[:1]

    @property
    def dates(self) -> Float[Array, " times"]:
        dates = self.claim.dates
        return jnp.broadcast_to(dates, (*self.claim.batch_shape, dates.shape[-1])).ravel()

    def legs(self, model: Model) -> tuple[Leg, ...]:
        shape = (*self.claim.batch_shape, self.claim.dates.shape[-1])

        def held(amounts: Array | float) -> Array:
            rows = jnp.broadcast_to(amounts, shape).reshape(1, -1, shape[-1])
            return (self.holdings[:, :, None] * rows).reshape(len(self.holdings), -1)

        legs = self.claim.legs(model)
        return tuple(dataclasses.replace(leg, amounts=held(leg.amounts)) for leg in legs)


def _portfolios(claim: ChainClaim, weights: np.ndarray) -> tuple[Portfolios, Array]:
    """Return a portfolio for each distinct column of the weights, and the regimes that hold it."""
    columns = weights.reshape(-1, weights.shape[-1]).T
    wanted = columns.any(axis=1) | ~columns.any()
    holdings = np.unique(columns[wanted], axis=0)
    held = (holdings[:, None] == columns[None]).all(axis=2)
    return Portfolios(claim, checks.as_array(holdings)), checks.as_array(held)
