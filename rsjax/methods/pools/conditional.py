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
from rsjax.model.portfolio import Portfolio, kinds_of, losses_of, original_size

SAMPLES_A_TERM = 16
GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5

Shares = Callable[[Float[Array, "times kinds #n"]], Float[Array, "times versions 2*claims"]]
"""Gives ℓ and then O of each claim. A second version is a rougher one, which shows the error."""


def shares_of(claim: PoolClaim, pool: Portfolio, terms: int) -> Shares:
    """Return the function of the issuers' chances of default by each time."""
    if isinstance(claim, Tranche):
        return _of_tranches(claim, pool, terms)
    assert isinstance(claim, NthToDefault)
    return _of_baskets(claim, pool)


def _of_tranches(claim: Tranche, pool: Portfolio, terms: int) -> Shares:
    size = original_size(pool)
    kinds, counts = kinds_of(pool)
    notionals = jnp.broadcast_to(pool.notional / size, (kinds,))[:, None]
    lost = notionals * losses_of(pool)
    paid = _mean_of(claim.paid, pool.lost / size, lost, counts, terms)
    amortised = _mean_of(claim.amortised, pool.recovered / size, notionals - lost, counts, terms)
    most = pool.recovered / size + dot(counts, (notionals - lost).max(axis=1))
    amortises = claim.amortised(most[None]).any()

    def shares(chances: Array) -> Array:
        losses = paid(chances)
        others = lax.cond(in_any_lane(amortises), amortised, lambda _: 0 * losses, chances)
        return jnp.concatenate([losses, 1 - losses - others], axis=-1)

    return shares


def _mean_of(
    payoff: Callable[[Array], Array], already: Array, amounts: Array, counts: Array, terms: int
) -> Callable[[Array], Float[Array, "times 2 claims"]]:
    """Return the mean payoff of the sum of the amounts of those who default."""
    span = lax.stop_gradient(1.01 * dot(counts, amounts.max(axis=1)) + 1e-9)
    samples = SAMPLES_A_TERM * terms
    values = payoff(already + span * (jnp.arange(samples) + 0.5) / samples)
    weights = (jax.scipy.fft.dct(values)[:, :terms] / samples).at[:, 0].divide(2)
    weights = jnp.stack([weights, weights * (np.arange(terms) < terms // 2)[None]])
    angles = amounts[..., None] * (jnp.pi / span * jnp.arange(terms))[None, None]
    changes = (jnp.cos(angles) - 1, jnp.sin(angles))
    unhurt = payoff(already[None])[:, 0]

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
        return hurt + spared[:, None, None] * unhurt[None, None]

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

        def version(loss: Array) -> Array:
            paid = losses.mean() * over[:1] + jnp.cumsum(jnp.diff(over, axis=0) * loss, axis=0)
            # A default at the time of valuation, with a chance near 0, costs its own loss.
            return jnp.concatenate([paid + excess[:1], 1 - over[1:]], axis=-1)

        return jnp.stack([version(fine.at[1:].add(fine[1:] - coarse)), version(fine)], axis=1)

    return shares


def count_chances(chances: Float[Array, "times issuers"]) -> Float[Array, "times issuers+1"]:
    """Return the chance of each count of independent defaults."""

    def add(counts: Array, chance: Array) -> tuple[Array, None]:
        hit = counts * chance[:, None]
        return counts - hit + jnp.pad(hit[:, :-1], ((0, 0), (1, 0))), None

    nobody = jnp.zeros((len(chances), chances.shape[1] + 1)).at[:, 0].set(1)
    return lax.scan(add, nobody, chances.T)[0]
