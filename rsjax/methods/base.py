"""What every numerical method offers, and the routes by which it may reach a price sooner."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.errors import InputError
from rsjax.model.model import Model, is_valid
from rsjax.pytree import Pytree

CACHED_NUMBERS = 20_000
"""The size of a working array that stays in a CPU core's cache."""

VECTOR = 32
"""The numbers that XLA's innermost loops take at once."""

Attempt = tuple[Float[Array, "models *claims n"], Bool[Array, " models"]]
"""Prices, and a mask of the models for which they hold."""


class Request(NamedTuple):
    """What is to be priced.

    Attributes:
        weights: Of each price, if only their weighted sum over the claims is wanted.
        paired: Whether each claim is to be priced by one of the models alone.
    """

    model: Model
    claim: Claim
    at: Float[Array, ""] | float
    weights: Float[Array, "*claims n"] | None = None
    paired: bool = False


class Route(NamedTuple):
    """A claim and a method that have a request's prices, and its derivatives in the model.

    If the request has weights, it is the sum with the route's own `weights` that is the same.
    """

    claim: Claim
    method: "Method"
    weights: Float[Array, "*claims n"] | None = None


class Method(Pytree):
    """A way to compute prices, with its settings, which are static fields.

    A method gives `accepts` and `value`. It may check and size itself in `prepare`, explain a
    failure in `review`, and offer quicker ways in `routes` and `precompute`.

    `value` and the errors are traced. They get models with exactly one batch axis. The caller takes
    care of other shapes, and turns invalid models' results into NaN.
    """

    @abc.abstractmethod
    def accepts(self, claim: Claim) -> bool:
        """Tell whether this kind of claim can be priced."""

    @abc.abstractmethod
    def value(
        self, models: Model, claim: Claim, at: Float[Array, ""]
    ) -> Float[Array, "models *claims n"]:
        """Return the prices at time `at`, before default, for each regime at that time."""

    def prepare(self, model: Any, claim: Claim, at: Float[Array, ""] | float) -> "Method":
        """Return the method to compile, or raise `InputError`. Arguments may be concrete."""
        return self

    def review(self, model: Any, claim: Claim, at: float, prices: Float[Array, "..."]) -> None:
        """Raise or warn if concrete prices fell short of what was asked."""

    def routes(self, request: Request) -> tuple[Route, ...]:
        """Return the routes to try in turn, each on the models that the earlier ones leave out.

        There may be several only outside `jit`. All but the last are a `Shortcut`.
        """
        return (Route(request.claim, self, request.weights),)

    def precompute(self, request: Request) -> Route | None:
        """Return a `Shortcut` that holds the work which other models could share, if any."""
        return None

    def claims_at_once(self, claim: Claim) -> int | None:
        """Return how many claims one program takes for one model, or None to take all."""
        return None

    def models_at_once(self, models: Model, claim: Claim) -> int:
        """Return how many models a CPU core should take together."""
        columns = max(8 * models.regimes, *(np.size(leaf) for leaf in jax.tree.leaves(claim)))
        fitting = max(CACHED_NUMBERS // (models.regimes * columns), 1)
        if fitting < VECTOR:
            return fitting
        # An odd number of vectors: rows a power of two apart evict each other.
        return VECTOR * ((fitting // VECTOR - 1) | 1)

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

    @property
    def description(self) -> str:
        """How it prices, as a plan prints it."""
        return type(self).__name__


class Shortcut(Method):
    """A method that covers only some models, and says which. Its `value` is NaN for the others."""

    @abc.abstractmethod
    def attempt(self, models: Model, claim: Claim, at: Float[Array, ""]) -> Attempt:
        """Return the prices, and the models covered. The prices of the others mean nothing."""

    def for_batch(self, request: Request, gradient: bool) -> tuple[Model, Method]:
        """Return concrete models and a method, with what all chunks of those models share done.

        The prices have derivatives in the models only if the `gradient` is wanted.
        """
        return request.model, self

    def on_host(self, model: Model, claim: Claim, at: float) -> Attempt | None:
        """Return one concrete model's prices, with no batch axis, if NumPy makes them sooner."""
        return None

    def accepts(self, claim: Claim) -> bool:
        return True  # It is only ever given the claim that it was chosen for.

    def value(self, models: Model, claim: Claim, at: Array) -> Float[Array, "models *claims n"]:
        return nan_outside_mask(*self.attempt(models, claim, at))


def attempt(method: Method, models: Model, claim: Claim, at: Float[Array, ""]) -> Attempt:
    """Return any method's prices, and the models that it covers."""
    if isinstance(method, Shortcut):
        return method.attempt(models, claim, at)
    return method.value(models, claim, at), jnp.ones(models.batch_shape, bool)


def nan_outside_mask(values: Float[Array, "models ..."], mask: Bool[Array, " models"]) -> Array:
    """Multiply the values of the models outside the mask by NaN, and so their derivatives too."""
    return values * checks.nan_unless(mask).reshape(-1, *[1] * (values.ndim - 1))


def count_unpriced(models: Model, prices: Float[Array, "*models_then_claims n"]) -> int:
    """Count the concrete prices of valid models that are NaN, where they lie."""
    if not checks.has_nan(prices):
        return 0
    xp = checks.where_it_lies(prices)
    lost = xp.isnan(prices).reshape(*models.batch_shape, -1).sum(axis=-1)
    return int((np.asarray(lost) * np.asarray(is_valid(models))).sum())
