"""Claims that are valued by backward induction: those with floating coupons or exercise rights."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float

from rsjax.claims.base import Claim, Leg
from rsjax.model.model import Model

HOLDER = 1
ISSUER = -1


class Floating(NamedTuple):
    """Coupons at the short rate, compounded from each of a claim's first `dates` to the next.

    Those dates are as many as the notionals. Any others are plain payment dates, in any order.

    Attributes:
        notionals: The amount that earns the short rate in the period that ends on each date. The
            dates are in order, and the first only starts a period.
        accrued: What a unit has earned already in the first period.
    """

    notionals: Float[Array, "*claims resets"]
    accrued: Float[Array, "*claims"]

    def resets(self, dates: Float[Array, "*claims times"]) -> Float[Array, "*claims resets"]:
        """Return those of the claim's dates that start or end a floating period."""
        return dates[..., : self.notionals.shape[-1]]


class Right(eqx.Module):
    """A right, on some dates, to exchange the remaining payments for a price.

    On exercise the holder gains `side` × (value of the remaining payments - price), and all the
    claim's rights end. A payment that is due on the date is made first, and any floating interest
    that has accrued is paid as well.

    Attributes:
        usable: A mask that is False for the dates that only pad a batch.
        side: 1 if the holder would buy the payments, and -1 if the holder would give them up.
        owner: `HOLDER`, who maximises the claim's value, or `ISSUER`, who minimises it.
        coarse: If the dates approximate continuous exercise, a mask of every second one. The value
            is extrapolated from the two sets of dates.
        accrual: With continuous exercise, the rate a year at which the price grows from each date.
    """

    times: Float[Array, "*claims dates"]
    prices: Float[Array, "*claims dates"]
    usable: Bool[Array, "*claims dates"]
    side: int = eqx.field(static=True)
    owner: int = eqx.field(static=True)
    coarse: Bool[Array, "*claims dates"] | None = None
    accrual: Float[Array, "*claims dates"] | None = None


class SweptClaim(Claim):
    """Payments as a `ChainClaim` has them, with floating coupons, or rights to them, or both.

    Floating coupons are discounted as the first leg is, and the rights as the last leg is.
    """

    @property
    @abc.abstractmethod
    def dates(self) -> Float[Array, "*claims times"]:
        """The times on which the legs pay."""

    @abc.abstractmethod
    def legs(self, model: Model) -> tuple[Leg, ...]:
        """Return what is paid in one model, apart from floating coupons."""

    @property
    def floating(self) -> Floating | None:
        """The floating coupons."""
        return None

    @property
    def rights(self) -> tuple[Right, ...]:
        """The rights that can be exercised."""
        return ()

    @property
    def exercise_times(self) -> tuple[Float[Array, "*claims dates"], ...]:
        """The rights' dates. Unlike `rights`, this property computes nothing."""
        return ()

    @property
    def discount_spread(self) -> Float[Array, "*claims"] | None:
        """What is added to all of each claim's discounting, if anything is."""
        return None

    @property
    def holds_payments(self) -> bool:
        """Whether the holder gets the payments meanwhile, or has only the rights."""
        return True


def floating_of(claim: Claim) -> Floating | None:
    """Return any claim's floating coupons."""
    return claim.floating if isinstance(claim, SweptClaim) else None


def rights_of(claim: Claim) -> tuple[Right, ...]:
    """Return the rights in any claim on the chain."""
    return claim.rights if isinstance(claim, SweptClaim) else ()


def exercise_count(claim: Claim) -> int:
    """Return the most dates, padding included, that any one right in a claim has."""
    rights = claim.exercise_times if isinstance(claim, SweptClaim) else ()
    return max((times.shape[-1] for times in rights), default=0)
