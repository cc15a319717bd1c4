"""Floating-rate bonds as fixed payments, so that the fast routes of `FactoredSeries` apply.

The chain's rates must be constant. A unit on deposit from s to s + δ is then worth, at s, the
payoff q(δ) = exp(δ(A - diag(c - r))) 1, because its interest cancels the short rate's discounting.
So a floating coupon is equivalent to a lump payment at the start of its period, whose payoff
depends only on the period's length. A book's periods have few distinct lengths, or lengths so close
that q can be interpolated from a few. Only the current period is priced separately.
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
from rsjax.claims.base import ChainClaim, Claim, Leg, NamedLeg
from rsjax.claims.floating import FloatingBond
from rsjax.claims.rows import as_rows
from rsjax.kernels import chebyshev
from rsjax.kernels.linalg import einsum
from rsjax.kernels.propagators.doubling import propagate
from rsjax.methods.base import Attempt, Method, Request, Shortcut, attempt
from rsjax.methods.chain.factored_series import FactoredSeries
from rsjax.methods.sweep.solver import deposit_growth
from rsjax.model.coefficients import has_constant_generator
from rsjax.model.model import Model, member, switching_rates
from rsjax.padding import padded, power_above, standard_size

FEWEST_LENGTHS = 4
MOST_LENGTHS = 16
CLUSTER_GAP = 1.2
"""Lengths that are this factor apart, with none between, are interpolated separately."""

FAST_PART = 0.01
"""An estimate of the fast-decaying part of q(δ): the difference in spread between regimes × δ."""


class FloatingAsStreams(ChainClaim):
    """A floating-rate bond, without the deposit of the current period.

    Attributes:
        lengths: The lengths of period at which q is computed.
        deposits: The amount of each length's q that is paid on each of the bond's dates.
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
        assert isinstance(fixed, NamedLeg)
        deposits = (
            dataclasses.replace(fixed, amounts=paid, payoff=payoffs[:, k, 0], stream=f"deposit {k}")
            for k, paid in enumerate(self.deposits)
        )
        return fixed, *others, *deposits


class WithCurrentPeriod(Shortcut):
    """A method for `FloatingAsStreams`, which adds the value of the current period's deposit.

    Attributes:
        streams: The method that prices the `FloatingAsStreams`.
        sample_bond: Any one of the bonds. It gives the discount rate, which they all share.
        ends: The distinct times at which the current periods end.
        positions: The index in `ends` of each bond's current period.
        starts: When each bond's current period began, or today if that is later.
        deposits: What each bond had on deposit at that time.
        holdings: The weight of each bond in each sum, if `streams` returns weighted sums.
    """

    streams: Method
    sample_bond: FloatingBond
    ends: Float[Array, " ends"]
    positions: Int[Values, " claims"]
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
            discount = self.sample_bond.legs(model)[0].discount - model.rate
            return discount, deposit_growth(model, self.starts, jnp.full_like(self.starts, at))

        discount, growth = jax.vmap(in_model)(models)
        switches = switching_rates(models, 0.0).transpose(1, 2, 0)
        values = _deposit_values(switches, discount.T, self.ends - at, self.tol).T
        current_period = values[:, self.positions] * growth * self.deposits[None, :, None]
        if self.holdings is not None:
            current_period = einsum("pc,mcn->mpn", self.holdings, current_period)
        prices, covered = attempt(self.streams, models, claim, at)
        return prices + current_period.reshape(prices.shape), covered


def as_streams(
    request: Request, tol: float, pads: bool = False
) -> tuple[Request, WithCurrentPeriod] | None:
    """Restate a request for floating bonds as one for `FloatingAsStreams`, with its method.

    The method's `streams` is a plain `FactoredSeries`, which the caller replaces by a route's.
    Return None for traced bonds, for rates that are not constant, and for periods of many lengths.
    With `pads`, arrays are padded to standard sizes. That costs a little for each model, and lets
    different books share a compiled program.
    """
    model = request.model
    bond = request.claim
    at: Any = request.at
    if not isinstance(bond, FloatingBond) or bond.recovery == "treasury":
        return None
    constant = has_constant_generator(model) and model.hazard_profile is None
    if not (constant and checks.is_concrete(bond, at)):
        return None
    start = np.maximum(np.asarray(bond.start), 0)[..., None]
    dates = np.concatenate([start, np.asarray(bond.times)], axis=-1)
    period_starts = dates[..., :-1]
    period_ends = dates[..., 1:]
    deposits = np.array(bond.notionals)
    deposits[..., 0] *= 1 + np.asarray(bond.accrued)
    # On a coupon date two periods touch `at`. The earlier is current, as it has still to pay.
    current = (period_starts <= at) & (at <= period_ends)
    current &= current.cumsum(axis=-1) == 1
    later = (period_starts >= at) & ~current & (deposits != 0)
    found = _interpolation((period_ends - period_starts)[later], tol)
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

    ends, positions = np.unique(of_current(period_ends, at), return_inverse=True)
    ends = padded(ends, power_above(len(positions) if pads else len(ends)))
    claim = FloatingAsStreams(bond, checks.as_array(lengths), checks.as_array(streams), tol)
    method = WithCurrentPeriod(
        streams=FactoredSeries(tol),
        sample_bond=member(as_rows(bond), 0),
        ends=checks.as_array(ends),
        positions=positions.astype(np.int32),
        starts=checks.as_array(of_current(period_starts, at)),
        deposits=checks.as_array(of_current(deposits, 0.0)),
        tol=tol,
    )
    return request._replace(claim=claim), method


def _interpolation(lengths: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return interpolation nodes, and their weights at each length. None if too many are needed."""
    distinct, positions = np.unique(lengths.round(13), return_inverse=True)
    breaks = np.flatnonzero(distinct[1:] > CLUSTER_GAP * distinct[:-1]) + 1
    nodes = np.ones(0)
    weights = np.zeros((MOST_LENGTHS, len(distinct)))
    for members in np.split(np.arange(len(distinct)), breaks):
        own, basis = _within_cluster(distinct[members], tol)
        if len(nodes) + len(own) > MOST_LENGTHS:
            return None
        weights[len(nodes) : len(nodes) + len(own), members] = basis
        nodes = np.append(nodes, own)
    return nodes, weights[: len(nodes), positions]


def _within_cluster(lengths: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev nodes and weights for close lengths, or the lengths themselves if fewer."""
    if len(lengths) < 3:
        return lengths, np.eye(len(lengths))
    middle = (lengths[-1] + lengths[0]) / 2
    radius = (lengths[-1] - lengths[0]) / 2
    # For the worst rate λ, interpolating exp(-λδ) at n points errs by about (radius / 2 middle)ⁿ.
    count = max(math.ceil(math.log(tol / FAST_PART) / math.log(radius / (2 * middle))), 2)
    if len(lengths) <= count:
        return lengths, np.eye(len(lengths))
    basis = chebvander((lengths - middle) / radius, count - 1) @ chebyshev.to_coefficients(count)
    return middle + radius * chebyshev.points(count), basis.T


def _deposit_values(
    switches: Float[Array, "n n models"], discount: Array, lengths: Array, tol: float
) -> Float[Array, "n lengths models"]:
    """Return q at each length."""
    return propagate(switches, discount, jnp.ones_like(discount), lengths[:, None], tol)
