"""The default method for claims on the chain."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import ChainClaim, Claim
from rsjax.errors import InputError
from rsjax.kernels.linalg import identity_like, multiply
from rsjax.kernels.magnus import MOST_ATTEMPTS, propagate_smooth
from rsjax.kernels.propagator import MOST_STEPS, march, propagate, propagator, system_matrix
from rsjax.kernels.uniformisation import uniformise_or
from rsjax.methods.base import Method
from rsjax.methods.chain_method import ChainMethod, left_unpriced, price_on_chain
from rsjax.methods.distinct_dates import on_distinct_dates
from rsjax.methods.interpolation import interpolate
from rsjax.methods.series_error import factored_error
from rsjax.methods.system import System
from rsjax.model.generators import PiecewiseGenerator, SmoothGenerator
from rsjax.model.model import Model

LEAST_WORK_TO_SPECIALISE = 2**16


class FactoredSeries(ChainMethod):
    """The Poisson series with its paths summed by matrix recursion and its steps doubled.

    The step and the number of doublings follow from the rates, traced or not, so `tol` (per unit
    paid) is met with no other setting. A piecewise generator is exact across its switching times,
    and a smooth one takes adaptive steps of order eight. The cost is O(N³ log(rate × maturity)),
    plus O(N² log(rate × maturity)) for each date. A large, slow chain costs only O(N²).
    """

    tol: float = eqx.field(static=True, default=1e-10, converter=checks.check_tolerance)

    def specialise(
        self, model: Model, claim: Claim, at: Array | float
    ) -> tuple[Model, Claim, Method]:
        if not isinstance(claim, ChainClaim) or not _worth_a_look(model, claim):
            return model, claim, self
        with jax.ensure_compile_time_eval():
            constant = not isinstance(model.generator, PiecewiseGenerator | SmoothGenerator)
            if constant and checks.is_concrete(at) and at == 0:
                if _evenly_spaced(dates := np.asarray(claim.dates)):
                    return model, claim, EvenSeries(self.tol, dates.size)
                if checks.is_concrete(model) and (shorter := interpolate(model, claim, self.tol)):
                    return *shorter, self
            return model, on_distinct_dates(claim), self

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        super().review(model, claim, at, prices)
        if model.batch_shape or not left_unpriced(model, claim, prices):
            return
        if isinstance(model.generator, SmoothGenerator):
            raise InputError(
                f"The generator's function needs more than {MOST_ATTEMPTS:,} steps: it is too "
                "fast or too rough. Approximate it by a PiecewiseGenerator."
            )
        raise InputError(
            f"A rate times the maturity is above about {MOST_STEPS / 4:.0e}, or the price "
            "overflows. Check that rates are decimals a year, and times are years."
        )

    def error_bound(self, models: Model, claim: Claim, at: Array) -> Array:
        error = functools.partial(factored_error, tol=self.tol)
        return price_on_chain(error, models, claim, at, absolute=True)

    def solve(self, system: System, at: Array, times: Array) -> Float[Array, "states times models"]:
        if system.is_constant:
            chain, elapsed = (*system.rates(at), system.payoff), times - at
            doubling = functools.partial(propagate, *chain, elapsed[:, None], self.tol)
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
        switches, discount = jax.vmap(system.rates, out_axes=-1)(starts)
        switches, discount = switches[:, :, 0], discount[:, 0]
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
    """`FactoredSeries` for the dates δ, 2δ, 3δ and so on: one propagator, applied in a scan."""

    tol: float = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def solve(self, system: System, at: Array, times: Array) -> Float[Array, "states times models"]:
        # Claims with payoffs of their own come one at a time, with only their own dates.
        if not system.is_constant or len(times) != self.count:
            return FactoredSeries(self.tol).solve(system, at, times)
        rates = system.rates(at)

        def marching() -> Array:
            return march(propagator(*rates, times[:1], self.tol), system.payoff, len(times))

        return uniformise_or(marching, *rates, system.payoff, times)


def _worth_a_look(model: Model, claim: ChainClaim) -> bool:
    """Tell whether the dates are known, and the work more than that of looking at them."""
    dates = max(leaf.size for leaf in jax.tree.leaves(claim))
    work = model.rate.size * model.regimes * dates
    return work >= LEAST_WORK_TO_SPECIALISE and checks.is_concrete(claim)


def _evenly_spaced(dates: np.ndarray) -> bool:
    flat, rounding = dates.ravel(), 4 * np.finfo(dates.dtype).eps
    even = flat[0] * np.arange(1, flat.size + 1)
    return flat.size >= 8 and np.allclose(flat, even, rtol=rounding, atol=0)
