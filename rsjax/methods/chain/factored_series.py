"""The default method for claims on the chain: which way the series is summed, and when.

Every way computes P(t) Ξ, where P' = P G and G = A - diag c. They differ in cost alone:

    Doubling      One model at each date, by exp(2tG) = exp(tG)². Any system, at any speed.
    Even dates    P(kδ) Ξ = P(δ)ᵏ Ξ, from one propagator.
    A mesh        One model at the nodes of a mesh, where the dates are many or payments run.
    A table       Many models, by exp(tG) = Σₘ Poisson(m; λt) (I + G/λ)ᵐ with one λ for all, so
                  that they share the weights. Those too fast for λ are priced apart.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.claims.base import ChainClaim, Claim
from rsjax.errors import InputError
from rsjax.kernels.loops import in_any_lane, in_chunks
from rsjax.kernels.propagators.doubling import MOST_STEPS
from rsjax.kernels.propagators.magnus import MOST_ATTEMPTS
from rsjax.methods.base import VECTOR, Method, Problem
from rsjax.methods.chain.base import is_large, left_unpriced, price_on_chain
from rsjax.methods.chain.doubling import Doubling, EvenSeries
from rsjax.methods.chain.series_error import factored_error
from rsjax.methods.chain.shared.mesh import FIRST_PANEL, MOST_POINTS, points_needed
from rsjax.methods.chain.shared.on_mesh import price_on_mesh, price_on_own_mesh
from rsjax.methods.chain.shared.series import DEPTHS
from rsjax.methods.chain.shared.streams import map_streams, outline, payments_of
from rsjax.methods.chain.shared.tabulated import price_by_series, tabulate
from rsjax.methods.chain.shared.timetable import MeshedPayments
from rsjax.model.coefficients import is_smooth, knot_counts
from rsjax.model.model import Model, is_valid, member

FULL_DEPTH = round(math.log2(MOST_STEPS / FIRST_PANEL)) - 2
"""A mesh of this depth resolves any chain that doubling can solve."""

FEWEST_TO_SHARE = 64
"""With fewer models, a table of weights for lump payments is more work than it saves."""

SHARING_NUMBERS = 2**20
"""Models that plan together are as many as keep their prices to about this many numbers."""


class FactoredSeries(Doubling):
    """The Poisson series with its paths summed by matrix recursion: the default for the chain.

    It solves v' = (diag c - A) v back from each payment, where A is the generator and c the
    discount rate of each regime. This is the series of `PathSeries`, with no list of paths.

    The step and the number of terms follow from the rates, traced or not, so `tol` is met with no
    other setting. What does not depend on the model, such as dates, accruals and a shared curve, is
    done once for a batch. A model then costs O(N²) for each expected switch, whatever the number of
    dates. A fast chain doubles a short step instead, in O(N³ log(rate × maturity)), and a smooth
    generator takes adaptive steps of order eight.

    Attributes:
        tol: The absolute error allowed, per unit paid.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> print(rs.price(model, rs.ZeroBond(5.0), rs.FactoredSeries(tol=1e-10)).round(4))
        [0.7607 0.7113]
    """

    def specialise(self, model: Model, claim: Claim, at: Array | float) -> Problem:
        if not isinstance(claim, ChainClaim) or (
            model.curve is None and not is_large(model, claim)
        ):
            return Problem(model, claim, _doubling(self.tol))
        if _is_even(model, claim, at):
            return Problem(model, claim, EvenSeries(self.tol, np.size(claim.dates)))
        if _shares(model, claim, self.error) or _meshes(model, claim, self.error, _slow_depth()):
            eager = checks.is_eager(model, claim, at)
            return Problem(model, claim, SlowChains(self.tol) if eager else self)
        return super().specialise(model, claim, at)

    def for_blocks(self, models: Model, claim: Claim, weights: Array | None = None) -> Problem:
        problem = super().for_blocks(models, claim, weights)
        if not isinstance(problem.method, SlowChains) or not checks.is_concrete(weights):
            return problem
        assert isinstance(claim, ChainClaim)
        if not _shares(models, claim, self.error) or not outline(models, claim).one_system:
            return problem
        return tabulate(
            problem._replace(method=self), _lays_mesh(models, claim, self.error), self.error
        )

    @property
    def fallback(self) -> Method | None:
        return _doubling(self.tol)

    def models_at_once(self, models: Model, claim: Claim) -> int:
        if not _shares(models, claim, self.error):
            return super().models_at_once(models, claim)
        prices = models.regimes * max(math.prod(claim.batch_shape), 128)
        return VECTOR * max(SHARING_NUMBERS // prices // VECTOR, FEWEST_TO_SHARE // VECTOR)

    @property
    def error(self) -> float:
        """What the series and the mesh may leave out: a thousandth of `tol`, or rounding."""
        return max(self.tol / 1000, float(jnp.finfo(jnp.result_type(float)).eps) / 4)

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        if not _shares(models, claim, self.error):
            return self._apart(models, claim, at, FULL_DEPTH)
        prices, fits = self._together(models, claim, at)
        at_once = 1 if _meshes(models, claim, self.error, FULL_DEPTH) else VECTOR
        apart = functools.partial(self._apart, claim=claim, at=at, depth=FULL_DEPTH)
        prices = prices.reshape(len(fits), *claim.batch_shape, models.regimes)
        return _reprice(prices, ~fits & is_valid(models), apart, models, at_once)

    def _together(self, models: Model, claim: Claim, at: Array) -> tuple[Array, Array]:
        assert isinstance(claim, ChainClaim)
        meshed = _lays_mesh(models, claim, self.error)
        return price_by_series(models, claim, at, meshed, self.error)

    def _apart(self, models: Model, claim: Claim, at: Array, depth: int) -> Array:
        if not _meshes(models, claim, self.error, depth):
            return super().value(models, claim, at)
        assert isinstance(claim, ChainClaim)
        prices, resolved = price_on_own_mesh(self.solve, models, claim, at, depth, self.error)
        return _void_unless(prices, resolved, claim)

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        super().review(model, claim, at, prices)
        if model.batch_shape or not left_unpriced(model, claim, prices):
            return
        if is_smooth(model):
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


class SlowChains(FactoredSeries):
    """The half of `FactoredSeries` that ordinary models need, and so half as much to compile."""

    @property
    def fallback(self) -> Method:
        return FactoredSeries(self.tol)

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        if not _shares(models, claim, self.error):
            return self._apart(models, claim, at, _slow_depth())
        return _void_unless(*self._together(models, claim, at), claim)


class Variants(FactoredSeries):
    """`FactoredSeries` for a few models with the same knots, such as the trials of a calibration.

    One mesh serves them all, at any speed that its depth resolves, and can be kept between calls.
    """

    depth: int = eqx.field(static=True, default=FULL_DEPTH)
    meshed: MeshedPayments | None = None

    def specialise(self, model: Model, claim: Claim, at: Array | float) -> Problem:
        return Problem(model, claim, self)

    def meshes(self, model: Model, claim: Claim) -> bool:
        """Tell whether the claim is priced on the mesh, and not at each of its dates."""
        if not _meshes(model, claim, self.error, self.depth):
            return False
        assert isinstance(claim, ChainClaim)
        return outline(model, claim).one_system

    def for_claim(self, model: Model, claim: Claim) -> "Variants":
        """Return the method with the work on one claim done, for today's prices."""
        if self.meshed is not None or not self.meshes(model, claim):
            return self
        assert isinstance(claim, ChainClaim)
        today = jnp.zeros(())
        any_speed = jnp.asarray(jnp.inf)
        payments = payments_of(claim, model)
        meshed = MeshedPayments.of(payments, model, today, any_speed, self.depth, self.error)
        return dataclasses.replace(self, meshed=meshed)

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        if (meshed := self.for_claim(member(models, 0), claim).meshed) is None:
            return Doubling.value(self, models, claim, at)
        assert isinstance(claim, ChainClaim)
        price = functools.partial(price_on_mesh, self.solve, meshed, models, at)
        return _void_unless(*map_streams(price, models, claim), claim)


_doubling = functools.cache(Doubling)  # Building a method takes a fifth of a small call.


def _void_unless(prices: Array, priced: Bool[Array, " models"], claim: Claim) -> Array:
    prices *= checks.nan_unless(priced)[:, None, None]
    return prices.reshape(len(prices), *claim.batch_shape, prices.shape[-1])


def _slow_depth() -> int:
    return DEPTHS[jnp.result_type(float)]


def _is_stepwise(models: Model, claim: Claim) -> bool:
    """Tell whether a claim has legs, in models whose rates are constant between knots."""
    return isinstance(claim, ChainClaim) and not is_smooth(models)


def _nodes(models: Model, error: float, depth: int) -> int:
    """Count the nodes of a mesh."""
    jumps, cuts = knot_counts(models)
    panels = (jumps + 1) * (depth + 1) + cuts
    return panels * points_needed(models.regimes, error)


def _lays_mesh(models: Model, claim: ChainClaim, error: float) -> bool:
    """Tell whether the shared series needs a mesh, or is quicker with one."""
    shape = outline(models, claim)
    return shape.runs or (
        not shape.one_date_each and shape.dates > _nodes(models, error, _slow_depth())
    )


def _shares(models: Model, claim: Claim, error: float) -> bool:
    """Tell whether models are best priced together, by the shared series."""
    count = math.prod(models.batch_shape)
    if count < 2 or not _is_stepwise(models, claim):
        return False
    assert isinstance(claim, ChainClaim)
    return count >= FEWEST_TO_SHARE or _lays_mesh(models, claim, error)


def _meshes(models: Model, claim: Claim, error: float, depth: int) -> bool:
    """Tell whether one model is best solved at the nodes of a mesh, and not at each date."""
    if not _is_stepwise(models, claim):
        return False
    assert isinstance(claim, ChainClaim)
    if depth > _slow_depth() and points_needed(models.regimes, error) == MOST_POINTS:
        return False
    shape = outline(models, claim)
    if not shape.runs:
        return not shape.one_date_each and shape.dates > _nodes(models, error, depth)
    # At each date a running payment needs more states, and a solve for each piece of the curve.
    jumps, cuts = knot_counts(models)
    return (cuts > 0 and jumps == 0) or 4 * shape.dates > _nodes(models, error, depth)


def _is_even(model: Model, claim: ChainClaim, at: Array | float) -> bool:
    """Tell whether constant rates are wanted at the dates δ, 2δ, 3δ and so on."""
    if not _is_stepwise(model, claim) or knot_counts(model)[0] or model.curve is not None:
        return False
    if not checks.is_concrete(claim, at) or at != 0 or not outline(model, claim).one_date_each:
        return False
    with jax.ensure_compile_time_eval():
        dates = np.asarray(claim.dates).ravel()
    even = dates[0] * np.arange(1, dates.size + 1)
    return dates.size >= 8 and np.allclose(dates, even, rtol=4 * np.finfo(dates.dtype).eps, atol=0)


def _reprice(
    prices: Float[Array, "models ..."],
    wanted: Bool[Array, " models"],
    price: Callable[[Model], Array],
    models: Model,
    at_once: int,
) -> Float[Array, "models ..."]:
    """Replace the prices of the wanted models. Groups in which there is none cost nothing."""

    def if_any(
        wanted: Array, function: Callable[[], Array], otherwise: Callable[[], Array]
    ) -> Array:
        return lax.cond(in_any_lane(wanted.any()), function, otherwise)

    def of_group(group: tuple[Array, Model]) -> Array:
        wanted, models = group
        return if_any(wanted, lambda: price(models), lambda: jnp.zeros_like(prices[: len(wanted)]))

    def replaced() -> Array:
        again = in_chunks(of_group, (wanted, models), at_once)
        return jax.vmap(jnp.where)(wanted, again, prices)

    return if_any(wanted, replaced, lambda: prices)
