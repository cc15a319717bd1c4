"""Defaultable bonds."""

from typing import Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import ChainClaim, Leg, Quoted
from rsjax.claims.schedule import periods_before
from rsjax.errors import check_choice
from rsjax.model.curve import PERCENT_FOR_DECIMAL
from rsjax.model.model import Model

Recovery = Literal["market", "face", "treasury"]


class ZeroBond(ChainClaim):
    """Pays 1 at `maturity`, with recovery of market value."""

    maturity: Float[Array, "*claims"]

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

    def legs(self, model: Model) -> tuple[Leg, ...]:
        return (Leg(1.0, model.risky_rate),)


class CouponBond(ChainClaim):
    """Pays `amounts` at `times`, per unit of face value. Its price is the dirty price.

    The amounts include the principal, and are padded with zeros in a batch. On default the holder
    gets 1 - loss of the bond's value just before (`recovery="market"`), of its face value
    (`"face"`), or of the default-free value of its remaining payments (`"treasury"`).
    """

    times: Float[Array, "*claims payments"]
    amounts: Float[Array, "*claims payments"]
    recovery: Recovery = eqx.field(static=True)

    def __init__(self, times: Numbers, amounts: Numbers, recovery: Recovery = "market") -> None:
        check_choice("recovery", recovery, get_args(Recovery))
        years = checks.as_years("times", times)
        paid = checks.as_values("amounts", amounts)
        shape = checks.common_shape(times=years.shape, amounts=paid.shape) or (1,)
        if recovery == "face":
            checks.suspect("amounts", paid, paid > 10, "looks like a price per 100. Face is 1.")
        self.times = checks.as_array(checks.broadcast(years, shape))
        self.amounts = checks.as_array(checks.broadcast(paid, shape))
        self.recovery = recovery

    @classmethod
    def regular(
        cls, coupon: Numbers, maturity: Numbers, frequency: int = 2, recovery: Recovery = "market"
    ) -> "CouponBond":
        """Return bonds whose coupons, a decimal a year, run back from maturity in full."""
        rate = checks.as_values("coupon", coupon)
        checks.suspect("coupon", rate, abs(rate) >= 1, PERCENT_FOR_DECIMAL)
        times, real = periods_before(maturity, frequency)
        shape = (*checks.common_shape(coupon=rate.shape, maturity=times.shape[:-1]), real.shape[-1])
        real = np.broadcast_to(real, shape)
        principal = real & (times == times[..., -1:])
        coupons = checks.broadcast(rate[..., None], shape) / frequency * real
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

    def legs(self, model: Model) -> tuple[Leg, ...]:
        if self.recovery == "market":
            return (Leg(self.amounts, model.risky_rate),)
        survival = model.rate + model.hazard
        recovered = model.hazard * (1 - model.loss)
        if self.recovery == "treasury":
            return (Leg(self.amounts, survival, conversion=(recovered, model.rate)),)
        final = (self.times == self.maturity[..., None]) & (self.amounts != 0)
        until_maturity = final / jnp.maximum(final.sum(axis=-1, keepdims=True), 1)
        return Leg(self.amounts, survival), Leg(until_maturity, survival, recovered, integrals=1)
