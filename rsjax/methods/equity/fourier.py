"""The default method for European claims on the stock.

Let F be the central forward (see `spectrum.centred_carry`), X = log(S/F) and k = log(K/F), and let
I[d](x) be `spectrum.invert` with the divisor d. Transforming each payoff in k gives these
discounted values:

    the mean of min(S, K)     F exp(k/2) I[z - z²](k),
    the digital call          exp(-k/2) I[z](k),
    the density of X at x     exp(-x/2) I[1](x).

A call is S - min(S, K) and a put is K - min(S, K). Any other payoff is integrated against the
density. The inversion is needed only for the paths on which the volatility or the carry changes.
On the other paths the stock is lognormal, and Black's formula applies.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.options import EquityClaim
from rsjax.errors import AccuracyWarning, warn
from rsjax.kernels.black_scholes import Kind, Lognormal, Payoff, at_least, direction, is_digital
from rsjax.kernels.linalg import dot
from rsjax.kernels.loops import by_platform, in_chunks, map_rows
from rsjax.kernels.quadrature import adaptive_rule
from rsjax.methods.base import Method, count_unpriced
from rsjax.methods.equity import spectrum
from rsjax.methods.equity.diffusion import carry_and_variance, not_before, price_each_model
from rsjax.model.coefficients import curve_growth
from rsjax.model.model import Model

CLAIMS_AT_ONCE = 1024

# The pairs of a model and a claim that are priced together.
PAIRS_ON_CPU = 32
PAIRS_ON_ACCELERATOR = 4096

FINEST_TOLERANCE = 1e-14
PAYOFF_TOLERANCE = 1e-12


class Fourier(Method):
    """Fourier inversion of the log price's transform: the default for European stock claims.

    The discounted characteristic function solves the chain's linear system with a complex discount
    rate, so each Fourier node is one factored series.

    The range and the number of nodes are chosen from the model and the maturity, also under `jit`,
    to meet `tol` per unit of spot. Claims with one maturity share their nodes. The number of nodes
    is about 12 times the ratio of the highest volatility to the lowest. A price that cannot meet
    `tol` is NaN.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6, volatility=0.2)
        >>> call = rs.EuropeanOption("call", spot=100.0, strike=100.0, maturity=1.0)
        >>> print(rs.price(model, call, rs.Fourier()).round(4))  # Black-Scholes × exp(-0.012)
        [9.3011]

    References:
        Lewis (2001), "A Simple Option Formula for General Jump-Diffusion and Other Exponential
        Lévy Processes", for the contour.
    """

    tol: float = eqx.field(static=True, default=1e-8, converter=checks.check_tolerance)

    def accepts(self, claim: Claim) -> bool:
        return isinstance(claim, EquityClaim) and claim.is_european

    def prepare(self, model: Model, claim: Claim, at: Array | float) -> Method:
        if self.tol < FINEST_TOLERANCE:
            message = f"tol is {self.tol:g}, which rounding does not allow."
            warn(f"{message} Prices are good to about {FINEST_TOLERANCE:g}.", AccuracyWarning)
        return self

    def claims_at_once(self, claim: Claim) -> int:
        return CLAIMS_AT_ONCE

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        tol = max(self.tol, float(jnp.finfo(at.dtype).eps))

        def price_chunk(model: Model, claims: EquityClaim) -> Array:
            maturity = not_before(claims.maturity, at)
            growth = curve_growth(model, at, maturity)
            central_carry, _ = spectrum.centred_carry(model)
            forward = claims.spot * jnp.exp(growth + central_carry * (maturity - at))
            law = _Law(model, at, maturity, claims.spot, forward, tol)
            return claims.mean_payout(law).T * jnp.exp(-growth)[:, None]

        def price_all(model: Model, claims: EquityClaim) -> Array:
            if len(claims.spot) <= CLAIMS_AT_ONCE:
                return price_chunk(model, claims)
            # Claims that share a maturity share their nodes, so they go in the same chunk.
            order = jnp.argsort(claims.maturity)
            claims = jax.tree.map(lambda leaf: leaf[order], claims)
            prices = in_chunks(lambda chunk: price_chunk(model, chunk), claims, CLAIMS_AT_ONCE)
            return jnp.empty_like(prices).at[order].set(prices)

        def models_in(pairs: int) -> int:
            return min(max(pairs // claim.maturity.size, 1), len(models.rate))

        in_chunks_of = functools.partial(price_each_model, price_all, models, claim, at)
        return by_platform(in_chunks_of, models_in(PAIRS_ON_CPU), models_in(PAIRS_ON_ACCELERATOR))

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        if unpriced := count_unpriced(model, prices):
            warn(
                f"Fourier cannot meet tol={self.tol:g} for {unpriced} of {prices.size} prices, "
                "which are NaN. That happens beside the forward of a regime with next to no "
                "volatility, and for a payoff that is rough, undefined or fast-growing. Give a "
                "larger tol, or use FiniteDifference or MonteCarlo.",
                AccuracyWarning,
            )


class _Law(NamedTuple):
    """The law of the final stock price, discounted at the chain's rates but not on the curve.

    Its means have the shape (regimes, claims).
    """

    model: Model
    at: Float[Array, ""]
    maturity: Float[Array, " claims"]
    spot: Float[Array, " claims"]
    forward: Float[Array, " claims"]
    tol: float

    def option(self, kind: Kind, strike: Array) -> Array:
        """Return an option's value, from that of min(S, K), or from that of the digital call."""
        digital = is_digital(kind)
        horizon = self.maturity - self.at
        grid = spectrum.choose_grid(self.model, horizon, self.tol)
        moneyness = jnp.log(lax.stop_gradient(strike / self.forward))
        inside = (grid.nodes > 0) & (grid.low < moneyness) & (moneyness < grid.high)
        ratio = jnp.where(inside, strike / self.forward, 1)
        divisor = (lambda z: z) if digital else (lambda z: z - z * z)
        parts = spectrum.invert(
            self.model, self.at, self.maturity, jnp.log(ratio), divisor, self.tol
        )

        # The midpoint rule aliases: it adds the values at strikes a whole number of periods away,
        # with alternating signs. There the option is sure to be exercised or sure not to be. With
        # q = exp(-period/2), the sum is -q + q² - … = -q/(1 + q) times each side's payment.
        aliasing = jax.nn.sigmoid(-grid.period / 2)[None]
        below = (1 - jnp.sign(moneyness - (grid.low + grid.high) / 2))[None] / 2
        cash = parts.mass * strike[None]
        stock = parts.mean * self.forward[None]
        # `if_low` is the value if the strike is below the range of X, and `if_high` if above.
        if digital:
            scale = lax.rsqrt(ratio)[None]
            if_low = parts.mass
            if_high = jnp.zeros_like(cash)
        else:
            scale = (jnp.sqrt(ratio) * self.forward)[None]
            if_low = cash
            if_high = stock
        capped = jnp.where(
            inside[None],
            scale * parts.series + aliasing * (if_low + if_high),
            below * if_low + (1 - below) * if_high,
        )
        call = capped if digital else stock - capped
        others = call if direction(kind) > 0 else if_low - capped
        value = parts.lognormal_mass * self._lognormal().option(kind, strike) + others
        error = jnp.where(inside[None], scale * jnp.abs(parts.error), 0)
        return self._if_accurate(at_least(value, 0.0), error, self.spot[None])

    def expect(self, payoff: Payoff) -> Array:
        """Integrate the payoff against the density, one claim at a time."""

        def of_claim(terms: tuple[Array, ...]) -> Array:
            maturity, spot, forward = (term[None] for term in terms)
            return self._replace(maturity=maturity, spot=spot, forward=forward)._integrate(payoff)

        return map_rows(of_claim, (self.maturity, self.spot, self.forward), 1).T

    def _integrate(self, payoff: Payoff) -> Float[Array, " n"]:
        """Return one claim's value. The stock prices are fixed, and the density differentiated."""
        eps = float(jnp.finfo(self.at.dtype).eps)
        # A growing payoff magnifies errors in the tails, so the density has a tighter tolerance.
        tol = max(eps, PAYOFF_TOLERANCE)
        forward = self.forward[0]
        horizon = self.maturity[0] - self.at
        grid = spectrum.choose_grid(self.model, horizon, tol)
        fixed_forward = lax.stop_gradient(forward)
        edges, envelope = _panels(self.model, horizon, grid)
        points, weights, unresolved = adaptive_rule(
            lambda x: payoff(fixed_forward * jnp.exp(x)) * envelope(x), edges
        )
        log_moneyness = points - jnp.log(forward / fixed_forward)
        parts = spectrum.invert(
            self.model, self.at, self.maturity, log_moneyness, jnp.ones_like, tol
        )
        terms = weights * payoff(fixed_forward * jnp.exp(points)) * jnp.exp(-log_moneyness / 2)

        # If X is almost certain, the payoff is linearised about the forward.
        paid, slope = jax.jvp(payoff, (forward,), (forward,))
        if_certain = (parts.mass * paid + (parts.mean - parts.mass) * slope)[:, 0]
        others = jnp.where(grid.nodes > 0, dot(parts.series, terms), if_certain)
        value = (parts.lognormal_mass * self._lognormal().expect(payoff))[:, 0] + others
        rounding = 10 * eps * jnp.abs(terms).sum() / grid.period
        error = jnp.abs(dot(parts.error, terms)) + unresolved + rounding
        error = jnp.where(grid.nodes > 0, error, 0)
        return self._if_accurate(value, error, jnp.maximum(self.spot, jnp.abs(value)))

    def _lognormal(self) -> Lognormal:
        """Return the law on the paths that keep each starting regime's volatility and carry."""
        carry = spectrum.centred_carry(self.model)[1]
        variance = carry_and_variance(self.model)[1]
        horizon = (self.maturity - self.at)[None]
        forward = self.forward[None] * jnp.exp(carry[:, None] * horizon)
        return Lognormal(forward, variance[:, None] * horizon)

    def _if_accurate(self, value: Array, error: Array, unit: Array) -> Array:
        tol = max(self.tol, 1000 * float(jnp.finfo(value.dtype).eps))
        return value * checks.nan_unless(error <= tol * unit)


def _panels(model: Model, horizon: Array, grid: spectrum.FourierGrid) -> tuple[Array, Payoff]:
    """Return the edges of panels that resolve the density of X, and a rough envelope of it."""
    model, horizon = lax.stop_gradient((model, horizon))
    variance = carry_and_variance(model)[1] * horizon
    carry = spectrum.centred_carry(model)[1] * horizon
    means = carry - variance / 2
    # Near the mean of a regime without volatility, the density oscillates at the last frequency.
    reach = jnp.maximum(8 * jnp.sqrt(variance), 50 * grid.period / spectrum.most_nodes(model))
    near = means[:, None] + reach[:, None] * jnp.linspace(-1, 1, 33)[None]
    edges = jnp.append(jnp.linspace(grid.low, grid.high, 97), near.clip(grid.low, grid.high))

    def envelope(x: Array) -> Array:
        def in_regime(variance: Array) -> Array:
            distance = jnp.maximum(jnp.abs(x + variance / 2) - carry.max(), 0)
            return jnp.exp(-(distance**2) / (2 * variance + jnp.finfo(x.dtype).tiny))

        return jax.vmap(in_regime)(variance).max(axis=0) / grid.period

    return jnp.sort(edges), envelope
