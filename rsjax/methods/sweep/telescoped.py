"""Interest rate swaps as fixed payments, so that the routes of `FactoredSeries` apply.

A unit that earns the short rate, and is discounted at that rate alone, keeps the value 1. So a
floating period is worth its notional paid at its start less the same at its end, and with a
constant notional the sum telescopes. A period that is under way has its deposit in hand.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import ChainClaim, Leg
from rsjax.claims.rate_swaps import InterestRateSwap
from rsjax.methods.base import Method, Request
from rsjax.methods.sweep.solver import deposit_growth
from rsjax.model.model import Model


class SwapAsLumps(ChainClaim):
    """A swap whose floating periods each pay their deposit at the start, and take the notional."""

    swap: InterestRateSwap

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return self.swap.maturity

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.swap.batch_shape

    @property
    def dates(self) -> Float[Array, "*claims times"]:
        return self.swap.dates

    def legs(self, model: Model) -> tuple[Leg, ...]:
        [leg] = self.swap.legs(model)
        nothing = jnp.zeros_like(self.swap.annuity)
        opened = jnp.concatenate([_deposits(self.swap), nothing[..., :1], nothing], axis=-1)
        closed = jnp.concatenate([self.swap.floating.notionals, nothing], axis=-1)
        return (dataclasses.replace(leg, amounts=leg.amounts + (opened - closed)),)


def swaps_as_lumps(request: Request) -> Request | None:
    """Restate a request for swaps' prices today, when no deposit has yet been made."""
    is_today = checks.is_concrete(request.at) and request.at == 0
    if isinstance(request.claim, InterestRateSwap) and is_today:
        return request._replace(claim=SwapAsLumps(request.claim))
    return None


def swap_values(
    method: Method, models: Model, swap: InterestRateSwap, at: Array
) -> Float[Array, "models *claims n"]:
    """Return the prices at any time: those of the later lumps, and the deposit in hand."""
    resets = swap.floating.resets(swap.dates)
    is_current = (resets[..., :-1] < at) & (at <= resets[..., 1:])
    deposit = (_deposits(swap) * is_current).sum(axis=-1)
    start = (resets[..., :-1] * is_current).sum(axis=-1)
    in_hand = jax.vmap(lambda model: deposit[..., None] * deposit_growth(model, start, at))(models)
    return method.value(models, SwapAsLumps(swap), at) + in_hand


def _deposits(swap: InterestRateSwap) -> Float[Array, "*claims resets"]:
    """Return each floating period's notional, with what it had earned before today."""
    return jnp.asarray(swap.notionals).at[..., 0].multiply(1 + swap.accrued)
