"""The default method for early exercise and for barriers on the stock.

This file lays out the times and the grid, and `kernels/parabolic.py` takes the steps. Each step
uses the integrals of the coefficients over it, and steps end at knots, so jumps in the rates do not
lower the order. A knock-out is held at 0 on its barrier, and a knock-in is the plain option less
the knock-out.

Without a barrier or American exercise, the grid moves with a forward price. That change of
variable subtracts the forward's growth rate from every regime's carry, and changes nothing else.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.options import Barrier, EquityClaim
from rsjax.errors import AccuracyWarning, InputError, warn
from rsjax.kernels import parabolic
from rsjax.kernels.black_scholes import Lognormal, at_least, with_derivatives
from rsjax.methods.base import Method
from rsjax.methods.equity.diffusion import (
    carry_and_variance,
    not_before,
    price_each_pair,
    risky_rates,
    switching_integral,
)
from rsjax.model.coefficients import all_knots, curve_growth
from rsjax.model.model import Model
from rsjax.model.rate_matrix import with_diagonal

DEVIATIONS = 5.0
"""The standard deviations of the log price that the grid covers on each side."""

NARROWEST_GRID = 0.01
MOST_POINTS = 100_000
MOST_STEPS = 100_000
MOST_CELLS = 10**9


class FiniteDifference(Method):
    """The Black-Scholes equations of all regimes, solved to second order in time and stock price.

    It prices any claim on the stock, and is the default for early exercise and for barriers. With q
    the dividend yield and A the generator, the value Vᵢ in regime i obeys

        ∂Vᵢ/∂t + ½ σᵢ² S² ∂²Vᵢ/∂S² + (rᵢ - qᵢ) S ∂Vᵢ/∂S - (rᵢ + hᵢLᵢ) Vᵢ + Σⱼ Aᵢⱼ Vⱼ = 0.

    Each claim has its own grid, fine near the spot and ending on the barrier, if there is one. With
    the defaults the error is a few millionths of the spot, and it falls fourfold when `steps` and
    `points` are both doubled. The cost is O(steps × points × N).

    Attributes:
        steps: The number of time steps until maturity. Exercise dates and knots add to them.
        points: The number of stock prices on the grid.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6, volatility=0.2)
        >>> call = rs.EuropeanOption("call", spot=100.0, strike=100.0, maturity=1.0)
        >>> print(rs.price(model, call, rs.FiniteDifference()).round(3))  # Exactly, 9.3011
        [9.301]
    """

    steps: int = eqx.field(static=True)
    points: int = eqx.field(static=True)

    def __init__(self, steps: int = 120, points: int = 1200) -> None:
        self.steps = checks.check_count("steps", steps)
        self.points = checks.check_count("points", points, least=8)
        if steps > MOST_STEPS or points > MOST_POINTS or self.steps * self.points > MOST_CELLS:
            raise InputError(
                f"FiniteDifference(steps={steps}, points={points}) is too large. Give at most "
                f"{MOST_STEPS:,} steps and {MOST_POINTS:,} points, with a product of at most "
                f"{MOST_CELLS:,}."
            )

    def accepts(self, claim: Claim) -> bool:
        return isinstance(claim, EquityClaim)

    def claims_at_once(self, claim: Claim) -> int:
        return 32

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        return price_each_pair(self._price, models, claim, at)

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        assert isinstance(claim, EquityClaim)
        horizon = max(float(np.max(np.asarray(claim.maturity), initial=0)) - at, 0)
        xp = checks.where_it_lies(model)
        volatility = xp.asarray(model.volatility)
        carry = xp.asarray(model.rate) - xp.asarray(model.dividend)
        if _follows_forward(claim):
            carry = carry - (carry.max(-1, keepdims=True) + carry.min(-1, keepdims=True)) / 2
        elif model.curve is not None and horizon:
            carry = carry + xp.asarray(model.curve.zero_rates).mean(-1, keepdims=True)
        reach = DEVIATIONS * volatility.max(-1, keepdims=True) * horizon**0.5 + abs(carry) * horizon
        # Central differences are monotone while |carry| × gap ≤ σ² (the cell's Péclet number), and
        # the gap is of the order of reach / points.
        if (abs(carry) * reach > self.points * volatility**2).any():
            warn(
                "A regime's volatility is too low beside its drift for this grid, so prices near a "
                "strike or barrier are good to first order only. Check that the volatility is "
                "meant: 0.2 is 20 %. If so, price them in Python, and raise FiniteDifference's "
                "points and steps until they settle.",
                AccuracyWarning,
            )

    def _price(self, model: Model, at: Array, claim: EquityClaim) -> Float[Array, " n"]:
        time_steps = _time_steps(model, claim, at, self.steps)
        solve = functools.partial(self._solve, claim, time_steps)
        payout = claim.payout(claim.spot)
        barrier = claim.barrier
        if barrier is None:
            value = solve(jnp.array(False))
        else:
            touched = _distance(barrier, claim.spot) <= 0
            if barrier.knock == "out":
                value = jnp.where(touched, 0, solve(~touched))
                payout = payout * ~touched
            else:
                plain, out = lax.map(solve, jnp.array([False, ~touched]))
                value = plain - jnp.where(touched, 0, out)
                payout = payout * touched
            value = at_least(value, 0.0)

        # At maturity the price is the payout itself, and not the grid's smoothed version of it.
        value = jnp.where(claim.maturity > at, value, with_derivatives(payout, value))
        dates = claim.exercise_dates
        now = claim.is_american if dates is None else (dates == at).any()
        return jnp.where(now & (value < payout), payout, value)

    def _solve(
        self, claim: EquityClaim, time_steps: "_TimeSteps", barrier_active: Bool[Array, ""]
    ) -> Float[Array, " n"]:
        """Step back from maturity, on a grid that ends at the barrier if `barrier_active`."""
        stock, gaps, alive = _grid(claim, time_steps, barrier_active, self.points)

        def step_back(state: parabolic.State, step: _TimeSteps) -> tuple[parabolic.State, None]:
            terms = parabolic.IMPLICIT * jnp.stack([step.carry, step.variance, step.discount])
            operator = parabolic.black_scholes_operator(gaps, alive, *terms[..., None])
            payout = claim.payout(stock * step.start_growth)[None]
            early_payout = payout if claim.is_american else None
            state = parabolic.step(state, operator, step.coupling_matrix, early_payout)
            if claim.exercise_dates is not None:
                best = parabolic.exercise_once(state.values, payout)
                state = state._replace(values=jnp.where(step.exercise, best, state.values))
            return state, None

        final = stock * time_steps.end_growth[-1]
        regimes = time_steps.carry.shape[1]
        values = jnp.tile(_smoothed_payout(claim, final, gaps) * alive, (regimes, 1))
        state = parabolic.State(values, values, jnp.zeros_like(values))
        state = lax.scan(jax.checkpoint(step_back), state, time_steps, reverse=True)[0]
        value = parabolic.interpolate(stock, state.values, claim.spot)
        # A payoff that is never negative has a price that is not negative.
        return at_least(value, jnp.where(claim.payout(final).min() < 0, -jnp.inf, 0))


class _TimeSteps(NamedTuple):
    """The time steps, in order from the valuation time.

    Attributes:
        exercise: Whether a Bermudan option can be exercised at the step's start.
        carry: The stock's growth over the step, less the grid's.
        variance: The variance of the log price over the step.
        discount: The integral of the discount rate over the step.
        coupling_matrix: The chain's part in the step, as `parabolic.step` takes it.
        start_growth: The factor by which the grid has grown at the step's start.
        end_growth: The same at the step's end.
    """

    exercise: Bool[Array, " steps"]
    carry: Float[Array, "steps n"]
    variance: Float[Array, "steps n"]
    discount: Float[Array, "steps n"]
    coupling_matrix: Float[Array, "steps n n"]
    start_growth: Float[Array, " steps"]
    end_growth: Float[Array, " steps"]


def _follows_forward(claim: EquityClaim) -> bool:
    """Tell whether the grid may grow with the forward, which removes most of the drift."""
    return not claim.is_american and claim.barrier is None


def _time_steps(model: Model, claim: EquityClaim, at: Array, steps: int) -> _TimeSteps:
    # Steps are shortest near maturity, where the payoff has a kink, and near `at`, in case an
    # exercise date is just ahead. The map 3u² - 2u³ does that, being flat at both ends.
    fractions = np.polynomial.polynomial.polyval(np.arange(steps) / steps, [0, 0, 3, -2])
    maturity = not_before(claim.maturity, at)
    times = jnp.append(at + (maturity - at) * jnp.asarray(fractions, at.dtype), maturity)
    dates = jnp.zeros(0) if claim.exercise_dates is None else claim.exercise_dates
    # Steps also end at knots and exercise dates. Those out of range add empty steps at maturity.
    extra = jnp.append(all_knots(model), dates)
    extra = jnp.where((at < extra) & (extra < maturity), extra, maturity)
    times = jnp.sort(jnp.append(times, extra))
    starts = times[:-1]
    exercise = (starts[:, None] == dates[None]).any(axis=1) & (starts > at) & (times[1:] > starts)

    length = jnp.diff(times)
    curve = curve_growth(model, at, times)
    carry, variance = carry_and_variance(model)
    moving = _follows_forward(claim)
    grid_growth = moving * (curve + lax.stop_gradient(carry.max() + carry.min()) / 2 * (times - at))
    generator = with_diagonal(switching_integral(model, times[:-1], times[1:]))
    # The rows of this matrix's inverse sum to 1. So `with_diagonal`, which sets the diagonal to
    # make the rows sum to 0, subtracts I from the inverse with no cancellation.
    implicit = jnp.eye(model.regimes)[None] - parabolic.IMPLICIT * generator
    return _TimeSteps(
        exercise=exercise,
        carry=length[:, None] * carry[None] + jnp.diff(curve - grid_growth)[:, None],
        variance=length[:, None] * variance[None],
        discount=length[:, None] * risky_rates(model, starts) + jnp.diff(curve)[:, None],
        coupling_matrix=with_diagonal(jnp.linalg.inv(implicit)),
        start_growth=jnp.exp(grid_growth[:-1]),
        end_growth=jnp.exp(grid_growth[1:]),
    )


def _distance(barrier: Barrier, spot: Array) -> Array:
    """Return how far the logarithm of the stock has to move to touch the barrier."""
    return jnp.log(barrier.level / spot) * (1 if barrier.direction == "up" else -1)


def _grid(
    claim: EquityClaim, time_steps: _TimeSteps, barrier_active: Array, points: int
) -> tuple[Float[Array, " points"], Float[Array, " points-1"], Bool[Array, " points"]]:
    """Return the stock prices, their gaps in log price, and a mask that is False on the barrier.

    Under differentiation the grid does not move with the spot, so delta and gamma come from
    interpolation. It does move with the barrier, which must stay on its edge.
    """
    barrier = claim.barrier
    spot, time_steps = lax.stop_gradient((claim.spot, time_steps))
    variance = time_steps.variance.sum(axis=0)
    drifts = jnp.cumsum(time_steps.carry, axis=0)
    reach = jnp.maximum(DEVIATIONS * jnp.sqrt(variance.max()) + variance.max() / 2, NARROWEST_GRID)
    low = drifts.min(initial=0) * 1.1 - reach
    high = drifts.max(initial=0) * 1.1 + reach
    # The evenly spaced middle of the grid must resolve the least volatile regime.
    widths = [jnp.sqrt(variance.min()), abs(drifts).max() / 2, reach / 500, NARROWEST_GRID / 5]
    core = jnp.array(widths).max()
    if barrier is None:
        logs, gaps = parabolic.stretched_grid(low, high, core, points)
        return spot * jnp.exp(logs), gaps, jnp.ones(points, bool)

    distance = lax.stop_gradient(_distance(barrier, spot))
    upward = barrier.direction == "up"
    # A barrier beyond the grid's range is as good as never touched, and is ignored.
    barrier_active &= distance < (high if upward else -low)
    if upward:
        high = jnp.where(barrier_active, distance, high)
    else:
        low = jnp.where(barrier_active, -distance, low)
    logs, gaps = parabolic.stretched_grid(low, high, core, points)
    edge = points - 1 if upward else 0
    stock = jnp.where(barrier_active, barrier.level / jnp.exp(logs[edge]), spot) * jnp.exp(logs)
    return stock, gaps, ~barrier_active | (jnp.arange(points) != edge)


def _smoothed_payout(claim: EquityClaim, stock: Array, gaps: Array) -> Float[Array, " points"]:
    """Smooth the payoff over a node or two, at two widths so that the bias cancels."""
    variance = (0.8 * jnp.append(gaps, gaps[-1])) ** 2
    law = Lognormal(stock, jnp.stack([variance, 2 * variance]), fixed_rule=True)
    once, twice = claim.mean_payout(law)
    # Smoothing with the variance v adds v S² f''/2 to a smooth payoff f. This combination removes
    # that term (Richardson extrapolation).
    return 2 * once - twice
