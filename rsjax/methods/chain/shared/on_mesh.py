"""A few models, each solved by doubling at the nodes of a mesh, in place of a book's dates.

The value V(t) of each stream is found at the nodes and multiplied by the curve's discount factor.
The claims' prices are then weighted sums of the Chebyshev coefficients of that product and of its
integrals. The error is that of interpolation, which holds only for models that the mesh resolves.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax.claims.base import ChainClaim
from rsjax.methods.chain.shared.mesh import ROOM, STEEPEST, horizon
from rsjax.methods.chain.shared.series import Rates
from rsjax.methods.chain.shared.streams import Payments, Streams, map_streams
from rsjax.methods.chain.shared.timetable import MeshedPayments, discount_factors
from rsjax.methods.chain.system import Solver
from rsjax.model.coefficients import curve_knots
from rsjax.model.model import Model, member

NEGLIGIBLE = 100.0
"""A value that is discounted by exp(-100) is below any tolerance."""


def price_on_own_mesh(
    solve: Solver, model: Model, claim: ChainClaim, at: Array, depth: int, error: float
) -> tuple[Float[Array, "1 claims n"], Bool[Array, " 1"]]:
    """Price a batch of one model, and tell whether a mesh of this depth resolves it."""
    alone = member(model, 0)

    def price(streams: Streams, payments: Payments) -> tuple[Array, Array]:
        rates = Rates.of(streams, model, alone, own_curves=False)
        cuts = _cuts_for_rates(alone, rates.growths[0], at, horizon(at, payments.dates), depth)
        meshed = MeshedPayments.of(payments, alone, at, ROOM * rates.speeds[0], depth, error, cuts)
        return price_on_mesh(solve, meshed, model, at, streams, payments)

    return map_streams(price, model, claim)


def price_on_mesh(
    solve: Solver,
    meshed: MeshedPayments,
    models: Model,
    at: Array,
    streams: Streams,
    payments: Payments,
) -> tuple[Float[Array, "models claims n"], Bool[Array, " models"]]:
    """Price models that have the mesh's knots, and tell which of them it resolves."""
    mesh = meshed.mesh
    count = len(models.rate)
    nodes = mesh.nodes
    values = streams.solve(solve, at, nodes.ravel())
    values = values.reshape(len(values), models.regimes, *nodes.shape, count)
    rates = Rates.of(streams, models, member(models, 0), own_curves=False)
    steepness = jnp.broadcast_to(rates.growths, (len(nodes), count))
    if models.curve is not None:
        factors = jax.vmap(discount_factors, (0, None, None, None), -1)
        values *= factors(models.curve, at, nodes, mesh.starts[:, None])[None, None]
        forwards = models.curve.forward(mesh.starts).T
        # A panel on which the curve has discounted every value to nothing need not be resolved.
        decays = (models.curve.log_discount(at[None]) - models.curve.log_discount(mesh.starts)).T
        decays += jnp.minimum(forwards, 0) * mesh.widths[:, None]
        decays -= steepness * (mesh.starts + mesh.widths - at)[:, None]
        steepness = jnp.where(decays > NEGLIGIBLE, 0, steepness + jnp.abs(forwards))
    columns = values.transpose(0, 2, 3, 4, 1).reshape(len(values), *nodes.shape, -1)
    prices = meshed.prices(columns, payments).reshape(-1, count, models.regimes)
    return prices.swapaxes(0, 1), mesh.resolves(rates.speeds, steepness)


def _cuts_for_rates(
    model: Model, growth: Array, at: Array, end: Array, count: int
) -> Float[Array, " count"]:
    """Return times between which ∫ (|forward rate| + growth) is the most that a panel allows."""
    times = jnp.concatenate([at[None], jnp.clip(curve_knots(model), at, end), end[None]])
    forwards = 0.0 if model.curve is None else jnp.abs(model.curve.forward(times[:-1]))
    totals = jnp.append(0.0, jnp.cumsum((forwards + growth) * jnp.diff(times)))
    levels = jnp.asarray(STEEPEST / ROOM * np.arange(1, count + 1), times.dtype)
    return lax.stop_gradient(jnp.where(levels < totals[-1], jnp.interp(levels, totals, times), end))
