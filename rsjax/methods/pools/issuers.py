"""A pool's issuers as its solver sees them: their kinds, hazard rates and losses.

Identical issuers are one kind, and are held once. Otherwise each issuer is a kind of its own. A
loss is called even if it is the same in all regimes.
"""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError
from rsjax.kernels.linalg import dot
from rsjax.model.coefficients import frozen_at, with_array, with_profile
from rsjax.model.model import Model
from rsjax.model.portfolio import Events, Portfolio
from rsjax.pytree import with_attributes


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
    return pool if pool.has_even_loss is not None else with_attributes(pool, has_even_loss=True)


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
    exposures = weights * hazard
    hazard = exposures.mean(axis=0) / (notional.mean() * loss * scale)
    model = with_array(with_array(pool.model, "hazard", hazard), "loss", loss + 0 * hazard)
    if pool.profile is not None:
        # The mean of the issuers' factors, on the steps of the first issuer's profile.
        first = jax.tree.map(lambda leaf: leaf[0], pool.profile)
        factors = jax.vmap(pool.profile)(jnp.append(0, first.times))
        shares = exposures.sum(axis=1) / (exposures.sum() + 1e-30)
        model = with_profile(model, eqx.tree_at(lambda p: p.values, first, dot(factors, shares)))
    own = {"scale": scale[None], "notional": notional.mean()[None], "hazard": None, "profile": None}
    return _with_even_loss(pool, model, **own, events=Events())


def selected(pool: Portfolio, issuers: Int[Values, " some"]) -> Portfolio:
    """Return some of one pool's issuers, each with its own hazard rates, and nothing to lose.

    It has no names, so pools that hold as many issuers share their compiled programs.
    """
    xp = checks.namespace(pool)

    def rows(values: Array) -> Values:
        return xp.broadcast_to(xp.asarray(values), (pool.size, *values.shape[1:]))[issuers]

    hazard = xp.asarray(pool.model.hazard)[None] if pool.hazard is None else pool.hazard
    own = {"scale": pool.scale, "hazard": hazard, "profile": pool.profile}
    unnamed = {"size": len(issuers), "names": None, "groups": (), "notional": np.zeros(1)}
    return _with_even_loss(pool, pool.model, **jax.tree.map(rows, own), **unnamed)


def with_hazard_ratio(pool: Portfolio, ratio: Numbers) -> Portfolio:
    """Return one pool with its hazard rates times a number, or one for each regime or issuer."""
    ratios = checks.as_values("hazard_ratio", ratio)
    ratios = checks.require("hazard_ratio", ratios, ratios >= 0, "is negative. Give 0 or more.")
    xp = checks.namespace(pool, ratios)
    given = ratios.shape
    if given == (pool.size,) == (pool.regimes,) != (1,):
        raise InputError(
            f"hazard_ratio has {pool.size} numbers, and there are as many issuers as regimes. Give "
            f"a row, {(1, pool.size)}, for one a regime, or a column for one an issuer."
        )
    ratios = ratios[:, None] if given == (pool.size,) else xp.atleast_2d(ratios)
    if ratios.shape not in itertools.product((1, pool.size), (1, pool.regimes)):
        raise InputError(
            f"hazard_ratio has shape {given}. Give a number, or one for each of the "
            f"{pool.regimes} regimes, or for each of the {pool.size:,} issuers."
        )
    # Identical or scaled issuers are kept so where they can be, since they are solved exactly.
    if pool.hazard is None and len(ratios) == 1:
        hazard = checks.as_array(xp.asarray(pool.model.hazard) * ratios[0])
        return with_attributes(pool, model=with_array(pool.model, "hazard", hazard))
    if pool.shock is None and ratios.shape[1] == 1:
        return with_attributes(pool, scale=checks.as_array(xp.asarray(pool.scale) * ratios[:, 0]))
    hazard = xp.asarray(pool.model.hazard)[None] if pool.hazard is None else xp.asarray(pool.hazard)
    return with_attributes(pool, hazard=checks.as_array(hazard * ratios))


def _with_even_loss(pool: Portfolio, model: Model, **fields: Any) -> Portfolio:
    """Return the pools with the loss of this model, which is the same in all regimes, unchecked."""
    return with_attributes(pool, **fields, model=model, loss=None, has_even_loss=True)


def with_events(pool: Portfolio, **events: Values) -> Portfolio:
    """Return the pool with these fields of its `Events` replaced."""
    return eqx.tree_at(lambda pool: pool.events, pool, dataclasses.replace(pool.events, **events))
