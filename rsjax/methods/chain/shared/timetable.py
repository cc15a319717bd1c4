"""The work on a claim that all models share: its dates, its accruals and the curve.

Let V(t) be the value of a stream's payoff at t, without the curve. A claim is a linear function of
V, and on a mesh V is a linear function of its values at the nodes. So every claim, running payments
included, is worth Σₖ wₖ D(tₖ) V(tₖ) for some lump amounts w, with D the curve's discount factor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.kernels.linalg import einsum
from rsjax.methods.chain.shared.mesh import Mesh, horizon, points_needed
from rsjax.methods.chain.shared.streams import Payments
from rsjax.model.coefficients import chain_knots, curve_knots
from rsjax.model.curve import Curve
from rsjax.model.model import Model


class MeshedPayments(NamedTuple):
    """A claim's payments, as weights of the polynomials of a mesh."""

    mesh: Mesh
    weights: Float[Array, "legs claims panels points"]

    @classmethod
    def of(
        cls,
        payments: Payments,
        model: Model,
        at: Array,
        speed: Array,
        depth: int,
        error: float,
        more_cuts: Float[Array, " more"] | None = None,
    ) -> "MeshedPayments":
        """Mesh the payments from `at` on, for chains of this speed that share a model's knots."""
        mesh = Mesh(
            at,
            horizon(at, payments.dates),
            chain_knots(model),
            curve_knots(model),
            speed,
            depth,
            points_needed(model.regimes, error),
            more_cuts,
        )
        dates = jnp.broadcast_to(payments.dates, payments.amounts.shape[1:])
        gone = dates < at
        amounts = jnp.where(gone[None], 0, payments.amounts)
        return cls(mesh, mesh.weights(jnp.where(gone, mesh.starts[0], dates), amounts))

    def prices(
        self, values: Float[Array, "streams panels points columns"], payments: Payments
    ) -> Float[Array, "claims columns"]:
        """Return the claims' prices, given each stream's value at the mesh's nodes."""
        return einsum("lcpk,lpko->co", self.weights, self._coefficients(values, payments))

    def at_nodes(self, payments: Payments) -> Float[Array, "streams claims nodes"]:
        """Return lump payments at the nodes that are worth the same: the transpose of `prices`."""
        _, claims, panels, points = self.weights.shape
        shape = (max(payments.stream) + 1, panels, points, claims)
        transposed = jax.linear_transpose(
            lambda values: self._coefficients(values, payments),
            jax.ShapeDtypeStruct(shape, self.weights.dtype),
        )
        [amounts] = transposed(self.weights.transpose(0, 2, 3, 1))
        return amounts.reshape(len(amounts), -1, claims).swapaxes(1, 2)

    def _coefficients(self, values: Array, payments: Payments) -> Array:
        integrals = self.mesh.coefficients(values, max(payments.integrals))
        legs = zip(payments.integrals, payments.stream, strict=True)
        return jnp.stack([integrals[count][stream] for count, stream in legs])


class Timetable(NamedTuple):
    """Lump payments that are worth what a claim is, in each of its streams.

    Attributes:
        times: A row for each claim, or one for all.
        anchors: For each time, one in the piece of the generator and of the curve that values it.
        mesh: The mesh whose nodes the times are, unless they are the claim's own dates.
    """

    times: Float[Array, "#claims times"]
    anchors: Float[Array, "#claims times"]
    amounts: Float[Array, "streams claims times"]
    mesh: Mesh | None

    @classmethod
    def on_dates(cls, payments: Payments, at: Array) -> "Timetable":
        """Keep the dates of a claim that has lump payments only."""
        gone = payments.dates < at
        times = jnp.where(gone, at, payments.dates)
        amounts = jnp.where(gone[None], 0, payments.amounts)
        membership = jax.nn.one_hot(payments.stream, max(payments.stream) + 1)
        by_stream = (membership[:, :, None, None] * amounts[:, None]).sum(axis=0)
        return cls(times, lax.stop_gradient(times), by_stream, None)

    @classmethod
    def on_mesh(cls, meshed: MeshedPayments, payments: Payments) -> "Timetable":
        """Move any claim's payments to the nodes of a mesh."""
        mesh = meshed.mesh
        anchors = jnp.repeat(mesh.starts, mesh.points)
        return cls(mesh.nodes.reshape(1, -1), anchors[None], meshed.at_nodes(payments), mesh)


def discount_factors(curve: Curve | None, at: Array, times: Array, anchors: Array) -> Array:
    """Discount each time to `at`, at the forward rate of its anchor's part of the curve."""
    if curve is None:
        return jnp.ones_like(times)
    to_anchor = curve.log_discount(anchors) - curve.log_discount(at)
    return jnp.exp(to_anchor - curve.forward(anchors) * (times - anchors))
