"""A pool's `Paths`: its drawn regimes and defaults, with any rate factor and any claim's prices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from rsjax.claims.pools import PoolClaim
from rsjax.errors import warn
from rsjax.methods.base import Method
from rsjax.model.portfolio import Portfolio
from rsjax.risk.paths import Paths
from rsjax.risk.pools.issuer_claims import (
    FactorPaths,
    issuer_claim_paths,
    market_at,
)
from rsjax.risk.pools.simulation import PoolPaths, losses_on_paths, pool_claim_paths


def pool_paths(
    pool: Portfolio,
    drawn: PoolPaths,
    times: np.ndarray,
    claim: Any,
    method: Method | None,
    issuer: Any,
    key: PRNGKeyArray,
) -> Paths:
    """Draw the rate factor, and price any claim: on the whole pool, or on at most one issuer."""
    paths = len(drawn.regime)
    price = recovery = exercised = factor = None
    if pool.model.rate_factor is not None:
        if isinstance(claim, PoolClaim):
            warn("A tranche's or a basket's paths, and their discount, leave out the rate factor.")
        else:
            factor = FactorPaths.draw(pool.model.rate_factor, times, paths, key)
    market = market_at(drawn, factor, np.arange(paths)[:, None], times[None])
    if isinstance(claim, PoolClaim):
        price, recovery = pool_claim_paths(pool, claim, method, times, drawn)
    elif claim is not None:
        found = issuer_claim_paths(pool, claim, method, issuer, times, drawn, factor)
        price, recovery, exercised = found
    fields = {
        "times": times,
        "regime": drawn.regime,
        "switches": drawn.switches,
        "default_time": drawn.default_time,
        "discount": np.exp(-market.interest),
        "rate_factor": market.factor,
        "exercise_time": exercised,
        "stock": None,
        "price": price,
        "recovery": recovery,
        "weight": np.ones(paths),
        "loss": losses_on_paths(pool, times, drawn),
    }
    return Paths(**jax.tree.map(jnp.asarray, fields))
