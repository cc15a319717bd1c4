"""Options' values, and the stock's law, on a grid of the stock's growth at each point of a mesh.

Let y be the logarithm of the stock's growth, net of the curve's. In a regime, the mean of exp(zy)
grows at the rate z (r - q - σ²/2) + z²σ²/2. So the chain carries each exponent z apart from the
others: backwards for values, and forwards for the law. Half of an interval's growth is applied
before the chain's step, and half after it (Strang splitting).

The exponents are 0, 1, and 1/2 + iu for evenly spaced u, which is Lewis's contour. Even spacing
makes a payoff periodic in y. Its images lie where it is linear, and 0 and 1 take them out exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from rsjax.counterparty.methods.mesh import Mesh
from rsjax.counterparty.trades import Options
from rsjax.kernels.linalg import einsum, multiply
from rsjax.model.coefficients import curve_growth
from rsjax.model.model import Model
from rsjax.model.rate_factor import squared_duration

POINTS = 1024
DEVIATIONS = 6.5
NARROWEST = 0.02


class Stock(NamedTuple):
    """The stock until the last option expires. After that it is held still.

    Attributes:
        period: The width of the grid, whose middle is 0.
        half_steps: The growth of each exponential over half of each interval.
        damping: A filter on the frequencies, which stops a kink from ringing.
    """

    market: Model
    mesh: Mesh
    period: Float[Array, ""]
    half_steps: Complex[Array, "intervals n exponents"]
    damping: Float[Array, " frequencies"]

    @classmethod
    def of(cls, market: Model, mesh: Mesh, options: Options, stride: Array | int = 1) -> "Stock":
        assert market.volatility is not None
        lengths = mesh.lengths * (mesh.starts < options.dates.max())
        life = lengths.sum()
        variance = market.volatility**2
        carry = market.rate - market.dividend
        most = variance.max() * life + rates_variance(market, life)
        half_width = DEVIATIONS * jnp.sqrt(most) + most / 2 + abs(carry).max() * life
        period = lax.stop_gradient(2 * jnp.maximum(half_width, NARROWEST))
        z = _exponents(period)[None]
        rates = z * carry[:, None] + z * (z - 1) * variance[:, None] / 2
        half_steps = jnp.exp(lengths[:, None, None] * rates[None] / 2)
        damping = jnp.exp(-36 * (stride * jnp.linspace(0, 1, POINTS // 2 + 1)) ** 8)
        return cls(market, mesh, period, half_steps, damping)

    @property
    def grid(self) -> Float[Array, " m"]:
        return self.period * (jnp.arange(POINTS) / POINTS - 0.5)

    def values(
        self,
        options: Options,
        sizes: Float[Array, " options"],
        steps: Float[Array, "intervals n n"],
        due: Float[Array, "sides points 2"],
        added_variance: Float[Array, " points"] | None = None,
    ) -> Float[Array, "sides points n m"]:
        """Return the options' value, given the discounted chain's propagators.

        `due` is as in `remaining_of`. `added_variance` is added to that of y until expiry.
        """
        points, shares = self.mesh.shares(options.dates)
        payoffs = (shares * sizes[None])[..., None] * self._payoffs(options)[None]
        paid = jnp.zeros((2, len(self.mesh.points), payoffs.shape[-1]), payoffs.dtype)
        paid = paid.at[jnp.arange(2)[:, None], points].add(payoffs)

        def step_back(after: Array, interval: tuple[Array, ...]) -> tuple[Array, Array]:
            payoff, step, half = interval
            return half * multiply(step, half * (after + payoff[None])), after

        nothing = jnp.zeros_like(self.half_steps[0])
        intervals = (paid.sum(axis=0)[1:], steps, self.half_steps)
        today, later = lax.scan(step_back, nothing, intervals, reverse=True)
        series = jnp.concatenate([today[None], later])[None]
        series += einsum("skd,dkz->skz", due, paid)[:, :, None]
        if added_variance is not None:
            z = _exponents(self.period)[None]
            series *= jnp.exp(z * (z - 1) * added_variance[:, None] / 2)[None, :, None]
        growth = jnp.exp(self.grid)[None, None, None]
        linear = series[..., :1].real + series[..., 1:2].real * growth
        values = linear + self._on_grid(series[..., 2:]) * jnp.sqrt(growth)
        return values / self.mesh.discounts(self.market)[None, :, None, None]

    def laws(
        self, probabilities: Float[Array, " n"], steps: Float[Array, "intervals n n"]
    ) -> Float[Array, "points n m"]:
        """Return the weight of each regime and point of the grid, given the chain's propagators."""

        def advance(moments: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
            step, half = interval
            return half * multiply(step.T, half * moments), moments

        halves = self.half_steps[..., 2:]
        today = probabilities[:, None] * jnp.ones_like(halves[0])
        last, earlier = lax.scan(advance, today, (steps, halves))
        density = self._on_grid(jnp.concatenate([earlier, last[None]]).conj())
        return density * jnp.exp(-self.grid / 2)[None, None] * self.period / POINTS

    def _on_grid(self, transform: Complex[Array, "... frequencies"]) -> Float[Array, "... m"]:
        """Return (1/2π) ∫ transform(u) exp(iuy) du, by the trapezoid rule."""
        # Alternating signs move y = 0 to the middle.
        weights = self.damping * (1 - 2 * (jnp.arange(POINTS // 2 + 1) % 2))
        weights = jnp.broadcast_to(weights, transform.shape)
        return jnp.fft.irfft(transform * weights) * POINTS / self.period

    def _payoffs(self, options: Options) -> Complex[Array, "options exponents"]:
        """Return the payoffs' coefficients, discounted on the curve."""
        discount = jnp.exp(-curve_growth(self.market, jnp.zeros(()), options.dates))[:, None]
        spot = options.spot[:, None]
        strike = options.strike[:, None] * discount
        limit = jnp.exp(self.period / 2)
        on_grid = (strike < spot * limit) & (spot < strike * limit)
        moneyness = jnp.log(jnp.where(on_grid, spot, 1) / jnp.where(on_grid, strike, 1))
        z = _exponents(self.period)[None]
        one, share = jnp.eye(2, z.size)[:, None]
        on_contour = np.arange(z.size)[None] >= 2
        z = jnp.where(on_contour, z, 0.5)
        waves = on_contour * jnp.exp(z * moneyness) / z
        images = 1 / (limit - 1)

        # Every payoff follows from two: the lesser of stock and strike, and 1 above the strike.
        lesser = strike * waves / (1 - z) - images * (strike * one + spot * share)
        lesser = jnp.where(on_grid, lesser, jnp.where(spot > strike, strike * one, spot * share))
        above = jnp.where(on_grid, waves - images * one, (spot > strike) * one)
        is_call = options.sign[:, None] > 0
        plain = jnp.where(is_call, spot * share, strike * one) - lesser
        digital = discount * jnp.where(is_call, above, one - above)
        return jnp.where(options.digital[:, None], digital, plain) * abs(options.sign)[:, None]


def rates_variance(market: Model, time: Array) -> Array:
    """Return the variance that the rate factor adds to the logarithm of the stock's growth."""
    if (factor := market.rate_factor) is None:
        return jnp.zeros_like(time)
    return factor.volatility**2 * squared_duration(factor.speed, 0 * time, time, nodes=12)


def _exponents(period: Array) -> Complex[Array, " exponents"]:
    frequencies = 2 * jnp.pi * jnp.arange(POINTS // 2 + 1) / period
    return jnp.concatenate([jnp.arange(2) + 0j, 0.5 + 1j * frequencies])
