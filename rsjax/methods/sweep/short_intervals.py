"""The propagators of many short intervals, from one table of powers for each piece of the model.

Between two knots the matrix G = A - diag c is constant. With λ at least the size of its diagonal,
K = I + G/λ has no negative entry, and uniformisation gives

    exp(tG) = Σₙ exp(-λt) (λt)ⁿ / n! Kⁿ.

A bond has many more intervals than its model has pieces. So the powers of K are found once for each
piece, and all the propagators are one product of their Poisson weights with that table.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.claims.bonds import CouponBond
from rsjax.claims.floating import FloatingBond
from rsjax.kernels.linalg import dot
from rsjax.kernels.propagators.doubling import system_matrix
from rsjax.methods.sweep.factor import powers
from rsjax.model.coefficients import knot_counts, speed_limits
from rsjax.model.model import Model, flat_batch

MOST_EVENTS = {20: 1.9, 40: 9.0}
"""For each count of terms, the largest λt at which the Poisson tail is below 1e-13."""

MOST_PIECES = 16


def terms_for(models: Model, claim: Any) -> int:
    """Return how many terms serve these concrete models and bonds, or 0 if this is not for them.

    It is not for running payments, whose propagators depend on the curve within an interval.
    """
    bond = getattr(claim, "claim", claim)  # At a spread.
    bond = getattr(bond, "bond", bond)  # With options.
    if type(bond) not in (CouponBond, FloatingBond) or bond.recovery == "face":
        return 0
    if not checks.is_eager(models, bond) or not (models.rate.size and bond.times.size):
        return 0
    if models.rate.dtype != np.float64 or knot_counts(models)[0] >= MOST_PIECES:
        return 0
    longest = np.diff(np.asarray(bond.times), prepend=0.0).max()
    events = np.max(speed_limits(flat_batch(models))[0], initial=1.0) * longest
    return next((terms for terms, most in MOST_EVENTS.items() if 1.001 * events <= most), 0)


def propagators(
    switches: Float[Array, "n n pieces"],
    discount: Float[Array, "n pieces"],
    piece: Int[Array, " intervals"],
    lengths: Float[Array, " intervals"],
    terms: int,
) -> Float[Array, "intervals n n"]:
    """Return the propagator over each interval, given its piece. One that is too long is NaN."""
    matrix = system_matrix(switches, discount).transpose(2, 0, 1)
    pieces, size, _ = matrix.shape
    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    speed = lax.stop_gradient(abs(matrix * identity).max(initial=1.0))
    table = _stacked_powers(identity, identity + matrix / speed, terms)
    events = speed * lengths
    inverse_factorials = np.array([[1 / math.factorial(n) for n in range(terms)]])
    first = jnp.exp(-events) * checks.nan_unless(events <= MOST_EVENTS[terms])
    weights = first[:, None] * powers(events, terms) * inverse_factorials
    # Each row's weights go in the columns of its own piece. They are repeated by a product, since
    # the derivative of a broadcast is a sum along a middle axis, at which XLA is slow.
    repeated = dot(weights, np.tile(np.eye(terms), pieces))
    weights = jnp.where(piece[:, None] == np.arange(pieces).repeat(terms)[None], repeated, 0)
    return dot(weights, table.reshape(-1, size * size)).reshape(-1, size, size)


def _stacked_powers(
    identity: Float[Array, "pieces n n"], matrix: Float[Array, "pieces n n"], count: int
) -> Float[Array, "pieces count*n n"]:
    """Return the powers from 0, one below another. The first m, times the m-th, are the next m."""
    rows = count * matrix.shape[1]
    table = identity
    while (known := table.shape[1]) < rows:
        table = jnp.concatenate([table, dot(table[:, : rows - known], matrix)], axis=1)
        matrix = dot(matrix, matrix)
    return table
