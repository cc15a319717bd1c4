"""Interest rate swaps."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Leg, NamedLeg
from rsjax.claims.schedule import SAME_DATE, periods_before
from rsjax.claims.swept import Floating, SweptClaim
from rsjax.errors import InputError
from rsjax.model.curve import PERCENT_FOR_DECIMAL
from rsjax.model.model import Model


class InterestRateSwap(SweptClaim):
    """A swap of a fixed rate for the short rate, on a notional of 1, valued to the fixed payer.

    The floating period from s to t pays exp(∫ r du) - 1 + margin × (t - s) at t, as an overnight
    index swap does. Neither side defaults, so with the default-free discount factors P, a swap
    from S to T with no margin is worth

        P(S) - P(T) - rate × Σ accrual × P(t).

    It is the dirty value. At a time `at` inside a period, the interest since the period began (or
    since today) is taken at the present regime's rate, as in `FloatingBond`.

    Args:
        times: The fixed leg's payment dates, in years from today and in order, on the last axis.
            In a batch, pad by repeating the last.
        rate: The fixed rate, as a decimal a year: 0.04 for 4 %.
        start: The start of the first period: negative if it has begun, positive if it is forward.
        accruals: Each fixed period's year fraction, if not its length (as under ACT/360).
        notionals: The notional in each fixed period, if it is not 1 throughout.
        floating_times, floating_start, floating_accruals, floating_notionals: The same for the
            floating leg, if they differ. The legs end together. The accruals apply to the margin.
            By default a floating period has the notional of the fixed period in which it ends.
        margin: What is added to the floating rate, as a decimal a year.
        accrued: What a unit has earned at the short rate so far in a floating period that has
            begun, without the margin: 0.01 after three months at 4 %.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03)
        >>> swap = rs.InterestRateSwap.regular(rate=0.02, maturity=2.0)
        >>> print(rs.price(model, swap).round(6))  # 1 - exp(-0.06) - 0.02 (exp(-0.03) + exp(-0.06))
        [0.019991]
    """

    times: Float[Array, "*claims periods"]
    rate: Float[Array, "*claims"]
    start: Float[Array, "*claims"]
    annuity: Float[Array, "*claims periods"]  # Each fixed period's notional times its accrual.
    floating_times: Float[Array, "*claims resets"]
    floating_start: Float[Array, "*claims"]
    notionals: Float[Array, "*claims resets"]  # Those of the floating periods.
    margins: Float[Array, "*claims resets"]  # What the margin pays in each.
    accrued: Float[Array, "*claims"]
    _schedules: ClassVar = ("times", "annuity", "floating_times", "notionals", "margins")

    def __init__(
        self,
        times: Numbers,
        rate: Numbers,
        *,
        start: Numbers = 0.0,
        accruals: Numbers | None = None,
        notionals: Numbers | None = None,
        floating_times: Numbers | None = None,
        floating_start: Numbers | None = None,
        floating_accruals: Numbers | None = None,
        floating_notionals: Numbers | None = None,
        margin: Numbers = 0.0,
        accrued: Numbers | None = None,
    ) -> None:
        given = {"rate": rate, "margin": margin, "accrued": 0.0 if accrued is None else accrued}
        terms = {name: checks.as_values(name, value) for name, value in given.items()}
        for name, values in terms.items():
            checks.suspect(name, values, abs(values) >= 0.5, PERCENT_FOR_DECIMAL)
        fixed = _periods("", times, start, accruals, notionals)
        if floating_times is None:
            floating_times = fixed.ends
            floating_accruals = accruals if floating_accruals is None else floating_accruals
        floating_start = start if floating_start is None else floating_start
        floating = _periods(
            "floating_", floating_times, floating_start, floating_accruals, floating_notionals
        )
        batch = checks.common_shape(
            times=fixed.start.shape,
            floating_times=floating.start.shape,
            **{name: values.shape for name, values in terms.items()},
        )
        count = fixed.ends.shape[-1] + floating.ends.shape[-1]
        checks.check_payments("The dates and the other terms", (*batch, count))
        terms = {name: checks.broadcast(values, batch) for name, values in terms.items()}
        fixed = fixed.with_batch(batch)
        floating = floating.with_batch(batch)
        if floating_notionals is None and notionals is not None:
            floating = floating._replace(notionals=floating.notionals * fixed.notional_at(floating))

        together = abs(floating.ends[..., -1] - fixed.ends[..., -1]) <= SAME_DATE
        complaint = "is not the fixed leg's last date. End both legs together."
        last = checks.require(
            "The last of floating_times", floating.ends[..., -1], together, complaint
        )
        if accrued is None:
            complaint = "is in the past. Give accrued, the floating interest since then. It is 0."
            checks.suspect("start", floating.start, floating.start < -SAME_DATE, complaint)
        begun = (floating.start <= 0) | (terms["accrued"] == 0)
        complaint = "is not 0, but the floating leg has not begun. Leave it out."
        self.accrued = checks.as_array(
            checks.require("accrued", terms["accrued"], begun, complaint)
        )
        self.times = checks.as_array(fixed.ends)
        self.rate = checks.as_array(terms["rate"] + 0 * last)  # Traced bad dates make it NaN.
        self.start = checks.as_array(fixed.start)
        self.annuity = checks.as_array(fixed.notionals * fixed.accruals)
        self.floating_times = checks.as_array(floating.ends)
        self.floating_start = checks.as_array(floating.start)
        self.notionals = checks.as_array(floating.notionals)
        margins = terms["margin"][..., None] * floating.notionals * floating.accruals
        self.margins = checks.as_array(margins)

    @classmethod
    def regular(
        cls,
        rate: Numbers,
        maturity: Numbers,
        frequency: int = 1,
        *,
        start: Numbers = 0.0,
        floating_frequency: int | None = None,
        margin: Numbers = 0.0,
    ) -> "InterestRateSwap":
        """Return swaps that begin at `start`, with dates that run back from maturity.

        `rate` is a decimal a year, paid `frequency` times a year, and so is the floating leg unless
        `floating_frequency` is given. The first period may be short. `maturity` and `start` are in
        years from today, so a five-year swap in two years has the maturity 7. They fix the number
        of payments, and cannot be traced.
        """
        begin = checks.as_years("start", start)
        end = checks.as_years("maturity", maturity)
        if not checks.is_concrete(begin):
            raise InputError("start fixes the number of payments, so it cannot be traced.")
        shape = checks.common_shape(maturity=end.shape, start=begin.shape)
        complaint = "is not after the start. Give both in years from today."
        checks.require("maturity", checks.broadcast(end, shape), end > begin, complaint)

        def dates(per_year: int) -> np.ndarray:
            tenors = periods_before(end - begin, per_year)[0]
            return end[..., None] - (tenors[..., -1:] - tenors)

        floating = None if floating_frequency is None else dates(floating_frequency)
        return cls(dates(frequency), rate, start=begin, floating_times=floating, margin=margin)

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return self.times[..., -1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.rate.shape

    @property
    def can_default(self) -> bool:
        return False

    @property
    def dates(self) -> Float[Array, "*claims times"]:
        """The floating leg's start (or today) and its dates, and then the fixed leg's."""
        xp = checks.where_it_lies(self)
        start = xp.maximum(xp.asarray(self.floating_start), 0)
        dates = xp.concatenate([start[..., None], self.floating_times, self.times], axis=-1)
        return checks.as_array(dates) if xp is np else dates

    @property
    def floating(self) -> Floating:
        nothing = jnp.zeros_like(self.notionals[..., :1])
        return Floating(jnp.concatenate([nothing, self.notionals], axis=-1), self.accrued)

    def legs(self, model: Model) -> tuple[Leg, ...]:
        nothing = jnp.zeros_like(self.margins[..., :1])
        fixed = self.rate[..., None] * self.annuity
        amounts = jnp.concatenate([nothing, self.margins, -fixed], axis=-1)
        return (NamedLeg(amounts, model.rate, system="default-free", stream="payments"),)

    def accrued_by(self, times: Float[Array, "*batch k"]) -> Float[Array, "*batch k"]:
        """Return the margin less the fixed interest that the periods under way at some times owe.

        They accrue in proportion to time. A payment that is due at such a time has been made.
        """

        def on_leg(start: Array, ends: Array, amounts: Array) -> Array:
            starts = jnp.concatenate([start[..., None], ends[..., :-1]], axis=-1)
            starts, ends, amounts = (
                jnp.broadcast_to(row, times.shape[:-1] + row.shape[-1:])[..., None, :]
                for row in (starts, ends, amounts)
            )
            now = times[..., None]
            is_running = (starts < now) & (now + SAME_DATE < ends)
            shares = (now - starts) / jnp.where(is_running, ends - starts, 1)
            return (amounts * shares * is_running).sum(axis=-1)

        fixed = on_leg(self.start, self.times, self.rate[..., None] * self.annuity)
        return on_leg(self.floating_start, self.floating_times, self.margins) - fixed

    def on_default(self, model: Model, at: Array, price: Array, reprice: Any) -> Array:
        return price


class _Periods(NamedTuple):
    """One leg's periods. Those that only pad a batch have a notional of 0."""

    start: Values
    ends: Values
    accruals: Values
    notionals: Values

    def with_batch(self, batch: tuple[int, ...]) -> "_Periods":
        rows = (checks.broadcast(row, batch + row.shape[-1:]) for row in self[1:])
        return _Periods(checks.broadcast(self.start, batch), *rows)

    def notional_at(self, other: "_Periods") -> Values:
        """Return the notional of the period in which each of another leg's periods ends."""
        period = (self.ends[..., None, :-1] < other.ends[..., None] - SAME_DATE).sum(axis=-1)
        return checks.namespace(self, other).take_along_axis(self.notionals, period, -1)


def _periods(
    leg: str, times: Numbers, start: Numbers, accruals: Numbers | None, notionals: Numbers | None
) -> _Periods:
    """Check one leg's terms, whose names begin with `leg`, and broadcast them."""
    ends = checks.as_years(f"{leg}times", times)
    begin = checks.as_values(f"{leg}start", start)
    fractions = ends if accruals is None else checks.as_years(f"{leg}accruals", accruals)
    amounts = checks.as_values(f"{leg}notionals", 1.0 if notionals is None else notionals)
    rows = {"times": ends, "accruals": fractions, "notionals": amounts}
    shape = checks.common_shape(**{leg + name: row.shape for name, row in rows.items()}) or (1,)
    if not shape[-1]:
        raise InputError(f"{leg}times is empty. Give at least one payment date.")
    batch = checks.common_shape(**{f"{leg}times": shape[:-1], f"{leg}start": begin.shape})
    periods = _Periods(begin, *(checks.broadcast(row, shape) for row in rows.values()))
    periods = periods.with_batch(batch)
    lengths = checks.namespace(periods).diff(periods.ends, prepend=periods.start[..., None])
    complaint = "is before the start, or out of order. Sort them."
    return periods._replace(
        ends=checks.require(f"{leg}times", periods.ends, lengths >= 0, complaint),
        accruals=lengths if accruals is None else periods.accruals,
        notionals=periods.notionals * (lengths > 0),
    )
