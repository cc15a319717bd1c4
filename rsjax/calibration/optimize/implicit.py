"""Derivatives of a minimum in the data of its problem, by the implicit function theorem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.objective import Objective
from rsjax.kernels.linalg import dot


def follow(
    problem: Objective, point: Float[Array, " p"], lane: Int[Array, ""], stationary: Bool[Array, ""]
) -> Float[Array, " p"]:
    """Return the minimum `point`, now moving with the problem so that its gradient stays 0.

    An entry at a bound stays there, and nothing moves in directions that leave the objective
    flat. A point that is not stationary has no such derivative, and gets NaN.
    """
    lower, upper = problem.box
    at_lower = point <= lower
    at_upper = point >= upper
    return _follow((problem, point, lane, at_lower, at_upper, stationary))


@eqx.filter_custom_jvp
def _follow(arguments: Any) -> Array:
    return arguments[1]


@_follow.def_jvp
def _follow_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, _, lane, at_lower, at_upper, stationary = primals[0]
    point = _follow(primals[0])
    inside = ~at_lower & ~at_upper

    def place(problem: Objective, point: Array) -> Array:
        lower, upper = problem.box
        return jnp.where(at_lower, lower, jnp.where(at_upper, upper, point))

    def gradient(problem: Objective, point: Array) -> Array:
        return jnp.where(inside, jax.jacfwd(problem.value)(place(problem, point), lane), 0)

    def data_only(problem: Objective) -> tuple[Array, Array]:
        return gradient(problem, point), place(problem, point)

    hessian = jax.jacfwd(gradient, argnums=1)(problem, point)
    _, (push, carried) = eqx.filter_jvp(data_only, (problem,), (tangents[0][0],))
    flat = float(jnp.finfo(point.dtype).eps) ** (2 / 3)
    inverse = jnp.linalg.pinv(hessian, rtol=flat, hermitian=True) * checks.nan_unless(stationary)
    push, carried = (jnp.zeros_like(point) if part is None else part for part in (push, carried))
    return point, carried - jnp.where(inside, dot(inverse, push), 0)
