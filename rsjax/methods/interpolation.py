"""Many irregular dates, priced through a few.

With constant rates, the value of a payment is an entire function of its date, and interpolation
at Chebyshev points converges at a rate known in advance. A book of bonds then costs one solve on
those points and one matrix product.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import ChainClaim, Leg
from rsjax.methods.distinct_dates import MOST_WEIGHTS, OnCommonDates
from rsjax.methods.system import have_one_system, legs_and_amounts, without_curve
from rsjax.model.model import Model, reshape_batch

NODE_COUNTS = (64, 128, 512)
"""Only a few sizes, since each is compiled."""

LARGEST_DISCOUNT = 10.0
"""The error is relative to the largest value, so values must stay within exp(10) of 1."""


class Interpolated(OnCommonDates):
    """Each amount is shared among the nodes by its date's interpolation weights."""

    amounts: Float[Array, "legs *claims nodes"]

    def legs(self, model: Model) -> tuple[Leg, ...]:
        pairs = zip(self.claim.legs(model), self.amounts, strict=True)
        return tuple(dataclasses.replace(leg, amounts=amounts) for leg, amounts in pairs)


def interpolate(model: Model, claim: ChainClaim, tol: float) -> tuple[Model, ChainClaim] | None:
    """Return a problem with far fewer dates and the same price today, if there is one."""
    dates = np.asarray(claim.dates).reshape(-1, claim.dates.shape[-1])
    if dates.size < 4 * NODE_COUNTS[0] or (survey := _survey(model, claim)) is None:
        return None
    amounts, exit_rate, discount = map(np.asarray, survey)
    horizon = dates.max()
    if not (horizon > 0 and discount * horizon <= LARGEST_DISCOUNT):
        return None
    needed = _nodes_needed(exit_rate * horizon, discount * horizon, tol * np.exp(-LARGEST_DISCOUNT))
    affordable = min(dates.size / 4, MOST_WEIGHTS / dates.size)
    count = next((count for count in NODE_COUNTS if needed <= count <= affordable), None)
    if count is None:
        return None

    angles = (np.arange(count) + 0.5) * np.pi / count
    nodes = horizon * (1 - np.cos(angles)) / 2
    gaps = np.maximum(dates, 0)[..., None] - nodes
    basis = np.sin(angles) * (-1.0) ** np.arange(count) / np.where(gaps == 0, 1e-100, gaps)
    moved = ((amounts * (dates >= 0) / basis.sum(axis=-1))[:, :, None] @ basis)[:, :, 0]
    moved = moved.reshape(len(amounts), *claim.batch_shape, count)
    return without_curve(model), Interpolated(claim, *map(checks.as_array, (nodes, moved)))


@jax.jit
def _survey(model: Model, claim: ChainClaim) -> tuple[Array, Array, Array] | None:
    """Return the amounts, discounted on the curve, the largest exit rate and the largest discount.

    The last is NaN if the models have different curves, which the amounts cannot absorb.
    """
    models = reshape_batch(model, (-1,))
    legs, amounts = legs_and_amounts(claim, models)
    if not have_one_system(legs) or (models.curve and any(leg.integrals for leg in legs)):
        return None
    rates = jax.tree.leaves([(leg.discount, leg.conversion) for leg in legs])
    discount = jnp.abs(jnp.stack(rates)).max()
    if models.curve is not None:
        first = jax.tree.map(lambda leaf: leaf[0], models.curve)
        amounts *= first.discount(claim.dates).reshape(1, *amounts.shape[1:])
        alike = [(leaf == leaf[:1]).all() for leaf in jax.tree.leaves(models.curve)]
        discount *= checks.nan_unless(jnp.stack(alike).all())
    return amounts, -models.generator_at().min() + discount, discount


def _nodes_needed(switches: float, discount: float, tol: float) -> float:
    """Apply Bernstein's bound on the best ellipse, given both rates times the horizon.

    For complex z, ‖exp(z (A - diag c))‖ is at most exp(Λ (|z| - Re z) + max|c| |z|).
    """
    radius = 1 + np.geomspace(0.01, 10, 64)
    reach = (radius + 1 / radius) / 2
    size = switches * (reach - 1) + discount * (reach + 1) / 2
    return ((size + np.log(4 / (radius - 1) / tol)) / np.log(radius)).min() + 1
