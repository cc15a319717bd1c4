"""A decomposable claim as a system that every method for the chain can solve.

Cutting a path after each switch writes its payoff as a product of one factor a switch. So the
claim's members and the plain claim together solve a linear system on several copies of the
regimes, whose switching rates carry those factors.

The rule Σ(whole) = f + g Σ(late) says that a switch from i to j acts on the pair (Σ, 1) as
Fᵢⱼ = [[g, f], [0, 1]]. So the vector vᵢ of the copies' values in regime i obeys, in the time left,

    vᵢ' = Σⱼ aᵢⱼ (Fᵢⱼ vⱼ - vᵢ) - cᵢ vᵢ,

over the regimes j other than i, from the (Σ, 1) of a path that stays in i, times the payoff.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax.checks import nan_unless
from rsjax.claims.base import Leg
from rsjax.claims.decomposable import DecomposableClaim
from rsjax.kernels.linalg import row_sums
from rsjax.methods.chain.system import Solver, System, in_steps, leg_system
from rsjax.model.coefficients import without_curve
from rsjax.model.model import Model


class DecomposedSystem(System):
    """A copy of the regimes for each member of the family, and a last one for the plain claim.

    Attributes:
        claim: Gives the factors.
        unit: What the last copy pays, so that a large payment does not pass for a fast rate.
    """

    claim: DecomposableClaim
    unit: Float[Array, ""]

    def factor(self, regimes: Array, jumps: Array) -> Float[Array, "k+1 k+1"]:
        """Return the matrix by which a short path carries value between the copies."""
        return self._in_units(self.claim.factor(regimes, jumps))

    def chain_rates(self, time: Array, curve_time: Array | None = None) -> tuple[Array, Array]:
        """Return the switching rates and the discount of the regimes themselves."""
        return System.rates(self, time, curve_time)

    def rates(self, time: Array, curve_time: Array | None = None) -> tuple[Array, Array]:
        switches, discount = self.chain_rates(time, curve_time)
        factors = self._in_units(self.claim.switch_factors(len(discount))).transpose(2, 0, 3, 1)
        copied = (factors[..., None] * switches[None, :, None]).reshape(-1, *self.payoff.shape)
        # The kernels take the rows' sums from the diagonal, but a regime is left at the chain's own
        # rate, whatever the factors. The discount makes up the difference.
        leaving = jnp.tile(row_sums(switches)[:, 0], (len(factors), 1))
        return copied, jnp.tile(discount, (len(factors), 1)) + (leaving - row_sums(copied)[:, 0])

    def _in_units(self, factors: Array) -> Array:
        return factors.at[..., :-1, -1].divide(self.unit)


def price_decomposable(
    solve: Solver, models: Model, claim: DecomposableClaim, at: Float[Array, ""]
) -> Float[Array, "models *claims n"]:
    """Price the claim with a solver. One that breaks its own rule is NaN."""
    regimes = models.regimes
    batch = claim.batch_shape
    count = len(models.rate)
    added = jnp.abs(claim.switch_factors(regimes)[..., :-1, -1])
    unit = lax.stop_gradient(jnp.maximum(added.max(), 1))
    final = claim.final_values(regimes).at[:, -1].set(unit).T

    def value(payoff: Array, times: Array) -> Float[Array, "states times models"]:
        paid = jnp.tile((final * payoff[None]).reshape(-1, 1), (1, count))
        leg = Leg(1.0, in_steps(models).risky_rate)
        plain = leg_system(without_curve(models), leg, leg.discount.T, None, 0, False)[0]
        plain = eqx.tree_at(lambda system: system.payoff, plain, paid)
        return solve(DecomposedSystem(**vars(plain), claim=claim, unit=unit), at, times)

    dates = claim.maturity.ravel()
    times = jnp.where(dates < at, at, dates)
    if claim.payoff.ndim == 1:
        values = value(claim.payoff, times)
    else:
        payoffs = jnp.broadcast_to(claim.payoff, (*batch, regimes)).reshape(-1, regimes)
        values = jax.vmap(value, out_axes=1)(payoffs, times[:, None])
    claims = np.arange(len(dates))
    values = values.reshape(-1, regimes, len(dates), count)[claims % claim.members, :, claims]
    if models.curve is not None:
        logs = models.curve.log_discount(times) - models.curve.log_discount(at)[:, None]
        values *= jnp.exp(logs).T[:, None]
    values *= jnp.where(dates < at, 0, nan_unless(claim.decomposes(regimes).all()))[:, None, None]
    return values.transpose(2, 0, 1).reshape(count, *batch, regimes)
