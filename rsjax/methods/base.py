"""What every numerical method offers."""

import abc

from jaxtyping import Array, Float

from rsjax.claims.base import Claim
from rsjax.errors import InputError
from rsjax.model.model import Model
from rsjax.pytree import Pytree


class Method(Pytree):
    """A way to compute prices, with its settings, which are static fields.

    `value`, `error_bound` and `standard_error` are traced. They get models with exactly one batch
    axis. The caller takes care of other shapes, and turns invalid models' results into NaN.
    """

    @abc.abstractmethod
    def accepts(self, claim: Claim) -> bool:
        """Tell whether this kind of claim can be priced."""

    def prepare(self, model: Model, claim: Claim, at: Float[Array, ""] | float) -> "Method":
        """Return the method to compile, or raise `InputError`. Arguments may be concrete."""
        return self

    def specialise(
        self, model: Model, claim: Claim, at: Float[Array, ""] | float
    ) -> tuple[Model, Claim, "Method"]:
        """Return a quicker problem with the same price, for exactly this claim and this time.

        Only what is concrete may be used, so that no derivative is lost.
        """
        return model, claim, self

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
            f"{type(self).__name__} has no error bound. PathSeries and FactoredSeries have one, "
            "and MonteCarlo has a standard_error."
        )

    def standard_error(
        self, models: Model, claim: Claim, at: Float[Array, ""]
    ) -> Float[Array, "models *claims n"]:
        """Return the sampling error of `value`."""
        raise InputError(f"{type(self).__name__} does not sample. Use MonteCarlo.")
