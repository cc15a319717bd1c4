"""A quadrature rule that finds a function's kinks and jumps for itself.

Each panel has Gauss and Legendre's 8 points, which are exact to degree 15. Its error is estimated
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
"""The panels halved in each round, and so the number of jumps that can be pinned down."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Chebyshev's points include both ends, so a jump cannot hide at the edge of a panel.
_PROBES = np.polynomial.chebyshev.chebpts2(11)
_LAST_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_PROBES, 10))[-2:].T


def adaptive_rule(
    function: Callable[[Array], Array], edges: Float[Array, " edges"]
) -> tuple[Float[Array, " points"], Float[Array, " points"], Float[Array, ""]]:
    """Return points and weights that integrate `function` across `edges`, and the likely error.

    Each round halves the panels on which the function is least like a polynomial. The error
    includes the two outermost panels' share, in case the function has not died away by then.
    Nothing returned has derivatives.
    """
    edges = lax.stop_gradient(edges)

    def place(starts: Array, widths: Array, nodes: np.ndarray) -> Array:
        return starts[:, None] + widths[:, None] * jnp.asarray((nodes[None] + 1) / 2, edges.dtype)

    def roughness(starts: Array, widths: Array) -> Array:
        values = lax.stop_gradient(function(place(starts, widths, _PROBES)))
        return jnp.abs(dot(values, jnp.asarray(_LAST_COEFFICIENTS, edges.dtype))).sum(1) * widths

    def split(panels: Array, free: Array) -> tuple[Array, None]:
        worst = lax.top_k(panels[2], SPLITS)[1]
        starts = panels[0, worst]
        halves = panels[1, worst] / 2
        starts = jnp.append(starts, starts + halves)
        halves = jnp.tile(halves, 2)
        children = jnp.stack([starts, halves, roughness(starts, halves)])
        return panels.at[:, jnp.append(worst, free)].set(children), None

    count = len(edges) - 1
    starts = edges[:-1]
    widths = jnp.diff(edges)
    first = jnp.stack([starts, widths, roughness(starts, widths)])
    # A column is a panel's start, width and error. A negative error keeps spare ones unchosen.
    spare = jnp.full((3, ROUNDS * SPLITS), -1, edges.dtype)
    free = count + jnp.arange(ROUNDS * SPLITS, dtype=jnp.int32).reshape(ROUNDS, SPLITS)
    starts, widths, errors = lax.scan(split, jnp.concatenate([first, spare], axis=1), free)[0]
    beyond = jnp.abs(lax.stop_gradient(function(edges[jnp.array([0, -1])]))).sum()
    weights = widths[:, None] * jnp.asarray(_WEIGHTS[None] / 2, edges.dtype)
    error = errors.sum() + beyond * (edges[-1] - edges[0]) / count
    return place(starts, widths, _NODES).ravel(), weights.ravel(), error
