"""Starting points for a panel, with hazards drawn from the spreads that its history shows."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.calibration.optimize.search import Search
from rsjax.calibration.panel.likelihood import Likelihood
from rsjax.calibration.panel.maximum import evaluator
from rsjax.calibration.quotes.comparison import BASIS_POINT
from rsjax.model.fields import FIELDS


def market_spreads(likelihood: Likelihood, search: Search) -> Float[np.ndarray, "dates q"]:
    """Return the quotes less a model's without default risk, in basis points."""
    riskless, point = likelihood.without_default()
    return -evaluator(riskless, search)(point[None]).details.comparison.errors_bp[0, :, 0]


def panel_starts(
    likelihood: Likelihood, spreads_bp: Float[np.ndarray, "dates q"], search: Search
) -> Float[np.ndarray, "starts p"]:
    """Return the model given, and then random starts."""
    used = np.asarray(likelihood.weights) > 0
    rng = np.random.default_rng(search.seed)
    spreads_bp = np.ma.masked_array(spreads_bp, ~used)
    levels = spreads_bp.mean(axis=1).compressed()
    # Half the starts follow the dates' density. The rest span the range, and find rare crises.
    ranks = np.sort(rng.random((search.starts, likelihood.pricing.model.regimes)))
    chosen = np.quantile(levels, ranks)
    chosen[1::2] = levels.min() + ranks[1::2] ** 2 * np.ptp(levels)
    spreads = np.maximum(chosen, 1) * BASIS_POINT
    noise_bp = max(float(spreads_bp.std()) / 2, 1.0)
    draws = rng.random((search.starts, len(likelihood.pricing.entries)))
    return np.asarray(_starting_points(likelihood, spreads, noise_bp, draws))


@jax.jit
def _starting_points(
    likelihood: Likelihood, spreads: Array, noise_bp: Array, draws: Array
) -> Array:
    space = likelihood.pricing
    # Fast switching would make all regimes' curves alike, and hide which date is in which.
    pricing = space.random_points(draws * np.where(space.in_field("generator"), 0.8, 1)[None])
    hazards = jnp.arcsinh(spreads[:, space.regime_of] / FIELDS["hazard"].search.unit)
    pricing = jnp.where(space.in_field("hazard")[None], hazards, pricing).at[0].set(space.origin)
    rest = jnp.append(likelihood.chain.origin, jnp.log(noise_bp))
    points = jnp.hstack([pricing, jnp.tile(rest, (len(draws), 1))])
    return jnp.clip(points, *(bound[None] for bound in likelihood.box))
