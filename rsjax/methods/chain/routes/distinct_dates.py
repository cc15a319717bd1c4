"""A batch of claims that pay on the same dates, solved once for each date.

A price is linear in the amounts: Σₖ wₖ V(tₖ), where V does not depend on them. So adding up each
claim's amounts by date changes nothing, and V is needed only at the distinct dates.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.claims.base import ChainClaim, Leg
from rsjax.model.model import Model
from rsjax.padding import padded, power_above

MOST_WEIGHTS = 2**24


class OnDistinctDates(ChainClaim):
    """A batch of claims whose amounts have been moved to the dates that they have in common.

    Prices are the claim's own, and so are derivatives in everything but its dates.
    """

    claim: ChainClaim
    nodes: Float[Array, " nodes"]
    places: Int[Array, "*claims times"]

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return self.claim.maturity

    @property
    def dates(self) -> Float[Array, " nodes"]:
        return self.nodes

    def on_default(self, *arguments: Any) -> Float[Array, "*claims n"]:
        return self.claim.on_default(*arguments)

    def legs(self, model: Model) -> tuple[Leg, ...]:
        places = self.places.reshape(-1, self.places.shape[-1])

        def gathered(amounts: Array | float) -> Array:
            rows = jnp.broadcast_to(amounts, self.places.shape).reshape(places.shape)
            total = jnp.zeros((len(places), len(self.nodes)))
            total = total.at[np.arange(len(places))[:, None], places].add(rows)
            return total.reshape(*self.places.shape[:-1], -1)

        legs = self.claim.legs(model)
        return tuple(dataclasses.replace(leg, amounts=gathered(leg.amounts)) for leg in legs)


def on_distinct_dates(claim: ChainClaim) -> ChainClaim:
    """Return a concrete claim on its distinct dates, if they are far fewer, or else as it is."""
    dates = np.asarray(claim.dates)
    nodes, places = np.unique(dates, return_inverse=True)
    count = power_above(max(len(nodes), 16))
    claims = dates.size // dates.shape[-1]
    if claims == dates.size or 2 * count > dates.size or claims * count > MOST_WEIGHTS:
        return claim
    if np.isnan(nodes).any():  # Which would spread from its own claim to all.
        return claim
    places = places.reshape(dates.shape).astype(np.int32)
    return OnDistinctDates(claim, checks.as_array(padded(nodes, count)), jnp.asarray(places))
