"""A pool's issuers as `EndStates`: by the horizon, each is alive or in default."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Values, known_values
from rsjax.kernels.linalg import einsum
from rsjax.methods.pools.bridges import exponentials
from rsjax.methods.pools.issuers import has_common_knots, hazards_at, selected
from rsjax.methods.pools.legs import common_knots
from rsjax.methods.pools.method import MOST_IN_SUBSETS
from rsjax.methods.pools.paths import Switches
from rsjax.methods.pools.states import Subsets
from rsjax.methods.pools.transform import Given
from rsjax.model.coefficients import generator_knots, profile_knots
from rsjax.model.model import Model, is_valid, switching_rates
from rsjax.model.portfolio import Portfolio
from rsjax.padding import padded, standard_size
from rsjax.risk.pools.losses import joint_probabilities
from rsjax.risk.pools.revaluation import EndStates


class Defaults(EndStates):
    """The issuers of a pool that `undiscounted` has returned.

    Attributes:
        knots: The times at which any rate changes, or None for those of the chain and of the first
            issuer, which the others must then share.
    """

    pool: Portfolio
    knots: Float[Array, " knots"] | None = None

    @property
    def chain(self) -> Model:
        return self.pool.model

    @property
    def causes(self) -> tuple[str, ...]:
        return ("default",)

    def selected(self, issuers: np.ndarray, horizon: Values) -> "Defaults":
        pool = selected(self.pool, issuers)
        own = () if pool.profile is None else pool.profile.times
        known = known_values(generator_knots(pool.model), profile_knots(pool.model), own)
        if known is None:
            return Defaults(pool)
        knots = np.unique(np.concatenate([np.ravel(times) for times in known]))
        if (years := known_values(horizon)) is not None:
            knots = knots[knots < years[0]]
        # Steps of no length let a knot come within the horizon without another program.
        steps = standard_size(len(knots) + 1, least=4)
        return Defaults(pool, checks.as_array(padded(np.append(0.0, knots), steps)[1:]))

    def given_path(self, horizon: Array) -> Given:
        grid, hazards = self._steps(horizon)
        return Partial(_given_path, grid, hazards, self.pool.scale, self.pool.shock)

    def with_last_regime(self, horizon: Array, today: Array) -> Float[Array, "issuers n 1"]:
        grid, hazards = self._steps(horizon)
        identity = jnp.eye(self.pool.regimes)[None]
        # An issuer that never defaults is put first. It gives the probabilities of the regimes.
        hazards = jnp.pad(hazards, ((0, 0), (1, 0), (0, 0)))
        scales = jnp.pad(self.pool.scale, (1, 0))[:, None, None]
        surviving = 1.0 if self.pool.shock is None else jnp.exp(-scales * self.pool.shock[None])

        def advance(alive: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
            start, length, hazards = step
            rates = switching_rates(self.chain, start)[None]
            matrices = rates * surviving - identity * (rates.sum(axis=2) + hazards)[..., None]
            return einsum("ij,ijk->ik", alive, exponentials(length * matrices)), None

        alive = jnp.broadcast_to(today, hazards.shape[1:])
        alive = lax.scan(advance, alive, (grid[:-1], jnp.diff(grid), hazards))[0]
        return (alive[:1] - alive[1:])[..., None]

    def is_enumerable(self, issuers: int) -> bool:
        return issuers <= MOST_IN_SUBSETS

    def enumerated(self, horizon: Array, today: Array) -> tuple[Array, Array]:
        subsets = Subsets(self.pool)
        probabilities = einsum("v,vns->ns", today, joint_probabilities(subsets, horizon))
        probabilities *= checks.nan_unless(is_valid(self.pool))
        return probabilities, subsets.has_defaulted.T[..., None]

    def _steps(self, horizon: Array) -> tuple[Array, Float[Array, "steps issuers n"]]:
        """Return a grid of times on whose steps all rates are constant, and the hazard rates."""
        knots, usable = self.knots, is_valid(self.pool)
        if knots is None:
            knots = jnp.sort(common_knots(self.pool))
            usable &= has_common_knots(self.pool)
        grid = jnp.concatenate(
            [jnp.zeros(1), jnp.where(knots < horizon, knots, horizon), horizon[None]]
        )
        hazards = jax.vmap(lambda time: hazards_at(self.pool, time))(grid[:-1])
        return grid, hazards * checks.nan_unless(usable)


def _given_path(
    grid: Array, hazards: Array, scale: Array, shock: Array | None, path: Switches
) -> Float[Array, "issuers 1"]:
    exposures = einsum("tin,tn->i", hazards, path.stays(grid, hazards.shape[-1]))
    if shock is not None:
        exposures += scale * path.shocks(grid, shock).sum()
    return -jnp.expm1(-exposures)[:, None]
