"""Each model solved by doubling at the nodes of a mesh, in place of a book's dates.

The value V(t) of each stream is found at the nodes and multiplied by the curve's discount factor.
The claims' prices are then weighted sums of the Chebyshev coefficients of that product and of its
integrals. The error is that of interpolation, which holds only for models that the mesh resolves.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.linalg import einsum
from rsjax.kernels.loops import in_chunks
from rsjax.kernels.propagators.doubling import DOUBLING_BLOCKS
from rsjax.methods.base import VECTOR, Attempt, Shortcut, nan_outside_mask
from rsjax.methods.chain.routes.doubling import Doubling
from rsjax.methods.chain.routes.mesh import SPEED_MARGIN, STEEPEST, allowed_error, horizon
from rsjax.methods.chain.routes.meshed_claim import MeshedClaim
from rsjax.methods.chain.routes.payments import MeshedPayments, interpolated, on_curve
from rsjax.methods.chain.streams import Payments, Streams, map_streams, outline
from rsjax.model.coefficients import curve_knots
from rsjax.model.model import Model, is_valid, member, reshape_batch
from rsjax.precision import in_default_precision

NEGLIGIBLE = 100.0
"""A value that is discounted by exp(-100) is below any tolerance."""

SHALLOW = 10
"""Up to this depth, derivatives run through one loop of doublings, which compiles sooner."""

DATES_FOR_HOST = 4096
"""With so many, NumPy interpolates at a book's dates several times as fast as XLA weighs them."""

Coefficients = Float[Array, "models legs*panels*points n"]


class OnMesh(Shortcut):
    """A mesh for each model, of at most this depth, unless the claim is already on one."""

    tol: float = eqx.field(static=True)
    depth: int = eqx.field(static=True)

    @property
    def description(self) -> str:
        return "weights on a mesh in time"

    def models_at_once(self, models: Model, claim: Claim) -> int:
        return VECTOR if isinstance(claim, MeshedClaim) else 1

    def attempt(self, models: Model, claim: Any, at: Array) -> Attempt:
        if isinstance(claim, MeshedClaim):
            coefficients, covered = self._of_each(models, claim, at)
            prices = claim.payments.prices(coefficients)
        else:
            prices, covered = in_chunks(lambda one: self._on_own_mesh(one, claim, at), models, 1)
        return prices.reshape(len(prices), *claim.batch_shape, models.regimes), covered

    def attempt_pairs(
        self, issuers: Model, claim: MeshedClaim, at: Array, owners: Int[Array, " groups"]
    ) -> tuple[Float[Array, "claims n"], Bool[Array, ""]]:
        """Price equal groups of consecutive claims, each group by the issuer in `owners`.

        The claims of an issuer that is not covered are NaN, and the mask is then false.
        """
        coefficients, covered = self._of_each(issuers, claim, at)
        valid = is_valid(issuers)

        def by_group(weights: Array, coefficients: Array) -> Array:
            groups = weights.reshape(len(owners), -1, weights.shape[1])
            return einsum("gck,gkn->gcn", groups, coefficients[owners])

        prices = claim.payments.prices(coefficients, by_group)
        prices = nan_outside_mask(prices, (covered & valid)[owners])
        return prices.reshape(-1, issuers.regimes), (covered | ~valid)[owners].all()

    def on_host(self, model: Model, claim: Claim, at: float) -> Attempt | None:
        shape = None if isinstance(claim, MeshedClaim) else outline(model, claim)
        if shape is None or not shape.one_system or shape.dates < DATES_FOR_HOST:
            return None
        if not (checks.is_eager() and checks.is_on_host(model, claim)):
            return None
        solved, covered = _without_weights(self, model, claim, at)
        mesh, payments, coefficients = jax.tree.map(np.asarray, solved)
        prices = interpolated(mesh, payments, coefficients, at)
        return prices.reshape(*claim.batch_shape, -1), covered  # type: ignore[return-value]

    def _on_own_mesh(self, model: Model, claim: Any, at: Array, weigh: bool = True) -> Any:
        """Price a batch of one model on a mesh made for it.

        Without `weigh`, return the mesh, the payments and the coefficients in place of the prices.
        """
        alone = member(model, 0)

        def price(streams: Streams, payments: Payments) -> Any:
            [speed], [growth] = streams.speeds(alone)
            end = horizon(at, payments.dates)
            cuts = _cuts_for_rates(alone, growth, at, end, self.depth)
            error = allowed_error(self.tol)
            speed *= SPEED_MARGIN
            meshed = MeshedPayments.of(payments, alone, at, speed, self.depth, error, cuts)
            coefficients, covered = self._coefficients(meshed, model, at, streams)
            if weigh:
                return meshed.prices(coefficients), covered
            usable = nan_outside_mask(coefficients, covered & is_valid(model))
            return (meshed.mesh, payments, usable), covered

        return map_streams(price, model, claim)

    def _of_each(self, models: Model, claim: MeshedClaim, at: Array) -> tuple[Coefficients, Array]:
        def of_chunk(models: Model) -> tuple[Coefficients, Array]:
            def solved(streams: Streams, _: Payments) -> tuple[Coefficients, Array]:
                return self._coefficients(claim.payments, models, at, streams)

            return map_streams(solved, models, claim)

        at_once = VECTOR if jax.default_backend() == "cpu" else VECTOR**2
        coefficients, resolved = in_chunks(of_chunk, models, at_once)
        return coefficients, resolved & claim.has_knots_of(models)

    def _coefficients(
        self, meshed: MeshedPayments, models: Model, at: Array, streams: Streams
    ) -> tuple[Coefficients, Bool[Array, " models"]]:
        """Solve models that have the mesh's knots, and tell which of them it resolves."""
        mesh = meshed.mesh
        count = len(models.rate)
        nodes = mesh.nodes
        # A chain that the mesh resolves takes at most 2^(depth + 4) short steps to the last node.
        blocks = (self.depth + 5,) if self.depth <= SHALLOW else DOUBLING_BLOCKS
        solve = functools.partial(Doubling(self.tol).solve, blocks=blocks)
        values = streams.solve(solve, at, nodes.ravel())
        values = values.reshape(len(values), models.regimes, *nodes.shape, count)
        speeds, growths = streams.speeds(member(models, 0))
        steepness = jnp.broadcast_to(growths, (len(nodes), count))
        if (curve := models.curve) is not None:
            # The forward rate is constant on each panel, so the discount factor is smooth there.
            forwards, logs = jax.vmap(on_curve, (0, None, None), -1)(curve, at, mesh.starts)
            elapsed = nodes - mesh.starts[:, None]
            values *= jnp.exp(logs[:, None] - forwards[:, None] * elapsed[..., None])[None, None]
            # A panel on which the curve has discounted every value to nothing need not be resolved.
            decays = jnp.minimum(forwards, 0) * mesh.widths[:, None] - logs
            decays -= steepness * (mesh.starts + mesh.widths - at)[:, None]
            steepness = jnp.where(decays > NEGLIGIBLE, 0, steepness + jnp.abs(forwards))
        columns = values.transpose(0, 2, 3, 4, 1).reshape(len(values), *nodes.shape, -1)
        coefficients = meshed.coefficients(columns).reshape(-1, count, models.regimes)
        return coefficients.swapaxes(0, 1), mesh.resolves(speeds, steepness)


@quick_jit
def _without_weights(route: OnMesh, model: Model, claim: Claim, at: float) -> Any:
    model, claim, time = in_default_precision((model, claim, jnp.asarray(at, float)))
    solved, covered = route._on_own_mesh(reshape_batch(model, (1,)), claim, time, weigh=False)
    return solved, covered[0] | ~is_valid(model)


def _cuts_for_rates(
    model: Model, growth: Array, at: Array, end: Array, count: int
) -> Float[Array, " count"]:
    """Return times between which ∫ (|forward rate| + growth) is the most that a panel allows."""
    times = jnp.concatenate([at[None], jnp.clip(curve_knots(model), at, end), end[None]])
    forwards = 0.0 if model.curve is None else jnp.abs(model.curve.forward(times[:-1]))
    totals = jnp.append(0.0, jnp.cumsum((forwards + growth) * jnp.diff(times)))
    levels = jnp.asarray(STEEPEST / SPEED_MARGIN * np.arange(1, count + 1), times.dtype)
    return lax.stop_gradient(jnp.where(levels < totals[-1], jnp.interp(levels, totals, times), end))
