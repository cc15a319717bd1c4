"""The series summed over one short step and doubled, which solves any system at any date.

It gives P(t) Ξ, where P' = P G and G is the system's matrix. For a constant G that is exp(tG) Ξ.
Where G jumps at knots, P is the product, in order of time, of the exponentials of the whole pieces
before t and of the part of the last. A G that changes smoothly goes to the Magnus scheme.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.kernels.linalg import identity_like, multiply
from rsjax.kernels.propagators.doubling import (
    DOUBLING_BLOCKS,
    march,
    propagate,
    propagator,
    system_matrix,
)
from rsjax.kernels.propagators.magnus import propagate_smooth
from rsjax.kernels.propagators.uniformisation import uniformise_or
from rsjax.methods.chain.base import ChainMethod
from rsjax.methods.chain.system import System


class Doubling(ChainMethod):
    """Each model solved at each date, whatever its speed. It shares no work among the models.

    The cost is O(N³ log(rate × maturity)), plus O(N² log(rate × maturity)) for each date.
    """

    tol: float = eqx.field(static=True, default=1e-10, converter=checks.check_tolerance)

    @property
    def description(self) -> str:
        return "doubling to each date"

    def solve(
        self, system: System, at: Array, times: Array, blocks: tuple[int, ...] = DOUBLING_BLOCKS
    ) -> Float[Array, "states times models"]:
        if system.is_constant:
            chain = (*system.rates(at), system.payoff)
            elapsed = times - at
            doubling = functools.partial(
                propagate, *chain, elapsed[:, None], self.tol, blocks=blocks
            )
            return uniformise_or(doubling, *chain, elapsed)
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
        # Where knots meet, the generator's is sorted first. The empty piece between them has the
        # curve's earlier rate, so that each knot gets its own derivative.
        empty = jnp.append(jnp.diff(starts) == 0, False)
        curve_times = starts * (1 - empty * jnp.finfo(starts.dtype).eps)
        switches, discount = jax.vmap(system.rates, out_axes=-1)(starts, curve_times)
        switches = switches[:, :, 0]
        discount = discount[:, 0]
        crossings = propagator(switches[..., :-1], discount[..., :-1], jnp.diff(starts), self.tol)

        def extend(product: Array, crossing: Array) -> tuple[Array, Array]:
            return (multiply(product, crossing),) * 2

        identity = identity_like(crossings)
        later = lax.scan(extend, identity[..., 0], jnp.moveaxis(crossings, -1, 0))[1]
        reached = jnp.concatenate([identity, jnp.moveaxis(later, 0, -1)], axis=-1)

        piece = jnp.searchsorted(knots, times, side="right", method="compare_all")
        payoff = jnp.broadcast_to(system.payoff, discount.shape)
        elapsed = (times - starts[piece])[None]
        values = propagate(switches, discount, payoff, elapsed, self.tol, lambda x: x[..., piece])
        return multiply(reached[..., piece], values).swapaxes(1, 2)


class EvenSeries(ChainMethod):
    """`Doubling` for the dates δ, 2δ, 3δ and so on: one propagator, applied in a scan."""

    tol: float = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @property
    def description(self) -> str:
        return "one propagator for even dates"

    def solve(self, system: System, at: Array, times: Array) -> Float[Array, "states times models"]:
        # Claims with payoffs of their own come one at a time, with only their own dates.
        if not system.is_constant or len(times) != self.count:
            return Doubling(self.tol).solve(system, at, times)
        rates = system.rates(at)

        def marching() -> Array:
            return march(propagator(*rates, times[:1], self.tol), system.payoff, len(times))

        return uniformise_or(marching, *rates, system.payoff, times)
