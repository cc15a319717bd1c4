"""The means of a claim's shares, given the issuers' probabilities of default on one regime path.

Given the path, the issuers default independently. The shares are ℓ, which has been paid, and O,
which is outstanding, as in `legs.py`.

A tranche's payoff is expanded in a cosine series on the range of the loss. The mean of each cosine
is the real part of the loss's characteristic function, which is a product over the issuers (the COS
method of Fang and Oosterlee). The atom at no default is treated exactly, because the series
converges slowly at the end of its range. A basket needs the distribution of the number of defaults,
which a recursion builds one issuer at a time.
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

# The terms of the longer series that measures the error, and a limit on terms times issuers.
CHECKING_COSINES = 2048
MOST_CHECKING_ANGLES = 2**25

FILTER_WIDTH = 3.5
"""The standard deviation of the longer series' Gaussian filter, times its highest frequency."""

GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
"""The two Gauss-Legendre nodes on [0, 1]."""

Shares = Callable[[Float[Array, "times kinds #n"]], Float[Array, "times versions 2*claims"]]
"""Gives ℓ of each claim and then O, in one version or in the three that `shares_of` describes."""


def shares_of(claim: PoolClaim, pool: Portfolio, *, checked: bool) -> Shares:
    """Return the function that takes the issuers' probabilities of default to the mean shares.

    With `checked`, a tranche has two more versions: the shares by a much longer series, and a
    bound on the error of those. A basket has no series to check.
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
    # Losses consume a tranche from below, and recoveries amortise it from above.
    widths = (claim.detachment - claim.attachment).ravel()
    to_attachment = claim.attachment.ravel() - pool.lost / size
    to_detachment = 1 - claim.detachment.ravel() - pool.recovered / size
    paid = _mean_of(to_attachment, widths, lost, counts, terms)
    amortised = _mean_of(to_detachment, widths, notionals - lost, counts, terms)
    amortises = (dot(counts, (notionals - lost).max(axis=1)) > to_detachment).any()
    whole = jnp.array([1.0, 1.0, 0.0] if checked else [1.0])[None, :, None]

    def shares(probabilities: Array) -> Array:
        losses = paid(probabilities)
        others = lax.cond(in_any_lane(amortises), amortised, lambda _: 0 * losses, probabilities)
        return jnp.concatenate([losses, whole - losses - others], axis=-1)

    return shares


def _ramp(amount: Array | float, starts: Array, widths: Array) -> Float[Array, " claims"]:
    """Return the payoff that rises from 0 at each start to 1 a width later."""
    beyond = amount - starts
    return jnp.where(beyond < 0, 0, jnp.where(beyond > widths, 1, beyond / widths))


def _coefficients(
    starts: Array, widths: Array, span: Array, terms: int
) -> Float[Array, "versions claims terms"]:
    """Return the cosine coefficients of the ramps on [0, span].

    With more than `COSINES` terms, there are the three versions that `shares_of` describes.
    """
    first = _ramp(0.0, starts, widths)[:, None]
    rise = _ramp(span, starts, widths)[:, None] - first
    low, high = (
        jnp.where(kink <= 0, 0, jnp.minimum(kink, span))[:, None]
        for kink in (starts, starts + widths)
    )
    orders = jnp.arange(float(terms))[None]
    frequencies = jnp.pi / span * orders
    middle = (low + high) / 2
    # Integrating by parts gives them from the ramp's slope, which is constant from `low` to `high`.
    box = rise * jnp.sinc(orders * (high - low) / (2 * span))
    harmonics = -2 / jnp.pi * box * jnp.sin(frequencies * middle) / jnp.maximum(orders, 1)
    series = jnp.where(orders == 0, first + rise * (1 - middle / span), harmonics)
    if terms == COSINES:
        return series[None]
    # The longer series is that of the payoff f convolved with a normal density G of deviation σ.
    # At every loss, |f * G - f| is at most σ √(π/2) f' * G, and at most σ² |f''| * G. The first is
    # the smaller for a thin tranche. Their means bound the error for any distribution of the loss.
    sigma = FILTER_WIDTH * span / (jnp.pi * terms)
    by_slope = sigma * (np.pi / 2) ** 0.5 * box * jnp.cos(frequencies * middle)
    kinks = jnp.cos(frequencies * low) + jnp.cos(frequencies * high)
    by_kinks = sigma**2 * (rise > 0) / widths[:, None] * kinks
    bound = jnp.where(high - low < 2 * sigma, by_slope, by_kinks) * (1 + (orders > 0)) / span
    normal = jnp.exp(-((sigma * frequencies) ** 2) / 2)
    return jnp.stack([series * (orders < COSINES), series * normal, bound * normal])


def _mean_of(
    starts: Array, widths: Array, amounts: Array, counts: Array, terms: int
) -> Callable[[Array], Float[Array, "times versions claims"]]:
    """Return a function that gives each ramp's mean at the total amount of those who default."""
    span = lax.stop_gradient(1.01 * dot(counts, amounts.max(axis=1)) + 1e-9)
    weights = _coefficients(starts, widths, span, terms)
    flat = weights.reshape(-1, terms)
    frequencies = jnp.pi / span * jnp.arange(terms)
    changes = _changes(amounts[0], frequencies)
    # With no default the payoff is known, and has no error.
    without_default = jnp.outer(jnp.arange(len(weights)) < 2, _ramp(0.0, starts, widths))

    def mean(probabilities: Array) -> Array:
        if len(counts) == 1:
            # For identical issuers the product is a power.
            one = lax.complex(*_factor(probabilities[:, 0], *changes))
            cosines = jnp.exp(counts[0] * jnp.log(one + 1e-30)).real
            whole = dot(cosines, flat.T)
            no_default = jnp.maximum(1 - probabilities.sum(axis=(1, 2)), 1e-30) ** counts[0]
        else:
            probabilities = probabilities * counts[None, :, None]
            whole = _series(probabilities.swapaxes(0, 1), amounts, frequencies, flat)
            survival = jnp.maximum(1 - probabilities.sum(axis=2), 1e-30)
            no_default = jnp.exp(jnp.log(survival).sum(axis=1))
        correction = no_default[:, None, None] * (without_default - weights.sum(axis=-1))[None]
        return whole.reshape(correction.shape) + correction

    return mean


def _changes(amounts: Array, frequencies: Array) -> tuple[Array, Array]:
    """Return the real and imaginary parts of z = exp(iωl) - 1, for each amount and frequency."""
    angles = amounts[..., None] * jnp.expand_dims(frequencies, range(amounts.ndim))
    return jnp.cos(angles) - 1, jnp.sin(angles)


def _factor(probabilities: Float[Array, "times #n"], *changes: Array) -> tuple[Array, Array]:
    """Return both parts of an issuer's factor 1 + Σ p z, summed over the regimes of default."""
    real, imaginary = ((probabilities[..., None] * part[None]).sum(axis=1) for part in changes)
    return 1 + real, imaginary


def _characteristic(probabilities: Array, *changes: Array) -> tuple[Array, Array]:
    """Return both parts of the loss's characteristic function, the product of the factors."""

    def multiply_issuer(product: tuple[Array, Array], issuer: tuple) -> tuple[tuple, None]:
        real, imaginary = _factor(*issuer)
        a, b = product
        return (a * real - b * imaginary, a * imaginary + b * real), None

    ones = jnp.ones((probabilities.shape[1], changes[0].shape[-1]))
    return lax.scan(multiply_issuer, (ones, 0 * ones), (probabilities, *changes))[0]


@jax.custom_jvp
def _series(
    probabilities: Float[Array, "issuers times #n"],
    amounts: Float[Array, "issuers #n"],
    frequencies: Float[Array, " terms"],
    weights: Float[Array, "series terms"],
) -> Float[Array, "times series"]:
    """Return the mean of each cosine series at the total loss. The frequencies are constants."""
    return dot(_characteristic(probabilities, *_changes(amounts, frequencies))[0], weights.T)


@_series.defjvp
def _series_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Sum over the frequencies first, so that every further derivative is nearly free.

    Let Q be the product without one issuer's factor. The product's derivative in that issuer's p
    is Q z, and in its amount l it is Q p iω (1 + z). Differentiating the loop instead would store
    every partial product, and would go over all the frequencies again for each claim.
    """
    probabilities, amounts, frequencies, weights = primals
    changes = _changes(amounts, frequencies)
    a, b = _characteristic(probabilities, *changes)

    def of_issuer(issuer: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        probabilities, x, y = issuer
        c, d = _factor(*issuer)
        inverse = 1 / (c**2 + d**2 + jnp.finfo(c.dtype).tiny)
        real = ((a * c + b * d) * inverse)[:, None]
        imaginary = ((b * c - a * d) * inverse)[:, None]
        in_probability = dot(real * x[None] - imaginary * y[None], weights.T)
        in_amount = dot(real * y[None] + imaginary * (1 + x[None]), (weights * frequencies[None]).T)
        return in_probability, -probabilities[..., None] * in_amount

    in_probabilities, in_amounts = lax.map(of_issuer, (probabilities, *changes))
    change = einsum("itns,itn->ts", in_probabilities, tangents[0])
    change += einsum("itns,in->ts", in_amounts, tangents[1])
    return dot(a, weights.T), change + dot(a, tangents[3].T)


def _of_baskets(claim: NthToDefault, pool: Portfolio) -> Shares:
    kinds, counts = kinds_of(pool)
    alive = jnp.clip(counts[0] - jnp.arange(pool.size), 0, 1) if kinds == 1 else counts
    defaults = pool.size - counts.sum() + jnp.arange(pool.size + 1.0)
    ended = (defaults[:, None] > claim.n.reshape(1, -1) - 0.5).astype(float)
    losses = losses_of(pool)

    def has_ended(probabilities: Float[Array, "times kinds"]) -> Float[Array, "times claims"]:
        return dot(count_distribution(probabilities * alive[None]), ended)

    def loss_in_steps(by_regime: Array) -> tuple[Array, Array]:
        """Return the mean loss of a swap that is triggered in each step, and a remainder.

        The remainder is the expected payment that the mean omits, in a step where the trigger's
        probability is too small to divide by.
        """
        probabilities = by_regime.sum(axis=-1)
        steps = jnp.diff(probabilities, axis=0)
        costs = jnp.diff((by_regime * losses[None]).sum(axis=-1), axis=0)

        # Defaults in one step are taken in random order, so the probabilities rise linearly through
        # it. The derivative of P(triggered) in one issuer's probability of default is the
        # probability that its default would be the nth. That is integrated over the step.
        def along(direction: Array) -> Array:
            def at(share: Array) -> Array:
                return jax.jvp(has_ended, (probabilities[:-1] + share * steps,), (direction,))[1]

            return jax.vmap(at)(jnp.asarray(GAUSS, float)).mean(axis=0)

        cost, probability = jax.vmap(along)(jnp.stack([costs, steps]))
        loss = jnp.where(probability > 1e-14, cost / jnp.maximum(probability, 1e-14), losses.mean())
        return loss, cost - probability * loss

    def shares(by_regime: Array) -> Array:
        whole = jnp.concatenate([0 * by_regime[:1], by_regime])
        fine, excess = loss_in_steps(whole)
        # Ordering a step's defaults at random has an error proportional to the step. Richardson
        # extrapolation from steps twice as long removes it.
        pairs = np.minimum(np.arange(0, len(by_regime) + 1, 2), len(by_regime) - 1)
        coarse = jnp.repeat(loss_in_steps(by_regime[pairs])[0], 2, axis=0)[: len(fine) - 1]
        ended_by = has_ended(whole.sum(axis=-1))
        loss = fine.at[1:].add(fine[1:] - coarse)
        paid = losses.mean() * ended_by[:1] + jnp.cumsum(jnp.diff(ended_by, axis=0) * loss, axis=0)
        # The first step's remainder gives the derivative in a default at the time of valuation.
        return jnp.concatenate([paid + excess[:1], 1 - ended_by[1:]], axis=-1)[:, None]

    return shares


def count_distribution(
    probabilities: Float[Array, "times issuers"],
) -> Float[Array, "times issuers+1"]:
    """Return the probability of each number of independent defaults."""

    def add(counts: Array, probability: Array) -> tuple[Array, None]:
        defaulting = counts * probability[:, None]
        return counts - defaulting + jnp.pad(defaulting[:, :-1], ((0, 0), (1, 0))), None

    no_defaults = jnp.zeros((len(probabilities), probabilities.shape[1] + 1)).at[:, 0].set(1)
    return lax.scan(add, no_defaults, probabilities.T)[0]
