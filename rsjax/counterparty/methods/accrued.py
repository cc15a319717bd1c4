"""Interest that floating periods under way have earned, given the regime and the rate factor now.

The interest depends on the path since each period began. Its conditional mean is found exactly.
What is left is taken to be normal, with its conditional variance. That matters to a swap's last
periods, whose value is mostly the interest that they have earned.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.counterparty.methods.mesh import Mesh
from rsjax.counterparty.methods.remaining import FACTOR_GRID, hermite_basis
from rsjax.kernels.linalg import einsum, multiply
from rsjax.methods.sweep.factor import powers
from rsjax.model.model import Model
from rsjax.model.rate_factor import HullWhite, decayed_time, deviation, mean_level, squared_duration

TERMS = 8

SLOWEST_SWITCH = 1e-9
"""Every regime is reached at this rate at least, so that each has a conditional mean."""

# The shares of the two variances that the normal law is allowed to be wrong by, in the error.
CHAIN_DOUBT = 0.5
FACTOR_DOUBT = 0.05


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

    def variance(self, deposits: Float[Array, "*rows points n points"], doubt: Any) -> Array:
        """Return the variance that is left about that mean, by the point and the regime."""
        count = len(self.mesh.points)
        grown = (deposits * jnp.broadcast_to(self.growth, deposits.shape)).mean(axis=-2)
        by_start = grown.reshape(-1, count).T
        now = jnp.tile(jnp.arange(count), by_start.shape[1] // count)
        variance = self._chain_variance(by_start, now) * (1 - CHAIN_DOUBT * doubt)
        if (factor := self.market.rate_factor) is not None:
            explained = (grown * jnp.broadcast_to(self._loadings(), grown.shape)).sum(axis=-1) ** 2
            residual = _factor_variance(factor, self.mesh, by_start, now) - explained.ravel()
            variance += residual[None] * (1 - FACTOR_DOUBT * doubt)
        return jnp.maximum(variance, 0).T.reshape(deposits.shape[:-1])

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

    def _chain_variance(self, by_start: Array, now: Array) -> Float[Array, "n rows"]:
        """Return the variance of the sum over intervals of the amount on deposit × its interest."""
        rate = self.market.rate - self.market.rate.mean()
        earned = self.mesh.lengths[:, None, None] * (rate[:, None] + rate[None])[None] / 2

        def advance(state: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[Any, None]:
            amount, first, second = state
            point, added, earlier, earned = step
            amount = amount + added[None]
            weighted = earlier * earned
            later_first = multiply(earlier, first) + amount * weighted.sum(axis=1, keepdims=True)
            later_second = multiply(earlier, second) + 2 * amount * multiply(weighted, first)
            later_second += amount**2 * (weighted * earned).sum(axis=1, keepdims=True)
            goes_on = now[None] > point
            first = jnp.where(goes_on, later_first, first)
            return (amount, first, jnp.where(goes_on, later_second, second)), None

        zeros = jnp.zeros((len(rate), len(now)))
        steps = (jnp.arange(len(earned)), by_start[:-1], self.earlier, earned)
        _, first, second = lax.scan(advance, (zeros[:1], zeros, zeros), steps)[0]
        return second - first**2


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
