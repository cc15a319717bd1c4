"""Floating-rate bonds on the quick path of fixed ones, where the chain's rates are constant.

A unit on deposit from s to s + δ is worth, at s, the payoff q(δ) = exp(δ(A - diag(c - r))) 1: its
interest cancels the short rate's discounting. So a floating coupon is a lump payment at the start
of its period, of a payoff that depends on the period's length alone. A book's periods have few
lengths, or lengths so close that a few interpolate them all. Only the period under way is priced
apart.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial.chebyshev import chebvander

from rsjax import checks
from rsjax.checks import Values
from rsjax.claims.base import ChainClaim, Claim, Leg
from rsjax.claims.floating import FloatingBond
from rsjax.claims.rows import as_rows
from rsjax.kernels import chebyshev
from rsjax.kernels.linalg import einsum
from rsjax.kernels.propagators.doubling import propagate
from rsjax.methods.base import Attempt, Method, Request, Shortcut, attempt
from rsjax.methods.chain.factored_series import FactoredSeries
from rsjax.methods.sweep.pair import deposit_growth
from rsjax.model.coefficients import has_constant_generator
from rsjax.model.model import Model, member, switching_rates
from rsjax.padding import padded, power_above, standard_size

FEWEST_LENGTHS = 4
MOST_LENGTHS = 16
CLUSTER_GAP = 1.2
"""Lengths that are this factor apart, with none between, are interpolated separately."""

FAST_PART = 0.01
"""About the most of q(δ) that decays within a period: a spread between regimes, times δ."""


class FloatingAsStreams(ChainClaim):
    """A floating-rate bond, without the deposit of the period under way.

    Attributes:
        lengths: Those at which q is computed.
        deposits: What is paid on each of the bond's dates of the q of each length.
    """

    bond: FloatingBond
    lengths: Float[Array, " lengths"]
    deposits: Float[Array, "lengths *claims times"]
    tol: float = eqx.field(static=True)

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return self.bond.maturity

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.bond.batch_shape

    @property
    def dates(self) -> Float[Array, "*claims times"]:
        return self.bond.dates

    def legs(self, model: Model) -> tuple[Leg, ...]:
        fixed, *others = self.bond.legs(model)
        fixed = dataclasses.replace(fixed, amounts=fixed.amounts - self.bond.floating.notionals)
        switches = switching_rates(model, 0.0)[..., None]
        discount = (fixed.discount - model.rate)[:, None]
        payoffs = _deposit_values(switches, discount, self.lengths, self.tol)
        pairs = zip(self.deposits, payoffs[..., 0].T, strict=True)
        return fixed, *others, *(Leg(paid, fixed.discount, payoff) for paid, payoff in pairs)


class WithPeriodUnderWay(Shortcut):
    """A method for `FloatingAsStreams`, which adds the deposit that those leave out.

    Attributes:
        terms: One bond, which is discounted as they all are.
        ends: The distinct times at which the periods under way end, and `places` each bond's.
        starts, deposits: When each bond's began, or today, and what was then on deposit.
        holdings: Of each bond in each sum, if the streams are already summed.
    """

    streams: Method
    terms: FloatingBond
    ends: Float[Array, " ends"]
    places: Int[Values, " claims"]
    starts: Float[Array, " claims"]
    deposits: Float[Array, " claims"]
    tol: float = eqx.field(static=True)
    holdings: Float[Array, "sums claims"] | None = None

    @property
    def description(self) -> str:
        return self.streams.description

    def models_at_once(self, models: Model, claim: Claim) -> int:
        return self.streams.models_at_once(models, claim)

    def for_batch(self, request: Request, gradient: bool) -> tuple[Model, Method]:
        if not isinstance(self.streams, Shortcut):
            return request.model, self
        streams = self.streams.for_batch(request, gradient)[1]
        return request.model, dataclasses.replace(self, streams=streams)

    def attempt(self, models: Model, claim: Claim, at: Array) -> Attempt:
        def in_model(model: Model) -> tuple[Array, Array]:
            discount = self.terms.legs(model)[0].discount - model.rate
            return discount, deposit_growth(model, self.starts, jnp.full_like(self.starts, at))

        discount, growth = jax.vmap(in_model)(models)
        switches = switching_rates(models, 0.0).transpose(1, 2, 0)
        values = _deposit_values(switches, discount.T, self.ends - at, self.tol).T
        under_way = values[:, self.places] * growth * self.deposits[None, :, None]
        if self.holdings is not None:
            under_way = einsum("pc,mcn->mpn", self.holdings, under_way)
        prices, covered = attempt(self.streams, models, claim, at)
        return prices + under_way.reshape(prices.shape), covered


def as_streams(
    request: Request, tol: float, pads: bool = False
) -> tuple[Request, WithPeriodUnderWay] | None:
    """Return the request for floating bonds' streams, and a method that lacks only theirs.

    It is None for traced bonds, for rates that are not constant, and for periods of many lengths.
    With `pads`, its sizes seldom depend on the bonds' dates, at some cost for each model.
    """
    model, bond = request[:2]
    at: Any = request.at
    if not isinstance(bond, FloatingBond) or bond.recovery == "treasury":
        return None
    constant = has_constant_generator(model) and model.hazard_profile is None
    if not (constant and checks.is_concrete(bond, at)):
        return None
    start = np.maximum(np.asarray(bond.start), 0)[..., None]
    dates = np.concatenate([start, np.asarray(bond.times)], axis=-1)
    opens = dates[..., :-1]
    closes = dates[..., 1:]
    deposits = np.array(bond.notionals)
    deposits[..., 0] *= 1 + np.asarray(bond.accrued)
    # At a coupon date the period that ends has still to pay, and the next is yet to come.
    current = (opens <= at) & (at <= closes)
    current &= current.cumsum(axis=-1) == 1
    later = (opens >= at) & ~current & (deposits != 0)
    found = _interpolation((closes - opens)[later], tol)
    if found is None or not later.any() or not np.isfinite(dates).all():
        return None
    lengths, weights = found
    if pads:
        lengths = padded(lengths, standard_size(len(lengths), FEWEST_LENGTHS))
        weights = padded(weights, len(lengths), 0, 0.0)
    streams = np.zeros((len(lengths), *dates.shape))
    streams[..., :-1][:, later] = weights * deposits[later]

    def of_current(values: np.ndarray, otherwise: float) -> np.ndarray:
        return np.where(current.any(axis=-1), (values * current).sum(axis=-1), otherwise).ravel()

    ends, places = np.unique(of_current(closes, at), return_inverse=True)
    ends = padded(ends, power_above(len(places) if pads else len(ends)))
    claim = FloatingAsStreams(bond, checks.as_array(lengths), checks.as_array(streams), tol)
    method = WithPeriodUnderWay(
        FactoredSeries(tol),
        member(as_rows(bond), 0),
        checks.as_array(ends),
        places.astype(np.int32),
        checks.as_array(of_current(opens, at)),
        checks.as_array(of_current(deposits, 0.0)),
        tol,
    )
    return request._replace(claim=claim), method


def _interpolation(lengths: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a few lengths, and their weights in the value at each of the given ones."""
    distinct, places = np.unique(lengths.round(13), return_inverse=True)
    breaks = np.flatnonzero(distinct[1:] > CLUSTER_GAP * distinct[:-1]) + 1
    nodes = np.ones(0)
    weights = np.zeros((MOST_LENGTHS, len(distinct)))
    for members in np.split(np.arange(len(distinct)), breaks):
        own, basis = _within_cluster(distinct[members], tol)
        if len(nodes) + len(own) > MOST_LENGTHS:
            return None
        weights[len(nodes) : len(nodes) + len(own), members] = basis
        nodes = np.append(nodes, own)
    return nodes, weights[: len(nodes), places]


def _within_cluster(lengths: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate among close lengths at Chebyshev's points, unless they are fewer than those."""
    if len(lengths) < 3:
        return lengths, np.eye(len(lengths))
    middle = (lengths[-1] + lengths[0]) / 2
    radius = (lengths[-1] - lengths[0]) / 2
    # At the worst λ, n points miss exp(-λδ) by about (radius / 2 middle)ⁿ.
    count = max(math.ceil(math.log(tol / FAST_PART) / math.log(radius / (2 * middle))), 2)
    if len(lengths) <= count:
        return lengths, np.eye(len(lengths))
    basis = chebvander((lengths - middle) / radius, count - 1) @ chebyshev.to_coefficients(count)
    return middle + radius * chebyshev.points(count), basis.T


def _deposit_values(
    switches: Float[Array, "n n models"], discount: Array, lengths: Array, tol: float
) -> Float[Array, "n lengths models"]:
    return propagate(switches, discount, jnp.ones_like(discount), lengths[:, None], tol)
