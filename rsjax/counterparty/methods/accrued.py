"""Interest that floating periods under way have earned, given the regime and the rate factor now.

The interest depends on the path since each period began. Its conditional mean is found exactly.
The scatter about that mean matters too, since a swap's last periods are worth little more than the
interest that they have earned. The rate factor's part of it is normal. The chain's part has an
atom, where the regime has not switched, and is otherwise nearly uniform, as the time of one switch
is. So the law is taken to be a mixture of three normal laws, with the right mean and variance.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.counterparty.methods.mesh import Mesh
from rsjax.counterparty.methods.remaining import FACTOR_GRID, hermite_basis
from rsjax.kernels.linalg import einsum, multiply
from rsjax.methods.sweep.factor import powers
from rsjax.model.model import Model
from rsjax.model.rate_factor import (
    HullWhite,
    decayed_time,
    deviation,
    mean_level,
    root,
    squared_duration,
)

TERMS = 8

SLOWEST_SWITCH = 1e-9
"""Every regime is reached at this rate at least, so that each has a conditional mean."""

FEWEST_SWITCHING = 1e-4
"""A smaller probability of a switch is raised to this, since rounding would spoil its moments."""

FLATNESS = 0.85
"""Two normal laws, so many standard deviations to either side, stand for a uniform law."""

# To estimate the error, that law is made normal, and these shares are added to the two variances.
CHAIN_DOUBT = 0.5
FACTOR_DOUBT = 0.05


class Scatter(NamedTuple):
    """A mixture of normal laws with the mean 0. Its parts are on the first axis."""

    weights: Float[Array, "parts ..."]
    means: Float[Array, "parts ..."]
    variances: Float[Array, "parts ..."]


class Interest(NamedTuple):
    """The interest from each point of a mesh to each later one.

    Attributes:
        growth: What 1 grows to on average, by the later point, its regime and the earlier point.
        earlier: The law of the regime at an interval's start, given that at its end.
    """

    market: Model
    mesh: Mesh
    growth: Float[Array, "points n points"]
    earlier: Float[Array, "intervals n n"]

    @classmethod
    def of(
        cls, market: Model, mesh: Mesh, probabilities: Array, discounted: Array, undiscounted: Array
    ) -> "Interest":
        """Take the means under the weights of the propagators `discounted`.

        `undiscounted` are the same without the short rate, which a deposit earns back.
        """
        count = len(mesh.points)
        floor = SLOWEST_SWITCH * (mesh.lengths[:, None, None] + SLOWEST_SWITCH)

        def advance(state: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[Any, Any]:
            law, growth = state
            point, with_rate, without_rate = step
            joint = with_rate.T * law[None]
            reached = joint.sum(axis=1, keepdims=True)
            growth = multiply(without_rate.T * law[None] / reached, growth)
            growth = jnp.where(jnp.arange(count)[None] > point, 1, growth)
            return (reached[:, 0] / reached.sum(), growth), (growth, joint / reached)

        ones = jnp.ones((market.regimes, count))
        steps = (jnp.arange(count - 1), discounted + floor, undiscounted + floor)
        growth, earlier = lax.scan(advance, (probabilities, ones), steps)[1]
        discounts = mesh.discounts(market)
        on_curve = discounts[None] / discounts[:, None]
        return cls(market, mesh, jnp.concatenate([ones[None], growth]) * on_curve[:, None], earlier)

    def mean(
        self, deposits: Float[Array, "*rows points n points"]
    ) -> Float[Array, "*rows points n m"]:
        """Return the deposits with their interest, in each regime and on the factor's grid."""
        grown = deposits * jnp.broadcast_to(self.growth, deposits.shape)
        if self.market.rate_factor is None:
            return grown.sum(axis=-1, keepdims=True)
        # Given the factor y, its part of the growth has the mean exp(γy - γ²/2).
        series = einsum("...knb,kbt->...knt", grown, powers(self._loadings(), TERMS))
        basis = hermite_basis(jnp.asarray(FACTOR_GRID, grown.dtype), TERMS)
        return einsum("...t,tm->...m", series, basis)

    def scatter(self, deposits: Float[Array, "*rows points n points"], doubt: Any) -> Scatter:
        """Return the law of what is left about that mean, by the point and the regime."""
        count = len(self.mesh.points)
        grown = (deposits * jnp.broadcast_to(self.growth, deposits.shape)).mean(axis=-2)
        by_start = grown.reshape(-1, count).T
        now = jnp.tile(jnp.arange(count), by_start.shape[1] // count)
        staying, if_staying, variance = self._chain_moments(by_start, now)
        # The moments of the paths that switch are those of all paths, less the atom's.
        switching = jnp.maximum(1 - staying, FEWEST_SWITCHING)
        if_switching = -staying * if_staying / switching
        left = (variance - staying * if_staying**2) / switching - if_switching**2
        left = jnp.maximum(left, 0) * (1 + CHAIN_DOUBT * doubt)
        flatness = FLATNESS * (1 - doubt)
        sides = jnp.array([0, -1, 1])[:, None, None]
        weights = jnp.where(sides == 0, 1 - switching[None], switching[None] / 2)
        means = jnp.where(sides == 0, if_staying[None], if_switching[None])
        means += sides * flatness * root(left)[None]
        variances = abs(sides) * (1 - flatness**2) * left[None]
        if (factor := self.market.rate_factor) is not None:
            explained = (grown * jnp.broadcast_to(self._loadings(), grown.shape)).sum(axis=-1) ** 2
            residual = _factor_variance(factor, self.mesh, by_start, now) - explained.ravel()
            variances += jnp.maximum(residual, 0)[None, None] * (1 + FACTOR_DOUBT * doubt)
        shape = (3, *deposits.shape[:-1], 1)
        return Scatter(
            *(part.swapaxes(1, 2).reshape(shape) for part in (weights, means, variances))
        )

    def _loadings(self) -> Float[Array, "points points"]:
        """Return γ: the covariance of the factor's integral with its last value, standardised."""
        factor = self.market.rate_factor
        assert factor is not None
        times = self.mesh.points
        # The integral from today has the covariance σ²B(t)²/2 with x(t), which then decays.
        from_today = mean_level(factor, times)
        elapsed = times[:, None] - times[None]
        covariance = from_today[:, None] - from_today[None] * jnp.exp(-factor.speed * abs(elapsed))
        spread = deviation(factor, times)[:, None]
        return covariance * (elapsed > 0) / jnp.where(spread > 0, spread, 1)

    def _chain_moments(self, by_start: Array, now: Array) -> tuple[Float[Array, "n rows"], ...]:
        """Describe the sum over the intervals of the amount on deposit times the chain's interest.

        Return the probability of no switch since the first deposit, the sum in that case less its
        mean, and its variance.
        """
        rate = self.market.rate - self.market.rate.mean()
        earned = self.mesh.lengths[:, None, None] * (rate[:, None] + rate[None])[None] / 2
        weighted = self.earlier * earned

        def advance(state: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[Any, None]:
            amount, staying, if_staying, first, second = state
            point, added, earlier, weighted, stays, own, mean, square = step
            amount = amount + added[None]
            later = (
                amount,
                jnp.where(amount != 0, staying * stays, staying),
                if_staying + amount * own,
                multiply(earlier, first) + amount * mean,
                multiply(earlier, second)
                + amount * (2 * multiply(weighted, first) + amount * square),
            )
            return jax.tree.map(functools.partial(jnp.where, now[None] > point), later, state), None

        diagonals = (jnp.diagonal(each, 0, 1, 2)[..., None] for each in (self.earlier, earned))
        means = (each.sum(axis=2, keepdims=True) for each in (weighted, weighted * earned))
        steps = (jnp.arange(len(earned)), by_start[:-1], self.earlier, weighted, *diagonals, *means)
        zeros = jnp.zeros((len(rate), len(now)))
        today = (zeros[:1], zeros + 1, zeros, zeros, zeros)
        _, staying, if_staying, first, second = lax.scan(advance, today, steps)[0]
        return staying, if_staying - first, second - first**2


def _factor_variance(factor: HullWhite, mesh: Mesh, by_start: Array, now: Array) -> Array:
    """Return the variance of the same sum, for the interest that is due to the factor."""
    lengths = mesh.lengths
    durations = decayed_time(factor.speed, lengths)
    levels = deviation(factor, mesh.starts) ** 2
    own = factor.volatility**2 * squared_duration(factor.speed, 0 * lengths, lengths)

    def advance(state: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[Any, None]:
        # Over an interval the factor x earns duration × x plus noise, and x decays and gains noise.
        amount, variance, covariance = state
        point, added, duration, level, own, shared, decay = step
        amount = jnp.where(now > point, amount + added, 0)
        variance += 2 * amount * duration * covariance + amount**2 * (duration**2 * level + own)
        covariance = decay * (covariance + amount * duration * level) + amount * shared
        return (amount, variance, covariance), None

    terms = (durations, levels, own, mean_level(factor, lengths), jnp.exp(-factor.speed * lengths))
    zeros = jnp.zeros(len(now))
    return lax.scan(advance, (zeros,) * 3, (jnp.arange(len(lengths)), by_start[:-1], *terms))[0][1]
