"""The route for many models, which sum their series against one table of Poisson weights."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Values
from rsjax.claims.base import Claim
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.loops import is_differentiated
from rsjax.methods.base import VECTOR, Attempt, Method, Request, Shortcut
from rsjax.methods.chain.routes.mesh import (
    FIRST_PANEL,
    SPEED_MARGIN,
    allowed_error,
    horizon,
    usual_depth,
)
from rsjax.methods.chain.routes.meshed_claim import MeshedClaim
from rsjax.methods.chain.routes.payments import LumpPayments, MeshedPayments, discount_factors
from rsjax.methods.chain.routes.tabulation import (
    MODELS_AT_ONCE,
    MOST_GROWTH,
    Rates,
    Tabulation,
    choose_rate,
    sum_tabulated,
    tabulate,
)
from rsjax.methods.chain.streams import Payments, Streams, map_streams, outline, payments_of
from rsjax.model.coefficients import (
    curve_knots,
    forwards_of,
    generator_knots,
    speed_limits,
    without_curve,
)
from rsjax.model.model import Model, flat_batch, is_valid, member
from rsjax.padding import padded

GROUPS = 1024
"""A batch's speeds are reduced to so many maxima, so that its size is in no compiled shape."""

SHARING_NUMBERS = 2**20
"""Models that make one table together are as many as keep their prices to about this many."""


class Speeds(NamedTuple):
    """The fastest rates of leaving a state, and of growth, in each group of some `models`."""

    leaving: Float[Values, " groups"]
    growths: Float[Values, " groups"]
    models: int


class SharedSeries(Shortcut):
    """The series of many models, on a table that is made for them unless it is given.

    Attributes:
        meshed: Whether the payments are moved to the nodes of a mesh first.
        tabulation: Its claims may be followed by their derivatives in each number of the curve.
            That gives each model its gradient in a curve that all have in common.
    """

    tol: float = eqx.field(static=True)
    meshed: bool = eqx.field(static=True)
    tabulation: Tabulation | None = None

    @property
    def description(self) -> str:
        return "Poisson weights that the models share"

    def models_at_once(self, models: Model, claim: Claim) -> int:
        if self.tabulation is not None:
            return MODELS_AT_ONCE
        prices = models.regimes * max(math.prod(claim.batch_shape), 128)
        return VECTOR * max(SHARING_NUMBERS // prices // VECTOR, 2)

    def attempt(self, models: Model, claim: Any, at: Array) -> Attempt:
        if self.tabulation is None:
            prices, covered = self._with_own_table(models, claim, at)
        else:
            prices, covered = _with_table(self.tabulation, models, claim)
        return prices.reshape(len(prices), *claim.batch_shape, models.regimes), covered

    def for_batch(self, request: Request, gradient: bool) -> tuple[Model, Method]:
        given, claim, at = request[:3]
        if not outline(given, claim).one_system:
            return given, self
        models = flat_batch(given)
        xp = checks.where_it_lies(models)
        leaving, growths = speed_limits(models)
        reference = member(models, int(xp.isfinite(leaving).argmax()))
        own_curves = any((leaf[1:] != leaf[:-1]).any() for leaf in jax.tree.leaves(models.curve))
        if own_curves:
            spreads = forwards_of(models) - forwards_of(reference)[None]
            leaving = leaving + abs(spreads).max(axis=1)
            growths = growths + xp.maximum(-spreads.min(axis=1), 0)
        speeds = Speeds(_by_group(leaving), _by_group(growths), len(leaving))
        slopes = gradient and models.curve is not None and not own_curves
        table = _table_for_batch(self, claim, reference, at, speeds, own_curves, slopes)
        # A common curve is in the table, so the chunks need not be sent it.
        priced = given if own_curves or gradient else without_curve(given)
        return priced, SharedSeries(self.tol, self.meshed, table)

    def _with_own_table(self, models: Model, claim: Any, at: Array) -> Attempt:
        valid = is_valid(models)
        reference = lax.stop_gradient(member(models, valid.argmax()))
        curves_differ = None
        if models.curve is not None and reference.curve is not None:
            # Equal curves still need pieces of their own, to have derivatives of their own.
            unlike = (models.curve.zero_rates != reference.curve.zero_rates[None]).any(axis=1)
            curves_differ = (unlike & valid).any() | is_differentiated(models.curve)
        # A traced plan has no other route, so it must leave no model out merely to save terms.
        count = 0 if isinstance(claim, MeshedClaim) else len(valid)

        def price(streams: Streams, payments: Payments) -> Attempt:
            rates = Rates.of(streams, models, reference, own_curves=curves_differ is not None)
            speeds = Speeds(rates.speeds, rates.growths, count)
            table = self.table(claim, payments, reference, at, speeds, curves_differ)
            return sum_tabulated(table, rates, models.regimes)

        prices, covered = map_streams(price, models, claim)
        # A table follows the models' knots to first order only.
        knots = (generator_knots(models), curve_knots(models))
        return prices, covered & ~is_differentiated(knots, order=2)

    def table(
        self,
        claim: Claim,
        payments: Payments,
        reference: Model,
        at: Array,
        speeds: Speeds,
        curves_differ: Array | bool | None,
        curve_slopes: bool = False,
    ) -> Tabulation:
        """Tabulate payments, discounted on the reference's curve, for models of these speeds."""
        error = allowed_error(self.tol)
        given = claim.payments if isinstance(claim, MeshedClaim) else None
        end = horizon(at, payments.dates) if given is None else given.mesh.edges[-1]
        uniformisation = choose_rate(*speeds, lax.stop_gradient(end - at))
        if self.meshed:
            speed = SPEED_MARGIN * uniformisation.rate
            depth = usual_depth()
            meshed = given or MeshedPayments.of(payments, reference, at, speed, depth, error)
            lumps = LumpPayments.on_mesh(meshed)
        else:
            lumps = LumpPayments.on_dates(payments, at)
        numbers, as_curve = ravel_pytree(reference.curve)

        def discount(numbers: Array) -> Array:
            return discount_factors(as_curve(numbers), at, lumps.times, lumps.anchors)

        factors = discount(numbers)[None]
        if curve_slopes:
            # Each derivative of the discount factors makes one more copy of the claims.
            slopes = jnp.moveaxis(jax.jacfwd(discount)(numbers), -1, 0)
            factors = jnp.concatenate([factors, slopes])
        amounts = lumps.amounts[:, None] * factors[None]
        lumps = lumps._replace(amounts=amounts.reshape(len(amounts), -1, amounts.shape[-1]))
        usable = claim.has_knots_of(reference) if isinstance(claim, MeshedClaim) else True
        return tabulate(lumps, reference, at, uniformisation, error, curves_differ, usable)


def share_covered(models: Model, span: float) -> float:
    """Return the share of some concrete models that the series can follow for so long."""
    speeds, growths = speed_limits(flat_batch(models))
    fast = (SPEED_MARGIN**2 * speeds * span > FIRST_PANEL * 2 ** usual_depth()) | (
        growths * span > MOST_GROWTH
    )
    return 1 - float(fast.mean())


@functools.partial(quick_jit, static_argnums=(5, 6))
def _table_for_batch(
    series: SharedSeries,
    claim: Any,
    reference: Model,
    at: Array,
    speeds: Speeds,
    own_curves: bool,
    curve_slopes: bool,
) -> Tabulation:
    payments = payments_of(claim, reference)
    at = jnp.asarray(at, float)
    return series.table(claim, payments, reference, at, speeds, own_curves or None, curve_slopes)


def _with_table(table: Tabulation, models: Model, claim: Any) -> Attempt:
    def priced(weights: Array, models: Model) -> Attempt:
        part = eqx.tree_at(lambda table: table.weights.weights, table, weights)

        def price(streams: Streams, _: Payments) -> Attempt:
            rates = Rates.of(streams, models, table.reference, table.own_curves)
            return sum_tabulated(part, rates, models.regimes)

        return map_streams(price, models, claim)

    weights, slopes = jnp.split(table.weights.weights, [math.prod(claim.batch_shape)], axis=-1)
    prices, covered = priced(weights, models)
    if slopes.size:
        numbers = jax.vmap(lambda curve: ravel_pytree(curve)[0])(models.curve)
        # Zeros with the derivatives of the curve's numbers: adding slope × change leaves the prices
        # as they are, and gives them their first derivatives in the curve.
        changes = numbers - lax.stop_gradient(numbers)
        slopes = priced(slopes, lax.stop_gradient(models))[0].reshape(*changes.shape, -1)
        prices += (changes[:, :, None] * slopes).sum(axis=1).reshape(prices.shape)
    return prices, covered


def _by_group(values: Values) -> Float[Values, " groups"]:
    """Return the largest number in each of a fixed count of groups, whatever the batch's size."""
    xp = checks.where_it_lies(values)
    size = GROUPS * math.ceil(len(values) / GROUPS)
    return (
        padded(xp.fmax(values, np.zeros((), values.dtype)), size, fill=0).reshape(-1, GROUPS).max(0)
    )
