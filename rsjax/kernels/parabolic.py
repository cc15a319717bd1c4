"""Finite differences for Black-Scholes equations coupled by a Markov chain, on an uneven grid.

Arrays of values have the shape (regimes, nodes). Differences are taken in the stock price and not
in its logarithm, so they are exact for cash and for the stock itself.

With τ the time to maturity, b the carry, c the discount rate and A the generator, regime i obeys

    ∂Vᵢ/∂τ = ½ σᵢ² S² ∂²Vᵢ/∂S² + bᵢ S ∂Vᵢ/∂S - cᵢ Vᵢ + Σⱼ Aᵢⱼ Vⱼ.

The error is of second order in the time step and, on a smoothly stretched grid, in the spacing. It
is of first order in the spacing where a regime's drift dominates its diffusion.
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

# max(t, 0) on [-1, 1], convolved with the fourth-order triweight kernel, whose variance is zero.
_SMOOTHED_RAMP = (Polynomial([1, 0, -1]) ** 3 * Polynomial([3, 0, -11]) * 315 / 512).integ(
    2, lbnd=-1
)


class Operator(NamedTuple):
    """A tridiagonal operator L, as rates of moving one node down, one node up, and of decay."""

    down: Values
    up: Values
    decay: Values

    def apply(self, values: Values) -> Values:
        """Return L times the values. Differences come first, to avoid cancellation."""
        below, above = _neighbours(values)
        return self.down * (below - values) + self.up * (above - values) - self.decay * values

    def solve(self, values: Values) -> Values:
        """Return (I - operator)⁻¹ times the values, for each regime on its own."""
        bands = -self.down, 1 + self.down + self.up + self.decay, -self.up
        # (I - L)⁻¹ v = v + (I - L)⁻¹ L v, so that only the small change is rounded.
        return values + lax.linalg.tridiagonal_solve(*bands, self.apply(values)[..., None])[..., 0]


def stretched_grid(low: Array, high: Array, core: Array, nodes: int) -> tuple[Array, Array]:
    """Return a sinh-stretched grid, nearly even within `core` of 0, and the gaps between points.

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
    """Return the Black-Scholes operator of each regime, by central differences.

    `gaps` are in log price. The second derivative is taken as zero at both edges. The operator is
    zero at nodes that are not `alive`, whose values therefore stay fixed.
    """
    # The relative moves of the stock to the neighbouring nodes.
    below = -jnp.expm1(-jnp.append(gaps[0], gaps))[None]
    above = jnp.expm1(jnp.append(gaps, gaps[-1]))[None]
    # Where drift dominates, add the least artificial diffusion that keeps both rates non-negative.
    needed = jnp.maximum(carry * above, -carry * below)
    variance = variance + lax.stop_gradient(jnp.maximum(needed - variance, 0))
    # The rates match the stock's first two moments:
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
    """The values, and from the last iteration the diffusion's solution d and the coupling Ax."""

    values: Values
    diffused: Values
    coupling: Values


def step(
    state: State,
    operator: Operator,
    coupling_matrix: Float[Array, "n n"],
    payout: Values | None = None,
) -> State:
    """Take one second-order step, during which the holder may take `payout`, if there is one.

    Let L and A be the diffusion and the generator, each times the step and `IMPLICIT`. `operator`
    is L, and `coupling_matrix` is (I - A)⁻¹ - I. Each stage solves (I - L - A) x = y by operator
    splitting: two iterations, each of which solves for L and then for A. That keeps the order
    however fast the chain, and needs no block matrices.

    For V' = MV, a step h and γ = `IMPLICIT`, the stages of this diagonally implicit Runge-Kutta
    scheme (Alexander, 1977) are

        x₁ = V + γhM x₁,    x₂ = V + (1 - γ) hM x₁ + γhM x₂,

    and x₂ is the result. Second order needs γ² - 2γ + ½ = 0. The first stage gives
    hM x₁ = (x₁ - V)/γ, so the second needs no product with M.
    """
    start = state.values

    def stage(_: int, state: State) -> State:
        # The right-hand side is V in the first stage, and V + (1 - γ)/γ (x₁ - V) in the second.
        known = start + (1 / IMPLICIT - 1) * (state.values - start)

        # With m = `coupling` as the estimate of Ax, solve (I - L) d = y + m and then
        # (I - A) x = d - m. The new m is Ax = `coupling_matrix` (d - m). At a fixed point, x = d.
        def splitting_iteration(_: int, state: State) -> State:
            if payout is None:
                diffused = operator.solve(known + state.coupling)
            else:
                right_side = known + state.coupling
                diffused = _solve_with_exercise(operator, right_side, payout, state.diffused)
            coupling = multiply(coupling_matrix, diffused - state.coupling)
            return State(diffused + (coupling - state.coupling), diffused, coupling)

        # Starting from m = 0 damps oscillations best. With early exercise the last m is kept,
        # because a poor estimate would exercise the wrong nodes.
        if payout is None:
            state = state._replace(coupling=jnp.zeros_like(start))
        return lax.fori_loop(0, 2, splitting_iteration, state)

    return lax.fori_loop(0, 2, stage, state)


def _solve_with_exercise(
    operator: Operator, values: Values, floor: Values, before: Values
) -> Values:
    """Solve as `Operator.solve` does, for a holder who takes `floor` wherever that is better.

    This approximates the linear complementarity problem with two solves. The first ignores the
    floor. Raising one node to the floor raises its neighbours by a fraction of that amount, so a
    node is exercised if its shortfall exceeds what either neighbour's exercise would give it. The
    second solve holds those nodes at the floor.
    """
    fixed, known, level = lax.stop_gradient((operator, values, floor))
    shortfall = level - fixed.solve(known)
    diagonal = 1 + fixed.down + fixed.up + fixed.decay
    # The effect of raising a node decays by a factor ρ per node. Upwards, ρ is the smaller root of
    # up ρ² - diagonal ρ + down = 0, which is share × down. Downwards it is share × up.
    share = 2 / (diagonal + jnp.sqrt(diagonal**2 - 4 * fixed.down * fixed.up))
    below, above = _neighbours(shortfall)
    from_neighbours = share * jnp.maximum(fixed.down * below, fixed.up * above)
    exercised = (shortfall > jnp.maximum(from_neighbours, 0)) & (level > 0)
    held = Operator(*(jnp.where(exercised, 0, rate) for rate in operator))
    floor += _free_boundary_correction(before - floor, level, exercised)
    return held.solve(jnp.where(exercised, floor, values))


def exercise_once(values: Values, payout: Values) -> Values:
    """Return the greater of the two, with the kink smoothed over a few nodes.

    The smoothing preserves the integral, so the error stays of second order wherever the kink
    falls. It also lets second derivatives account for the movement of the kink.
    """
    gain = values - payout
    below, above = _neighbours(gain)
    width = 3 * lax.stop_gradient(jnp.abs(above - below))
    near = (jnp.abs(gain) < width) & (width > jnp.finfo(gain.dtype).eps * payout) & (payout > 0)
    t = jnp.where(near, gain, 0) / jnp.where(near, width, 1)
    rounded = width * jnp.polyval(jnp.asarray(_SMOOTHED_RAMP.coef[::-1], t.dtype), t)
    return jnp.where(near, payout + rounded, jnp.where(gain < 0, payout, values))


def interpolate(stock: Float[Array, " nodes"], values: Values, spot: Array) -> Float[Array, " n"]:
    """Interpolate the values at the spot, by a cubic through four nodes around it."""
    # In float32 the nodes are taken further apart, or rounding would dominate the gamma.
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


def _free_boundary_correction(gain: Values, payout: Values, exercised: Array) -> Values:
    """Return a term that corrects second derivatives for the movement of the exercise boundary.

    Its value and its first derivatives are zero. By smooth pasting, the gain over the payout is a
    parabola with its vertex on the boundary. Derivatives are taken with the set of exercised nodes
    fixed, and so would miss that moving the vertex raises the last of those nodes. The parabola is
    measured on the previous diffusion solve, where the gain is still zero at exercised nodes.
    """
    fixed = lax.stop_gradient(gain)
    noise = 100 * jnp.finfo(gain.dtype).eps * payout
    flat = (jnp.abs(fixed) <= noise) & (payout > 0)
    curvature = jnp.add(*_neighbours(fixed)) - 2 * fixed
    curved = (curvature > noise) & ~flat
    slope = jnp.where(curved, jnp.subtract(*_neighbours(gain - fixed)), 0) / 2
    # A parabola with the slope s and the second difference b is s²/(2b) above its vertex.
    heights = slope**2 / jnp.where(curved, 2 * curvature, 1)
    sides = zip(_neighbours(flat), _neighbours(exercised)[::-1], strict=True)
    lifts = [
        jnp.where(near, heights, 0).sum(1, keepdims=True) * ~further for near, further in sides
    ]
    return jnp.add(*lifts)


def _neighbours(values: Values) -> tuple[Values, Values]:
    """Return the values at the node below and at the node above, with zeros beyond the edges."""
    padded = jnp.pad(values, ((0, 0), (1, 1)))
    return padded[:, :-2], padded[:, 2:]
