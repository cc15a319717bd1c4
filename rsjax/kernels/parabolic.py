"""Finite differences for Black-Scholes equations that a chain couples, on an uneven grid.

Values are regimes x nodes. Differences are taken in the stock price and not in its logarithm, so
they are exact for cash and for stock.

With τ the time to maturity, b the carry, c the discount rate and A the generator, regime i obeys

    ∂Vᵢ/∂τ = ½ σᵢ² S² ∂²Vᵢ/∂S² + bᵢ S ∂Vᵢ/∂S - cᵢ Vᵢ + Σⱼ Aᵢⱼ Vⱼ.

The error is of second order in the step and, on a smoothly stretched grid, in the gaps. It is of
first order in the gaps where a regime's drift swamps its diffusion.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import Polynomial

from rsjax.kernels.linalg import multiply

Values = Float[Array, "n nodes"]

IMPLICIT = 1 - 0.5**0.5
"""The share of a step that each stage takes implicitly, in Alexander's L-stable scheme."""

# max(t, 0) on [-1, 1], blurred by a smooth kernel with no variance (the fourth-order triweight).
_CORNER = (Polynomial([1, 0, -1]) ** 3 * Polynomial([3, 0, -11]) * 315 / 512).integ(2, lbnd=-1)


class Operator(NamedTuple):
    """The rates at which value moves to the node below, moves to the one above, and decays."""

    down: Values
    up: Values
    decay: Values

    def apply(self, values: Values) -> Values:
        """Work on differences, which keeps the digits that a fine grid would cancel."""
        below, above = _neighbours(values)
        return self.down * (below - values) + self.up * (above - values) - self.decay * values

    def resolve(self, values: Values) -> Values:
        """Return (I - operator)⁻¹ times the values, for each regime on its own."""
        bands = -self.down, 1 + self.down + self.up + self.decay, -self.up
        # (I - L)⁻¹ v = v + (I - L)⁻¹ L v, so that only the small change is rounded.
        return values + lax.linalg.tridiagonal_solve(*bands, self.apply(values)[..., None])[..., 0]


def stretched_grid(low: Array, high: Array, core: Array, nodes: int) -> tuple[Array, Array]:
    """Return points that are even within `core` of 0 and spread out beyond, and their gaps.

    The gaps are not found by subtraction, whose rounding would act as a drift in float32.
    """
    first, last = jnp.arcsinh(jnp.stack([low, high]) / core)
    angles = jnp.linspace(first, last, nodes)
    half = (last - first) / (nodes - 1) / 2
    # sinh(a + 2h) - sinh(a) = 2 sinh(h) cosh(a + h).
    return core * jnp.sinh(angles), 2 * core * jnp.sinh(half) * jnp.cosh(angles[:-1] + half)


def black_scholes_operator(
    gaps: Float[Array, " nodes-1"],
    alive: Bool[Array, " nodes"],
    carry: Float[Array, "n 1"],
    variance: Float[Array, "n 1"],
    discount: Float[Array, "n 1"],
) -> Operator:
    """Take central differences over `gaps` in log price, and no curvature at the edges."""
    below = -jnp.expm1(-jnp.append(gaps[0], gaps))[None]
    above = jnp.expm1(jnp.append(gaps, gaps[-1]))[None]
    # Where drift swamps diffusion, the least added diffusion that keeps the scheme monotone.
    needed = jnp.maximum(carry * above, -carry * below)
    variance = variance + lax.stop_gradient(jnp.maximum(needed - variance, 0))
    # `below` and `above` are the relative moves to the neighbours. The rates match the stock's
    # first two moments:
    #     up × above - down × below = carry,    up × above² + down × below² = variance.
    down = (variance - carry * above) / (below * (below + above))
    up = (variance + carry * below) / (above * (below + above))
    index = np.arange(len(alive))[None]
    first = index == 0
    last = index == len(gaps)
    down = jnp.where(first, 0, jnp.where(last, -carry / below, down))
    up = jnp.where(last, 0, jnp.where(first, carry / above, up))
    return Operator(*(jnp.where(alive[None], rate, 0) for rate in (down, up, discount)))


class State(NamedTuple):
    """The values, and from the last stage what the diffusion gave and what the chain added."""

    values: Values
    diffused: Values
    mixed: Values


def step(
    state: State, operator: Operator, mixing: Float[Array, "n n"], payout: Values | None = None
) -> State:
    """Take one second-order step, during which the holder may take `payout`, if there is one.

    With L and A the diffusion and the generator times the step times `IMPLICIT`, `operator` is L
    and `mixing` is (I - A)⁻¹ - I. Each stage solves (I - L - A) x = y by solving for L and for A in
    turn, twice over. That keeps the order however fast the chain, and needs no block matrices.

    For V' = MV, a step h and γ = `IMPLICIT`, the stages of this diagonally implicit Runge-Kutta
    scheme (Alexander, 1977) are

        x₁ = V + γhM x₁,    x₂ = V + (1 - γ) hM x₁ + γhM x₂,

    and x₂ is the result. Second order needs γ² - 2γ + ½ = 0. The first stage gives
    hM x₁ = (x₁ - V)/γ, so the second needs no product with M.
    """
    start = state.values

    def stage(_: int, state: State) -> State:
        # The first stage starts from `start` itself, and the second from beyond the first's result.
        known = start + (1 / IMPLICIT - 1) * (state.values - start)

        # With m = `mixed` standing for Ax, solve (I - L) d = y + m, and then (I - A) x = d - m. The
        # new m is Ax = `mixing` (d - m). Once m settles, x = d solves the stage.
        def sweep(_: int, state: State) -> State:
            if payout is None:
                diffused = operator.resolve(known + state.mixed)
            else:
                diffused = _resolve_above(operator, known + state.mixed, payout, state.diffused)
            mixed = multiply(mixing, diffused - state.mixed)
            return State(diffused + (mixed - state.mixed), diffused, mixed)

        if payout is None:  # Starting afresh damps best, but would mislead the choice to exercise.
            state = state._replace(mixed=jnp.zeros_like(start))
        return lax.fori_loop(0, 2, sweep, state)

    return lax.fori_loop(0, 2, stage, state)


def _resolve_above(operator: Operator, values: Values, floor: Values, before: Values) -> Values:
    """Solve as `Operator.resolve` does, for a holder who takes `floor` wherever that is better.

    Lifting one node to the floor lifts its neighbours by shares that the operator fixes. So a node
    is exercised if it falls short by more than either neighbour's exercise would make up.
    """
    fixed, known, level = lax.stop_gradient((operator, values, floor))
    short = level - fixed.resolve(known)
    diagonal = 1 + fixed.down + fixed.up + fixed.decay
    # Away from a lifted node the lift falls by a factor ρ a node. Going up, ρ is the smaller root
    # of up ρ² - diagonal ρ + down = 0, which is share × down. Going down it is share × up.
    share = 2 / (diagonal + jnp.sqrt(diagonal**2 - 4 * fixed.down * fixed.up))
    below, above = _neighbours(short)
    made_up = share * jnp.maximum(fixed.down * below, fixed.up * above)
    exercised = (short > jnp.maximum(made_up, 0)) & (level > 0)
    held = Operator(*(jnp.where(exercised, 0, rate) for rate in operator))
    floor += _boundary_lift(before - floor, level, exercised)
    return held.resolve(jnp.where(exercised, floor, values))


def exercise_once(values: Values, payout: Values) -> Values:
    """Return the greater of the two, with the corner rounded over a few nodes.

    The rounding adds no area, so the error stays of second order wherever the corner falls, and
    second derivatives see the corner move.
    """
    gain = values - payout
    below, above = _neighbours(gain)
    width = 3 * lax.stop_gradient(jnp.abs(above - below))
    near = (jnp.abs(gain) < width) & (width > jnp.finfo(gain.dtype).eps * payout) & (payout > 0)
    t = jnp.where(near, gain, 0) / jnp.where(near, width, 1)
    rounded = width * jnp.polyval(jnp.asarray(_CORNER.coef[::-1], t.dtype), t)
    return jnp.where(near, payout + rounded, jnp.where(gain < 0, payout, values))


def interpolate(stock: Float[Array, " nodes"], values: Values, spot: Array) -> Float[Array, " n"]:
    """Read off a cubic through nodes around the spot, far enough apart that gamma is not noise."""
    stride = 1 if stock.dtype == jnp.float64 else max(len(stock) // 100, 1)
    first = jnp.clip((stock < spot).sum() - 1 - 3 * stride // 2, 0, len(stock) - 1 - 3 * stride)
    chosen = first + stride * jnp.arange(4)
    nodes = stock[chosen]
    differences = values[:, chosen]
    total = differences[:, 0]
    product = jnp.ones_like(spot)
    # Newton's form: each divided difference, times the product of (spot - node) before it.
    for order in (1, 2, 3):
        differences = jnp.diff(differences) / (nodes[order:] - nodes[:-order])[None]
        product *= spot - nodes[order - 1]
        total += differences[:, 0] * product
    return total


def _boundary_lift(gain: Values, payout: Values, exercised: Array) -> Values:
    """Return zeros, with zero first derivatives, that make second derivatives right.

    The gain over the payout leaves the exercise boundary as a parabola. Derivatives are taken with
    the exercised nodes fixed, and would miss that moving the vertex lifts the last of them. The
    parabola is measured on the solve before, whose exercised nodes the chain has not yet moved.
    """
    fixed = lax.stop_gradient(gain)
    noise = 100 * jnp.finfo(gain.dtype).eps * payout
    flat = (jnp.abs(fixed) <= noise) & (payout > 0)
    bend = jnp.add(*_neighbours(fixed)) - 2 * fixed
    curved = (bend > noise) & ~flat
    slope = jnp.where(curved, jnp.subtract(*_neighbours(gain - fixed)), 0) / 2
    # A parabola with the slope s and the second difference b is s²/(2b) above its vertex.
    heights = slope**2 / jnp.where(curved, 2 * bend, 1)
    sides = zip(_neighbours(flat), _neighbours(exercised)[::-1], strict=True)
    lifts = [
        jnp.where(near, heights, 0).sum(1, keepdims=True) * ~further for near, further in sides
    ]
    return jnp.add(*lifts)


def _neighbours(values: Values) -> tuple[Values, Values]:
    padded = jnp.pad(values, ((0, 0), (1, 1)))
    return padded[:, :-2], padded[:, 2:]
