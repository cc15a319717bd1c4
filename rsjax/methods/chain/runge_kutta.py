"""The paper's first comparison method: a general solver of the pricing equation."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.kernels.propagators.dormand_prince import integrate, largest_span
from rsjax.kernels.propagators.doubling import system_matrix
from rsjax.methods.chain.base import ChainMethod, refuse_stiff
from rsjax.methods.chain.system import System
from rsjax.model.model import Model


class RungeKutta(ChainMethod):
    """The adaptive explicit pair of Dormand and Prince, of order five, as in MATLAB's `ode45`.

    It integrates P' = P (A(t) - diag c) from P = I, where A is the generator and c the discount
    rate of each regime. A payoff Ξ at t is then worth P(t) Ξ. It is there for comparison.

    It takes every kind of generator, and stops at each date and switching time. `tol` is per unit
    paid. The cost grows in proportion to rate × maturity, and a chain that is too fast for it
    (about 2e6, or 1,400 in float32) is refused, or is NaN if traced.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> print(rs.price(model, rs.ZeroBond(5.0), rs.RungeKutta()).round(4))  # exp(-0.042 × 5)
        [0.8106]

    References:
        Dormand and Prince (1980), "A family of embedded Runge-Kutta formulae".
    """

    tol: float = eqx.field(static=True, default=1e-8, converter=checks.check_tolerance)

    def solve(self, system: System, at: Array, times: Array) -> Float[Array, "states times models"]:
        def between(system: System, knots: Array) -> Array:
            def matrix_at(time: Array) -> Array:
                return system_matrix(*system.rates(time))

            needed = jnp.minimum(knots, lax.stop_gradient(times.max()))
            stops = jnp.concatenate([jnp.where(needed > at, needed, at), times])
            return integrate(matrix_at, system.payoff, at, stops, self.tol)[:, len(knots) :]

        if system.knots.shape[-1]:
            return system.each_model(lambda one: between(one, one.knots[0]))
        return between(system, system.knots[0])

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        super().review(model, claim, at, prices)
        refuse_stiff(self, model, claim, prices, largest_span(prices.dtype))
