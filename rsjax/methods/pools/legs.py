"""From the means of a claim's shares through time to its price.

Let ℓ be the share that has been paid, O the share outstanding, D the discount factor and r the
short rate. By parts, protection from s to T and the premium for a period from s to e, with what
accrues on defaults, are the means of

    ∫ D dℓ = [D ℓ] + ∫ r D ℓ dt,    spread × ∫ D O (1 - (t - s) r) dt,

to which a period that is under way adds what has accrued already.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.claims.pools import PoolClaim
from rsjax.methods.pools.issuers import losses_of, original_size
from rsjax.model.coefficients import all_knots
from rsjax.model.portfolio import Portfolio


class Means(NamedTuple):
    """For some values g, from the time of valuation to each time: times × views × values.

    Attributes:
        value: The mean of D g at that time.
        integral, interest, moment: Those of ∫ D g dt, ∫ r D g dt and ∫ t r D g dt.
    """

    value: Float[Array, "times views k"]
    integral: Float[Array, "times views k"]
    interest: Float[Array, "times views k"]
    moment: Float[Array, "times views k"]


def knots_of(pool: Portfolio) -> Float[Array, " knots"]:
    """Return the times, in no order, at which any of one pool's rates jump."""
    own = jnp.zeros(0) if pool.profile is None else lax.stop_gradient(pool.profile.times[0])
    return jnp.append(all_knots(pool.model), own)


def dates_of(claim: PoolClaim) -> Float[Array, "claims periods+1"]:
    """Return each claim's start and premium dates."""
    swap = claim.swap
    dates = jnp.concatenate([swap.start[..., None], swap.times], axis=-1)
    return dates.reshape(-1, dates.shape[-1])


def values_in(
    claim: PoolClaim, pool: Portfolio, defaults: Array, lost: Array, recovered: Array
) -> Float[Array, "outcomes 2*claims"]:
    """Return ℓ of each claim, and then O, given what has gone since the time of valuation."""
    size = original_size(pool)
    earlier = 0 if pool.events.gone is None else pool.events.gone.sum()
    shares = ((pool.lost + lost) / size, (pool.recovered + recovered) / size)
    paid, ended = claim.shares(*shares, earlier + defaults, losses_of(pool)[0, 0])
    return jnp.concatenate([paid, 1 - ended]).T


def price_from(
    means: Means, places: Array, claim: PoolClaim, pool: Portfolio, at: Array
) -> Float[Array, "claims n"]:
    """Return the prices, given where each of `dates_of` is among the times of the means."""
    dates = dates_of(claim)
    count = len(dates)
    rates = claim.swap.periods()[2].reshape(count, -1)
    today = values_in(claim, pool, *jnp.zeros((3, 1))).reshape(2, count)
    by_claim = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:2], 2, count), means)

    def price(means: Means, places: Array, dates: Array, rates: Array, today: Array) -> Array:
        paid, left = (
            jax.tree.map(lambda x, part=part: x[places, :, part], means) for part in (0, 1)
        )
        starts = dates[:-1, None]
        ends = dates[1:, None]
        before = jnp.where(dates[0] > at, paid.value[0], today[0])
        protection = paid.value[-1] - before + paid.interest[-1] - paid.interest[0]
        integral, interest, moment = (jnp.diff(part, axis=0) for part in left[1:])
        accrued = jnp.where((starts <= at) & (at <= ends), at - starts, 0) * today[1]
        premiums = rates[:, None] * (accrued + integral - moment + starts * interest)
        return jnp.where(at <= dates[-1], protection, 0) - premiums.sum(axis=0)

    prices = jax.vmap(price, (-1, 0, 0, 0, 1))(by_claim, places, dates, rates, today)
    return prices * jnp.asarray(claim.size_on(pool), prices.dtype).reshape(-1, 1)


def largest_effect(errors: Means, places: Array, claim: PoolClaim) -> Float[Array, "claims n"]:
    """Return the most that prices move if the shares are off by these, in either direction."""
    count = len(places)
    rates = claim.swap.periods()[2].reshape(count, -1)
    by_claim = jax.tree.map(lambda leaf: abs(leaf).reshape(*leaf.shape[:2], 2, count), errors)

    def effect(errors: Means, places: Array, rates: Array) -> Array:
        protection = errors.value[places[0], :, 0] + errors.value[places[-1], :, 0]
        premiums = abs(rates)[:, None] * jnp.diff(errors.integral[places, :, 1], axis=0)
        return protection + errors.interest[places[-1], :, 0] + premiums.sum(axis=0)

    return jax.vmap(effect, (-1, 0, 0))(by_claim, places, rates)
