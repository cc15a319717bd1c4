"""What every numerical method offers."""

import abc
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.errors import InputError
from rsjax.model.model import Model, ModelOrPool, is_valid
from rsjax.pytree import Pytree

CACHED_NUMBERS = 20_000
"""The size of a working array that stays in a CPU core's cache."""

VECTOR = 32
"""The numbers that XLA's innermost loops take at once."""


class Method(Pytree):
    """A way to compute prices, with its settings, which are static fields.

    `value`, `error_bound` and `standard_error` are traced. They get models with exactly one batch
    axis. The caller takes care of other shapes, and turns invalid models' results into NaN.
    """

    @abc.abstractmethod
    def accepts(self, claim: Claim) -> bool:
        """Tell whether this kind of claim can be priced."""

    def prepare(self, model: ModelOrPool, claim: Claim, at: Float[Array, ""] | float) -> "Method":
        """Return the method to compile, or raise `InputError`. Arguments may be concrete."""
        return self

    def specialise(
        self, model: ModelOrPool, claim: Claim, at: Float[Array, ""] | float
    ) -> "Problem":
        """Return a quicker problem with the same price, and the same derivatives in model and time.

        It may leave models that do not suit it as NaN, if its method has a `fallback`.
        """
        return Problem(model, claim, self)

    def for_blocks(
        self, models: ModelOrPool, claim: Claim, weights: Float[Array, "*claims n"] | None = None
    ) -> "Problem":
        """Return a problem for today's prices, with what all blocks of these models share done.

        Given `weights`, only the weighted sum of prices is wanted, with its gradient in the models.
        """
        return self.specialise(models, claim, 0.0)._replace(weights=weights)

    @property
    def fallback(self) -> "Method | None":
        """The method for the valid models, if concrete, that this one leaves as NaN."""
        return None

    def models_at_once(self, models: Model, claim: Claim) -> int:
        """Return how many models a CPU core should take together."""
        columns = max(8 * models.regimes, *(np.size(leaf) for leaf in jax.tree.leaves(claim)))
        fitting = max(CACHED_NUMBERS // (models.regimes * columns), 1)
        if fitting < VECTOR:
            return fitting
        # An odd number of vectors: rows a power of two apart evict each other.
        return VECTOR * ((fitting // VECTOR - 1) | 1)

    @abc.abstractmethod
    def value(
        self, models: Model, claim: Claim, at: Float[Array, ""]
    ) -> Float[Array, "models *claims n"]:
        """Return the prices at time `at`, before default, for each regime at that time."""

    def review(self, model: Model, claim: Claim, at: float, prices: Float[Array, "..."]) -> None:
        """Raise or warn if concrete prices fell short of what was asked."""

    def error_bound(
        self, models: Model, claim: Claim, at: Float[Array, ""]
    ) -> Float[Array, "models *claims n"]:
        """Return a bound on the error of `value`."""
        raise InputError(
            f"{type(self).__name__} has no error bound. FactoredSeries, PathSeries, BackwardSweep "
            "and PoolSolver have one, and MonteCarlo has a standard_error."
        )

    def standard_error(
        self, models: Model, claim: Claim, at: Float[Array, ""]
    ) -> Float[Array, "models *claims n"]:
        """Return the sampling error of `value`."""
        raise InputError(f"{type(self).__name__} does not sample. See error_bound.")


class Problem(NamedTuple):
    """What to price and how, and for a gradient the weight of each price."""

    model: ModelOrPool
    claim: Claim
    method: Method
    weights: Float[Array, "*claims n"] | None = None


def count_unpriced(models: Model, prices: Float[Array, "*models_then_claims n"]) -> int:
    """Count the concrete prices of valid models that are NaN, where they lie."""
    if not checks.has_nan(prices):
        return 0
    xp = checks.where_it_lies(prices)
    lost = xp.isnan(prices).reshape(*models.batch_shape, -1).sum(axis=-1)
    return int((np.asarray(lost) * np.asarray(is_valid(models))).sum())
