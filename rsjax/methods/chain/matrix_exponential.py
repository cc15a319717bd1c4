"""The paper's second comparison method: a Padé approximation of the matrix exponential."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.checks import nan_unless
from rsjax.claims.base import Claim
from rsjax.errors import InputError
from rsjax.kernels.linalg import dot
from rsjax.kernels.loops import bounded_while
from rsjax.kernels.propagators.doubling import system_matrix
from rsjax.methods.chain.base import ChainMethod, refuse_stiff
from rsjax.methods.chain.system import System
from rsjax.model.coefficients import is_smooth
from rsjax.model.model import Model

PADE_NORM = 3.5
"""Below this norm JAX's `expm` squares nothing and is good to rounding, in both precisions."""

SQUARING_BLOCKS = (32,)


class MatrixExponential(ChainMethod):
    """`jax.scipy.linalg.expm` for each date, and for each stretch of a piecewise generator.

    A payoff Ξ at T is worth exp(T (A - diag c)) Ξ, where A is the generator and c the discount rate
    of each regime. The exponential is a Padé approximant, with scaling and squaring, and costs
    O(N³) a date. The method has no settings, and is there for comparison.

    Its error is about rate × maturity times the machine's precision. A chain for which that would
    cost half the digits is refused, or is NaN if traced. A smooth generator is refused.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> bond = rs.ZeroBond(5.0)
        >>> print(rs.price(model, bond, rs.MatrixExponential()).round(4))  # exp(-0.042 × 5)
        [0.8106]
    """

    def prepare(self, model: Model, claim: Claim, at: Array | float) -> "MatrixExponential":
        if is_smooth(model):
            raise InputError(
                "MatrixExponential cannot price with a SmoothGenerator, whose propagator is no "
                "exponential. Use FactoredSeries or RungeKutta, or leave the method out."
            )
        return self

    def solve(self, system: System, at: Array, times: Array) -> Float[Array, "states times models"]:
        return system.each_model(lambda one: _one_model(one, at, times))

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        super().review(model, claim, at, prices)
        refuse_stiff(self, model, claim, prices, _largest_norm(prices.dtype))


def _one_model(system: System, at: Array, times: Array) -> Float[Array, "states times 1"]:
    knots = jnp.where(system.knots[0] > at, system.knots[0], at)

    def back(values: Array, stretch: tuple[Array, Array]) -> tuple[Array, None]:
        start, end = stretch
        # The part of this stretch before each date. Stretches are applied from the last to the
        # first, and one that is after a date gives the identity.
        lengths = jnp.where(times >= end, end, jnp.where(times < start, start, times)) - start
        matrix = system_matrix(*system.rates(start))[..., 0]
        return dot(_exponentials(matrix[None] * lengths[:, None, None]), values), None

    stretches = (jnp.append(at, knots), jnp.append(knots, jnp.inf))
    paid = jnp.broadcast_to(system.payoff, (len(times), *system.payoff.shape))
    return lax.scan(back, paid, stretches, reverse=True)[0].swapaxes(0, 1)


def _exponentials(matrices: Float[Array, "k n n"]) -> Float[Array, "k n n"]:
    """Scale and square here, since `expm` squares once too few and gives up after 16 times."""
    norms = lax.stop_gradient(jnp.abs(matrices).sum(axis=1, keepdims=True).max(2, keepdims=True))
    usable = norms <= _largest_norm(matrices.dtype)
    # exp(M) = exp(M / 2ˢ) squared s times, for the least s that brings the norm below the limit.
    squarings = jnp.maximum(jnp.frexp(jnp.where(usable, norms, 0) / PADE_NORM)[1], 0)
    scale = jnp.ldexp(jnp.ones_like(norms), -squarings) * nan_unless(usable)
    small = jax.scipy.linalg.expm(matrices * scale, max_squarings=0) * nan_unless(usable)

    def square(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, powers = state
        return left - 1, jnp.where(left > 0, dot(powers, powers), powers)

    state = (squarings, small)
    return bounded_while(lambda state: (state[0] > 0).any(), square, state, SQUARING_BLOCKS)[1]


def _largest_norm(dtype: jnp.dtype) -> float:
    # Each squaring doubles the rounding error, which so ends near norm × eps: here, √eps.
    return float(jnp.finfo(dtype).eps) ** -0.5
