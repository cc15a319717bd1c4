"""Relabelling regimes, so that they keep their meaning from one fit to the next."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rsjax.calibration.parameters.risk_order import RiskOrder
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.model.fields import BY_SWITCH, by_regime
from rsjax.model.model import Model, market_of


def severity(model: Model, space: ParameterSpace) -> Float[Array, " n"]:
    """Return what ranks the regimes: r + hL if it is being fitted, and else the volatility."""
    fields = {entry.field for entry in space.entries}
    if "volatility" in fields and not fields & {"rate", "hazard", "loss"}:
        assert model.volatility is not None
        return model.volatility
    return market_of(model).risky_rate


def severities(
    space: ParameterSpace, order: RiskOrder | None, point: Float[Array, " p"]
) -> Float[Array, "2 n"]:
    """Return what ranks the regimes in the start, and what ranks them at a point."""
    model = space.model_at(point)
    if order is None:
        return jnp.stack([severity(space.model, space), severity(model, space)])
    return jnp.stack([order.start_bp[0], order.risks_bp(model)[0]])


def sources(
    wanted: Float[Array, " n"], found: Float[Array, " n"], kept: Int[Array, ""] | int = -1
) -> Int[Array, " n"]:
    """Return for each label the regime that ranks in `found` as the label does in `wanted`.

    Regime `kept` stays where it is.
    """
    is_kept = jnp.arange(len(wanted)) == kept
    wanted = jnp.where(is_kept, -jnp.inf, wanted)
    found = jnp.where(is_kept, -jnp.inf, found)
    return jnp.argsort(found)[jnp.argsort(jnp.argsort(wanted))]


def relabel(
    space: ParameterSpace, point: Float[Array, " p"], source: Int[Array, " n"]
) -> tuple[Float[Array, " p"], Int[Array, " n"]]:
    """Return the point with its regimes rearranged, and the arrangement that was made.

    That is none if a fixed entry would have to move. Whether prices stay the same depends on the
    fields that are fixed, so the caller must check.
    """
    moved = [jnp.zeros(0, int)]
    for field, table in space.positions().items():
        shuffled = jnp.asarray(table)[..., source] if by_regime(field) else jnp.asarray(table)
        shuffled = shuffled[..., source, :] if field in BY_SWITCH else shuffled
        moved.append(shuffled.ravel()[np.flatnonzero(table >= 0)])
    positions = jnp.concatenate(moved)
    possible = (positions >= 0).all()
    return (
        jnp.clip(jnp.where(possible, point[positions], point), *space.box),
        jnp.where(possible, source, jnp.arange(len(source))),
    )
