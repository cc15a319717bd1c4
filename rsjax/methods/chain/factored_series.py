"""The default method for claims on the chain, and its choice of route.

Every route computes P(t) Ξ, where P' = P G and G = A - diag c. They differ in cost alone:

    Doubling       Each model at each date, by exp(2tG) = exp(tG)². Any system, at any speed.
    EvenSeries     P(kδ) Ξ = P(δ)ᵏ Ξ, from one propagator.
    OnMesh         Each model at the nodes of a mesh, where the dates are many or payments run.
    SharedSeries   Many models, by exp(tG) = Σₘ Poisson(m; λt) (I + G/λ)ᵐ with one λ for all, so
                   that they share the weights.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.rows import has_rows
from rsjax.errors import InputError
from rsjax.kernels.propagators.doubling import MOST_STEPS
from rsjax.kernels.propagators.magnus import MOST_ATTEMPTS
from rsjax.methods.base import VECTOR, Attempt, Method, Request, Route, Shortcut
from rsjax.methods.chain.base import is_large, left_unpriced, price_on_chain
from rsjax.methods.chain.routes.doubling import Doubling, EvenSeries
from rsjax.methods.chain.routes.mesh import (
    FULL_DEPTH,
    MOST_POINTS,
    allowed_error,
    points_needed,
    slow_depth,
)
from rsjax.methods.chain.routes.meshed_claim import meshed_for, meshed_to_depth
from rsjax.methods.chain.routes.on_mesh import OnMesh
from rsjax.methods.chain.routes.shared_series import SharedSeries, share_of_slow
from rsjax.methods.chain.series_error import factored_error
from rsjax.methods.chain.streams import outline
from rsjax.methods.coverage import fill_in
from rsjax.model.coefficients import is_smooth, knot_counts
from rsjax.model.model import Model, is_valid

FEWEST_TO_SHARE = 64
"""With fewer models, a table of weights for lump payments is more work than it saves."""

FEWEST_EVEN_DATES = 8
FEW_MATURITIES = 64
CLAIMS_AT_ONCE = 512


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

    def routes(self, request: Request) -> tuple[Route, ...]:
        model, claim, at, weights, _ = request
        methods: list[Method] = [_doubling(self.tol)]
        if not isinstance(claim, ChainClaim) or (
            model.curve is None and not is_large(model, claim)
        ):
            return (Route(claim, methods[0], weights),)
        if _is_even(model, claim, at):
            return (Route(claim, EvenSeries(self.tol, np.size(claim.dates)), weights),)
        shortcuts = self._shortcuts(model, claim, slow_depth())
        if not shortcuts:
            return super().routes(request)
        if not checks.is_eager(request):
            return (Route(claim, self, weights),)
        if _meshes(model, claim, self.tol, FULL_DEPTH):
            shortcuts.append(OnMesh(self.tol, FULL_DEPTH))
        return tuple(Route(claim, method, weights) for method in (*shortcuts, *methods))

    def precompute(self, request: Request) -> Route | None:
        model, claim, at, weights, paired = request
        if not (_has_one_system(model, claim) and checks.is_eager(request)):
            return None
        assert isinstance(claim, ChainClaim)
        wanted = (
            weights is not None
            or (paired and not has_rows(claim))
            or _needs_mesh(model, claim, self.tol)
        )
        if not wanted or (not paired and _is_even(model, claim, at)):
            return None
        if (found := meshed_for(request, allowed_error(self.tol))) is None:
            return None
        meshed, weights = found
        is_slow = share_of_slow(model, meshed.span) == 1
        return Route(meshed, Precomputed(self.tol, meshed.depth, is_slow), weights)

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        doubling = functools.partial(super().value, claim=claim, at=at)
        shortcuts = self._shortcuts(models, claim, FULL_DEPTH)
        if not shortcuts or isinstance(shortcuts[0], OnMesh):
            return shortcuts[0].value(models, claim, at) if shortcuts else doubling(models)
        prices, covered = shortcuts[0].attempt(models, claim, at)
        covered |= ~is_valid(models)
        if not _meshes(models, claim, self.tol, FULL_DEPTH):
            return fill_in(prices, covered, models, doubling, VECTOR)
        on_mesh = functools.partial(OnMesh(self.tol, FULL_DEPTH).value, claim=claim, at=at)
        return fill_in(prices, covered, models, on_mesh)

    def _shortcuts(self, models: Model, claim: Claim, depth: int) -> list[Shortcut]:
        """Return the quickest route that is not doubling, if there is one."""
        count = math.prod(models.batch_shape)
        if count > 1 and _is_stepwise(models, claim):
            meshed = _needs_mesh(models, claim, self.tol)
            if meshed or count >= FEWEST_TO_SHARE:
                return [SharedSeries(self.tol, meshed)]
        return [OnMesh(self.tol, depth)] if _meshes(models, claim, self.tol, depth) else []

    def claims_at_once(self, claim: Claim) -> int | None:
        # A curve's maturities are the same from day to day, and padding would take longer than
        # pricing them, or make them uneven.
        maturities = vars(claim).get("maturity")
        if maturities is not None and (maturities.size <= FEW_MATURITIES or _are_even(maturities)):
            return None
        return CLAIMS_AT_ONCE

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


class Precomputed(OnMesh):
    """The route for a claim that is already on a mesh: `SharedSeries` if the models are many.

    Attributes:
        is_slow: Whether that series covered all the models for which the mesh was made.
    """

    is_slow: bool = eqx.field(static=True, default=False)

    def attempt(self, models: Model, claim: Claim, at: Array) -> Attempt:
        if self.is_slow and len(models.rate) >= FEWEST_TO_SHARE:
            return SharedSeries(self.tol, meshed=True).attempt(models, claim, at)
        return super().attempt(models, claim, at)

    def for_batch(self, request: Request, gradient: bool) -> tuple[Model, Method]:
        many = math.prod(request.model.batch_shape) >= FEWEST_TO_SHARE
        claim: Any = request.claim
        if many and (self.is_slow or share_of_slow(request.model, claim.span) > 0.5):
            return SharedSeries(self.tol, meshed=True).for_batch(request, gradient)
        return request.model, self


class TrialMesh(Doubling):
    """For the trials of a calibration: one mesh, even if traced, for any speed to its depth."""

    depth: int = eqx.field(static=True, default=FULL_DEPTH)

    def meshes(self, model: Model, claim: Claim) -> bool:
        """Tell whether the claim is priced on the mesh, and not at each of its dates."""
        return _has_one_system(model, claim) and _meshes(model, claim, self.tol, self.depth)

    def routes(self, request: Request) -> tuple[Route, ...]:
        return Method.routes(self, request)

    def precompute(self, request: Request) -> Route | None:
        if not self.meshes(request.model, request.claim):
            return None
        meshed = meshed_to_depth(request, self.depth, allowed_error(self.tol))
        return Route(meshed, OnMesh(self.tol, self.depth))


_doubling = functools.cache(Doubling)  # Building a method takes a fifth of a small call.


def _is_stepwise(models: Model, claim: Claim) -> bool:
    """Tell whether a claim has legs, in models whose rates are constant between knots."""
    return isinstance(claim, ChainClaim) and not is_smooth(models)


def _has_one_system(models: Model, claim: Claim) -> bool:
    return _is_stepwise(models, claim) and outline(models, claim).one_system


def _nodes(models: Model, tol: float, depth: int) -> int:
    """Count the nodes of a mesh."""
    jumps, cuts = knot_counts(models)
    panels = (jumps + 1) * (depth + 1) + cuts
    return panels * points_needed(models.regimes, allowed_error(tol))


def _needs_mesh(models: Model, claim: Claim, tol: float) -> bool:
    """Tell whether work that models share needs a mesh, or is quicker with one."""
    shape = outline(models, claim)
    return shape.runs or (
        not shape.one_date_each and shape.dates > _nodes(models, tol, slow_depth())
    )


def _meshes(models: Model, claim: Claim, tol: float, depth: int) -> bool:
    """Tell whether one model is best solved at the nodes of a mesh, and not at each date."""
    if not _is_stepwise(models, claim):
        return False
    if depth > slow_depth() and points_needed(models.regimes, allowed_error(tol)) == MOST_POINTS:
        return False
    shape = outline(models, claim)
    if not shape.runs:
        return not shape.one_date_each and shape.dates > _nodes(models, tol, depth)
    # At each date a running payment needs more states, and a solve for each piece of the curve.
    jumps, cuts = knot_counts(models)
    return (cuts > 0 and jumps == 0) or 4 * shape.dates > _nodes(models, tol, depth)


def _is_even(model: Model, claim: ChainClaim, at: Array | float) -> bool:
    """Tell whether constant rates are wanted at the dates δ, 2δ, 3δ and so on."""
    if not _is_stepwise(model, claim) or knot_counts(model)[0] or model.curve is not None:
        return False
    if not checks.is_concrete(claim, at) or at != 0 or not outline(model, claim).one_date_each:
        return False
    with jax.ensure_compile_time_eval():
        return _are_even(claim.dates)


def _are_even(dates: Array) -> bool:
    times = np.asarray(dates).ravel()
    if times.size < FEWEST_EVEN_DATES:
        return False
    gaps = abs(times - times[0] * np.arange(1, times.size + 1))
    return bool((gaps <= 4 * np.finfo(times.dtype).eps * times).all())
