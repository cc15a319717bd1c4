"""The price of a claim that remembers which regimes the chain has been through.

Such a price is a mixture of parts that remember nothing, and each switch multiplies the row of
their shares by a matrix. A barrier's parts are its legs. A decomposable claim's are the members
of its family and the plain payoff. Any other claim is its own only part.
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


class Memory(NamedTuple):
    """The parts' shares on a path that has just begun, and what each switch does to them."""

    shares: Float[Array, "*claims parts"]
    switches: Float[Array, "n n *claims parts parts"]


def memory(model: Model, claim: Claim) -> Memory | None:
    """Return what a claim remembers in one model, if anything."""
    regimes = model.regimes
    batch = claim.batch_shape
    if isinstance(claim, DecomposableClaim):
        shares = jnp.eye(claim.members + 1)[:-1]
        factors = jnp.expand_dims(claim.switch_factors(regimes), range(2, 2 + len(batch)))
        shares = shares if claim.members > 1 else shares[0]
    elif isinstance(claim, ChainClaim) and any(jnp.ndim(leg.alive) for leg in claim.legs(model)):
        alive = jnp.stack(
            [jnp.broadcast_to(leg.alive, (*batch, regimes)) for leg in claim.legs(model)], -1
        )
        shares = jnp.ones(alive.shape[-1])
        factors = jnp.vectorize(jnp.diag, signature="(k)->(k,k)")(
            jnp.moveaxis(alive, -2, 0)[:, None]
        )
    else:
        return None
    parts = shares.shape[-1]
    stays = jnp.eye(regimes, dtype=bool).reshape(regimes, regimes, *[1] * (len(batch) + 2))
    factors = jnp.broadcast_to(factors, (regimes, regimes, *batch, parts, parts))
    unchanged = jnp.broadcast_to(jnp.eye(parts), factors.shape)
    return Memory(jnp.broadcast_to(shares, (*batch, parts)), jnp.where(stays, unchanged, factors))


def part_prices(
    model: Model, claim: Claim, method: Method, at: Array
) -> Float[Array, "n *claims parts"]:
    """Return the prices of the parts of a claim that has a memory, in each regime."""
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
