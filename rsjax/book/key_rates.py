"""Key rates at any tenors, whatever the knots of the curve.

A key rate's shift raises the zero rates by a triangle that peaks at its tenor and ends at the
neighbouring ones. The first and the last are flat outwards, so the shifts add up to a parallel one.
"""

import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError
from rsjax.model.coefficients import with_curve
from rsjax.model.curve import Curve
from rsjax.model.model import AbstractModel, market_of

STANDARD_TENORS = (0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 20.0, 30.0)


def as_key_times(times: Numbers) -> Float[np.ndarray, " keys"]:
    """Return the tenors that a user asks for, checked and in order."""
    tenors = checks.as_years("key_times", times)
    if not checks.is_concrete(tenors) or tenors.ndim > 1 or not tenors.size:
        raise InputError("key_times must be one list of years, such as [2, 5, 10], and not traced.")
    return np.unique(checks.require("key_times", tenors, tenors > 0, "is 0. Leave it out."))


def knots_of(model: AbstractModel) -> Float[Array, " knots"]:
    """Return the knots of the curve, which all the issuers of a batch must share."""
    curve = market_of(model).curve
    assert curve is not None
    times = checks.namespace(curve).asarray(curve.times).reshape(-1, curve.times.shape[-1])
    complaint = "is not the first issuer's. Key rates need one set of knots."
    return checks.as_array(
        checks.require("The curves' times", times, times == times[:1], complaint)[0]
    )


def with_knots(model: AbstractModel, tenors: np.ndarray | None) -> AbstractModel:
    """Return the model with the same discount factors, on a curve with a knot at each tenor.

    With no tenors a curve is kept as it is. No curve becomes one of zeros, at the standard tenors.
    """
    curve = market_of(model).curve
    if curve is None:
        times = STANDARD_TENORS if tenors is None else tenors
        return with_curve(model, Curve(times, np.zeros((*model.batch_shape, len(times)))))
    if tenors is None:
        return model
    xp = checks.namespace(curve)
    knots = xp.asarray(knots_of(model))
    # A tenor that is a knot already goes past the end, since a traced curve's size is fixed.
    known = (abs(tenors[:, None] - knots[None]) < 1e-6).any(axis=1)
    spare = xp.maximum(knots[-1], tenors[-1]) + np.arange(1, len(tenors) + 1)
    times = xp.sort(xp.concatenate([knots, xp.where(known, spare, tenors)]))
    # The logarithm of the discount factor is linear between the knots, and past the last.
    edges = xp.append(0.0, knots)
    growth = xp.asarray(curve.zero_rates) * xp.asarray(curve.times)
    growth = xp.concatenate([0 * growth[..., :1], growth], axis=-1)
    piece = xp.searchsorted(knots[:-1], times)
    share = (times - edges[piece]) / (edges[piece + 1] - edges[piece])
    share, divisor = (xp.broadcast_to(x, growth[..., piece].shape) for x in (share, times))
    rates = (growth[..., piece] * (1 - share) + growth[..., piece + 1] * share) / divisor
    return with_curve(model, Curve(times, rates))


def triangles(knots: Values, tenors: np.ndarray) -> Float[Values, "knots keys"]:
    """Return how far the zero rate at each knot rises, for a unit shift of each key rate."""
    xp = checks.namespace(knots)
    return xp.stack([xp.interp(knots, tenors, peak) for peak in np.eye(len(tenors))], axis=-1)
