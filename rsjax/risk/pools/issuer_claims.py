"""Claims on single issuers of a pool, along the pool's simulated paths.

Given the regime, a surviving issuer's future does not depend on who else has defaulted. So its
claims have their prices in its own model, in which a shock is part of its hazard rate.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.rows import as_rows, has_rows
from rsjax.errors import InputError, shown
from rsjax.methods.base import Method
from rsjax.model.coefficients import with_array
from rsjax.model.model import Model, member
from rsjax.model.portfolio import Portfolio
from rsjax.pricing.evaluation import evaluate
from rsjax.pricing.pairing import Issuers
from rsjax.pricing.plans import make_plan, prices_of
from rsjax.risk.path_dependence import path_dependence
from rsjax.risk.pools.simulation import PoolPaths

DEFAULTS_AT_ONCE = 256


def check_issuer_claim(pool: Portfolio, claim: Any) -> None:
    """Refuse what a pool's paths cannot price: they record only the regime and the defaults."""
    if not isinstance(claim, Claim):
        raise InputError(f"issuer is given, but claim is {shown(claim)}. Give the issuers' claims.")
    if pool.model.rate_factor is not None:
        raise InputError(
            "Several issuers' paths leave out the model's rate factor. Pass a model with "
            "rate_factor=None, or simulate each issuer alone."
        )
    if not isinstance(claim, ChainClaim) or path_dependence(pool.model, claim) is not None:
        raise InputError(
            f"The price of this {type(claim).__name__} depends on more than the present regime and "
            "one issuer's default. Leave issuer out, and give the model that prices it alone."
        )


def issuer_claim_paths(
    pool: Portfolio,
    claim: ChainClaim,
    method: Method | None,
    issuer: Any,
    times: np.ndarray,
    drawn: PoolPaths,
) -> tuple[Float[np.ndarray, "*claims paths times"], Float[np.ndarray, "*claims paths times"]]:
    """Return each claim's price until its issuer defaults, and its discounted recovery after."""
    plan, issuers = make_plan(pool, claim, method, 0.0, issuer)
    owners = np.asarray(plan.issuer).ravel()
    columns = []
    for time, regime in zip(times.tolist(), drawn.regime.T, strict=True):
        by_regime = prices_of(make_plan(pool, claim, method, time, issuer)[0], issuers)
        columns.append(np.reshape(by_regime, (len(owners), pool.regimes))[:, regime])
    prices = np.stack(columns, axis=-1)

    # Each default has its own time, and so needs its own solve. Chunks of one size compile once.
    default_time = drawn.default_time.T[owners]
    recovered = np.zeros(default_time.shape)
    rows, paths = np.nonzero(np.isfinite(default_time))
    for start in range(0, len(rows), DEFAULTS_AT_ONCE):
        chunk = np.minimum(start + np.arange(DEFAULTS_AT_ONCE), len(rows) - 1)
        row = rows[chunk]
        default = paths[chunk], owners[row]
        paid = _paid_on_default(
            issuers,
            claim,
            plan.method,
            rows=row,
            owners=owners[row],
            times=drawn.default_time[default],
            regimes=drawn.default_regime[default],
            losses=drawn.default_loss[default],
        )
        recovered[row, paths[chunk]] = np.asarray(paid) * drawn.default_discount[default]

    in_default = default_time[..., None] <= times
    shape = (*claim.batch_shape, *drawn.regime.shape)
    recovery = np.where(in_default, recovered[..., None], 0)
    return np.where(in_default, 0, prices).reshape(shape), recovery.reshape(shape)


@jax.jit
def _paid_on_default(
    issuers: Issuers,
    claim: ChainClaim,
    method: Method,
    rows: Int[Array, " defaults"],
    owners: Int[Array, " defaults"],
    times: Float[Array, " defaults"],
    regimes: Int[Array, " defaults"],
    losses: Float[Array, " defaults"],
) -> Float[Array, " defaults"]:
    """Return what each default pays on one claim, given its index in the flattened batch."""

    def paid(row: Array, owner: Array, time: Array, regime: Array, loss: Array) -> Array:
        model = issuers.at(owner)
        # A batch that cannot be taken apart is priced whole, and one result is kept.
        own = member(as_rows(claim), row) if has_rows(claim) else claim

        def reprice(other: Model, part: Claim = own) -> Array:
            return evaluate(with_array(other, "loss", model.loss), part, method, time)

        # The model's loss is a mean over the ways to default, by the hazard or at a shock. Prices
        # use that mean, and the payment uses the loss that this default had.
        realised = with_array(model, "loss", jnp.full_like(model.loss, loss))
        payments = own.on_default(realised, time, reprice(model), reprice)[..., regime]
        return payments if has_rows(claim) else payments.ravel()[row]

    return jax.vmap(paid)(rows, owners, times, regimes, losses)
