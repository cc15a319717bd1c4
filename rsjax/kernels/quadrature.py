"""An adaptive quadrature rule, which refines its panels around a function's kinks and jumps.

Each panel has 8 Gauss-Legendre points, which are exact to degree 15. Its error is estimated
as its width times the last two coefficients of the function's Chebyshev interpolant of degree 10:
they vanish quickly where the function is smooth, and not at a kink or a jump. A panel that holds a
jump is halved in every round, so its error falls by 2 to the power `ROUNDS`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax.kernels.linalg import dot

ROUNDS = 30
SPLITS = 16
"""The panels halved in each round, and so the number of jumps that can be resolved."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Chebyshev's points include both ends, so a jump cannot hide at the edge of a panel.
_PROBES = np.polynomial.chebyshev.chebpts2(11)
_LAST_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_PROBES, 10))[-2:].T


def adaptive_rule(
    function: Callable[[Array], Array], edges: Float[Array, " edges"]
) -> tuple[Float[Array, " points"], Float[Array, " points"], Float[Array, ""]]:
    """Return points and weights that integrate `function` across `edges`, and the likely error.

    Each round halves the panels on which the function is least like a polynomial. The error
    includes about one panel's worth of the values at both ends, in case they have not decayed.
    Nothing returned has derivatives.
    """
    edges = lax.stop_gradient(edges)

    def nodes_in(starts: Array, widths: Array, nodes: np.ndarray) -> Array:
        return starts[:, None] + widths[:, None] * jnp.asarray((nodes[None] + 1) / 2, edges.dtype)

    def panel_errors(starts: Array, widths: Array) -> Array:
        values = lax.stop_gradient(function(nodes_in(starts, widths, _PROBES)))
        return jnp.abs(dot(values, jnp.asarray(_LAST_COEFFICIENTS, edges.dtype))).sum(1) * widths

    def split(panels: Array, free: Array) -> tuple[Array, None]:
        worst = lax.top_k(panels[2], SPLITS)[1]
        starts = panels[0, worst]
        halves = panels[1, worst] / 2
        starts = jnp.append(starts, starts + halves)
        halves = jnp.tile(halves, 2)
        children = jnp.stack([starts, halves, panel_errors(starts, halves)])
        return panels.at[:, jnp.append(worst, free)].set(children), None

    count = len(edges) - 1
    starts = edges[:-1]
    widths = jnp.diff(edges)
    first = jnp.stack([starts, widths, panel_errors(starts, widths)])
    # A column holds a panel's start, width and error. The columns reserved for new panels have a
    # negative error, so that they are never split.
    reserved = jnp.full((3, ROUNDS * SPLITS), -1, edges.dtype)
    free = count + jnp.arange(ROUNDS * SPLITS, dtype=jnp.int32).reshape(ROUNDS, SPLITS)
    starts, widths, errors = lax.scan(split, jnp.concatenate([first, reserved], axis=1), free)[0]
    beyond = jnp.abs(lax.stop_gradient(function(edges[jnp.array([0, -1])]))).sum()
    weights = widths[:, None] * jnp.asarray(_WEIGHTS[None] / 2, edges.dtype)
    error = errors.sum() + beyond * (edges[-1] - edges[0]) / count
    return nodes_in(starts, widths, _NODES).ravel(), weights.ravel(), error
