"""The price of a claim on a pool, from the means of its shares through time.

Let ℓ be the share that has been paid, O the share outstanding, D the discount factor and r the
short rate. Integrating by parts, protection from s to T, and the premium for a period from s to e
including what accrues on defaults, are the means of

    ∫ D dℓ = [D ℓ] + ∫ r D ℓ dt,    spread × ∫ D O (1 - (t - s) r) dt,

The current period adds the premium that has accrued already.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.claims.pools import ROUNDING, PoolClaim
from rsjax.methods.pools.issuers import losses_of, original_size
from rsjax.model.coefficients import all_knots
from rsjax.model.portfolio import Portfolio


class Means(NamedTuple):
    """Discounted means of some values g, for each time and each starting regime.

    The integrals run from the time of valuation.

    Attributes:
        value: The mean of D g at that time.
        integral: The mean of ∫ D g dt.
        interest: The mean of ∫ r D g dt.
        moment: The mean of ∫ t r D g dt.
    """

    value: Float[Array, "times starts k"]
    integral: Float[Array, "times starts k"]
    interest: Float[Array, "times starts k"]
    moment: Float[Array, "times starts k"]


def knots_of(pool: Portfolio) -> Float[Array, " knots"]:
    """Return the times, in no order, at which any of one pool's rates jump."""
    own = jnp.zeros(0) if pool.profile is None else lax.stop_gradient(pool.profile.times)
    return jnp.append(all_knots(pool.model), own)


def common_knots(pool: Portfolio) -> Float[Array, " knots"]:
    """Return `knots_of` with the issuers' knots listed once, for a grid with a step for each.

    They are the first issuer's, which are all of them if `has_common_knots`.
    """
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
    """Return ℓ of each claim, and then O, given the defaults since the time of valuation."""
    size = original_size(pool)
    earlier = 0 if pool.events.defaulted is None else pool.events.defaulted.sum()
    shares = ((pool.lost + lost) / size, (pool.recovered + recovered) / size)
    paid, ended = claim.shares(*shares, earlier + defaults, losses_of(pool)[0, 0])
    return jnp.concatenate([paid, 1 - ended]).T


def price_from(
    means: Means, date_index: Array, claim: PoolClaim, pool: Portfolio, at: Array
) -> Float[Array, "claims n"]:
    """Return the prices. `date_index` locates each of `dates_of` among the times of the means."""
    dates = dates_of(claim)
    count = len(dates)
    rates = claim.swap.periods()[2].reshape(count, -1)
    today = values_in(claim, pool, *jnp.zeros((3, 1))).reshape(2, count)
    by_claim = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:2], 2, count), means)

    def price(means: Means, date_index: Array, dates: Array, rates: Array, today: Array) -> Array:
        paid = jax.tree.map(lambda leaf: leaf[date_index, :, 0], means)
        outstanding = jax.tree.map(lambda leaf: leaf[date_index, :, 1], means)
        starts = dates[:-1, None]
        ends = dates[1:, None]
        # Protection that has started pays for losses from now on, and otherwise from its start.
        before = jnp.where(dates[0] > at, paid.value[0], today[0])
        protection = paid.value[-1] - before + paid.interest[-1] - paid.interest[0]
        integral, interest, moment = (jnp.diff(part, axis=0) for part in outstanding[1:])
        accrued = jnp.where((starts <= at) & (at <= ends), at - starts, 0) * today[1]
        premiums = rates[:, None] * (accrued + integral - moment + starts * interest)
        return jnp.where(at <= dates[-1], protection, 0) - premiums.sum(axis=0)

    prices = jax.vmap(price, (-1, 0, 0, 0, 1))(by_claim, date_index, dates, rates, today)
    # A claim with nothing outstanding is worth exactly 0, and not the rounding error of its legs.
    wiped_out = today[1, :, None] <= ROUNDING
    prices = jnp.where(wiped_out & jnp.isfinite(prices), 0, prices)
    return prices * jnp.asarray(claim.size_on(pool), prices.dtype).reshape(-1, 1)


def largest_effect(errors: Means, date_index: Array, claim: PoolClaim) -> Float[Array, "claims n"]:
    """Return a bound on the error in the prices, given bounds on the errors in the means."""
    count = len(date_index)
    rates = claim.swap.periods()[2].reshape(count, -1)
    by_claim = jax.tree.map(lambda leaf: abs(leaf).reshape(*leaf.shape[:2], 2, count), errors)

    def effect(errors: Means, date_index: Array, rates: Array) -> Array:
        protection = errors.value[date_index[0], :, 0] + errors.value[date_index[-1], :, 0]
        premiums = abs(rates)[:, None] * jnp.diff(errors.integral[date_index, :, 1], axis=0)
        return protection + errors.interest[date_index[-1], :, 0] + premiums.sum(axis=0)

    return jax.vmap(effect, (-1, 0, 0))(by_claim, date_index, rates)
