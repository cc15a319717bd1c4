"""Bonds that are discounted at a spread over the model, as they are when held at market prices."""

from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Array, Float

from rsjax.claims.base import Leg, Quoted
from rsjax.claims.swept import Floating, Right, SweptClaim, floating_of, rights_of
from rsjax.model.model import Model


class AtSpread(SweptClaim):
    """A batch of claims, each with a constant spread added to all of its discounting.

    Floating coupons do not move with the spread, and decisions to exercise do.
    """

    claim: Any
    spread: Float[Array, "*claims"]
    _schedules: ClassVar = ()

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return self.claim.maturity

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.spread.shape

    @property
    def quoted_as(self) -> Quoted:
        return "price"

    @property
    def dates(self) -> Float[Array, "*claims times"]:
        return self.claim.dates

    @property
    def floating(self) -> Floating | None:
        return floating_of(self.claim)

    @property
    def rights(self) -> tuple[Right, ...]:
        return rights_of(self.claim)

    @property
    def exercise_times(self) -> tuple[Array, ...]:
        return getattr(self.claim, "exercise_times", ())

    @property
    def holds_payments(self) -> bool:
        return getattr(self.claim, "holds_payments", True)

    @property
    def discount_spread(self) -> Float[Array, "*claims"]:
        return self.spread

    def check(self, model: Model) -> None:
        self.claim.check(model)

    def legs(self, model: Model) -> tuple[Leg, ...]:
        return self.claim.legs(model)

    def on_default(
        self, model: Model, at: Array, price: Array, reprice: Callable[..., Array]
    ) -> Float[Array, "*claims n"]:
        def at_spread(other: Model, part: Any = self.claim) -> Array:
            return reprice(other, AtSpread(part, self.spread))

        return self.claim.on_default(model, at, price, at_spread)
