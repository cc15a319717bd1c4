"""Defaultable bonds."""

from collections.abc import Callable
from typing import ClassVar, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import ChainClaim, Leg, NamedLeg, Quoted
from rsjax.claims.schedule import periods_before
from rsjax.errors import check_choice
from rsjax.model.curve import PERCENT_FOR_DECIMAL
from rsjax.model.model import Model

Recovery = Literal["market", "face", "treasury"]


class ZeroBond(ChainClaim):
    """A defaultable zero-coupon bond, which pays 1 at `maturity`, with recovery of market value.

    Default costs the holder the fraction L of the bond's value just before, so the price is
    E[exp(-∫ (r + hL) ds)], with r the short rate and h the hazard rate. `maturity` is in years from
    today, and an array of them is a batch of bonds. For another rule of recovery, use a
    `CouponBond` with one payment.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> print(rs.price(model, rs.ZeroBond(5.0)).round(4))  # exp(-5 × (0.03 + 0.02 × 0.6))
        [0.8106]

    References:
        Duffie and Singleton (1999), "Modeling Term Structures of Defaultable Bonds".
    """

    maturity: Float[Array, "*claims"]
    _schedules: ClassVar = ()

    def __init__(self, maturity: Numbers) -> None:
        self.maturity = checks.as_array(checks.as_years("maturity", maturity))

    @property
    def quoted_as(self) -> Quoted:
        return "yield"

    @property
    def cash_flows(self) -> tuple[Values, Values]:
        """The times and the amounts that are promised, with the payments on the last axis."""
        times = checks.namespace(self).asarray(self.maturity)[..., None]
        return times, np.ones(times.shape, times.dtype)

    @property
    def repayments(self) -> Values:
        """The part of each of the `cash_flows` that repays face value."""
        return self.cash_flows[1]

    def legs(self, model: Model) -> tuple[Leg, ...]:
        return (Leg(1.0, model.risky_rate),)


class CouponBond(ChainClaim):
    """A defaultable bond that pays `amounts` at `times`. Its price is the dirty price.

    Attributes:
        times: Years from today, on the last axis. Axes before it are a batch of bonds.
        amounts: The payments per unit of face value, the principal included. In a batch, pad them
            with zeros.
        recovery: On default the holder gets 1 - loss of the bond's value just before (`"market"`,
            as in Duffie and Singleton), of its face value (`"face"`), or of the default-free value
            of its remaining payments (`"treasury"`).
        principal: The part of each amount that repays face value, if not all is repaid at the end.
            Recovery of face value is on what is outstanding.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> bond = rs.CouponBond.regular(coupon=0.05, maturity=2.0, frequency=1)
        >>> print(bond.times, bond.amounts)
        [1. 2.] [0.05 1.05]
        >>> print(rs.price(model, bond).round(4))  # 0.05 exp(-0.042) + 1.05 exp(-0.084)
        [1.0133]
    """

    times: Float[Array, "*claims payments"]
    amounts: Float[Array, "*claims payments"]
    recovery: Recovery = eqx.field(static=True)
    principal: Float[Array, "*claims payments"] | None
    _schedules: ClassVar = ("times", "amounts", "principal")

    def __init__(
        self,
        times: Numbers,
        amounts: Numbers,
        recovery: Recovery = "market",
        principal: Numbers | None = None,
    ) -> None:
        check_choice("recovery", recovery, get_args(Recovery))
        years = checks.as_years("times", times)
        paid = checks.as_values("amounts", amounts)
        repaid = checks.as_values("principal", 0.0 if principal is None else principal)
        shapes = {"times": years.shape, "amounts": paid.shape, "principal": repaid.shape}
        shape = checks.check_payments("times and amounts", checks.common_shape(**shapes) or (1,))
        years, paid, repaid = (checks.broadcast(part, shape) for part in (years, paid, repaid))
        valid = (repaid == 0) | ((repaid > 0) & (paid != 0))
        repaid = checks.require(
            "principal", repaid, valid, "is negative, or not part of a payment."
        )
        if recovery == "face":
            checks.suspect("amounts", paid, paid > 10, "looks like a price per 100. Face is 1.")
        if recovery == "face" and principal is None and checks.is_concrete(years, paid):
            _warn_if_amortising(years, paid)
        self.principal = None if principal is None else checks.as_array(repaid)
        self.times = checks.as_array(years)
        self.amounts = checks.as_array(paid)
        self.recovery = recovery

    @classmethod
    def regular(
        cls, coupon: Numbers, maturity: Numbers, frequency: int = 2, recovery: Recovery = "market"
    ) -> "CouponBond":
        """Return bonds of face value 1 whose coupons run back from maturity in full.

        `coupon` is a decimal a year, paid in `frequency` equal parts, and `maturity` is in years
        from today. The two broadcast into the batch. The maturity fixes the number of payments, so
        it cannot be traced.
        """
        rate = checks.as_values("coupon", coupon)
        checks.suspect("coupon", rate, abs(rate) >= 1, PERCENT_FOR_DECIMAL)
        times, mask = periods_before(maturity, frequency)
        shape = (*checks.common_shape(coupon=rate.shape, maturity=times.shape[:-1]), mask.shape[-1])
        mask = np.broadcast_to(mask, checks.check_payments("coupon and maturity", shape))
        principal = mask & (times == times[..., -1:])
        coupons = checks.broadcast(rate[..., None], shape) / frequency * mask
        return cls(times, coupons + principal, recovery)

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return jnp.where(self.amounts != 0, self.times, 0).max(axis=-1)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.times.shape[:-1]

    @property
    def dates(self) -> Float[Array, "*claims payments"]:
        return self.times

    @property
    def quoted_as(self) -> Quoted:
        return "yield"

    @property
    def cash_flows(self) -> tuple[Values, Values]:
        """The times and the amounts that are promised, with the payments on the last axis."""
        xp = checks.namespace(self)
        return xp.asarray(self.times), xp.asarray(self.amounts)

    @property
    def repayments(self) -> Values:
        """The part of each of the `cash_flows` that repays face value."""
        xp = checks.namespace(self)
        if self.principal is not None:
            return xp.asarray(self.principal)
        times, amounts = self.cash_flows
        paid = xp.where(amounts != 0, times, -1)
        final = (paid == paid.max(axis=-1, keepdims=True)) & (amounts != 0)
        return final / xp.maximum(final.sum(axis=-1, keepdims=True), 1)

    def legs(self, model: Model) -> tuple[Leg, ...]:
        return bond_legs(model, self.amounts, lambda: self.repayments, self.recovery)


def bond_legs(
    model: Model, amounts: Array, repayments: Callable[[], Array], recovery: Recovery
) -> tuple[Leg, ...]:
    """Return the legs of a bond that pays these amounts, under a rule of recovery."""
    if recovery == "market":
        return (NamedLeg(amounts, model.risky_rate, system="risky", stream="payments"),)
    survival = model.rate + model.hazard
    recovered = model.hazard * (1 - model.loss)
    if recovery == "treasury":
        return (Leg(amounts, survival, conversion=(recovered, model.rate)),)
    # Each repayment is outstanding, and so can be recovered, until its own date.
    return (
        NamedLeg(amounts, survival, system="survival", stream="payments"),
        NamedLeg(repayments(), survival, recovered, 1, system="survival", stream="recovery"),
    )


def _warn_if_amortising(times: np.ndarray, amounts: np.ndarray) -> None:
    """Warn if what is paid at maturity cannot be the whole face value."""
    maturity = np.where(amounts != 0, times, 0).max(axis=-1, keepdims=True, initial=0)
    last = np.where(times == maturity, amounts, 0).sum(axis=-1)
    complaint = (
        "is less than the face value of 1 that is recovered. If it amortises, give principal."
    )
    checks.suspect("The last amount", last, (last > 0) & (last < 0.9), complaint)
