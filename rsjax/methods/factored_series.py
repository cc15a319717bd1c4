"""The default method for claims on the chain."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import ChainClaim, Claim
from rsjax.kernels.linalg import identity_like, multiply
from rsjax.kernels.magnus import propagate_smooth
from rsjax.kernels.propagator import propagate, propagator, system_matrix
from rsjax.methods.base import Method
from rsjax.methods.system import System, price_legs
from rsjax.model.model import Model


class FactoredSeries(Method):
    """The Poisson series with its paths summed by matrix recursion and its steps doubled.

    The step and the number of doublings follow from the rates, traced or not, so `tol` (per unit
    paid) is met with no other setting. A piecewise generator is exact across its switching times,
    and a smooth one takes adaptive steps of order eight. The cost is O(N³ log(rate × maturity)),
    plus O(N² log(rate × maturity)) for each date.
    """

    tol: float = eqx.field(static=True, default=1e-10, converter=checks.check_tolerance)

    def accepts(self, claim: Claim) -> bool:
        return isinstance(claim, ChainClaim)

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        assert isinstance(claim, ChainClaim)
        return price_legs(self.solve, models, claim, at)

    def solve(self, system: System, at: Array, times: Array) -> Float[Array, "states times models"]:
        """Return the value at `at` of the system's payoff at each time."""
        if system.is_constant:
            return propagate(*system.rates(at), system.payoff, (times - at)[:, None], self.tol)
        if not system.is_smooth:
            return system.each_model(lambda one: self._piecewise(one, at, times))
        if system.knots.shape[-1]:
            return system.each_model(lambda one: self._smooth(one, at, times, one.knots[0]))
        return self._smooth(system, at, times, jnp.zeros(0))

    def _smooth(self, system: System, at: Array, times: Array, knots: Array) -> Array:
        stops = jnp.concatenate([times, jnp.clip(knots, at, times.max())])

        def matrix_at(time: Array) -> Array:
            return system_matrix(*system.rates(time))

        return propagate_smooth(matrix_at, system.payoff, at, stops, self.tol)[:, : len(times)]

    def _piecewise(self, system: System, at: Array, times: Array) -> Array:
        """Solve one model, with its pieces as the kernels' batch."""
        knots = system.knots[0]
        starts = jnp.append(at, jnp.where(knots > at, knots, at))
        switches, discount = jax.vmap(system.rates, out_axes=-1)(starts)
        switches, discount = switches[:, :, 0], discount[:, 0]
        crossings = propagator(switches[..., :-1], discount[..., :-1], jnp.diff(starts), self.tol)

        def extend(product: Array, crossing: Array) -> tuple[Array, Array]:
            return (multiply(product, crossing),) * 2  # type: ignore[return-value]

        identity = identity_like(crossings)
        later = lax.scan(extend, identity[..., 0], jnp.moveaxis(crossings, -1, 0))[1]
        reached = jnp.concatenate([identity, jnp.moveaxis(later, 0, -1)], axis=-1)

        piece = jnp.searchsorted(knots, times, side="right", method="compare_all")
        payoff = jnp.broadcast_to(system.payoff, discount.shape)
        elapsed = (times - starts[piece])[None]
        values = propagate(switches, discount, payoff, elapsed, self.tol, lambda x: x[..., piece])
        return multiply(reached[..., piece], values).swapaxes(1, 2)
