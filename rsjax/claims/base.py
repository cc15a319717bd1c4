"""What every claim offers, and how a claim on the chain says what it pays."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError
from rsjax.model.model import Model
from rsjax.pytree import Pytree


class Claim(Pytree):
    """A contract, or a batch of them."""

    if TYPE_CHECKING:  # Which would take an abstract variable for an argument of every subclass.

        @property
        def maturity(self) -> Float[Array, "*claims"]:
            """The time of the last payment, with the claims' whole batch shape."""
            raise NotImplementedError
    else:
        maturity: eqx.AbstractVar[Float[Array, "*claims"]]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes that make this a batch of claims."""
        return self.maturity.shape

    def check(self, model: Model) -> None:
        """Raise `InputError` if the claim makes no sense in this model. Only shapes are known."""

    def on_default(
        self,
        model: Model,
        at: Float[Array, ""],
        price: Float[Array, "*claims n"],
        reprice: Callable[[Model], Float[Array, "*claims n"]],
    ) -> Float[Array, "*claims n"]:
        """Return what the holder gets if default comes at `at`, in one model without batch axes.

        `price` is the value just before, and `reprice` gives it in another model. The rule is
        recovery of market value, unless a subclass says otherwise.
        """
        return jnp.broadcast_to(1 - model.loss, price.shape) * price


class Leg(eqx.Module):
    """One stream of a claim's payments, on the claim's `dates`.

    Let V(t) be the value today of `payoff[regime]` paid at t. The leg is worth the sum over the
    times of `amounts` times V(t), integrated `integrals` times from today: once is a running
    payment until t, and twice is one that runs down to 0 at t.

    Attributes:
        amounts: The weight of each time, which must not depend on the model.
        discount: The discount rate in each regime, on top of the model's curve.
        payoff: What is paid in each regime.
        integrals: 0 for lump payments, 1 or 2 for running ones.
        alive: 0 in the regimes that end the leg when they are entered, and 1 elsewhere.
        conversion: The rate at which, and the discount rate with which, a holder also gets the
            remaining payments as a second claim.
    """

    amounts: Float[Array, "*claims times"] | float
    discount: Float[Array, " n"]
    payoff: Float[Array, "*claims n"] | float = 1.0
    integrals: int = eqx.field(static=True, default=0)
    alive: Float[Array, "*claims n"] | float = 1.0
    conversion: tuple[Float[Array, " n"], Float[Array, " n"]] | None = None


class ChainClaim(Claim):
    """A claim whose payments depend on the regime and on default alone.

    A subclass gives its maturity and its legs, and every method for the chain can then price it.
    """

    @property
    def dates(self) -> Float[Array, "*claims times"]:
        """The times on which the legs pay: the maturity alone, unless a subclass says otherwise."""
        return self.maturity[..., None]

    @abc.abstractmethod
    def legs(self, model: Model) -> tuple[Leg, ...]:
        """Return what is paid in one model, without batch axes."""


def as_regime_values(field: str, value: Numbers) -> Values:
    """Convert to an array whose last axis is the regime, or has size 1 for all regimes."""
    values = checks.as_values(field, value)
    return values.reshape(values.shape or (1,))


def check_regimes(field: str, values: Array, model: Model) -> None:
    """Refuse a field that has not one value a regime."""
    if values.shape[-1] not in (1, model.regimes):
        raise InputError(
            f"{field} has {values.shape[-1]} values on its last axis, but the model has "
            f"{model.regimes} regimes. Give one number, or one for each regime."
        )
