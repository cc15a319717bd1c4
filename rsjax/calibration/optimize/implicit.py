"""Derivatives of minima in the data of their objectives, by the implicit function theorem.

At a minimum x of f(x, θ), the gradient g is 0 in the entries that are inside the box. It stays 0 as
the data θ move, so with H = ∂g/∂x on those entries,

    H dx + (∂g/∂θ) dθ = 0,    dx = -H⁻¹ (∂g/∂θ) dθ.

The other entries move with their bounds. None of the optimiser's steps is differentiated.

Several objectives may share some entries s, beside their own o, and have their sum minimised. With
each one's blocks [[A, B], [Bᵀ, D]] of H in (o, s), and b = (∂g/∂θ) dθ, its own entries move by
do = -A⁻¹ (bₒ + B ds). Putting that into the sum of the rows for s leaves the Schur complement:

    Σ (D - Bᵀ A⁻¹ B) ds = -Σ (bₛ - Bᵀ A⁻¹ bₒ).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.calibration.optimize.objective import value_and_jacobian
from rsjax.kernels.linalg import dot, einsum
from rsjax.kernels.loops import map_rows

OBJECTIVES_AT_ONCE = 8
"""Second derivatives take much memory, so they are found for only so many objectives at a time."""


class Minima(NamedTuple):
    """Where some objectives are least. `data` holds stacks of theirs, in the order of the rows.

    Attributes:
        counted: Which objectives are in the sum. The others get no derivative of their own.
        stationary: Which points are minima. The others have no derivative, and get NaN.
    """

    data: list[Any]
    points: Float[Array, "objectives p"]
    lower: Float[Array, "objectives p"]
    upper: Float[Array, "objectives p"]
    counted: Bool[Array, " objectives"]
    stationary: Bool[Array, " objectives"]


@eqx.filter_custom_jvp
def implicit_minima(
    minima: Minima, *, function: Callable[[Any, Array], Array], shared: tuple[bool, ...]
) -> Float[Array, "objectives p"]:
    """Return the points, now moving with the data so that they still minimise `function(data, x)`.

    An entry at a bound stays there, and nothing moves in directions that leave the objective flat.
    """
    return minima.points


@implicit_minima.def_jvp
def _moves(
    primals: Any, tangents: Any, *, function: Callable[[Any, Array], Array], shared: Any
) -> tuple[Array, Array]:
    minima: Minima = primals[0]
    points = implicit_minima(minima, function=function, shared=shared)
    at_lower = points <= minima.lower
    at_upper = points >= minima.upper
    inside = ~at_lower & ~at_upper & minima.counted[:, None]
    ends = np.cumsum([len(jax.tree.leaves(stack)[0]) for stack in minima.data])

    def placed(minima: Minima, points: Array) -> Array:
        return jnp.where(at_lower, minima.lower, jnp.where(at_upper, minima.upper, points))

    def gradients(minima: Minima, points: Array) -> Array:
        stacks = zip(minima.data, jnp.split(placed(minima, points), ends[:-1]), strict=True)
        of_one = jax.jacfwd(function, argnums=1)
        parts = [map_rows(lambda row: of_one(*row), stack, OBJECTIVES_AT_ONCE) for stack in stacks]
        return jnp.where(inside, jnp.concatenate(parts), 0)

    def at_fixed_points(minima: Minima) -> tuple[Array, Array]:
        return gradients(minima, points), placed(minima, points)

    hessians = value_and_jacobian(functools.partial(gradients, minima), points)[1]
    # `push` is b, and `carried` is the move of the entries that are at a bound.
    changes = eqx.filter_jvp(at_fixed_points, (minima,), (tangents[0],))[1]
    push, carried = (jnp.zeros_like(points) if change is None else change for change in changes)

    # H is 0 in the rows and columns of entries at a bound, which a pseudo-inverse leaves out.
    flat = float(jnp.finfo(points.dtype).eps) ** (2 / 3)
    inverse = functools.partial(jnp.linalg.pinv, rtol=flat, hermitian=True)
    own = ~np.array(shared)
    own_inverses = inverse(hessians * np.outer(own, own)[None])
    moves = -einsum("cpq,cq->cp", own_inverses, push)
    if any(shared):
        # Each objective's point follows ds by T = [-A⁻¹ B; I], and Tᵀ H T is its Schur complement.
        follow = (np.eye(len(own))[None] - einsum("cpq,cqr->cpr", own_inverses, hessians))[
            ..., ~own
        ]
        schur = einsum("cps,cpt->st", follow, einsum("cpq,cqt->cpt", hessians, follow))
        change = -dot(inverse(schur), einsum("cps,cp->s", follow, push))
        moves += einsum("cps,s->cp", follow, change)
    moves *= checks.nan_unless(minima.stationary)[:, None]
    return points, carried + jnp.where(at_lower | at_upper, 0, moves)
