"""The derivatives of claims on a pool, in its parameters and in each issuer's credit."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.claims.base import Claim
from rsjax.kernels.linalg import einsum
from rsjax.methods.base import Method
from rsjax.methods.pools.issuers import hazards_at, kind_count, kinds_of, losses_of, with_events
from rsjax.methods.pools.method import PoolSolver
from rsjax.model.coefficients import array_of, forward_rate
from rsjax.model.model import switching_rates
from rsjax.model.portfolio import Portfolio
from rsjax.pricing.evaluation import evaluate

PARAMETERS = ("generator", "rate", "hazard", "loss", "hazard_profile", "shock", "scale")


def pool_slopes(
    pool: Portfolio, claim: Claim, method: PoolSolver, at: Array, wanted: Array | None = None
) -> dict[str, Any]:
    """Return the derivatives of each price in one pool, in the regimes whose `wanted` is not 0.

    The result has the fields of `Sensitivities`, and `switch` as in `Exposures`. A price is linear
    in the probability that an issuer defaults at once, so that derivative is the jump to default.
    """
    kinds, counts = kinds_of(pool)
    losses = jnp.broadcast_to(losses_of(pool), (kinds, pool.regimes))
    # A spread is hazard × loss, so a unit of spread is 1 / loss of hazard.
    per_spread = jnp.where(losses > 0, 1 / jnp.where(losses > 0, losses, 1), 0)

    def value(pool: Portfolio, spreads: Array, default_now: Array) -> Array:
        shift = spreads[:, None] * per_spread
        perturbed = with_events(pool, hazard_shift=shift, default_now=default_now)
        return evaluate(perturbed, claim, method, at)

    price, pull_back = jax.vjp(value, pool, jnp.zeros(kinds), jnp.zeros(kinds))

    def row(index: Array) -> dict[str, Any]:
        slopes, spread, default = pull_back(jax.nn.one_hot(index, price.size).reshape(price.shape))
        found = {name: array_of(slopes, name) for name in PARAMETERS}
        # These pools are solved with one loss for all regimes, so only the sum is meaningful.
        if pool.has_even_loss or not method.paths:
            found["loss"] = found["loss"].sum(axis=-1, keepdims=True)
        curve = None if slopes.curve is None else slopes.curve.zero_rates
        return found | {"curve": curve, "issuer_spread": spread, "issuer_default": default}

    def row_if_wanted(index: Array) -> dict[str, Any]:
        if wanted is None:
            return row(index)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(row, index))
        return lax.cond(wanted[index % pool.regimes] != 0, row, lambda _: zeros, index)

    rows = lax.map(row_if_wanted, jnp.arange(price.size))
    found = jax.tree.map(lambda leaf: leaf.reshape(price.shape + leaf.shape[1:]), rows)
    switch = _switches(pool, claim, method, at, price)
    # By Kolmogorov's backward equation, theta plus the expected gain from jumps is the interest.
    interest = pool.rate + forward_rate(pool.model, at)
    hazards = jnp.broadcast_to(hazards_at(pool, at), losses.shape)
    theta = einsum("...i,i->...i", price, interest)
    theta -= einsum("...ij,ij->...i", switch, switching_rates(pool.model, at))
    theta -= einsum("...ik,ki->...i", found["issuer_default"], hazards)
    for name in ("issuer_spread", "issuer_default"):
        each = einsum("...k,k->...k", found[name], 1 / jnp.maximum(counts, 1))
        found[name] = jnp.broadcast_to(each, (*price.shape, pool.size))
    return found | {"price": price, "theta": theta, "switch": switch}


def _switches(
    pool: Portfolio, claim: Claim, method: Method, at: Array, price: Array
) -> Float[Array, "*claims n n"]:
    """Return the gain on each switch, with the defaults that its shock brings."""
    if pool.shock is None:
        return price[..., None, :] - price[..., None]
    scales = jnp.broadcast_to(pool.scale, (kind_count(pool),))

    def after(switch: tuple[Array, Array]) -> Array:
        shock, target = switch
        perturbed = with_events(pool, default_now=-jnp.expm1(-scales * shock))
        return evaluate(perturbed, claim, method, at)[..., target]

    targets = jnp.tile(jnp.arange(pool.regimes), pool.regimes)
    found = jnp.moveaxis(lax.map(after, (pool.shock.ravel(), targets)), 0, -1)
    found = found.reshape(*price.shape, pool.regimes)
    return found - jnp.diagonal(found, axis1=-2, axis2=-1)[..., None]
