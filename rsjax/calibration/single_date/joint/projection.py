"""Each curve's best parameters of its own, given those that the curves share.

A curve's objective f depends on the shared parameters s and on its own o. Minimising over o alone
leaves a function of s (variable projection). With the curve's gradient (gₒ, gₛ) and Gauss-Newton
blocks [[A, B], [Bᵀ, D]], its best o follows s by -A⁻¹ B, so that function has

    the gradient gₛ - Bᵀ A⁻¹ gₒ,    and the curvature D - Bᵀ A⁻¹ B (the Schur complement).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion, value_and_jacobian
from rsjax.calibration.optimize.optimizers import (
    active_bounds,
    without_held,
)
from rsjax.calibration.optimize.search import (
    MARQUARDT,
    SearchState,
    lower_of,
    next_point,
)
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.quotes.many_curves import Common, values_in_own_models
from rsjax.calibration.single_date.least_squares import LeastSquares
from rsjax.calibration.single_date.starts import Starts
from rsjax.calibration.stacks import joined, on_host
from rsjax.checks import Values
from rsjax.kernels.compiling import OPTIMISED, quick_jit
from rsjax.kernels.linalg import einsum
from rsjax.kernels.loops import in_chunks
from rsjax.model.model import member
from rsjax.padding import padded

STEPPER = MARQUARDT._replace(patience=4, stops_on_small_step=False)
"""Each step in the shared parameters holds several in the curves' own, so reviews come sooner."""

ROWS_IN_COMMON = 96
"""So many pairs of a curve and a start are evaluated in one call, if all claims are in common."""

ROWS_OF_THEIR_OWN = 4


class Projection(NamedTuple):
    """A curve's best own parameters for one start's shared ones. Arrays begin with those axes.

    Attributes:
        damping: The λ with which its own steps go on.
        follow: How its point moves with the shared entries.
        gradient, curvature: Those of its objective in the shared entries, if the rest follow.
        priced: Whether the route that priced it covered every model that it tried.
    """

    best: Expansion
    damping: Float[Values, "curves starts"]
    follow: Float[Values, "curves starts p p"]
    gradient: Float[Values, "curves starts p"]
    curvature: Float[Values, "curves starts p p"]
    priced: Bool[Values, "curves starts"]


def project(
    starts: Starts, points: Values, damping: Values, running: Values, shared: Values, steps: Values
) -> Projection:
    """Minimise over each curve's own entries, for each running start. The rest is padding."""
    curves, count, _ = points.shape
    curve_of, start_of = np.divmod(np.arange(curves * count), count)

    def of_pairs(pairs: Values, common: tuple[Common | None, ...]) -> Projection:
        xp = checks.namespace(pairs)
        index = xp.asarray(curve_of)[pairs], xp.asarray(start_of)[pairs]
        whole = jax.tree.map(xp.asarray, (starts._replace(common=common), points, damping))
        rows = whole[0].of_curves(index[0])
        regimes = whole[0].objectives.regimes[index][:, None]
        objectives = dataclasses.replace(rows.objectives, regimes=regimes)
        return _own_steps(objectives, rows.common, *member(whole[1:], index), shared, steps)

    def of_some(pairs: np.ndarray, common: tuple[Common | None, ...]) -> Projection:
        size = ROWS_IN_COMMON if all(common) else ROWS_OF_THEIR_OWN
        if not checks.is_eager(starts, points):
            return in_chunks(lambda pairs: of_pairs(pairs, common), jnp.asarray(pairs), size)
        chunks = [padded(pairs[i : i + size], size) for i in range(0, len(pairs), size)]
        return joined(on_host([of_pairs(chunk, common) for chunk in chunks]))

    if not checks.is_eager(starts, points):
        found = of_some(np.arange(curves * count), starts.common)
        return jax.tree.map(lambda leaf: leaf.reshape(curves, count, *leaf.shape[1:]), found)
    needed = (starts.wanted[:, None] & running[None]).ravel()
    needed[0] |= not needed.any()
    pairs = np.flatnonzero(needed)
    found = of_some(pairs, starts.common)
    places = np.maximum(needed.cumsum() - 1, 0)
    # A plan for claims in common does not cover very fast chains. Each curve's own mesh does.
    missed = pairs[~found.priced[: len(pairs)]]
    if missed.size and any(starts.common):
        places[missed] = len(found.priced) + np.arange(len(missed))
        found = joined([found, of_some(missed, (None,) * len(starts.common))])
    return member(found, places.reshape(curves, count))


@functools.partial(quick_jit, options=OPTIMISED)
def _own_steps(
    objectives: LeastSquares,
    common: tuple[Common | None, ...],
    points: Float[Array, "rows p"],
    damping: Float[Array, " rows"],
    shared: Bool[Array, " p"],
    steps: Array,
) -> Projection:
    """Take some steps for each row's objective, with its shared entries held."""
    if not all(common):
        objectives = lax.map(LeastSquares.prepared, objectives)
    lower, upper = jax.vmap(lambda objective: objective.box)(objectives)
    lower, upper = (jnp.where(shared[None], points, bound) for bound in (lower, upper))

    def step(_: Array, carry: Any) -> Any:
        points, optimizer_state, best, priced = carry
        here = _expand_rows(objectives, common, points)
        propose = jax.vmap(functools.partial(next_point, STEPPER))
        moved = propose(here, optimizer_state, lower, upper)
        return *moved, lower_of(here, best), priced & jnp.isfinite(here.value)

    state = SearchState.at(
        points, jax.eval_shape(_expand_rows, objectives, common, points), STEPPER
    )
    carry = (points, state.optimizer_state._replace(damping=damping), state.best, state.running)
    _, optimizer_state, best, priced = lax.fori_loop(0, steps, step, carry)

    # The point follows the shared entries by T = [-A⁻¹ B; I], and own entries at a bound stay. A is
    # damped, as it is singular where a curve has fewer quotes than parameters.
    held = active_bounds(best.point, best.gradient, lower, upper)
    identity = jnp.eye(len(shared))[None]
    scale = jnp.diagonal(best.curvature, axis1=1, axis2=2).max(axis=1) + 1e-6
    ridge = jnp.clip(optimizer_state.damping, 1e-10 * scale, 1e-4 * scale)
    own = without_held(best.curvature + ridge[:, None, None] * identity, held)
    cross = jnp.where(held[..., None], 0, best.curvature)
    follow = (identity - jnp.linalg.solve(own, cross)) * shared[None, None]
    gradient = einsum("rps,rp->rs", follow, best.gradient)
    curvature = einsum("rps,rpt->rst", follow, einsum("rpq,rqt->rpt", best.curvature, follow))
    return Projection(best, optimizer_state.damping, follow, gradient, curvature, priced)


@jax.jit
def _expand_rows(
    objectives: LeastSquares, common: tuple[Common | None, ...], points: Float[Array, "rows p"]
) -> Expansion:
    """Expand each row's objective at its own point. Claims in common are priced in one batch."""
    first = jnp.zeros((len(points), 1), int)

    def evaluate(points: Array) -> Any:
        models = jax.vmap(ParameterSpace.model_at)(objectives.space, points)
        values = values_in_own_models(objectives.quoted, common, models)
        return jax.vmap(LeastSquares.compare)(objectives, values, first)

    (residuals, comparison), (jacobian, _) = value_and_jacobian(evaluate, points)
    expand = jax.vmap(LeastSquares.expansion)
    found = expand(objectives, points[:, None], first, comparison, residuals, jacobian)
    return member(found, np.s_[:, 0])
