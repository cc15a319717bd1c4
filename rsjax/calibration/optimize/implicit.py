"""Derivatives of a minimum in the data of its objective, by the implicit function theorem.

At a minimum x of f(x, θ), the gradient g is 0 in the entries that are inside the box. It stays 0 as
the data θ move, so with H = ∂g/∂x on those entries,

    H dx + (∂g/∂θ) dθ = 0,    dx = -H⁻¹ (∂g/∂θ) dθ.

The other entries move with their bounds. None of the optimiser's steps is differentiated.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.objective import Objective
from rsjax.kernels.linalg import dot


def implicit_minimum(
    objective: Objective,
    point: Float[Array, " p"],
    start: Int[Array, ""],
    stationary: Bool[Array, ""],
) -> Float[Array, " p"]:
    """Return the minimum `point`, now moving with the objective so that its gradient stays 0.

    An entry at a bound stays there, and nothing moves in directions that leave the objective
    flat. A point that is not stationary has no such derivative, and gets NaN.
    """
    lower, upper = objective.box
    at_lower = point <= lower
    at_upper = point >= upper
    return _minimum((objective, point, start, at_lower, at_upper, stationary))


@eqx.filter_custom_jvp
def _minimum(arguments: Any) -> Array:
    return arguments[1]


@_minimum.def_jvp
def _minimum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    objective, _, start, at_lower, at_upper, stationary = primals[0]
    point = _minimum(primals[0])
    inside = ~at_lower & ~at_upper

    def place(objective: Objective, point: Array) -> Array:
        lower, upper = objective.box
        return jnp.where(at_lower, lower, jnp.where(at_upper, upper, point))

    def gradient(objective: Objective, point: Array) -> Array:
        return jnp.where(inside, jax.jacfwd(objective.value)(place(objective, point), start), 0)

    def data_only(objective: Objective) -> tuple[Array, Array]:
        return gradient(objective, point), place(objective, point)

    # H is 0 in the rows and columns of entries at a bound, which the pseudo-inverse leaves out.
    hessian = jax.jacfwd(gradient, argnums=1)(objective, point)
    # At a fixed x, `push` is (∂g/∂θ) dθ, and `carried` is the move of the entries at a bound.
    _, (push, carried) = eqx.filter_jvp(data_only, (objective,), (tangents[0][0],))
    flat = float(jnp.finfo(point.dtype).eps) ** (2 / 3)
    inverse = jnp.linalg.pinv(hessian, rtol=flat, hermitian=True) * checks.nan_unless(stationary)
    push = jnp.zeros_like(point) if push is None else push
    carried = jnp.zeros_like(point) if carried is None else carried
    return point, carried - jnp.where(inside, dot(inverse, push), 0)
