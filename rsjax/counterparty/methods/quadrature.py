"""Exposure with no sampling, where the value depends on the regime, one factor and one issuer.

The factor is the rate factor or the stock. At each point of the mesh, the forward equation gives
the weight of every state, and a backward sweep gives the trades' value in it. Their product is
summed over the states, and integrated over time by the trapezoid rule. The value jumps at a
payment, so each interval takes it just after its start and just before its end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax.counterparty.methods import smoothing
from rsjax.counterparty.methods.accrued import Interest, Scatter
from rsjax.counterparty.methods.mesh import Mesh, mesh_for
from rsjax.counterparty.methods.obligors import (
    Chain,
    Obligor,
    laws,
    loss_rates,
    parties_of,
    propagators,
    references_of,
    stacked,
)
from rsjax.counterparty.methods.remaining import FACTOR_GRID, remaining_of
from rsjax.counterparty.methods.stock import Stock
from rsjax.counterparty.netting_set import SIGNS, Exposure, NettingSet, Variant
from rsjax.kernels.linalg import einsum
from rsjax.model.model import member
from rsjax.model.rate_factor import deviation, mean_level

BEFORE, AFTER = 0, 1
"""The two sides of a point: with its payments still due, and with them made."""

DEFAULTED, ALIVE, DEFAULTING = 0, 1, 2
"""The cases for the reference issuer. The last is a default in the same shock as a party's."""


class Solution(NamedTuple):
    """A netting set on its mesh.

    Attributes:
        values, deposits: As in `Remaining`, for all the trades in each case.
        steps: The propagators under each weighting of the paths, and then under the same while the
            reference issuer is alive.
    """

    netting_set: NettingSet
    mesh: Mesh
    loss_rates: Float[Array, "2 intervals n n"]
    issuer: Obligor | None
    steps: dict[str, Float[Array, "cases intervals n n"]]
    stock: Stock | None
    values: Float[Array, "cases sides points n m"]
    deposits: Float[Array, "cases sides points n points"] | None
    interest: Interest | None

    def weights(self, name: str, shift: Array | float = 0.0) -> Float[Array, "cases points n m"]:
        """Return the weight of each state, with the rate factor's mean at `shift` deviations."""
        probabilities = self.netting_set.probabilities
        if self.stock is not None:
            weights = jax.vmap(self.stock.laws, (None, 0))(probabilities, self.steps[name])
        else:
            weights = laws(probabilities, self.steps[name])[..., None]
        if self.netting_set.market.rate_factor is not None:
            means = jnp.broadcast_to(shift, self.mesh.points.shape)[:, None]
            density = jnp.exp(-((FACTOR_GRID.astype(means.dtype)[None] - means) ** 2) / 2)
            weights *= (density / density.sum(axis=1, keepdims=True))[None, :, None]
        return weights if self.issuer is None else weights.at[DEFAULTED].add(-weights[ALIVE])

    def means(self, regimes: Int[Array, " n"] | slice = slice(None)) -> Array:
        """Return the trades' value in each state, just after a switch from it to `regimes`."""
        values = self.values[..., regimes, :]
        if self.interest is None or self.deposits is None:
            return values
        return values + self.interest.mean(self.deposits[..., regimes, :])

    def scatter(self, doubt: Any = 0.0) -> Scatter:
        """Return the law of the value about those means."""
        if self.interest is None or self.deposits is None:
            zeros = jnp.zeros((1, *self.values.shape[:-1], 1))
            return Scatter(zeros + 1, zeros, zeros)
        return self.interest.scatter(self.deposits, doubt)


def exposure(netting_set: NettingSet, variant: Variant) -> Exposure:
    """Return the adjustments and the expected exposures."""
    solution = _solve(netting_set, variant, ("discounted", "surviving", "both"))
    mesh = solution.mesh
    regimes = netting_set.market.regimes
    discounts = mesh.discounts(netting_set.market)[None, :, None, None]
    scatter = solution.scatter(variant.doubt)
    means = solution.means()
    exposed = _exposed(means, scatter, netting_set.threshold, variant)

    discounted = solution.weights("discounted") * discounts
    cases = len(discounted)
    expected = (exposed[:, :cases] * discounted[None, :, None]).sum(axis=(1, 4, 5))
    survival = laws(netting_set.probabilities, solution.steps["surviving"][:1])
    independent = _integral(expected[..., None] * survival[None], solution.loss_rates.sum(-1), mesh)

    weights = solution.weights("both") * discounts
    by_regime = (exposed[:, :cases] * weights[None, :, None]).sum(axis=(1, 5))
    adjustments = _integral(by_regime, jnp.diagonal(solution.loss_rates, 0, 2, 3), mesh)

    @jax.checkpoint
    def by_shocks_into(regime: Array) -> Array:
        means = solution.means(jnp.full(regimes, regime))
        exposed = _exposed(means, scatter, netting_set.threshold, variant)
        if solution.issuer is not None:
            fatal = solution.issuer.fatal[:, regime].reshape(1, 1, 1, -1, 1)
            exposed = exposed.at[:, ALIVE].add(fatal * (exposed[:, DEFAULTING] - exposed[:, ALIVE]))
        by_regime = (exposed[:, :cases] * weights[None, :, None]).sum(axis=(1, 5))
        others = (jnp.arange(regimes) != regime)[None, None]
        return _integral(by_regime, solution.loss_rates[..., regime] * others, mesh)

    if netting_set.shock is not None:
        adjustments += lax.map(by_shocks_into, jnp.arange(regimes)).sum(axis=0)
    value = (means[:cases, BEFORE, 0] * discounted[:, 0]).sum()
    return Exposure(value, adjustments, independent, mesh.points, expected[:, AFTER], jnp.zeros(2))


def potential_exposure(netting_set: NettingSet, level: Array) -> Float[Array, " times"]:
    """Return a risk-neutral quantile of the exposure, just after each point."""
    solution = _solve(netting_set, Variant(), ("plain", "discounted", "surviving", "both"))
    shift: Any = 0.0
    if (factor := netting_set.market.rate_factor) is not None:
        spread = deviation(factor, solution.mesh.points)
        shift = mean_level(factor, solution.mesh.points) / jnp.where(spread > 0, spread, 1)
    weights = solution.weights("plain", shift)
    means = solution.means()[None, : len(weights), AFTER]
    shares, offsets, variances = member(solution.scatter(), np.s_[:, : len(weights), AFTER])
    slopes = smoothing.slopes_of(means)
    means += offsets

    def mean_of(values: Array) -> Float[Array, " times"]:
        return (values * shares * weights[None]).sum(axis=(0, 1, 3, 4))

    def on_times(values: Float[Array, " times"]) -> Array:
        return values[None, None, :, None, None]

    expected = mean_of(smoothing.positive_part(means, variances, slopes))
    # A value that is certain in its regime is spread a little, so that it has a density.
    variances += on_times(lax.stop_gradient(1e-4 * expected) ** 2)

    def tail(exposures: Array) -> Array:
        return mean_of(smoothing.chance_above(means - on_times(exposures), variances, slopes))

    found = smoothing.quantile(tail, expected, level)
    return found if netting_set.threshold is None else jnp.minimum(found, netting_set.threshold)


def _solve(netting_set: NettingSet, variant: Variant, names: tuple[str, ...]) -> Solution:
    market = netting_set.market
    trades = netting_set.trades
    mesh = mesh_for(trades, netting_set.steps, variant.stride)
    plain = Chain.of(market, mesh)
    parties = parties_of(netting_set, mesh)
    surviving = plain.while_alive(*parties)
    weightings = {
        "plain": plain,
        "discounted": plain.discounted(market),
        "surviving": surviving,
        "both": surviving.discounted(market),
    }
    chains = [weightings[name] for name in names]
    issuer = None
    if netting_set.references is not None:
        issuer = member(references_of(netting_set, mesh), 0)
        chains += [chain.while_alive(issuer) for chain in chains]
    solved = propagators(stacked(chains), mesh)
    steps = {name: solved[place :: len(names)] for place, name in enumerate(names)}

    due = jnp.zeros((2, len(mesh.points), 2)).at[BEFORE].set(1)
    riskless, risky = remaining_of(netting_set, mesh, due)
    risky_values, risky_deposits = risky or (None, None)
    cases = 1 if risky is None else 1 + risky.values.shape[1]
    values = _in_each_case(riskless.values, risky_values, cases)
    deposits = _in_each_case(riskless.deposits, risky_deposits, cases)
    stock = None
    if (options := trades.options) is not None:
        stock = Stock.of(market, mesh, options, variant.stride)
        sizes = trades.positions[options.trade]
        values += stock.values(options, sizes, steps["discounted"][0], due)[None]
    interest = None
    if deposits is not None:
        with_and_without_rate = steps["both"][0], steps["surviving"][0]
        interest = Interest.of(market, mesh, netting_set.probabilities, *with_and_without_rate)
    rates = loss_rates(plain, parties)
    return Solution(netting_set, mesh, rates, issuer, steps, stock, values, deposits, interest)


def _in_each_case(riskless: Array | None, risky: Array | None, cases: int) -> Any:
    """Add the issuer's payments to those that cannot default, in each of its cases."""
    if risky is None:
        return None if riskless is None else riskless[0, :1].repeat(cases, axis=0)
    total = jnp.concatenate([jnp.zeros_like(risky[0, :1]), risky[0]])
    return total if riskless is None else total + riskless[0, :1]


def _exposed(means: Array, scatter: Scatter, threshold: Array | None, variant: Variant) -> Array:
    """Return the mean exposure of each party, on a new first axis."""
    slopes = smoothing.slopes_of(means)[None]

    def above(sign: Any, level: Array | None) -> Array:
        values = sign * (means[None] + scatter.means)
        values = values if level is None else values - variant.threshold_at(level, values)
        return (scatter.weights * smoothing.positive_part(values, scatter.variances, slopes)).sum(0)

    ours = above(1, None)
    exposed = jnp.stack([ours, ours - means])
    if threshold is None:
        return exposed
    return exposed - jax.vmap(above, (0, None))(jnp.array(SIGNS), threshold)


def _integral(
    by_regime: Float[Array, "2 sides points n"], rates: Float[Array, "2 intervals n"], mesh: Mesh
) -> Float[Array, " 2"]:
    """Integrate each party's weighted exposure times its rate of loss."""
    means = (by_regime[:, AFTER, :-1] + by_regime[:, BEFORE, 1:]) / 2
    return einsum("pkn,k->p", means * rates, mesh.lengths)
