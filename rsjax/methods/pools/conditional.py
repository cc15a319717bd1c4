"""A claim's shares when issuers default independently, with known chances.

A tranche's payoff is a cosine series on the range of the loss, and the mean of each cosine is the
real part of a product over the issuers (Fang and Oosterlee's method). The atom of no default is
taken out first, as the series is slow at the end of its range. A basket needs the count of
defaults, which a recursion gives, one issuer at a time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax.claims.pools import NthToDefault, PoolClaim, Tranche
from rsjax.kernels.linalg import dot, einsum
from rsjax.kernels.loops import in_any_lane
from rsjax.methods.pools.issuers import kind_count, kinds_of, losses_of, original_size
from rsjax.model.portfolio import Portfolio

COSINES = 256
CHECKING_COSINES = 2048
MOST_CHECKING_ANGLES = 2**25
BLUR = 3.5
"""The standard deviation of the long series' normal filter, times its highest frequency."""

GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5

Shares = Callable[[Float[Array, "times kinds #n"]], Float[Array, "times versions 2*claims"]]
"""Gives ℓ and then O of each claim, in one version or in the three that `shares_of` describes."""


def shares_of(claim: PoolClaim, pool: Portfolio, *, checked: bool) -> Shares:
    """Return the function of the issuers' chances of default by each time.

    If it is `checked`, a tranche has two more versions: the shares by a much longer series, and a
    bound on their error. A basket has no series to check.
    """
    if isinstance(claim, Tranche):
        return _of_tranches(claim, pool, checked)
    assert isinstance(claim, NthToDefault)
    return _of_baskets(claim, pool)


def _of_tranches(claim: Tranche, pool: Portfolio, checked: bool) -> Shares:
    size = original_size(pool)
    kinds, counts = kinds_of(pool)
    notionals = jnp.broadcast_to(pool.notional / size, (kinds,))[:, None]
    lost = notionals * losses_of(pool)
    affordable = MOST_CHECKING_ANGLES // (kind_count(pool) * lost.shape[1])
    terms = int(np.clip(affordable, 2 * COSINES, CHECKING_COSINES)) if checked else COSINES
    widths = (claim.detachment - claim.attachment).ravel()
    to_attachment = claim.attachment.ravel() - pool.lost / size
    to_detachment = 1 - claim.detachment.ravel() - pool.recovered / size
    paid = _mean_of(to_attachment, widths, lost, counts, terms)
    amortised = _mean_of(to_detachment, widths, notionals - lost, counts, terms)
    amortises = (dot(counts, (notionals - lost).max(axis=1)) > to_detachment).any()
    whole = jnp.array([1.0, 1.0, 0.0] if checked else [1.0])[None, :, None]

    def shares(chances: Array) -> Array:
        losses = paid(chances)
        others = lax.cond(in_any_lane(amortises), amortised, lambda _: 0 * losses, chances)
        return jnp.concatenate([losses, whole - losses - others], axis=-1)

    return shares


def _ramp(amount: Array | float, starts: Array, widths: Array) -> Float[Array, " claims"]:
    """Return the payoff that rises from 0 at each start to 1 a width later."""
    beyond = amount - starts
    return jnp.where(beyond < 0, 0, jnp.where(beyond > widths, 1, beyond / widths))


def _coefficients(
    starts: Array, widths: Array, span: Array, terms: int
) -> Float[Array, "versions claims terms"]:
    """Return the cosine coefficients of the ramps on [0, span], checked if past `COSINES` terms."""
    first = _ramp(0.0, starts, widths)[:, None]
    rise = _ramp(span, starts, widths)[:, None] - first
    low, high = (
        jnp.where(kink <= 0, 0, jnp.minimum(kink, span))[:, None]
        for kink in (starts, starts + widths)
    )
    orders = jnp.arange(float(terms))[None]
    frequencies = jnp.pi / span * orders
    middle = (low + high) / 2
    # By parts, the coefficients are those of the slope, which is a box from `low` to `high`.
    box = rise * jnp.sinc(orders * (high - low) / (2 * span))
    waves = -2 / jnp.pi * box * jnp.sin(frequencies * middle) / jnp.maximum(orders, 1)
    series = jnp.where(orders == 0, first + rise * (1 - middle / span), waves)
    if terms == COSINES:
        return series[None]
    # The long series is of the payoff f convolved with a normal density G of deviation σ. At every
    # loss, |f * G - f| is at most σ √(π/2) f' * G, and at most σ² |f''| * G. The first is the
    # smaller for a thin tranche. Their means bound the error however lumpy the loss is.
    sigma = BLUR * span / (jnp.pi * terms)
    by_slope = sigma * (np.pi / 2) ** 0.5 * box * jnp.cos(frequencies * middle)
    kinks = jnp.cos(frequencies * low) + jnp.cos(frequencies * high)
    by_kinks = sigma**2 * (rise > 0) / widths[:, None] * kinks
    bound = jnp.where(high - low < 2 * sigma, by_slope, by_kinks) * (1 + (orders > 0)) / span
    normal = jnp.exp(-((sigma * frequencies) ** 2) / 2)
    return jnp.stack([series * (orders < COSINES), series * normal, bound * normal])


def _mean_of(
    starts: Array, widths: Array, amounts: Array, counts: Array, terms: int
) -> Callable[[Array], Float[Array, "times versions claims"]]:
    """Return the mean of each ramp in the sum of the amounts of those who default."""
    span = lax.stop_gradient(1.01 * dot(counts, amounts.max(axis=1)) + 1e-9)
    weights = _coefficients(starts, widths, span, terms)
    angles = amounts[..., None] * (jnp.pi / span * jnp.arange(terms))[None, None]
    changes = (jnp.cos(angles) - 1, jnp.sin(angles))
    # With no default the payoff is known, and has no error.
    unhurt = jnp.outer(jnp.arange(len(weights)) < 2, _ramp(0.0, starts, widths))

    def mean(chances: Array) -> Array:
        def factor(chances: Array, cosines: Array, sines: Array) -> tuple[Array, Array]:
            real, imaginary = ((chances[..., None] * x[None]).sum(axis=1) for x in (cosines, sines))
            return 1 + real, imaginary

        def times_one(product: tuple[Array, Array], issuer: tuple) -> tuple[tuple, None]:
            real, imaginary = factor(*issuer)
            a, b = product
            return (a * real - b * imaginary, a * imaginary + b * real), None

        if len(counts) == 1:
            logs = jnp.log(
                lax.complex(*factor(chances[:, 0], changes[0][0], changes[1][0])) + 1e-30
            )
            cosines = jnp.exp(counts[0] * logs).real
            spared = jnp.maximum(1 - chances.sum(axis=(1, 2)), 1e-30) ** counts[0]
        else:
            chances = chances * counts[None, :, None]
            ones = jnp.ones((len(chances), terms))
            cosines = lax.scan(times_one, (ones, 0 * ones), (chances.swapaxes(0, 1), *changes))[0][
                0
            ]
            spared = jnp.exp(jnp.log(jnp.maximum(1 - chances.sum(axis=2), 1e-30)).sum(axis=1))
        hurt = einsum("tk,vck->tvc", cosines - spared[:, None], weights)
        return hurt + spared[:, None, None] * unhurt[None]

    return mean


def _of_baskets(claim: NthToDefault, pool: Portfolio) -> Shares:
    kinds, counts = kinds_of(pool)
    left = jnp.clip(counts[0] - jnp.arange(pool.size), 0, 1) if kinds == 1 else counts
    defaults = pool.size - counts.sum() + jnp.arange(pool.size + 1.0)
    ended = (defaults[:, None] > claim.n.reshape(1, -1) - 0.5).astype(float)
    losses = losses_of(pool)

    def has_ended(chances: Float[Array, "times kinds"]) -> Float[Array, "times claims"]:
        return dot(count_chances(chances * left[None]), ended)

    def loss_in_steps(by_regime: Array) -> tuple[Array, Array]:
        """Return the mean loss of a swap that ends in each step, and its excess over the usual."""
        chances = by_regime.sum(axis=-1)
        steps = jnp.diff(chances, axis=0)
        costs = jnp.diff((by_regime * losses[None]).sum(axis=-1), axis=0)

        # In random order, the chances rise in proportion through a step. The slope of the chance of
        # having ended, in one issuer's, is the chance that its default would be the nth.
        def along(direction: Array) -> Array:
            def at(share: Array) -> Array:
                return jax.jvp(has_ended, (chances[:-1] + share * steps,), (direction,))[1]

            return jax.vmap(at)(jnp.asarray(GAUSS, float)).mean(axis=0)

        cost, chance = jax.vmap(along)(jnp.stack([costs, steps]))
        loss = jnp.where(chance > 1e-14, cost / jnp.maximum(chance, 1e-14), losses.mean())
        return loss, cost - chance * loss

    def shares(by_regime: Array) -> Array:
        whole = jnp.concatenate([0 * by_regime[:1], by_regime])
        fine, excess = loss_in_steps(whole)
        # That takes a step's defaults for ties, which errs as its length. Richardson's
        # extrapolation from steps twice as long takes that out.
        pairs = np.minimum(np.arange(0, len(by_regime) + 1, 2), len(by_regime) - 1)
        coarse = jnp.repeat(loss_in_steps(by_regime[pairs])[0], 2, axis=0)[: len(fine) - 1]
        over = has_ended(whole.sum(axis=-1))
        loss = fine.at[1:].add(fine[1:] - coarse)
        paid = losses.mean() * over[:1] + jnp.cumsum(jnp.diff(over, axis=0) * loss, axis=0)
        # A default at the time of valuation, with a chance near 0, costs its own loss.
        return jnp.concatenate([paid + excess[:1], 1 - over[1:]], axis=-1)[:, None]

    return shares


def count_chances(chances: Float[Array, "times issuers"]) -> Float[Array, "times issuers+1"]:
    """Return the chance of each count of independent defaults."""

    def add(counts: Array, chance: Array) -> tuple[Array, None]:
        hit = counts * chance[:, None]
        return counts - hit + jnp.pad(hit[:, :-1], ((0, 0), (1, 0))), None

    nobody = jnp.zeros((len(chances), chances.shape[1] + 1)).at[:, 0].set(1)
    return lax.scan(add, nobody, chances.T)[0]
