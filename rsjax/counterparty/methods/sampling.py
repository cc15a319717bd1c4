"""Exposure by sampling: for several reference issuers, two factors, or a margin period.

The parties' defaults are integrated out. The paths come in independent replicates, one in memory at
a time. Each replicate draws its own time in every interval of the mesh, so that the integral over
time has no bias, and the scatter of the replicates measures the whole of the sampling error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from rsjax.counterparty.methods import smoothing
from rsjax.counterparty.methods.mesh import Mesh, mesh_for
from rsjax.counterparty.methods.obligors import (
    Chain,
    loss_rates,
    parties_of,
)
from rsjax.counterparty.methods.path_values import places_of, value_paths
from rsjax.counterparty.netting_set import SIGNS, Exposure, NettingSet, Variant
from rsjax.kernels.linalg import einsum, pick
from rsjax.kernels.ranks import order_and_ranks
from rsjax.model.model import member
from rsjax.model.rate_factor import root


class Replicate(NamedTuple):
    """Paths at one random time in each interval.

    `outcomes` and `law` are as in `PathValues`.

    Attributes:
        value: The trades' value today.
        exposed: Each party's exposure in each outcome, times the outcome's likelihood ratio.
        weight: The paths' likelihood ratios, which have the mean 1 at each time.
        discount: The discount factor.
        survival: The probability that both parties are alive.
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
        places = places_of(replicate.regime, rates.shape[-1])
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
    paths, values, ratios, law = value_paths(path_key, netting_set, mesh)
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


def _with_no_switch(by_outcome: Float[Array, "outcomes times paths"], regime: Array) -> Array:
    """Return the outcome in which the regime stays as it is."""
    if len(by_outcome) == 1:
        return by_outcome[0]
    return jnp.take_along_axis(by_outcome, regime[None], axis=0)[0]
