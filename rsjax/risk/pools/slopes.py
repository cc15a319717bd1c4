"""The derivatives of claims on a pool, in its parameters and in each issuer's credit."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax.checks import Values
from rsjax.claims.base import Claim
from rsjax.kernels.linalg import einsum
from rsjax.kernels.loops import in_chunks
from rsjax.methods.pools.issuers import hazards_at, kind_count, kinds_of, losses_of, with_events
from rsjax.methods.pools.method import PoolSolver
from rsjax.model.coefficients import array_of, forward_rate
from rsjax.model.model import switching_rates
from rsjax.model.portfolio import Portfolio
from rsjax.pricing.evaluation import evaluate

PARAMETERS = ("generator", "rate", "hazard", "loss", "hazard_profile", "shock", "scale")
CLAIMS_AT_ONCE = 32

Result = TypeVar("Result")


def pool_slopes(
    pool: Portfolio, claim: Claim, method: PoolSolver, at: Array, wanted: Array | None = None
) -> dict[str, Any]:
    """Return the derivatives of each price in one pool, in the regimes whose `wanted` is not 0.

    The result has the fields of `Sensitivities`, and `switch` as in `Exposures`. A price is linear
    in the probability that an issuer defaults at once, so that derivative is the jump to default.
    """
    kinds, counts = kinds_of(pool)
    losses = jnp.broadcast_to(losses_of(pool), (kinds, pool.regimes))
    # A spread is hazard × loss, so a unit of spread is 1 / loss of hazard.
    per_spread = jnp.where(losses > 0, 1 / jnp.where(losses > 0, losses, 1), 0)

    def linearised(method: PoolSolver) -> tuple[Array, Callable[[Array], Any]]:
        def value(pool: Portfolio, spreads: Array, default_now: Array) -> Array:
            shift = spreads[:, None] * per_spread
            perturbed = with_events(pool, hazard_shift=shift, default_now=default_now)
            return evaluate(perturbed, claim, method, at).reshape(-1, pool.regimes)

        return jax.vjp(value, pool, jnp.zeros(kinds), jnp.zeros(kinds))

    # An exact chain is solved for all regimes at once, whereas each has its own paths.
    exact = None if method.paths else linearised(method)

    def in_regime(regime: Array) -> tuple[Array, dict[str, Any]]:
        prices, pull_back = exact or linearised(method.starting_in(regime))

        def row(index: Array) -> dict[str, Any]:
            slopes, spread, default = pull_back(jnp.zeros_like(prices).at[index, regime].set(1))
            found = {name: array_of(slopes, name) for name in PARAMETERS}
            # These pools are solved with one loss for all regimes, so only the sum is meaningful.
            if pool.has_even_loss or exact:
                found["loss"] = found["loss"].sum(axis=-1, keepdims=True)
            curve = None if slopes.curve is None else slopes.curve.zero_rates
            return found | {"curve": curve, "issuer_spread": spread, "issuer_default": default}

        def rows() -> dict[str, Any]:
            claims = jnp.arange(len(prices))
            if exact:
                return lax.map(row, claims)
            # Claims that are pulled back together share the work on each path.
            return in_chunks(jax.vmap(row), claims, CLAIMS_AT_ONCE)

        return prices[:, regime], rows() if wanted is None else _or_zeros(wanted[regime] != 0, rows)

    def by_claim(leaf: Array) -> Array:
        return leaf.swapaxes(0, 1).reshape(*claim.batch_shape, pool.regimes, *leaf.shape[2:])

    price, found = jax.tree.map(by_claim, lax.map(in_regime, jnp.arange(pool.regimes)))
    switch = _switches(pool, claim, method, at, price, wanted)
    # By Kolmogorov's backward equation, theta plus the expected gain from jumps is the interest.
    interest = pool.rate + forward_rate(pool.model, at)
    hazards = jnp.broadcast_to(hazards_at(pool, at), losses.shape)
    theta = einsum("...i,i->...i", price, interest)
    theta -= einsum("...ij,ij->...i", switch, switching_rates(pool.model, at))
    theta -= einsum("...ik,ki->...i", found["issuer_default"], hazards)
    for name in ("issuer_spread", "issuer_default"):
        each = einsum("...k,k->...k", found[name], 1 / jnp.maximum(counts, 1))
        found[name] = jnp.broadcast_to(each, (*price.shape, pool.size))
    return found | {"price": price, "theta": theta, "switch": switch}


def shock_slopes(
    pool: Portfolio, issuer: Int[Values, " rows"], slopes: dict[str, Array]
) -> Float[Array, "rows n n"]:
    """Return single issuers' derivatives in the shocks, from those in their own models' fields."""

    def row(issuer: Array, slopes: dict[str, Array]) -> Array:
        def change(shock: Array) -> Array:
            models = eqx.tree_at(lambda pool: pool.shock, pool, shock).issuers
            return sum(jnp.vdot(slopes[name], array_of(models, name)[issuer]) for name in slopes)  # type: ignore[return-value]

        return jax.grad(change)(pool.shock)

    own = {name: slopes[name] for name in ("generator", "hazard", "loss")}
    return lax.map(lambda each: row(*each), (issuer, own))


def _switches(
    pool: Portfolio, claim: Claim, method: PoolSolver, at: Array, price: Array, wanted: Array | None
) -> Float[Array, "*claims n n"]:
    """Return the gain on each switch from a wanted regime, with the defaults of its shock."""
    if (shock := pool.shock) is None:
        return price[..., None, :] - price[..., None]
    scales = jnp.broadcast_to(pool.scale, (kind_count(pool),))

    def gain(switch: Array) -> Array:
        source, target = jnp.divmod(switch, pool.regimes)
        perturbed = with_events(pool, default_now=-jnp.expm1(-scales * shock[source, target]))
        solver = method.starting_in(target)
        return _or_zeros(
            (source != target) & (wanted is None or wanted[source] != 0),
            lambda: evaluate(perturbed, claim, solver, at)[..., target] - price[..., source],
        )

    found = jnp.moveaxis(lax.map(gain, jnp.arange(shock.size)), 0, -1)
    return found.reshape(*price.shape, pool.regimes)


def _or_zeros(is_needed: Array, function: Callable[[], Result]) -> Result:
    """Call a function only if its result is needed."""
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function))
    return lax.cond(is_needed, function, lambda: zeros)
