"""A claim's discounted value given the path of the regime, with default integrated out.

Each function takes one model and its `RegimePaths`, and returns each claim's value and likelihood
ratio on each path.

Given the path, the survival probability is exp(-∫ h), so default enters through the discount rate
alone. The rates are constant on a stretch of length ℓ. With c the discount rate and D the discount
factor at its start, a running payment p adds to its first and second integrals

    D p ℓ ∫₀¹ exp(-cℓu) du    and    D p ℓ² ∫₀¹ (1 - u) exp(-cℓu) du,

and the second also gains ℓ times the first's value at the start.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax.claims.base import ChainClaim, Leg
from rsjax.claims.decomposable import DecomposableClaim
from rsjax.claims.options import EquityClaim
from rsjax.kernels.black_scholes import Kind, Payoff, black
from rsjax.kernels.chain_paths import Stretch
from rsjax.kernels.linalg import multiply
from rsjax.methods.chain.system import check_lumps
from rsjax.methods.equity.diffusion import carry_and_variance
from rsjax.model.coefficients import curve_growth, forward_rate, frozen_at
from rsjax.model.model import Model

STRATA = 8
"""The final stock prices drawn for each path of the regime, where a payoff has no closed form."""

Sample: TypeAlias = tuple[Float[Array, "claims paths"], Float[Array, "claims paths"]]


class RegimePaths(NamedTuple):
    """The paths on which to value a claim.

    Attributes:
        regimes: The regime in which each path starts.
        walk: `walk(dates, state, hold, read)` simulates them as `kernels.chain_paths.walk` does,
            and returns the readings and the weights.
        key: A random key that is independent of the chain's draws.
    """

    regimes: Array
    walk: Callable[..., tuple[Any, Array]]
    key: PRNGKeyArray


def chain_values(model: Model, claim: ChainClaim, at: Array, paths: RegimePaths) -> Sample:
    """Value each leg along the paths, with its running payments integrated exactly."""
    batch = claim.batch_shape
    size = claim.dates.shape[-1]
    dates = jnp.broadcast_to(claim.dates, (*batch, size)).reshape(-1, size)

    def by_claim(part: Any) -> Array:
        claims = batch if jnp.ndim(part) > 1 else ()
        return jnp.broadcast_to(part, (*claims, model.regimes)).reshape(-1, model.regimes)

    def legs_in(model: Model) -> list[Leg]:
        def due(amounts: Any) -> Array:
            amounts = jnp.broadcast_to(amounts, (*batch, size)).reshape(-1, size)
            return jnp.where(dates < at, 0, amounts).ravel()

        return [
            Leg(
                amounts=due(leg.amounts),
                discount=leg.discount,
                payoff=by_claim(leg.payoff),
                integrals=leg.integrals,
                alive=by_claim(leg.alive),
                conversion=leg.conversion,
            )
            for leg in claim.legs(model)
        ]

    legs = legs_in(model)
    if model.hazard_profile is not None:
        check_lumps(claim, model)

    def hold(states: list[_LegState], stretch: Stretch) -> list[_LegState]:
        forward = forward_rate(model, stretch.last_stop)
        in_force = legs_in(frozen_at(model, stretch.last_stop))
        return [_accrue(*pair, stretch, forward) for pair in zip(in_force, states, strict=True)]

    def read(states: list[_LegState], regime: Array, index: Array) -> Array:
        def row(table: Any) -> Array:
            return jnp.take(table, index // size, axis=0, mode="clip")

        def value(leg: Any, state: _LegState) -> Array:
            if leg.integrals:
                return row(state.integrals[leg.integrals - 1])
            return row(sum(state.discounts)) * row(leg.payoff)[regime]

        pairs: Any = zip(legs, states, strict=True)
        return sum(leg.amounts[index] * value(leg, state) for leg, state in pairs)  # type: ignore[return-value]

    initial = [_initial_state(leg, len(paths.regimes)) for leg in legs]
    values, weights = paths.walk(dates.ravel(), initial, hold, read)
    # A claim takes the weight at its latest date. Of equal dates, the last listed is reached last.
    last = size * jnp.arange(1, len(dates) + 1) - 1 - jnp.argmax(dates[:, ::-1], axis=-1)
    return values.reshape(*dates.shape, -1).sum(axis=1), weights[last]


def european_values(model: Model, claim: EquityClaim, at: Array, paths: RegimePaths) -> Sample:
    """Value claims on the stock, whose final price is lognormal given the regime's path."""
    maturity = claim.maturity.ravel()
    count = len(paths.regimes)

    def hold(integrals: Array, stretch: Stretch) -> Array:
        discount = frozen_at(model, stretch.last_stop).risky_rate
        rates = jnp.stack([discount, *carry_and_variance(model)])
        return integrals + rates[:, stretch.regime] * stretch.length[None]

    integrals, weights = paths.walk(maturity, jnp.zeros((3, count)), hold, lambda held, *_: held)
    discount, growth, variance = integrals.transpose(1, 2, 0).reshape(3, count, *claim.batch_shape)
    shared = curve_growth(model, at, claim.maturity)[None]
    law = _SampledLognormal(claim.spot[None] * jnp.exp(growth + shared), variance, paths.key)
    values = jnp.exp(-discount - shared) * claim.mean_payout(law) * (claim.maturity >= at)[None]
    return values.reshape(count, -1).T, weights


def decomposable_values(
    model: Model, claim: DecomposableClaim, at: Array, paths: RegimePaths
) -> Sample:
    """Value a decomposable claim, by multiplying its factors along each path, one a switch."""
    regimes = model.regimes
    count = len(paths.regimes)
    maturity = claim.maturity.ravel()
    factors = claim.switch_factors(regimes).transpose(2, 3, 0, 1)
    final = claim.final_values(regimes).T
    payoff = jnp.broadcast_to(claim.payoff, (*claim.batch_shape, regimes)).reshape(-1, regimes)

    def hold(state: tuple[Array, ...], stretch: Stretch) -> tuple[Array, ...]:
        before, product, discount = state
        switched = multiply(product, factors[:, :, before, stretch.regime])
        product = jnp.where((before != stretch.regime)[None, None], switched, product)
        rate = frozen_at(model, stretch.last_stop).risky_rate[stretch.regime]
        return stretch.regime, product, discount + rate * stretch.length

    def read(state: tuple[Array, ...], regime: Array, index: Array) -> Array:
        _, product, discount = state
        value = (product[index % claim.members] * final[:, regime]).sum(axis=0)
        return value * payoff[index, regime] * jnp.exp(-discount)

    identity = jnp.eye(len(final))[..., None] * jnp.ones((1, 1, count))
    values, weights = paths.walk(maturity, (paths.regimes, identity, jnp.zeros(count)), hold, read)
    shared = jnp.exp(-curve_growth(model, at, maturity)) * (maturity >= at)
    return values * shared[:, None], weights


class _LegState(NamedTuple):
    """One leg's discount factors and running payments so far, with a row a claim or one for all.

    Attributes:
        discounts: The discount factor, and with a conversion a second one for the converted part.
        integrals: The first and second integrals over time of the discounted payoff, as needed.
    """

    discounts: tuple[Float[Array, "#claims paths"], ...]
    integrals: tuple[Float[Array, "#claims paths"], ...]


def _initial_state(leg: Any, count: int) -> _LegState:
    whole = jnp.ones((len(leg.alive), count))
    nothing = jnp.zeros((max(len(leg.alive), len(leg.payoff)), count))
    discounts = (whole,) if leg.conversion is None else (whole, 0 * whole)
    return _LegState(discounts, (nothing,) * leg.integrals)


def _accrue(leg: Any, state: _LegState, stretch: Stretch, forward: Any) -> _LegState:
    """Advance a leg's state over one stretch."""
    regime = stretch.regime
    length = stretch.length[None]
    discounts = [discount * leg.alive[:, regime] for discount in state.discounts]
    rates = [(leg.discount + forward)[None, regime]]
    if leg.conversion is not None:
        rates.append((leg.conversion[1] + forward)[None, regime])
    ends = [start * jnp.exp(-rate * length) for start, rate in zip(discounts, rates, strict=True)]
    streams = [(start, rate, length) for start, rate in zip(discounts, rates, strict=True)]
    if leg.conversion is not None:
        # What converts at the rate κ is worth ∫ κ exp(-c₀s) exp(-c₁(ℓ - s)) ds at the stretch's
        # end, which is κℓ exp(-c₁ℓ) times the mean of exp(-(c₀ - c₁)ℓu).
        converting = discounts[0] * leg.conversion[0][None, regime] * length
        mean_decay, _ = _decay_integrals((rates[0] - rates[1]) * length)
        ends[1] += converting * jnp.exp(-rates[1] * length) * mean_decay
        # For value that converts and then pays within one stretch, the time of conversion is drawn
        # uniformly, which is unbiased.
        early = length * jax.random.uniform(stretch.key, length.shape, length.dtype)
        streams.append((converting * jnp.exp(-rates[0] * early), rates[1], length - early))

    integrals = list(state.integrals)
    if leg.integrals > 1:
        integrals[1] += integrals[0] * length
    for start, rate, time in streams:
        for depth, mean in enumerate(_decay_integrals(rate * time)[: leg.integrals]):
            integrals[depth] += start * leg.payoff[:, regime] * time ** (depth + 1) * mean
    return _LegState(tuple(ends), tuple(integrals))


def _decay_integrals(exponent: Array) -> tuple[Array, Array]:
    """Return the integrals over u from 0 to 1 of exp(-exponent u), and of (1 - u) times it."""
    # With x the exponent, the second is (exp(-x) - 1 + x) / x². That cancels near 0, where the
    # series Σ (-x)ⁿ / (n + 2)! is used. Integrating by parts, the first is 1 - x × the second.
    small = jnp.abs(exponent) < 0.1
    near = jnp.where(small, exponent, 0)
    far = jnp.where(small, 1, exponent)
    series = jnp.polyval(jnp.array([1 / math.factorial(n) for n in range(10, 1, -1)]), -near)
    second = jnp.where(small, series, (jnp.expm1(-far) + far) / far**2)
    return 1 - exponent * second, second


class _SampledLognormal(NamedTuple):
    """A lognormal law that takes the mean of a general payoff from a stratified sample."""

    forward: Array
    variance: Array
    key: PRNGKeyArray

    def option(self, kind: Kind, strike: Array) -> Array:
        return black(kind, self.forward, strike, self.variance)

    def expect(self, payoff: Payoff) -> Array:
        """Return the mean of a payoff, differentiable by the likelihood ratio method.

        The drawn stock prices are held fixed, so the derivatives are right for payoffs with jumps.
        """
        eps = jnp.finfo(self.variance.dtype).eps
        rank = self.variance.ndim
        certain = self.variance <= eps**2
        deviation = jnp.sqrt(jnp.where(certain, 1e-2, self.variance))[None]
        centre = jnp.log(self.forward)[None] - deviation**2 / 2
        shifts = jax.random.uniform(self.key, (1, len(self.variance)))
        levels = jnp.clip((jnp.arange(STRATA)[:, None] + shifts) / STRATA, eps, 1 - eps)
        normal = ndtri(levels).reshape(*levels.shape, *[1] * (rank - 1))
        fixed_centre, fixed_deviation = lax.stop_gradient((centre, deviation))
        score = (fixed_deviation * normal + (fixed_centre - centre)) / deviation
        # The density of each drawn log price over its density with the parameters held fixed.
        ratio = jnp.exp((normal**2 - score**2) / 2) * fixed_deviation / deviation
        # The ratio has mean 1 whatever the parameters, so the baseline is a control variate.
        baseline = payoff(jnp.exp(fixed_centre))
        stock = jnp.exp(fixed_centre + fixed_deviation * normal)
        paid = baseline + ratio * (payoff(stock) - baseline)
        return jnp.where(certain, payoff(self.forward), paid.mean(axis=0))
