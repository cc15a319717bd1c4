"""The compiled programs for a netting set, each by quadrature or by sampling."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.counterparty.methods import quadrature, sampling
from rsjax.counterparty.methods.mesh import mesh_for
from rsjax.counterparty.methods.remaining import MOST_TILT, largest_tilt
from rsjax.counterparty.netting_set import Exposure, NettingSet, Variant
from rsjax.kernels.compiling import OPTIMISED, UNOPTIMISED, quick_jit
from rsjax.model.model import is_valid


def _exposure(netting_set: NettingSet, variant: Variant) -> Exposure:
    netting_set = _with_opaque_trades(netting_set)
    found = _method(netting_set).exposure(netting_set, variant)
    found = found._replace(
        # Smoothing can leave an exposure that is 0 a rounding error below it.
        adjustments=jnp.where(found.adjustments < 0, 0, found.adjustments),
        expected=jnp.where(found.expected < 0, 0, found.expected),
    )
    mask = _nan_unless_valid(netting_set)
    return jax.tree.map(lambda values: values * mask, found)


def _potential_exposure(netting_set: NettingSet, level: Array) -> Float[Array, " times"]:
    netting_set = _with_opaque_trades(netting_set)
    found = _method(netting_set).potential_exposure(netting_set, level)
    return found * _nan_unless_valid(netting_set)


def _gradient(netting_set: NettingSet, variant: Variant, weights: Array) -> tuple[Array, tuple]:
    """Return a weighted sum of the CVA and the DVA, and its derivatives by one reverse pass.

    They are in the market, the positions, the spreads and the options' spots.
    """

    def inputs(netting_set: Any) -> tuple:
        trades = netting_set.trades
        spots = () if trades.options is None else (trades.options.spot,)
        return netting_set.market, trades.positions, netting_set.spread_shifts, *spots

    def weighted(values: tuple) -> Array:
        changed = eqx.tree_at(inputs, netting_set, values)
        return (_exposure(changed, variant).adjustments * weights).sum()

    return jax.value_and_grad(weighted)(inputs(netting_set))


def _with_opaque_trades(netting_set: NettingSet) -> NettingSet:
    """Stop XLA from netting trades that a caller's `jit` holds as constants. It is very slow."""

    def lists(netting_set: NettingSet) -> tuple:
        return netting_set.trades.payments, netting_set.trades.issuer

    return eqx.tree_at(lists, netting_set, jax.lax.optimization_barrier(lists(netting_set)))


def _method(netting_set: NettingSet) -> Any:
    return quadrature if netting_set.sampling is None else sampling


def _nan_unless_valid(netting_set: NettingSet) -> Array:
    market = netting_set.market
    valid = is_valid(netting_set.model)
    if market.rate_factor is not None:
        valid &= largest_tilt(market, mesh_for(netting_set.trades, netting_set.steps)) <= MOST_TILT
    for values in jax.tree.leaves((netting_set.parties, netting_set.threshold)):
        valid &= (values >= 0).all()
    return checks.nan_unless(valid)


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of a netting set, which is compiled as the set asks."""
    programs = {True: quick_jit(function, OPTIMISED), False: quick_jit(function, UNOPTIMISED)}
    return lambda netting_set, *others: programs[netting_set.is_optimised](netting_set, *others)


exposure = _compiled(_exposure)
potential_exposure = _compiled(_potential_exposure)
gradient = _compiled(_gradient)
