"""Exposure by sampling: for several reference issuers, two factors, or a margin period.

The parties' defaults are integrated out, and the trades are valued by the same sweeps as in the
quadrature. The paths come in independent replicates, one in memory at a time. Each replicate draws
its own time in every interval of the mesh, so that the integral over time has no bias, and the
scatter of the replicates measures the whole of the sampling error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from rsjax.counterparty.methods import smoothing
from rsjax.counterparty.methods.mesh import Mesh, mesh_for
from rsjax.counterparty.methods.obligors import (
    Chain,
    laws,
    loss_rates,
    parties_of,
    propagators,
    references_of,
    stacked,
)
from rsjax.counterparty.methods.paths import Paths, draw_default, draw_paths, exponents
from rsjax.counterparty.methods.remaining import FACTOR_GRID, Remaining, remaining_of
from rsjax.counterparty.methods.stock import Stock, rates_variance
from rsjax.counterparty.netting_set import SIGNS, Exposure, NettingSet, Variant
from rsjax.kernels.gaussian_grid import interpolate
from rsjax.kernels.linalg import einsum, pick
from rsjax.kernels.ranks import order_and_ranks
from rsjax.model.model import member
from rsjax.model.rate_factor import decayed_time, deviation, root


class Replicate(NamedTuple):
    """Paths at one random time in each interval.

    The axis `outcomes` has one entry if there are no shocks. With shocks, it is for the regime just
    after a party's default.

    Attributes:
        value: The trades' value today.
        exposed: Each party's exposure in each outcome, times the outcome's likelihood ratio.
        weight: The paths' likelihood ratios, which have the mean 1 at each time.
        discount: The discount factor.
        survival: The probability that both parties are alive.
        law: The probability of each regime with both parties alive, which is not sampled.
    """

    value: Float[Array, ""]
    exposed: Float[Array, "2 outcomes times paths"]
    regime: Int[Array, "times paths"]
    weight: Float[Array, "times paths"]
    discount: Float[Array, "times paths"]
    survival: Float[Array, "times paths"]
    law: Float[Array, "times n"]

    @property
    def with_no_switch(self) -> Float[Array, "2 times paths"]:
        return jax.vmap(_with_no_switch, (0, None))(self.exposed, self.regime)


def exposure(netting_set: NettingSet, variant: Variant) -> Exposure:
    """Return the adjustments with their standard errors, and the expected exposures."""
    strata = _strata(netting_set)
    rates = loss_rates(Chain.of(netting_set.market, strata), parties_of(netting_set, strata))
    rates *= strata.lengths[None, :, None, None]
    by_outcome = jnp.moveaxis(rates, -1, 1)
    if netting_set.shock is None:
        by_outcome = by_outcome.sum(axis=1, keepdims=True)

    def estimates(replicate: Replicate) -> tuple[Array, ...]:
        discounted = replicate.weight * replicate.discount
        expected = (replicate.with_no_switch * discounted[None]).mean(axis=-1)
        places = _places(replicate.regime, rates.shape[-1])
        lost = jnp.vectorize(lambda table: pick(table, places), signature="(k,n)->(k,p)")(
            by_outcome
        )
        lost = (lost * replicate.exposed).sum(axis=1) * (discounted * replicate.survival)[None]
        independent = einsum("pk,ki,pkij->p", expected, replicate.law, rates)
        return replicate.value, lost.mean(axis=-1).sum(axis=-1), independent, expected

    found = _over_replicates(estimates, netting_set, strata, variant)
    value, adjustments, independent, expected = (each.mean(axis=0) for each in found)
    errors = root(found[1].var(axis=0, ddof=1) / len(found[1]))
    # An interval's mean is given near both its ends, so that lines between the points are steps.
    times = jnp.stack([strata.starts + share * strata.lengths for share in (0.01, 0.99)], 1).ravel()
    return Exposure(value, adjustments, independent, times, expected.repeat(2, axis=1), errors)


def potential_exposure(netting_set: NettingSet, level: Array) -> Float[Array, " times"]:
    """Return the mean over the replicates of a quantile of the exposure."""

    def estimate(replicate: Replicate) -> Array:
        exposed = replicate.with_no_switch[0]
        expected = (replicate.weight * exposed).mean(axis=1)

        def tail(exposures: Array) -> Array:
            width = lax.stop_gradient(0.03 * exposures[:, None])
            above = smoothing.chance_above(exposed - exposures[:, None], width**2, 0 * width)
            return (replicate.weight * above).mean(axis=1)

        def counted_tail(exposures: Array) -> Array:
            return (replicate.weight * (exposed > exposures[:, None])).mean(axis=1)

        return smoothing.quantile(tail, expected, level, counted_tail)

    found = _over_replicates(estimate, netting_set, _strata(netting_set), Variant())
    return found.mean(axis=0).repeat(2)


def _strata(netting_set: NettingSet) -> Mesh:
    """Return the intervals in which times are drawn.

    Collateral answers a payment one margin period late, so that period is an interval of its own.
    """
    if netting_set.margin_period is None:
        return mesh_for(netting_set.trades, netting_set.steps // 2)
    points = mesh_for(netting_set.trades, netting_set.steps // 4).points
    return Mesh(jnp.sort(jnp.concatenate([points, points + netting_set.margin_period])))


def _over_replicates(
    estimate: Callable[[Replicate], Any], netting_set: NettingSet, strata: Mesh, variant: Variant
) -> Any:
    assert netting_set.sampling is not None and netting_set.key is not None
    key = jax.random.wrap_key_data(netting_set.key)
    keys = jax.random.split(key, netting_set.sampling.replicates)
    each = jax.checkpoint(lambda key: estimate(_replicate(key, netting_set, strata, variant)))
    return lax.map(each, keys)


def _replicate(
    key: PRNGKeyArray, netting_set: NettingSet, strata: Mesh, variant: Variant
) -> Replicate:
    time_key, path_key = jax.random.split(key)
    count = len(strata.lengths)
    times = strata.starts + strata.lengths * jax.random.uniform(time_key, (count,))
    if netting_set.margin_period is not None:
        times = jnp.concatenate([times, jnp.maximum(times - netting_set.margin_period, 0)])
    order, ranks = order_and_ranks(times)
    mesh = Mesh(jnp.concatenate([jnp.zeros(1), times[order], strata.points[-1:]]))
    paths, values, ratios, law = _value_paths(path_key, netting_set, mesh)
    now = 1 + ranks[:count]
    unshocked = _with_no_switch(values, paths.regime)

    collateral = jnp.zeros_like(unshocked[now][None])
    if netting_set.threshold is not None:
        called_on = values[:, now]
        if netting_set.margin_period is not None:
            called_on = unshocked[1 + ranks[count:]][None]
        threshold = variant.threshold_at(netting_set.threshold, called_on)
        collateral = called_on - jnp.clip(called_on, -threshold, threshold)
    uncovered = values[:, now] - collateral
    exposed = jnp.stack([jnp.maximum(sign * uncovered, 0) * ratios[:, now] for sign in SIGNS])
    weight = paths.weight / paths.weight.mean(axis=1, keepdims=True)
    discount = mesh.discounts(netting_set.market)[:, None] * jnp.exp(-paths.interest)
    at_times = member((paths.regime, weight, discount, paths.survival, law), now)
    return Replicate((weight[0] * unshocked[0]).mean(), exposed, *at_times)


def _value_paths(
    key: PRNGKeyArray, netting_set: NettingSet, mesh: Mesh
) -> tuple[Paths, Float[Array, "outcomes points paths"], Array, Float[Array, "points n"]]:
    """Return paths, and on them the trades' values and the likelihood ratios of shocks' effects.

    Last comes the law of the regime while both parties are alive.
    """
    assert netting_set.sampling is not None
    market = netting_set.market
    options = netting_set.trades.options
    market_key, default_key = jax.random.split(key)
    plain = Chain.of(market, mesh)
    surviving = plain.while_alive(*parties_of(netting_set, mesh))
    chains = stacked([plain, plain.discounted(market), surviving.discounted(market), surviving])
    if netting_set.references is not None:
        references = references_of(netting_set, mesh)
        alive = jax.vmap(plain.while_alive)(references)
        chains = jax.tree.map(lambda *parts: jnp.concatenate(parts), chains, alive)
    steps = propagators(chains, mesh)
    probabilities = netting_set.probabilities
    count = netting_set.sampling.paths
    paths = draw_paths(market_key, market, mesh, probabilities, steps, count, options is not None)

    outcomes = paths.regime[None]
    if netting_set.shock is not None:
        shape = (market.regimes, *paths.regime.shape)
        outcomes = jnp.broadcast_to(
            jnp.arange(market.regimes, dtype=np.int32)[:, None, None], shape
        )
    # A payment counts at a point if its true date is later, and today's count today.
    due = jnp.zeros((1, len(mesh.points), 2)).at[..., 0].set(1).at[:, 0].set(1)
    riskless, risky = remaining_of(netting_set, mesh, due)
    reader = _Reader(netting_set, mesh, paths, outcomes)
    riskless = member(riskless, (0, 0))
    if riskless.deposits is not None:  # With no default, a deposit is worth the same in any regime.
        riskless = riskless._replace(deposits=riskless.deposits[:, :, :1])
    values = reader.payments(riskless)
    if options is not None:
        values += reader.options(steps[1], due)
    ratios = jnp.ones_like(values)

    @jax.checkpoint
    def add_issuer(state: tuple[Array, ...], issuer: tuple[Any, ...]) -> tuple[Any, None]:
        values, ratios, weight = state
        key, remaining, fatal, step = issuer
        time_key, shock_key = jax.random.split(key)
        hazards = exponents(step, steps[0])
        alive, ratio = draw_default(time_key, mesh, paths.regime, hazards, len(steps) - 4)
        own = reader.payments(member(remaining, 0))
        if netting_set.shock is not None:
            chance = fatal[paths.regime[None], outcomes] * alive[None]
            struck = jax.random.uniform(shock_key, (1, *alive.shape)) < chance
            own = jnp.where(struck, reader.payments(member(remaining, 1)), own)
            likelihood = jnp.where(struck, chance, 1 - chance)
            ratios *= likelihood / lax.stop_gradient(likelihood)
        return (values + own * alive[None], ratios, weight * ratio), None

    if risky is not None:
        keys = jax.random.split(default_key, len(risky.values))
        issuers = (keys, risky, references.fatal, steps[4:])
        values, ratios, weight = lax.scan(add_issuer, (values, ratios, paths.weight), issuers)[0]
        paths = paths._replace(weight=weight)
    return paths, values, ratios, laws(probabilities, steps[3:4])[0]


class _Reader(NamedTuple):
    """Reads values on grids at the paths' states, with the regime of each outcome."""

    netting_set: NettingSet
    mesh: Mesh
    paths: Paths
    outcomes: Int[Array, "outcomes points paths"]

    def payments(self, remaining: Remaining) -> Float[Array, "outcomes points paths"]:
        market = self.netting_set.market
        values = remaining.values[0]
        if market.rate_factor is None:
            total = pick(values, self._rows)
        else:
            spread = deviation(market.rate_factor, self.mesh.points)[:, None]
            standard = self.paths.factor / jnp.where(spread > 0, spread, 1)
            total = self._read(jnp.asarray(FACTOR_GRID, values.dtype), values, standard)
        if remaining.deposits is None:
            return total
        account = jnp.exp(self.paths.interest) / self.mesh.discounts(market)[:, None]
        units = einsum("knb,bp->knp", remaining.deposits[0], 1 / account)
        own = units.swapaxes(0, 1)
        own = own if len(own) == 1 else jnp.take_along_axis(own, self.outcomes, axis=0)
        return total + own * account[None]

    def options(self, steps: Array, due: Array) -> Float[Array, "outcomes points paths"]:
        market = self.netting_set.market
        trades = self.netting_set.trades
        expiries = self.netting_set.expiries
        options = trades.options
        assert options is not None
        stock = Stock.of(market, self.mesh, options)
        sizes = trades.positions[options.trade]
        factor = market.rate_factor
        if factor is None or expiries is None:
            values = stock.values(options, sizes, steps, due)[0]
            return self._read(stock.grid, values, self.paths.growth)
        numbers = (options.dates[:, None] == expiries[None]).argmax(axis=1)

        @jax.checkpoint
        def add_expiry(total: Array, number: Array) -> tuple[Array, None]:
            # In units of the factor's part of a bond that matures at expiry, the factor only adds
            # variance to the stock.
            left = jnp.maximum(expiries[number] - self.mesh.points, 0)
            own = sizes * (numbers == number)
            values = stock.values(options, own, steps, due, rates_variance(market, left))[0]
            duration = decayed_time(factor.speed, left)[:, None]
            variance = deviation(factor, self.mesh.points)[:, None] ** 2
            log_bond = -duration * (self.paths.factor + duration * variance / 2)
            in_bonds = self._read(stock.grid, values, self.paths.growth - log_bond)
            return total + in_bonds * jnp.exp(log_bond)[None], None

        return lax.scan(add_expiry, jnp.zeros(self.outcomes.shape), jnp.arange(len(expiries)))[0]

    @property
    def _rows(self) -> Int[Array, "outcomes points paths"]:
        """The place of each outcome's point and regime in a table of those."""
        return _places(self.outcomes, self.netting_set.market.regimes)

    def _read(self, grid: Array, values: Float[Array, "points n m"], places: Array) -> Array:
        table = values.reshape(-1, values.shape[-1])
        return interpolate(grid, table, self._rows, jnp.broadcast_to(places, self.outcomes.shape))


def _places(regimes: Int[Array, "... times paths"], count: int) -> Int[Array, "... times paths"]:
    """Return where each regime is in a flat table by the time and then by `count` regimes."""
    return count * lax.broadcasted_iota(regimes.dtype, regimes.shape, regimes.ndim - 2) + regimes


def _with_no_switch(by_outcome: Float[Array, "outcomes times paths"], regime: Array) -> Array:
    """Return the outcome in which the regime stays as it is."""
    if len(by_outcome) == 1:
        return by_outcome[0]
    return jnp.take_along_axis(by_outcome, regime[None], axis=0)[0]
