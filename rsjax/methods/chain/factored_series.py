"""The default method for claims on the chain, and its choice of route.

Every route computes P(t) Ξ, where P' = P G and G = A - diag c. They differ in cost alone:

    Doubling       Each model at each date, by exp(2tG) = exp(tG)². Any system, at any speed.
    EvenSeries     P(kδ) Ξ = P(δ)ᵏ Ξ, from one propagator.
    OnMesh         Each model at the nodes of a mesh, for many dates or for running payments.
    SharedSeries   Many models by uniformisation, exp(tG) = Σₘ Poisson(m; λt) (I + G/λ)ᵐ, with one
                   λ for all, so that they share the weights.

The last two cover only chains up to some speed. They return a mask of the models that they cover,
and the others go to the next route.
"""

import functools
import math
from typing import Any, NamedTuple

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
    usual_depth,
)
from rsjax.methods.chain.routes.meshed_claim import meshed_for, meshed_to_depth
from rsjax.methods.chain.routes.on_mesh import OnMesh
from rsjax.methods.chain.routes.shared_series import SharedSeries, share_covered
from rsjax.methods.chain.series_error import factored_error
from rsjax.methods.chain.streams import Outline, outline
from rsjax.methods.coverage import fill_in
from rsjax.model.coefficients import is_smooth, knot_counts
from rsjax.model.model import Model, is_valid

FEWEST_TO_SHARE = 64
"""With fewer models, a table of weights for lump payments is more work than it saves."""

FEWEST_EVEN_DATES = 8
FEW_MATURITIES = 64
"""Up to so many zero-coupon maturities are priced as they are, with no padding."""

CLAIMS_AT_ONCE = 512

RUNNING_COST = 4
"""Solving a running payment at one date costs about as much as so many of a mesh's nodes."""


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
        model, claim, _, weights, _ = request
        doubling = _route_method(Doubling, self.tol)
        # Without a curve, a small problem is solved in less time than it takes to choose.
        if not isinstance(claim, ChainClaim) or (
            model.curve is None and not is_large(model, claim)
        ):
            return (Route(claim, doubling, weights),)
        sizes = Sizes.of(model, claim, self.tol)
        if sizes is None:
            return super().routes(request)
        if _has_even_dates(sizes, request):
            count = math.prod(claim.batch_shape)
            return (Route(claim, _route_method(EvenSeries, self.tol, count), weights),)
        first = sizes.shortcut(usual_depth())
        if first is None:
            return super().routes(request)
        if not checks.is_eager(request):
            # `value` compiles the later routes into the same program.
            return (Route(claim, self, weights),)
        deep = [_route_method(OnMesh, self.tol, FULL_DEPTH)] * sizes.suits_mesh(FULL_DEPTH)
        return tuple(Route(claim, method, weights) for method in (first, *deep, doubling))

    def precompute(self, request: Request) -> Route | None:
        model, claim, _, weights, paired = request
        sizes = Sizes.of(model, claim, self.tol)
        if sizes is None or not (sizes.outline.one_system and checks.is_eager(request)):
            return None
        # Weights on a mesh can be taken apart where the claims themselves cannot, and added up.
        if paired:
            wanted = not has_rows(claim) or sizes.pairs_suit_mesh(model.batch_shape[-1])
        else:
            wanted = weights is not None or sizes.needs_mesh
            wanted = wanted and not _has_even_dates(sizes, request)
        if not wanted or (found := meshed_for(request, allowed_error(self.tol))) is None:
            return None
        meshed, weights = found
        is_slow = share_covered(model, meshed.span) == 1
        return Route(meshed, Precomputed(self.tol, meshed.depth, is_slow), weights)

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        doubling = functools.partial(super().value, claim=claim, at=at)
        sizes = Sizes.of(models, claim, self.tol)
        first = sizes and sizes.shortcut(FULL_DEPTH)
        if sizes is None or not first:
            return doubling(models)
        if isinstance(first, OnMesh):  # At full depth it covers whatever doubling does.
            return first.value(models, claim, at)
        prices, covered = first.attempt(models, claim, at)
        covered |= ~is_valid(models)
        if not sizes.suits_mesh(FULL_DEPTH):
            return fill_in(prices, covered, models, doubling, VECTOR)
        on_mesh = functools.partial(OnMesh(self.tol, FULL_DEPTH).value, claim=claim, at=at)
        return fill_in(prices, covered, models, on_mesh)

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
        if many and (self.is_slow or share_covered(request.model, claim.span) > 0.5):
            return SharedSeries(self.tol, meshed=True).for_batch(request, gradient)
        return request.model, self


class TrialMesh(Doubling):
    """The method for a calibration, whose trial models have speeds that are not known in advance.

    It makes one mesh with every panel that `depth` allows, even if the claims are traced.
    """

    depth: int = eqx.field(static=True, default=FULL_DEPTH)

    def meshes(self, model: Model, claim: Claim) -> bool:
        """Tell whether the claim is priced on the mesh, and not at each of its dates."""
        sizes = Sizes.of(model, claim, self.tol)
        return sizes is not None and sizes.outline.one_system and sizes.suits_mesh(self.depth)

    def routes(self, request: Request) -> tuple[Route, ...]:
        return Method.routes(self, request)

    def precompute(self, request: Request) -> Route | None:
        if not self.meshes(request.model, request.claim):
            return None
        meshed = meshed_to_depth(request, self.depth, allowed_error(self.tol))
        return Route(meshed, OnMesh(self.tol, self.depth))


class Sizes(NamedTuple):
    """The sizes from which the cost of each route follows.

    Attributes:
        chain_knots, curve_knots: How many times the chain's rates jump, and the forward rate.
        points: In each panel of a mesh that meets `tol`.
    """

    outline: Outline
    models: int
    chain_knots: int
    curve_knots: int
    points: int
    tol: float

    @classmethod
    def of(cls, models: Model, claim: Claim, tol: float) -> "Sizes | None":
        """Return None unless the claim has legs, and the rates are constant between knots."""
        if not isinstance(claim, ChainClaim) or is_smooth(models):
            return None
        count = math.prod(models.batch_shape)
        points = points_needed(models.regimes, allowed_error(tol))
        return cls(outline(models, claim), count, *knot_counts(models), points, tol)

    @property
    def dates(self) -> int:
        return self.outline.dates

    @property
    def needs_mesh(self) -> bool:
        """Whether the work that models share needs a mesh, or is quicker with one."""
        return self.outline.runs or self._has_more_dates_than_nodes(usual_depth())

    def suits_mesh(self, depth: int) -> bool:
        """Tell whether one model is best solved at the nodes of a mesh, and not at each date."""
        if depth > usual_depth() and self.points == MOST_POINTS:
            return False  # With so many regimes, the points no longer suffice for every speed.
        if not self.outline.runs:
            return self._has_more_dates_than_nodes(depth)
        # At each date a running payment needs more states, and a solve for each piece of the curve.
        only_curve_jumps = self.curve_knots > 0 and self.chain_knots == 0
        return only_curve_jumps or RUNNING_COST * self.dates > self._nodes(depth)

    def pairs_suit_mesh(self, issuers: int) -> bool:
        """Tell whether solving each issuer on a mesh is less work than solving each claim."""
        work = self.dates * (RUNNING_COST if self.outline.runs else 1)
        return self.needs_mesh and work > issuers * self._nodes(usual_depth())

    def shortcut(self, depth: int) -> Shortcut | None:
        """Return the quickest route, unless that is doubling."""
        if self.models > 1 and (self.needs_mesh or self.models >= FEWEST_TO_SHARE):
            return _route_method(SharedSeries, self.tol, self.needs_mesh)
        return _route_method(OnMesh, self.tol, depth) if self.suits_mesh(depth) else None

    def _has_more_dates_than_nodes(self, depth: int) -> bool:
        return not self.outline.one_date_each and self.dates > self._nodes(depth)

    def _nodes(self, depth: int) -> int:
        panels = (self.chain_knots + 1) * (depth + 1) + self.curve_knots
        return panels * self.points


@functools.cache
def _route_method(kind: type, *settings: Any) -> Any:
    """Return `kind(*settings)`. Building it anew would take a fifth of a small call."""
    return kind(*settings)


def _has_even_dates(sizes: Sizes, request: Request) -> bool:
    """Tell whether constant rates are wanted at the dates δ, 2δ, 3δ and so on."""
    model, claim, at = request[:3]
    if sizes.chain_knots or model.curve is not None or not sizes.outline.one_date_each:
        return False
    if not checks.is_concrete(claim, at) or at != 0:
        return False
    with jax.ensure_compile_time_eval():
        return _are_even(claim.dates)  # type: ignore[attr-defined]


def _are_even(dates: Array) -> bool:
    times = np.asarray(dates).ravel()
    if times.size < FEWEST_EVEN_DATES:
        return False
    gaps = abs(times - times[0] * np.arange(1, times.size + 1))
    return bool((gaps <= 4 * np.finfo(times.dtype).eps * times).all())
