"""The value of a netting set's remaining payments, at every point of its mesh.

The payments of each batch of claims are netted by issuer and by point, and swept backwards once.
As in `methods/sweep/`, their dependence on the rate factor is held as a series of Hermite
polynomials. So the work does not grow with the number of trades, once they are netted.

In `einsum`, j is an issuer, f a fate, s a side, k a point, b the point where a deposit began, d the
direction in which a payment was moved, l a leg, y a system, i its state, n a regime, and t a term.
"""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax.claims.base import Leg
from rsjax.counterparty.methods.mesh import Mesh
from rsjax.counterparty.methods.netting import Netted, net
from rsjax.counterparty.methods.obligors import TOL, reference_models
from rsjax.counterparty.netting_set import NettingSet
from rsjax.kernels.linalg import einsum, multiply, pick
from rsjax.methods.sweep.contract import Timeline
from rsjax.methods.sweep.factor import NarrowFactor
from rsjax.methods.sweep.intervals import solve_intervals
from rsjax.methods.sweep.payments import running_as_lumps
from rsjax.model.coefficients import with_array, with_profile
from rsjax.model.model import Model, member
from rsjax.model.rate_factor import HullWhite

SERIES_POINTS = 128
"""The size of `NarrowFactor` whose series has 32 terms, which is exact to 1e-5 at `MOST_TILT`."""

MOST_TILT = 2.5

FACTOR_GRID = np.linspace(-8.1, 6.12, 80)
"""In standard deviations of the factor. Long payments weigh most where rates are low."""


class Remaining(NamedTuple):
    """The remaining payments of each issuer, or those that cannot default.

    The axis `sides` is for the ways of counting what is due at the point itself. The axis `fates`
    has their value, and where there are shocks also what they pay if the issuer defaults then.

    Attributes:
        values: Those of all but the floating periods under way, on `FACTOR_GRID`.
        deposits: Those of the periods under way, by the point at which they began, before they are
            multiplied by the interest since then.
    """

    values: Float[Array, "issuers fates sides points n m"]
    deposits: Float[Array, "issuers fates sides points n points"] | None


def remaining_of(
    netting_set: NettingSet, mesh: Mesh, due: Float[Array, "sides points 2"]
) -> tuple[Remaining, Remaining | None]:
    """Return the payments that cannot default, as those of one issuer, and the references'.

    `due` is 1 where a point's payments still count: first those moved back to it from a later date,
    and then the rest.
    """
    market = netting_set.market
    trades = netting_set.trades
    factor = _factor_of(market, mesh)
    fates = 1 if netting_set.shock is None else 2
    shape = (1, fates, *due.shape[:2], market.regimes, factor.terms)
    riskless = [Remaining(jnp.zeros(shape), None)]
    risky: list[Remaining] = []
    for entries, sample in zip(trades.payments, trades.samples, strict=True):
        models, losses = member((with_profile(market, None), market.loss), None)
        issuer = jnp.zeros_like(entries.trade)
        if sample.can_default:
            assert netting_set.references is not None
            models, losses = reference_models(netting_set)
            matches = trades.issuer[:, None] == netting_set.references[None]
            issuer = pick(matches.argmax(axis=1).astype(np.int32), entries.trade)
        is_lump = [not leg.integrals for leg in sample.legs(market)]  # type: ignore[attr-defined]
        sizes = pick(trades.positions, entries.trade)
        netted = net(entries, sizes, issuer, len(losses), is_lump, market, mesh)
        sweep = functools.partial(_sweep, sample, mesh, factor, due, fates)
        (risky if sample.can_default else riskless).append(jax.vmap(sweep)(models, losses, netted))

    def total(parts: list[Remaining]) -> Remaining:
        series = _sum([part.values for part in parts])
        values = einsum("jfsknt,ktm->jfsknm", series, _basis(factor, mesh))
        return Remaining(values, _sum([part.deposits for part in parts]))

    return total(riskless), total(risky) if risky else None


def largest_tilt(market: Model, mesh: Mesh) -> Float[Array, ""]:
    """Return how far the series must reach. It is accurate up to `MOST_TILT`."""
    return _factor_of(market, mesh).tilt(mesh.points).max()


def hermite_basis(points: Array, terms: int) -> Float[Array, "terms ..."]:
    """Return Heₙ(y) / n!, with which exp(βy - β²/2) is a series in the powers of β."""

    def next_degree(pair: tuple[Array, Array], degree: Array) -> tuple[tuple[Array, Array], Array]:
        before, current = pair
        return (current, (points * current - before) / degree), current

    first = (jnp.zeros_like(points), jnp.ones_like(points))
    return lax.scan(next_degree, first, jnp.arange(1, terms + 1, dtype=points.dtype))[1]


def _sum(parts: list[Any]) -> Any:
    present = [part for part in parts if part is not None]
    return functools.reduce(operator.add, present) if present else None


def _factor_of(market: Model, mesh: Mesh) -> NarrowFactor:
    if market.rate_factor is None:
        return NarrowFactor(HullWhite(0.0, 0.0), jnp.zeros(()), mesh.points[-1], 1)
    return NarrowFactor(market.rate_factor, jnp.zeros(()), mesh.points[-1], SERIES_POINTS)


def _basis(factor: NarrowFactor, mesh: Mesh) -> Float[Array, "points terms m"]:
    """Return each term's value in currency, where the factor is at each point of its grid."""
    if factor.terms == 1:
        return jnp.ones((len(mesh.points), 1, 1))
    grid = jnp.asarray(FACTOR_GRID, mesh.points.dtype)[None]
    tilt = factor.tilt(mesh.points)[:, None]
    # The series is in the measure of the last date, under which the factor's mean is lower.
    basis = hermite_basis(grid + tilt, factor.terms).swapaxes(0, 1)
    numeraire = jnp.exp(-tilt * (grid + tilt / 2))
    return basis * factor.scale(mesh.points)[:, :, None] * numeraire[:, None]


def _sweep(
    sample: Any,
    mesh: Mesh,
    factor: NarrowFactor,
    due: Array,
    fates: int,
    model: Model,
    loss: Array,
    netted: Netted,
) -> Remaining:
    """Return one issuer's remaining payments, with the series' coefficients for their values."""

    def legs_in(model: Model) -> tuple[Leg, ...]:
        return tuple(dataclasses.replace(leg, amounts=0.0) for leg in sample.legs(model))

    amounts, deposits, excess = netted
    legs = legs_in(model)
    regimes = model.regimes
    count = len(mesh.points)
    # The first interval is empty, and leads to today.
    in_order = jnp.arange(count)
    timeline = Timeline(jnp.append(0.0, mesh.starts), mesh.points, in_order, in_order, 0)
    floats = deposits is not None
    mean_model = mesh.with_mean_rates(model)
    intervals = solve_intervals(mean_model, legs_in, floats, timeline, jnp.zeros(()), TOL, 0)
    _, systems, states, _ = intervals.propagators.shape
    payoffs = jnp.zeros((len(legs), systems, states))
    for number, (leg, system) in enumerate(zip(legs, intervals.system, strict=True)):
        if not leg.integrals:
            payoff = jnp.tile(jnp.broadcast_to(leg.payoff, (regimes,)), states // regimes)
            payoffs = payoffs.at[number, system].set(payoff)
    lumps = einsum("dkl,lyi->dkyi", amounts, payoffs)
    loadings = factor.loading(mesh.points, mesh.points)
    all_lumps = lumps.sum(axis=0)

    held = None
    if deposits is not None and excess is not None:
        held, made = _held(deposits, excess, intervals.floating, mesh.discounts(model), due)
        all_lumps = all_lumps.at[:, intervals.system[0]].add(made)

    running = None
    if intervals.running is not None:
        weights, basis = running_as_lumps(legs, amounts.sum(axis=0), timeline, intervals, factor)
        running = einsum("kyig,kgt->kyit", weights, basis)

    def step_back(after: Array, node: tuple[Any, ...]) -> tuple[Array, Array]:
        lump, loading, step, interval, running = node
        before = after + lump[:, :, None] * loading[None, None]
        before = multiply(step.transpose(1, 2, 0), before.transpose(1, 2, 0)).transpose(2, 0, 1)
        before = factor.carry_payments(before, interval)
        return before if running is None else before + running, after

    carrying = factor.intervals(timeline.starts, timeline.ends)
    nodes = (all_lumps, loadings, intervals.propagators, carrying, running)
    series = lax.scan(step_back, jnp.zeros((systems, states, factor.terms)), nodes, reverse=True)[1]
    series = series[None] + einsum("skd,dkyi,kt->skyit", due, lumps, loadings)

    # Each fate is a linear function of the systems' states. A claim is in the first of them.
    readings = jnp.broadcast_to(jnp.eye(regimes, states), (1, systems, regimes, states))
    values = einsum("fyni,skyit->fsknt", readings, series)
    if fates == 2:
        unprofiled = with_array(with_profile(model, None), "loss", loss)
        recovery, paid = _on_default(legs_in, unprofiled, intervals.system, states)
        readings = jnp.concatenate([readings, recovery[None]])
        recovered = einsum("yni,skyit->sknt", recovery, series)
        rates = _running_rates(legs, amounts, mesh, due)
        recovered += einsum("skl,ln,kt->sknt", rates, paid, loadings)
        values = jnp.concatenate([values, recovered[None]])
    if held is not None:
        held = einsum("fni,skib->fsknb", readings[:, intervals.system[0]], held)
    return Remaining(values, held)


def _held(
    deposits: Float[Array, "2 points points"],
    excess: Float[Array, " points"],
    steps: Any,
    discounts: Float[Array, " points"],
    due: Array,
) -> tuple[Float[Array, "sides points states points"], Float[Array, "points states"]]:
    """Return the value of the deposits under way at each point, and of those that are made there.

    A deposit's interest cancels the short rate's discounting, so `steps` are for default alone.
    """
    count = len(excess)
    by_end = deposits.sum(axis=0)

    def step_back(after: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        ending, step = node
        return multiply(step, after + ending[None]), after

    held = lax.scan(step_back, jnp.zeros((steps.shape[-1], count)), (by_end, steps), reverse=True)[
        1
    ]
    made = jnp.diagonal(held, axis1=0, axis2=2).T + jnp.diagonal(by_end)[:, None]
    # At an interval's end, the excess is counted as deposited there and not at the start.
    # Interest on the curve was moved exactly, and is left as it is.
    at_start = jnp.diag(discounts[1:] / discounts[:-1], k=-1)
    restarted = excess[:, None] * (jnp.eye(count) - at_start).at[0].set(0)
    ending = einsum("skd,dkb->skb", due, deposits) + due[:, :, 1, None] * restarted[None]
    return (held[None] + ending[:, :, None]) * jnp.tri(count)[None, :, None], made


def _on_default(
    legs_in: Any, model: Model, system: tuple[int, ...], states: int
) -> tuple[Float[Array, "systems n states"], Float[Array, "legs n"]]:
    """Return what default pays for each system's value, and for each leg's rate of payment.

    This is the rule that `ChainClaim.on_default` derives: R = (1 - ∂c/∂h) v + u ∂κ/∂h + ∂p/∂h.
    """
    regimes = model.regimes

    def terms(hazard: Array) -> list[tuple[Array, Array, Array]]:
        return [
            (
                leg.discount + 0 * hazard,
                (leg.conversion or (0.0,))[0] + 0 * hazard,
                leg.payoff * bool(leg.integrals) + 0 * hazard,
            )
            for leg in legs_in(with_array(model, "hazard", hazard))
        ]

    slopes = jax.jvp(terms, (model.hazard,), (jnp.ones(regimes),))[1]
    rows = []
    for number in range(max(system) + 1):
        discount, conversion, _ = slopes[system.index(number)]
        rows.append(jnp.hstack([jnp.diag(1 - discount), jnp.diag(conversion)])[:, :states])
    return jnp.stack(rows), jnp.stack([payoff * (discount == 1) for discount, _, payoff in slopes])


def _running_rates(
    legs: tuple[Leg, ...], amounts: Array, mesh: Mesh, due: Array
) -> Float[Array, "sides points legs"]:
    """Return each running leg's rate of payment at each point."""
    total = amounts.sum(axis=0)
    times = mesh.points[:, None]
    later = lax.cumsum(total, reverse=True)
    level = (later - total)[None] + einsum("skd,dkl->skl", due, amounts)
    # A payment that is integrated twice runs at a rate equal to the time left.
    falling = lax.cumsum(total * times, reverse=True) - later * times
    return jnp.where(np.array([[[leg.integrals == 2 for leg in legs]]]), falling[None], level)
