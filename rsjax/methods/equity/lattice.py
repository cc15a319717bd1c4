"""The lattice method for European claims on the stock, which is the paper's Algorithm 2.

Over a step δ the chain is exact, but the stock moves as if the regime j at the step's end had held
throughout. With P the chain's propagator, discounted at r + hL, and b the carry,

    Vᵢ(t, x) = Σⱼ Pᵢⱼ(δ) E[ Vⱼ(t + δ, x + Z) ],    Z ~ Normal((bⱼ - σⱼ²/2) δ, σⱼ²δ).

A step contains a switch with a probability of O(δ), and then has an error of O(δ). Over 1/δ steps
that adds up to O(δ). Z is rounded to the lattice, which makes the mean a convolution, computed by
the FFT. Values beyond the lattice's ends are taken equal to those at its end points.
"""

import math
import numbers
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.options import EquityClaim
from rsjax.errors import AccuracyWarning, InputError, warn
from rsjax.kernels.black_scholes import Lognormal, at_least, normal_cdf, with_derivatives
from rsjax.kernels.linalg import multiply
from rsjax.methods.base import Method
from rsjax.methods.equity.diffusion import (
    carry_and_variance,
    not_before,
    price_each_pair,
    transitions,
)
from rsjax.model.coefficients import curve_growth
from rsjax.model.model import Model

CHAIN_TOLERANCE = 1e-10

# In standard deviations of the log price: the default range, and the least that is not warned of.
DEVIATIONS = 6.0
FEWEST_DEVIATIONS = 3.0

# In log price: the default range for a given spacing, and where prices are capped against overflow.
USUAL_REACH = 10.0
LONGEST_REACH = 80.0

MOST_HALF_WIDTH = 10**6
MOST_CELLS = 10**9


class Lattice(Method):
    """A lattice of log prices, on which each step takes the volatility and rate of its last regime.

    It prices European claims on the stock. The step that ends at maturity is Black's formula, so
    `steps=1` is the paper's first-order approximation. The error is of first order in the step. The
    cost is O(steps × B log B) a claim. `Fourier`, the default, is far more accurate.

    Attributes:
        steps: The number of equal steps until maturity.
        spacing: The gap between log prices (Δ). Rounding to it adds Δ²/12 of variance a step, so
            the price does not converge at a fixed spacing. By default the spacing shrinks with the
            step, and that variance is subtracted.
        half_width: The number of points on each side of the spot (B).

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6, volatility=0.2)
        >>> call = rs.EuropeanOption("call", spot=100.0, strike=100.0, maturity=1.0)
        >>> print(rs.price(model, call, rs.Lattice(steps=20)).round(2))  # Exactly, 9.3011
        [9.3]

    References:
        Capponi, Figueroa-López and Nisen, "Pricing and Semimartingale Representations of
        Vulnerable Contingent Claims in Regime-Switching Markets", Algorithm 2, which fixes Δ.
    """

    steps: int = eqx.field(static=True)
    spacing: float | None = eqx.field(static=True)
    half_width: int = eqx.field(static=True)

    def __init__(
        self, steps: int = 200, spacing: float | None = None, half_width: int | None = None
    ) -> None:
        self.steps = checks.check_count("steps", steps)
        if spacing is not None and not (isinstance(spacing, numbers.Real) and 0 < spacing < np.inf):
            raise InputError(f"spacing is {spacing!r}. Give a gap in log price, such as 0.002.")
        self.spacing = None if spacing is None else float(spacing)
        if half_width is None and self.spacing is None:
            half_width = 2 ** (8 * self.steps + 255).bit_length() - 1
        elif half_width is None and self.spacing is not None:
            half_width = math.ceil(USUAL_REACH / max(self.spacing, 1e-12))
        self.half_width = checks.check_count("half_width", half_width)
        if self.half_width > MOST_HALF_WIDTH or self.steps * self.half_width > MOST_CELLS:
            raise InputError(
                f"A lattice of {self.steps:,} steps with half_width {self.half_width:,} is too "
                f"large: the limits are {MOST_HALF_WIDTH:,} for half_width and {MOST_CELLS:,} for "
                "the product. Give fewer steps or a wider spacing, or use Fourier."
            )

    def accepts(self, claim: Claim) -> bool:
        return isinstance(claim, EquityClaim) and claim.is_european

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        return price_each_pair(self._price, models, claim, at)

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        horizon = np.asarray(claim.maturity) - at
        if self.spacing is None or self.steps == 1 or not (horizon > 0).any():
            return
        volatility = checks.where_it_lies(model).asarray(model.volatility)
        horizon = horizon[horizon > 0]
        finest = volatility.min() * np.sqrt(horizon.min() / self.steps)
        widest = FEWEST_DEVIATIONS * volatility.max() * np.sqrt(horizon.max())
        remedy = "so prices may be far off. Leave spacing and half_width out."
        if self.spacing > finest:
            fault = f"spacing is {self.spacing:g}, but the stock moves by only {finest:.2g} a step"
            warn(f"{fault}, {remedy}", AccuracyWarning)
        if (reach := self.spacing * self.half_width) < widest:
            fault = f"The lattice reaches {reach:.2g} in log price, and the stock {widest:.2g}"
            warn(f"{fault}, {remedy}", AccuracyWarning)

    def _price(self, model: Model, at: Array, claim: EquityClaim) -> Float[Array, " n"]:
        maturity = not_before(claim.maturity, at)
        length = (maturity - at) / self.steps
        growth = curve_growth(model, at, maturity)
        starts = at + length * jnp.arange(self.steps, dtype=at.dtype)
        discount = jnp.broadcast_to(model.risky_rate[:, None], (model.regimes, self.steps))
        chain = transitions(model, starts, starts + length, discount, CHAIN_TOLERANCE)
        carry, variance = (part[:, None] * length for part in carry_and_variance(model))
        # Growth that all regimes share is applied to the whole lattice, so that it needs no points.
        centre = 0.0 if self.spacing else lax.stop_gradient(carry.max() + carry.min()) / 2
        carry = carry - centre
        forward = claim.spot * jnp.exp(growth + centre * self.steps)
        if self.steps == 1:
            last = claim.mean_payout(Lognormal(forward * jnp.exp(carry), variance))
            return multiply(chain[..., 0], last)[:, 0] * jnp.exp(-growth)

        spacing = self.spacing or _spacing(
            carry * self.steps, variance * self.steps, self.half_width
        )
        logs = spacing * jnp.arange(-self.half_width, self.half_width + 1, dtype=at.dtype)
        stock = jnp.exp(logs.clip(-LONGEST_REACH, LONGEST_REACH))[None]
        # Sheppard's correction: a rounding error that is uniform on a cell has the variance Δ²/12.
        rounding = 0.0 if self.spacing else spacing**2 / 12
        # With a smaller variance, rounding to the cells would lose the drift. So it is raised.
        unresolved = variance == 0 if self.spacing else variance < spacing**2 * 0.6
        variance += lax.stop_gradient(jnp.where(unresolved, spacing**2 * 0.6 - variance, 0))
        diffuse = _diffusion(stock, spacing, carry - variance / 2, variance - rounding)

        def step_back(values: Array, matrix: Array) -> tuple[Array, None]:
            return diffuse(multiply(matrix, values)), None

        law = Lognormal(forward * stock * jnp.exp(carry), variance, fixed_rule=True)
        last = claim.mean_payout(law)
        later = jnp.moveaxis(chain[..., 1:], -1, 0)
        values = lax.scan(jax.checkpoint(step_back), last, later, reverse=True)[0]
        value = multiply(chain[..., 0], values[:, self.half_width, None])[:, 0] * jnp.exp(-growth)
        value = at_least(value, jnp.where(last.min() < 0, -jnp.inf, 0))
        return jnp.where(maturity > at, value, with_derivatives(claim.payout(claim.spot), value))


def _spacing(carry: Array, variance: Array, half_width: int) -> Array:
    """Return the spacing at which the lattice just covers the stock's range."""
    reach = DEVIATIONS * jnp.sqrt(variance.max()) + variance.max() / 2 + 1.25 * abs(carry).max()
    return lax.stop_gradient(jnp.maximum(reach, 0.01)) / half_width


def _diffusion(
    stock: Float[Array, "1 points"],
    spacing: Array | float,
    mean: Float[Array, "n 1"],
    variance: Float[Array, "n 1"],
) -> Callable[[Array], Array]:
    """Return the map that averages values over a normal move, rounded to the nearest point."""
    points = stock.shape[1]
    # At least 2 × points - 1, so that the circular convolution does not wrap around.
    size = 2 ** (2 * points - 2).bit_length()
    # In the FFT's order and negated, since a convolution reads the value at x - move.
    moves = spacing * jnp.asarray(np.fft.fftfreq(size, -1 / size), stock.dtype)[None]
    scale = lax.rsqrt(variance)
    # Measured from the nearer tail, a cell's small probability suffers no cancellation.
    gap = (moves - mean) * jnp.where(moves < mean, -1, 1)
    cells = normal_cdf((spacing / 2 - gap) * scale) - normal_cdf((-spacing / 2 - gap) * scale)
    kernels = jnp.fft.rfft(jnp.stack([cells, cells * jnp.exp(moves.clip(max=LONGEST_REACH))]))
    # The probabilities of moving past the lower and the upper end of the lattice.
    to_edge = spacing * (jnp.arange(points, dtype=stock.dtype)[None] + 0.5)
    under, over = (normal_cdf(x * scale) for x in (-to_edge - mean, mean - to_edge[:, ::-1]))

    def diffuse(values: Array) -> Array:
        # The FFT's rounding is relative to its largest entry, so growth in S is divided out.
        spectrum = jnp.fft.rfft(values / (1 + stock), size)
        # With V = (1 + S) w, the mean of V after a move Z is E[w] + S E[exp(Z) w].
        cash, shares = jnp.fft.irfft(spectrum[None] * kernels, size)[..., :points]
        return cash + stock * shares + under * values[:, :1] + over * values[:, -1:]

    return diffuse
