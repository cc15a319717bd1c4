"""A pool's issuers as its solver sees them: their kinds, hazard rates and losses.

Identical issuers are one kind, and are held once. Otherwise each issuer is a kind of its own. A
loss is called even if it is the same in all regimes.
"""

import copy
import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Values
from rsjax.model.coefficients import frozen_at, with_array
from rsjax.model.model import Model
from rsjax.model.portfolio import Events, Portfolio


def is_scaled(pool: Portfolio) -> bool:
    """Tell whether the issuers differ in their scale alone, with one loss in all regimes."""
    own = (pool.hazard, pool.loss, pool.profile)
    return bool(pool.has_even_loss) and pool.notional.shape[-1] == 1 and all(x is None for x in own)


def is_alike(pool: Portfolio) -> bool:
    """Tell whether the issuers are identical."""
    own = (pool.hazard, pool.loss, pool.profile)
    return pool.scale.shape[-1] == pool.notional.shape[-1] == 1 and all(x is None for x in own)


def has_common_knots(pool: Portfolio) -> Any:
    """Tell whether the issuers' own hazard profiles, if they have any, change at the same times."""
    if pool.profile is None:
        return True
    times = pool.profile.times
    return (times == times[..., :1, :]).all()


def taken_as_even(pool: Portfolio) -> Portfolio:
    """Return the pools with a traced loss assumed to be even. Prices are NaN if it is not."""
    if pool.has_even_loss is not None:
        return pool
    changed = copy.copy(pool)
    vars(changed).update(has_even_loss=True)
    return changed


def kind_count(pool: Portfolio) -> int:
    """Return the number of kinds of issuer."""
    return 1 if is_alike(pool) else pool.size


def kinds_of(pool: Portfolio) -> tuple[int, Array]:
    """Return the number of kinds of issuer in one pool, and how many of each kind survive."""
    count = kind_count(pool)
    defaulted = 0 if pool.events.defaulted is None else pool.events.defaulted
    return count, jnp.full(count, float(pool.size // count)) - defaulted


def hazards_at(pool: Portfolio, time: ArrayLike) -> Float[Array, "#issuers n"]:
    """Return the hazard rates in one pool just after a time, without `Events.hazard_shift`."""
    hazard = frozen_at(pool.model, time).hazard[None]
    if pool.hazard is not None:
        common = pool.model.hazard_profile
        hazard = pool.hazard * (1 if common is None else common(time))
    if pool.profile is not None:
        hazard = hazard * pool.profile(time)[:, None]
    return hazard * pool.scale[:, None]


def losses_of(pool: Portfolio) -> Float[Array, "#issuers #n"]:
    """Return the losses given default in one pool, with one column if regimes agree."""
    loss = pool.model.loss[None] if pool.loss is None else pool.loss
    if not pool.has_even_loss:
        return loss
    return loss.mean(axis=1, keepdims=True) * checks.nan_unless((loss == loss[:, :1]).all())


def original_size(pool: Portfolio) -> Float[Array, ""]:
    """Return one pool's notional before any default."""
    return (pool.notional * kinds_of(pool)[1]).sum() + pool.lost + pool.recovered


def counting(pool: Portfolio) -> Portfolio:
    """Return the pools with each default costing 1, so that the loss is the number of defaults."""
    ones = checks.as_array(np.ones(pool.model.loss.shape))
    return _with_even_loss(pool, with_array(pool.model, "loss", ones), notional=ones[..., :1])


def averaged(pool: Portfolio) -> Portfolio:
    """Return a pool of as many identical issuers, with about the same expected loss in each regime.

    It can be solved exactly, and so serves as a control variate.
    """
    notional = jnp.broadcast_to(pool.notional, (pool.size,))
    weights = notional[:, None] * losses_of(pool) * pool.scale[:, None]
    loss = (notional[:, None] * losses_of(pool)).mean() / notional.mean() + 1e-12
    scale = weights.mean() / notional.mean() / loss + 1e-12
    hazard = pool.model.hazard[None] if pool.hazard is None else pool.hazard
    hazard *= 1 if pool.profile is None else pool.profile.values.mean(axis=1, keepdims=True)
    hazard = (weights * hazard).mean(axis=0) / (notional.mean() * loss * scale)
    model = with_array(with_array(pool.model, "hazard", hazard), "loss", loss + 0 * hazard)
    own = {"scale": scale[None], "notional": notional.mean()[None], "hazard": None, "profile": None}
    return _with_even_loss(pool, model, **own, events=Events())


def _with_even_loss(pool: Portfolio, model: Model, **fields: Any) -> Portfolio:
    """Return the pools with the loss of this model, which is the same in all regimes, unchecked."""
    changed = copy.copy(pool)
    vars(changed).update(fields, model=model, loss=None, has_even_loss=True)
    return changed


def with_events(pool: Portfolio, **events: Values) -> Portfolio:
    """Return the pool with these fields of its `Events` replaced."""
    return eqx.tree_at(lambda pool: pool.events, pool, dataclasses.replace(pool.events, **events))
