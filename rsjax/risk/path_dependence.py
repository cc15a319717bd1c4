"""The price of a claim that depends on which regimes the chain has been through.

Such a price is a weighted sum of parts that do not depend on the past, and each switch multiplies
the row of weights by a matrix. A barrier's parts are its legs. A decomposable claim's parts are the
members of its family and the plain payoff.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax.claims.base import ChainClaim, Claim, SomeLegs
from rsjax.claims.decomposable import DecomposableClaim
from rsjax.claims.regime import RegimeClaim
from rsjax.methods.base import Method
from rsjax.model.model import Model
from rsjax.pricing.evaluation import default_method, evaluate


class PathDependence(NamedTuple):
    """The parts' weights on a path that has just begun, and the matrix of each switch."""

    weights: Float[Array, "*claims parts"]
    switches: Float[Array, "n n *claims parts parts"]


def path_dependence(model: Model, claim: Claim) -> PathDependence | None:
    """Return how a claim depends on the regime's past in one model, or None if it does not."""
    regimes = model.regimes
    batch = claim.batch_shape
    if isinstance(claim, DecomposableClaim):
        weights = jnp.eye(claim.members + 1)[:-1]
        factors = jnp.expand_dims(claim.switch_factors(regimes), range(2, 2 + len(batch)))
        weights = weights if claim.members > 1 else weights[0]
    elif isinstance(claim, ChainClaim) and any(jnp.ndim(leg.alive) for leg in claim.legs(model)):
        each_leg = [jnp.broadcast_to(leg.alive, (*batch, regimes)) for leg in claim.legs(model)]
        alive = jnp.stack(each_leg, -1)
        weights = jnp.ones(alive.shape[-1])
        # Leaving a regime sets to 0 the weight of each leg that the regime has knocked out.
        diagonal = jnp.vectorize(jnp.diag, signature="(k)->(k,k)")
        factors = diagonal(jnp.moveaxis(alive, -2, 0)[:, None])
    else:
        return None
    parts = weights.shape[-1]
    stays = jnp.eye(regimes, dtype=bool).reshape(regimes, regimes, *[1] * (len(batch) + 2))
    factors = jnp.broadcast_to(factors, (regimes, regimes, *batch, parts, parts))
    unchanged = jnp.broadcast_to(jnp.eye(parts), factors.shape)
    switches = jnp.where(stays, unchanged, factors)
    return PathDependence(jnp.broadcast_to(weights, (*batch, parts)), switches)


def part_prices(
    model: Model, claim: Claim, method: Method, at: Array
) -> Float[Array, "n *claims parts"]:
    """Return the prices of the parts of a path-dependent claim, in each regime."""
    if isinstance(claim, ChainClaim):

        def price(kept: Array) -> Array:
            return evaluate(model, SomeLegs(claim.maturity, claim, kept), method, at)

        return jax.vmap(price)(jnp.eye(len(claim.legs(model)))).swapaxes(0, -1)
    assert isinstance(claim, DecomposableClaim)
    plain = RegimeClaim(claim.payoff, claim.maturity)
    payoff, members = (
        jnp.moveaxis(evaluate(model, part, its_method, at), -1, 0)[..., None]
        for part, its_method in ((plain, default_method(plain)), (claim, method))
    )
    if claim.members > 1:
        members = jnp.broadcast_to(members.swapaxes(-1, -2), (*payoff.shape[:-1], claim.members))
    return jnp.concatenate([members, payoff], axis=-1)
