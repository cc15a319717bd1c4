"""Payments added up by issuer on the points of a mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.counterparty.methods.mesh import Mesh
from rsjax.counterparty.trades import Payments
from rsjax.kernels.linalg import pick
from rsjax.model.coefficients import curve_growth
from rsjax.model.model import Model


class Netted(NamedTuple):
    """Each issuer's payments on a mesh. The axis of length 2 is as in `Mesh.shares`.

    Attributes:
        deposits: By the points of their end and of their start.
        excess: The amount whose interest over the interval before each point is an artefact of
            moving the deposits to the mesh.
    """

    amounts: Float[Array, "*issuers 2 points legs"]
    deposits: Float[Array, "*issuers 2 points points"] | None
    excess: Float[Array, "*issuers points"] | None


def net(
    entries: Payments,
    sizes: Array,
    issuer: Array,
    issuers: int,
    is_lump: list[bool],
    market: Model,
    mesh: Mesh,
) -> Netted:
    """Add up the payments, given each entry's position and issuer, and which legs are lumps."""
    count = len(mesh.points)
    discounts = mesh.discounts(market)
    dates = entries.dates[None]
    if entries.starts is not None:
        dates = jnp.stack([entries.dates, entries.starts])
    points, shares = jax.vmap(mesh.shares)(dates)
    # A lump keeps its value on the curve when it is moved: it is discounted, and then grown again.
    present = jnp.exp(-curve_growth(market, jnp.zeros(()), dates))
    lumps = np.array([is_lump])
    amounts = entries.amounts * sizes[:, None] * jnp.where(lumps, present[0, :, None], 1)
    places = (2 * issuer[None] + np.arange(2, dtype=np.int32)[:, None]) * count + points[0]
    netted = _added_up(shares[0, ..., None] * amounts[None], places, issuers * 2 * count)
    netted = netted.reshape(issuers, 2, count, -1)
    netted /= jnp.where(lumps, discounts[:, None], 1)[None, None]
    if entries.deposits is None:
        return Netted(netted, None, None)

    # The start and the end move the same way as far as their shares allow, so that no deposit ends
    # before it starts. These are the four shares, by the side of the end and then of the start.
    both = shares.min(axis=0)[:, None]
    joint = jnp.where(np.eye(2, dtype=bool)[..., None], both, shares[0, :, None] - both)
    moved = joint * (sizes * entries.deposits * present[1])[None, None]
    deposits = _added_up(moved, places[:, None] * count + points[1, None], issuers * 2 * count**2)
    deposits = deposits.reshape(issuers, 2, count, count) / discounts[None, None, None]

    # Interest that accrues for a time τ adds τ²/2 times the rate to the integral of the value. A
    # period's length is now one of several, and their variance would add to that. This divides the
    # variance between the intervals of the start and of the end, over each one's length squared.
    early = shares[:, 0]
    lengths = pick(jnp.append(0.0, mesh.lengths), points[:, 1])
    squares = (lengths**2).sum(axis=0)
    covariance = (early.min(axis=0) - early[0] * early[1]) * lengths[0] * lengths[1]
    variances = early * (1 - early) - (2 * covariance / jnp.where(squares > 0, squares, 1))[None]
    amounts = variances * (sizes * entries.deposits)[None]
    excess = _added_up(amounts, issuer[None] * count + points[:, 1], issuers * count)
    return Netted(netted, deposits, excess.reshape(issuers, count))


def _added_up(values: Array, places: Array, size: int) -> Array:
    totals = jnp.zeros((size, *values.shape[places.ndim :]))
    return totals.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
