"""Prices as averages over paths of the regime.

With v a path's value and w its likelihood ratio, the estimate is m = Σ wv / Σ w, and its variance
is Σ w²(v - m)² / (Σ w)², by the delta method. Dividing by Σ w, and not by the number of paths,
gives a constant its exact price, for a bias of order 1/paths.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax import checks
from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.decomposable import DecomposableClaim
from rsjax.claims.options import EquityClaim
from rsjax.errors import AccuracyWarning, warn
from rsjax.kernels.chain_paths import Chain, walk
from rsjax.kernels.loops import by_platform, map_rows
from rsjax.methods.base import Method, count_unpriced
from rsjax.methods.monte_carlo.path_values import (
    RegimePaths,
    chain_values,
    decomposable_values,
    european_values,
)
from rsjax.methods.monte_carlo.sampling import as_key, check_work, with_knots
from rsjax.model.coefficients import is_smooth
from rsjax.model.model import Model
from rsjax.model.rate_matrix import off_diagonal

EXPLORATION = 0.1
"""The expected switches a path that importance sampling may add. See `Chain`."""

STOCK_KEY_INDEX = np.uint32(2**32 - 1)
"""Gives the stock its own random stream. The chain's draws use the indices from 0 upwards."""

PATHS_AT_ONCE = 4096
NUMBERS_AT_ONCE = 2**22
MODELS_ON_ACCELERATOR = 64
NUMBERS_ON_ACCELERATOR = 2**26


class MonteCarlo(Method):
    """The mean over exact paths of the regime, `paths` of them from each starting regime.

    It prices claims on the chain and European claims on the stock. There is no time step, and
    default and the stock are integrated out given the path (conditional Monte Carlo). `key` is a
    JAX key or a seed, and all the models of a batch share it. The error falls as 1/√paths, and
    `standard_error` measures it.

    Derivatives in the generator come from likelihood ratios. Rare switches are drawn more often
    than they happen and weighted accordingly, so that derivatives are right at a rate of zero too.
    Derivatives are NaN if a path has more than about 400 switches between two dates.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bond = rs.ZeroBond(5.0)
        >>> estimate = rs.price(model, bond, rs.MonteCarlo(paths=1000, key=0))
        >>> print(abs(estimate - rs.price(model, bond)) < 0.01)
        [ True  True]
    """

    paths: int = eqx.field(static=True)
    key: PRNGKeyArray

    def __init__(self, paths: int = 100_000, key: PRNGKeyArray | int = 0) -> None:
        self.paths = checks.check_count("paths", paths, least=2)
        self.key = as_key(key)

    def accepts(self, claim: Claim) -> bool:
        if isinstance(claim, EquityClaim):
            return claim.is_european
        return isinstance(claim, ChainClaim | DecomposableClaim)

    def prepare(self, model: Model, claim: Claim, at: Array | float) -> "MonteCarlo":
        if isinstance(claim, DecomposableClaim):
            claim.explain(model.regimes)
        remedy = "The default method has no such limit."
        check_work(model, at, _dates(claim), self.paths * model.regimes, remedy)
        return self

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        return self._each_model(models, claim, at)[:, 0]

    def standard_error(
        self, models: Model, claim: Claim, at: Array
    ) -> Float[Array, "models *claims n"]:
        variance = self._each_model(models, claim, at)[:, 1]
        exact = variance <= 0
        return jnp.where(exact, 0, jnp.sqrt(jnp.where(exact, 1, variance)))

    def review(self, model: Model, claim: Claim, at: float, prices: Array) -> None:
        if count_unpriced(model, prices):
            warn(
                "MonteCarlo gave NaN: a payoff is not finite, the paths are too few, or the chain "
                "is too erratic to sample or too fast to differentiate. Try the default method.",
                AccuracyWarning,
            )

    def _each_model(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models 2 ..."]:
        def in_chunks_of(chunk: int) -> Array:
            return map_rows(lambda one: jnp.stack(self._estimate(one, claim, at)), models, chunk)

        numbers = min(PATHS_AT_ONCE * _dates(claim).size, NUMBERS_AT_ONCE)
        together = min(len(models.rate), NUMBERS_ON_ACCELERATOR // numbers, MODELS_ON_ACCELERATOR)
        return by_platform(in_chunks_of, 1, together)

    def _estimate(self, model: Model, claim: Claim, at: Array) -> tuple[Array, Array]:
        """Return the weighted mean and its variance in one model, from chunks of paths."""
        at_once = min(PATHS_AT_ONCE, NUMBERS_AT_ONCE // _dates(claim).size) // model.regimes
        chunks = math.ceil(self.paths / max(at_once, 1))
        size = math.ceil(self.paths / chunks)

        @jax.checkpoint
        def add(sums: Array, index: Array) -> tuple[Array, None]:
            sample = _sample(model, claim, at, jax.random.fold_in(self.key, index), size)
            values, weights = (part.reshape(-1, model.regimes, size) for part in sample)
            # The last chunk is padded with paths of zero weight.
            weights *= (index * size + jnp.arange(size) < self.paths)[None, None]
            # Sums are of deviations from the first value drawn, which avoids cancellation.
            shift = jnp.where(index == 0, lax.stop_gradient(values[..., 0]), sums[0])
            deviations = weights * (values - shift[..., None])
            products = [weights, deviations, weights**2, weights * deviations, deviations**2]
            terms = jnp.stack(products).sum(axis=-1)
            return jnp.concatenate([shift[None], sums[1:] + terms]), None

        zeros = jnp.zeros((6, math.prod(claim.batch_shape), model.regimes))
        sums = lax.scan(add, zeros, jnp.arange(chunks))[0].reshape(6, *claim.batch_shape, -1)
        shift, weight, deviation, weights_squared, cross, deviations_squared = sums
        mean = deviation / weight
        # Σ w²(v - m)², expanded so that it follows from sums over the chunks.
        scatter = deviations_squared - 2 * mean * cross + mean**2 * weights_squared
        return shift + mean, scatter / weight**2 * (self.paths / (self.paths - 1))


def _dates(claim: Claim) -> Array:
    return claim.dates if isinstance(claim, ChainClaim) else claim.maturity


def _sample(
    model: Model, claim: Any, at: Array, key: PRNGKeyArray, size: int
) -> tuple[Array, Array]:
    """Return the claims' values and weights on `size` paths from each regime."""
    regimes = jnp.repeat(jnp.arange(model.regimes), size)
    smooth = is_smooth(model)
    chain = Chain(lambda time: off_diagonal(model.generator_at(time)), smooth, EXPLORATION)

    def walk_through(dates: Array, *tracking: Any) -> Any:
        stops = with_knots(model, at, jnp.where(dates < at, at, dates))
        results = walk(key, chain, regimes, at, stops, *tracking)[:2]
        return jax.tree.map(lambda leaf: leaf[: len(dates)], results)

    paths = RegimePaths(regimes, walk_through, jax.random.fold_in(key, STOCK_KEY_INDEX))
    if isinstance(claim, EquityClaim):
        return european_values(model, claim, at, paths)
    if isinstance(claim, ChainClaim):
        return chain_values(model, claim, at, paths)
    values, weights = decomposable_values(model, claim, at, paths)
    return values * checks.nan_unless(claim.decomposes(model.regimes).all()), weights
