"""Floating-rate bonds."""

from typing import Any, ClassVar, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import ChainClaim, Leg, Quoted
from rsjax.claims.bonds import Recovery, bond_legs
from rsjax.claims.schedule import SAME_DATE, periods_before
from rsjax.claims.swept import Floating, SweptClaim
from rsjax.errors import InputError, check_choice
from rsjax.model.curve import PERCENT_FOR_DECIMAL
from rsjax.model.model import Model


class FloatingBond(SweptClaim):
    """A defaultable bond that pays the short rate, compounded in arrears, plus a margin.

    On each unit outstanding, the period from s to t pays exp(∫ r du) - 1 + margin × (t - s), as a
    note on an overnight rate does. With no hazard and no margin the bond is worth 1. Its price is
    the dirty price. At a time `at` inside a period, the path of the regime so far is not known. The
    interest since the period began (or since today) is then taken at the present regime's rate.

    Args:
        times: The coupon dates, in years from today and in order, on the last axis. In a batch, pad
            by repeating the last.
        margin: A decimal a year: 0.01 for 100 basis points.
        recovery: What default pays, as in `CouponBond`.
        start: The start of the first period: negative if it has begun, positive if it is forward.
        accrued: What the short rate has earned so far in the current period, without the margin.
        accruals: Each period's year fraction, if not its length (as under ACT/360).
        principal: The face value repaid on each date, if it is not 1 on the last.
        coupon, reset: For a fixed-to-floating bond: periods that end by the time `reset` pay the
            fixed `coupon`, a decimal a year.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=[0.03, 0.01])
        >>> print(rs.price(model, rs.FloatingBond.regular(margin=0.0, maturity=5.0)).round(8))
        [1. 1.]
        >>> risky = model.replace(hazard=[0.01, 0.08], loss=0.6)
        >>> print(rs.price(risky, rs.FloatingBond.regular(margin=0.02, maturity=5.0)).round(4))
        [0.9792 0.918 ]
    """

    times: Float[Array, "*claims periods"]
    start: Float[Array, "*claims"]
    amounts: Float[Array, "*claims periods"]
    principal: Float[Array, "*claims periods"]
    notionals: Float[Array, "*claims periods"]
    accrued: Float[Array, "*claims"]
    recovery: Recovery = eqx.field(static=True)
    _schedules: ClassVar = ("times", "amounts", "principal", "notionals")

    def __init__(
        self,
        times: Numbers,
        margin: Numbers,
        recovery: Recovery = "market",
        *,
        start: Numbers = 0.0,
        accrued: Numbers = 0.0,
        accruals: Numbers | None = None,
        principal: Numbers | None = None,
        coupon: Numbers | None = None,
        reset: Numbers | None = None,
    ) -> None:
        check_choice("recovery", recovery, get_args(Recovery))
        if (coupon is None) != (reset is None):
            raise InputError("A fixed-to-floating bond needs both its coupon and its reset time.")
        given = {"margin": margin, "start": start, "accrued": accrued}
        given |= {} if reset is None or coupon is None else {"coupon": coupon, "reset": reset}
        terms = {name: checks.as_values(name, value) for name, value in given.items()}
        for name in terms.keys() & {"margin", "coupon", "accrued"}:
            checks.suspect(name, terms[name], abs(terms[name]) >= 0.5, PERCENT_FOR_DECIMAL)
        listed = {"times": times, "accruals": accruals, "principal": principal}
        rows = {name: checks.as_years(name, x) for name, x in listed.items() if x is not None}
        shape = checks.common_shape(**{name: row.shape for name, row in rows.items()}) or (1,)
        batch = checks.common_shape(times=shape[:-1], **{n: x.shape for n, x in terms.items()})
        checks.check_payments("The dates and the other terms", batch + shape[-1:])
        xp = checks.namespace(terms, rows)
        terms = {name: xp.broadcast_to(x, batch)[..., None] for name, x in terms.items()}
        rows = {name: xp.broadcast_to(row, batch + shape[-1:]) for name, row in rows.items()}

        lengths = xp.diff(rows["times"], prepend=terms["start"])
        ends = checks.require(
            "times", rows["times"], lengths >= 0, "is before the start, or out of order. Sort them."
        )
        # 1 on the first entry that equals the last date, and 0 elsewhere, the padding included.
        last = xp.diff(1.0 * (ends == ends[..., -1:]), prepend=0.0)
        repaid = rows.get("principal", last)
        outstanding = xp.cumsum(repaid[..., ::-1], axis=-1)[..., ::-1] * (lengths > 0)
        fixed = ends <= terms.get("reset", -1.0) + SAME_DATE
        rates = xp.where(fixed, terms.get("coupon", 0.0), terms["margin"])
        self.times = checks.as_array(ends)
        self.start = checks.as_array(terms["start"][..., 0])
        self.amounts = checks.as_array(outstanding * rates * rows.get("accruals", lengths) + repaid)
        self.principal = checks.as_array(repaid)
        self.notionals = checks.as_array(outstanding * ~fixed)
        self.accrued = checks.as_array(terms["accrued"][..., 0])
        self.recovery = recovery

    @classmethod
    def regular(
        cls, margin: Numbers, maturity: Numbers, frequency: int = 4, recovery: Recovery = "market"
    ) -> "FloatingBond":
        """Return bonds of face value 1 that start today, with coupons that run back from maturity.

        `margin` is a decimal a year, and the first period may be short. `maturity` is in years from
        today. The two broadcast into the batch. The maturity fixes the number of payments, so it
        cannot be traced.
        """
        return cls(periods_before(maturity, frequency)[0], margin, recovery)

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return self.times[..., -1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.start.shape

    @property
    def dates(self) -> Float[Array, "*claims periods+1"]:
        xp = checks.where_it_lies(self)
        start = xp.maximum(xp.asarray(self.start), 0)
        dates = xp.concatenate([start[..., None], self.times], axis=-1)
        return checks.as_array(dates) if xp is np else dates

    @property
    def quoted_as(self) -> Quoted:
        return "yield"

    @property
    def cash_flows(self) -> tuple[Values, Values]:
        """The times and the amounts apart from the short rate, whose yield is a margin over it."""
        xp = checks.namespace(self)
        return xp.asarray(self.times), xp.asarray(self.amounts)

    @property
    def repayments(self) -> Values:
        """The part of each of the `cash_flows` that repays face value."""
        return checks.namespace(self).asarray(self.principal)

    @property
    def floating(self) -> Floating:
        return Floating(_on_dates(self.notionals), self.accrued)

    def legs(self, model: Model) -> tuple[Leg, ...]:
        repaid = _on_dates(self.principal)
        return bond_legs(model, _on_dates(self.amounts), lambda: repaid, self.recovery)

    def on_default(self, *arguments: Any) -> Float[Array, "*claims n"]:
        return ChainClaim.on_default(self, *arguments)  # type: ignore[arg-type]


def _on_dates(amounts: Float[Array, "*claims periods"]) -> Float[Array, "*claims periods+1"]:
    """Put a zero in front, for the date that only starts the first period."""
    return jnp.pad(amounts, np.array([(0, 0)] * (amounts.ndim - 1) + [(1, 0)]))
