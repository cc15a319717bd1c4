"""A netting set's value on simulated paths, read from the same sweeps as in the quadrature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from rsjax.counterparty.methods.mesh import Mesh
from rsjax.counterparty.methods.obligors import (
    Chain,
    laws,
    parties_of,
    propagators,
    references_of,
    stacked,
)
from rsjax.counterparty.methods.paths import Paths, draw_default, draw_paths, exponents
from rsjax.counterparty.methods.remaining import FACTOR_GRID, Remaining, remaining_of
from rsjax.counterparty.methods.stock import Stock, rates_variance
from rsjax.counterparty.netting_set import NettingSet
from rsjax.kernels.gaussian_grid import interpolate
from rsjax.kernels.linalg import einsum, pick
from rsjax.model.model import member
from rsjax.model.rate_factor import decayed_time, deviation


class PathValues(NamedTuple):
    """The trades' values on paths.

    The axis `outcomes` has one entry if there are no shocks. With shocks, it is for the regime just
    after a party's default, and the reference issuers may default in the same switch.

    Attributes:
        ratios: The likelihood ratios of those defaults.
        law: The probability of each regime with both parties alive, which is not sampled.
    """

    paths: Paths
    values: Float[Array, "outcomes points paths"]
    ratios: Float[Array, "outcomes points paths"]
    law: Float[Array, "points n"]


def value_paths(key: PRNGKeyArray, netting_set: NettingSet, mesh: Mesh) -> PathValues:
    """Draw one replicate's paths, and value the trades at every point of the mesh."""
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
    solved = propagators(chains, mesh)
    steps, while_parties_live, while_issuers_live = jnp.split(solved, [3, 4])
    probabilities = netting_set.probabilities
    count = netting_set.sampling.paths
    paths = draw_paths(market_key, market, mesh, probabilities, steps, count, options is not None)

    outcomes = paths.regime[None]
    if netting_set.shock is not None:
        outcomes = lax.broadcasted_iota(outcomes.dtype, (market.regimes, *paths.regime.shape), 0)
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
        alive, ratio = draw_default(time_key, mesh, paths.regime, hazards, len(while_issuers_live))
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
        issuers = (keys, risky, references.fatal, while_issuers_live)
        values, ratios, weight = lax.scan(add_issuer, (values, ratios, paths.weight), issuers)[0]
        paths = paths._replace(weight=weight)
    return PathValues(paths, values, ratios, laws(probabilities, while_parties_live)[0])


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
        return places_of(self.outcomes, self.netting_set.market.regimes)

    def _read(self, grid: Array, values: Float[Array, "points n m"], places: Array) -> Array:
        table = values.reshape(-1, values.shape[-1])
        return interpolate(grid, table, self._rows, jnp.broadcast_to(places, self.outcomes.shape))


def places_of(regimes: Int[Array, "... times paths"], count: int) -> Int[Array, "... times paths"]:
    """Return where each regime is in a flat table by the time and then by `count` regimes."""
    return count * lax.broadcasted_iota(regimes.dtype, regimes.shape, regimes.ndim - 2) + regimes
