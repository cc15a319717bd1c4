"""Credit default swaps."""

import functools
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.claims.base import ChainClaim, Leg, NamedLeg, Quoted
from rsjax.claims.schedule import periods_before
from rsjax.model.model import Model


class CDS(ChainClaim):
    """A credit default swap on a notional of 1, valued to the protection buyer.

    The buyer pays the premium in arrears until default, and then pays what has accrued and gets the
    loss given default. So the value is

        protection leg - spread × risky annuity (RPV01).

    It is the dirty value: the premium of the current period counts in full.

    Attributes:
        times: The premium dates, in years from today, on the last axis. In a batch, pad with zeros
            or by repeating the last.
        spread: The premium, as a decimal a year: 0.01 for 100 basis points.
        accruals: Each period's year fraction, if not its length (as under ACT/360).
        start: The start of the first period: negative if it has begun, positive if it is forward.

    Examples:
        With one regime and no interest, the annuity is (1 - exp(-hT)) / h, and the protection is
        worth hL times that.

        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.0, hazard=0.02, loss=0.6)
        >>> swap = rs.CDS.regular(spread=0.01, maturity=5.0)
        >>> print(rs.price(model, swap).round(6))  # (0.012 - 0.01) × 4.758
        [0.009516]
    """

    times: Float[Array, "*claims periods"]
    spread: Float[Array, "*claims"]
    accruals: Float[Array, "*claims periods"] | None
    start: Float[Array, "*claims"]
    _schedules: ClassVar = ("times", "accruals")

    def __init__(
        self,
        times: Numbers,
        spread: Numbers,
        *,
        accruals: Numbers | None = None,
        start: Numbers = 0.0,
    ) -> None:
        ends = checks.as_years("times", times)
        rate = checks.as_values("spread", spread)
        begin = checks.as_values("start", start)
        checks.suspect("spread", rate, abs(rate) >= 1, "is huge. Give 0.01 for 100 basis points.")
        fractions = ends if accruals is None else checks.as_years("accruals", accruals)
        shape = checks.common_shape(times=ends.shape, accruals=fractions.shape) or (1,)
        batch = checks.common_shape(times=shape[:-1], spread=rate.shape, start=begin.shape)
        shape = checks.check_payments("The dates, spread and start", batch + shape[-1:])

        xp = checks.namespace(ends, fractions, begin)
        ends = xp.broadcast_to(ends, shape)
        begin = xp.broadcast_to(begin, batch)
        ends = xp.where(ends == 0, ends.max(axis=-1, keepdims=True), ends)
        order = xp.argsort(ends, axis=-1, stable=True)
        ends = xp.take_along_axis(ends, order, axis=-1)
        begin = checks.require("start", begin, begin <= ends[..., 0], "is after a premium date.")
        fractions = xp.take_along_axis(xp.broadcast_to(fractions, shape), order, axis=-1)
        self.times = checks.as_array(ends)
        self.start = checks.as_array(begin)
        self.spread = checks.as_array(checks.broadcast(rate, batch))
        self.accruals = None if accruals is None else checks.as_array(fractions)

    @classmethod
    def regular(cls, spread: Numbers, maturity: Numbers, frequency: int = 4) -> "CDS":
        """Return swaps that start today, with premium dates that run back from maturity.

        `spread` is a decimal a year, paid `frequency` times a year, and the first period may be
        short. `maturity` is in years from today. The two broadcast into the batch. The maturity
        fixes the number of payments, so it cannot be traced.
        """
        return cls(periods_before(maturity, frequency)[0], spread)

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return self.times[..., -1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.spread.shape

    @property
    def dates(self) -> Float[Array, "*claims periods+1"]:
        # The start is moved back by one rounding error. Protection that starts at the time of
        # valuation then counts as running, and has the right derivative in that time.
        precision = jnp.finfo(self.start.dtype)
        instant = lax.stop_gradient(precision.eps * abs(self.start) + precision.tiny)
        return jnp.concatenate([(self.start - instant)[..., None], self.times], axis=-1)

    @property
    def quoted_as(self) -> Quoted:
        return "spread"

    def legs(self, model: Model) -> tuple[Leg, ...]:
        lengths, premiums, running = self.periods()
        leg = functools.partial(NamedLeg, discount=model.rate + model.hazard, system="survival")
        hazard = model.hazard
        protected = _across(jnp.ones_like(lengths))
        # By parts, the premium accrued at default in a period is the whole premium, paid on any
        # default until the period's end, less the change in the second integral across it.
        return (
            leg(protected, payoff=hazard * model.loss, integrals=1, stream="protection"),
            leg(-_at_ends(premiums), stream="premiums"),
            leg(-_at_ends(premiums), payoff=hazard, integrals=1, stream="defaults"),
            leg(_across(running), payoff=hazard, integrals=2, stream="defaults"),
        )

    def periods(self) -> tuple[Array, Array, Array]:
        """Return each period's length, its premium, and the rate at which that accrues."""
        lengths = jnp.diff(self.times, prepend=self.start[..., None])
        mask = lengths > 0
        spread = self.spread[..., None]
        if self.accruals is None:
            return lengths, spread * lengths, spread * mask
        premiums = spread * self.accruals * mask
        return lengths, premiums, premiums / jnp.where(mask, lengths, 1)


def _at_ends(weights: Float[Array, "*claims periods"]) -> Float[Array, "*claims periods+1"]:
    """Return the weights on `dates` of an amount at each period's end."""
    return jnp.concatenate([jnp.zeros_like(weights[..., :1]), weights], axis=-1)


def _across(weights: Float[Array, "*claims periods"]) -> Float[Array, "*claims periods+1"]:
    """Return the weights on `dates` of the value at each period's end less that at its start."""
    return -jnp.diff(weights, prepend=0.0, append=0.0)
