"""What a holder receives between two days: coupons, repayments, premiums and exercise prices."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rsjax.book.explain.days import curve_growth
from rsjax.claims.at_spread import AtSpread
from rsjax.claims.base import Claim
from rsjax.claims.bonds import CouponBond, ZeroBond
from rsjax.claims.callable import CallableBond, ClaimOption
from rsjax.claims.floating import FloatingBond
from rsjax.claims.pools import PoolClaim
from rsjax.claims.rate_swaps import InterestRateSwap
from rsjax.claims.rows import as_rows
from rsjax.claims.schedule import SAME_DATE
from rsjax.claims.swaps import CDS
from rsjax.claims.swept import HOLDER, ISSUER
from rsjax.errors import InputError
from rsjax.model.curve import Curve
from rsjax.model.model import member


class ShortRate(NamedTuple):
    """The rate at which floating coupons accrue between the days: the first day's forward rate."""

    curve: Curve | None = None
    rate: float = 0.0

    def growth(self, times: np.ndarray) -> np.ndarray:
        """Return its integral from the first day."""
        return curve_growth(self.curve, times) + self.rate * times


class Payments(NamedTuple):
    """What a flat batch of claims promises, as claims × periods.

    The methods take one time for all claims, or claims × k times, and return claims × k amounts.

    Attributes:
        starts, ends: Of each period, which pays at its end.
        interest: The coupon apart from the short rate, or minus a swap's premium.
        principal: The face value that is repaid.
        notionals: The amount that earns the short rate.
        deposits: The same, with what it had earned before the first day.
    """

    starts: np.ndarray
    ends: np.ndarray
    interest: np.ndarray
    principal: np.ndarray
    notionals: np.ndarray
    deposits: np.ndarray

    def paid(self, times: Any, rate: ShortRate) -> np.ndarray:
        """Return the sum of the payments before each time."""
        amounts = self.interest + self.principal + self._floating(self.ends[:, None], rate)[:, 0]
        return (amounts[:, None] * self._is_past(times)).sum(axis=-1)

    def promised(self, times: Any) -> np.ndarray:
        """Return the sum of the later payments, apart from the short rate's interest."""
        return ((self.interest + self.principal)[:, None] * ~self._is_past(times)).sum(axis=-1)

    def outstanding(self, times: Any) -> np.ndarray:
        """Return the part of a bond that is not yet repaid. A swap is whole until it ends."""
        later = ~self._is_past(times)
        face = self.principal.sum(axis=-1, keepdims=True)
        left = (self.principal[:, None] * later).sum(axis=-1) / np.where(face > 0, face, 1)
        return np.where(face > 0, left, later.any(axis=-1))

    def accrued(self, times: Any, rate: ShortRate) -> tuple[np.ndarray, np.ndarray]:
        """Return the fixed interest that has accrued, in proportion to time, and the floating."""
        now = np.asarray(times)[..., None]
        lengths = (self.ends - self.starts)[:, None]
        is_running = (self.starts[:, None] < now) & ~self._is_past(times)
        shares = (now - self.starts[:, None]) / np.where(lengths > 0, lengths, 1)
        parts = self.interest[:, None] * shares, self._floating(now, rate)
        fixed, floating = ((part * is_running).sum(axis=-1) for part in parts)
        return fixed, floating

    def _is_past(self, times: Any) -> np.ndarray:
        return self.ends[:, None] < np.asarray(times)[..., None]

    def _floating(self, now: np.ndarray, rate: ShortRate) -> np.ndarray:
        """Return what each period has earned at the short rate by some times."""
        growth = rate.growth(now) - rate.growth(np.maximum(self.starts, 0))[:, None]
        return self.deposits[:, None] * np.exp(growth) - self.notionals[:, None]


def payments_of(claim: Claim, start: Any = None) -> Payments | None:
    """Return a bond's or a swap's payments, or None for any other claim.

    `start` is that of the first period, for a bond that does not record it.
    """
    claim = claim.claim if isinstance(claim, AtSpread) else claim
    claim = claim.bond if isinstance(claim, CallableBond) else claim
    claim = claim.swap if isinstance(claim, PoolClaim) else claim
    terms: Any = jax.tree.map(np.asarray, claim)
    if isinstance(claim, InterestRateSwap):
        return _both_legs(as_rows(terms))
    if isinstance(claim, CDS):
        ends = terms.times
        lengths = np.diff(ends, prepend=terms.start[..., None])
        years = lengths if terms.accruals is None else terms.accruals * (lengths > 0)
        amounts = -terms.spread[..., None] * years
        principal = 0 * ends
    elif isinstance(claim, ZeroBond | CouponBond | FloatingBond):
        ends, amounts = terms.cash_flows
        principal = terms.repayments
        # A date of 0 with no payment only pads a batch.
        ends = np.where((ends == 0) & (amounts == 0), ends.max(axis=-1, keepdims=True), ends)
    else:
        return None
    notionals = getattr(terms, "notionals", 0 * ends)
    columns = [np.reshape(x, (-1, ends.shape[-1])) for x in (ends, amounts, principal, notionals)]
    order = columns[0].argsort(axis=-1, kind="stable")
    ends, amounts, principal, notionals = (np.take_along_axis(x, order, -1) for x in columns)
    if start is None or hasattr(terms, "start"):
        # Unless it is known, the first period is as long as the second.
        second = ends[:, min(1, ends.shape[1] - 1)]
        usual = np.minimum(np.where(second > ends[:, 0], 2 * ends[:, 0] - second, 0), 0)
        start = getattr(terms, "start", usual)
    starts = np.column_stack([np.ravel(start), ends[:, :-1]])
    deposits = notionals.copy()
    deposits[:, 0] *= 1 + np.ravel(getattr(terms, "accrued", 0.0))
    return Payments(starts, ends, amounts - principal, principal, notionals, deposits)


def _both_legs(swaps: InterestRateSwap) -> Payments:
    """Return the floating periods of a flat batch of swaps, and then the fixed ones."""
    floating, fixed = swaps.floating_times, swaps.times
    starts = np.column_stack([swaps.floating_start, floating[:, :-1], swaps.start, fixed[:, :-1]])
    interest = np.hstack([swaps.margins, -swaps.rate[:, None] * swaps.annuity])
    notionals = np.hstack([swaps.notionals, 0 * fixed])
    deposits = notionals.copy()
    deposits[:, 0] *= 1 + swaps.accrued
    ends = np.hstack([floating, fixed])
    return Payments(starts, ends, interest, 0 * ends, notionals, deposits)


class Settled(NamedTuple):
    """For a unit of each claim: the cash received, the value left, and the part outstanding."""

    cash: np.ndarray
    value: np.ndarray
    outstanding: np.ndarray


class Period:
    """What becomes of a flat batch of claims between the first day and the time `end`.

    Attributes:
        cash, outstanding: For each claim, if it is neither called nor put.
    """

    def __init__(self, claim: Claim, end: float, rate: ShortRate) -> None:
        self._claim = claim.claim if isinstance(claim, AtSpread) else claim
        self._end = end
        self._rate = rate
        self._payments = payments_of(claim)
        if self._payments is None:
            self._refuse_payments()
            self.cash = np.zeros(claim.batch_shape).ravel()
            self.outstanding = self.cash + 1
        else:
            self.cash = self._payments.paid(end, rate)[:, 0]
            self.outstanding = self._payments.outstanding(end)[:, 0]

    def settled(self, prices: Float[np.ndarray, "claims n"]) -> Settled:
        """Return what the holder has in each regime, given the prices at the end.

        A call that fell due was used if the bond's clean price is now above its own, and a put if
        that is below. A bond that can be called at any time is still held, at no more than that.
        """
        cash, outstanding = (x[:, None] + 0 * prices for x in (self.cash, self.outstanding))
        whole = Settled(cash, prices.copy(), outstanding)
        if not isinstance(self._claim, CallableBond):
            return whole
        times, strikes, owners = self._due(self._claim)
        rows = np.flatnonzero(np.isfinite(times).any(axis=1) & (self.outstanding > 0))
        if not len(rows):
            return whole
        # Only the first few dates of the rows that have any, in order.
        order = times[rows].argsort(axis=1)[:, : np.isfinite(times).sum(axis=1).max()]
        times, strikes = (np.take_along_axis(x[rows], order, 1) for x in (times, strikes))
        is_due = np.isfinite(times)
        # A payment that is due on the date is made first.
        times = np.where(is_due, times, 0) + SAME_DATE
        payments: Any = member(self._payments, rows)
        fixed, floating = payments.accrued(times, self._rate)
        clean_strikes = (strikes - fixed) / np.maximum(payments.outstanding(times), 1e-12)
        clean = prices[rows] - sum(payments.accrued(self._end, self._rate))
        clean /= self.outstanding[rows, None]
        gains = owners[order][..., None] * (clean_strikes[..., None] - clean[:, None])
        is_used = is_due[..., None] & (gains > 0)
        proceeds = payments.paid(times, self._rate) + strikes + floating
        first = np.take_along_axis(proceeds, is_used.argmax(axis=1), 1)
        for part, if_used in zip(whole, (first, 0 * first, 0 * first), strict=True):
            part[rows] = np.where(is_used.any(axis=1), if_used, part[rows])
        return whole

    def _due(self, bond: CallableBond) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the times of exercise, or infinity if not in the period, the prices and owners."""
        assert self._payments is not None
        count = len(self.cash)
        calls, puts = (np.reshape(np.asarray(x), (count, x.shape[-1])) for x in bond.exercise_times)
        times = np.hstack([calls if bond._accrual is None else calls + np.inf, puts])
        last = np.minimum(self._payments.ends[:, -1:] - SAME_DATE, self._end)
        strikes = np.concatenate([bond.call_prices, bond.put_prices], -1).reshape(times.shape)
        owners = np.repeat([ISSUER, HOLDER], [calls.shape[1], puts.shape[1]])
        return np.where(times < last, times, np.inf), strikes, owners

    def _refuse_payments(self) -> None:
        """Refuse a claim that pays in the period, since what it paid depends on the path."""
        claim = self._claim
        dates = claim.times if isinstance(claim, ClaimOption) else getattr(claim, "dates", None)
        dates = np.asarray(claim.maturity if dates is None else dates)
        if ((dates > 0) & (dates < self._end)).any():
            raise InputError(
                f"A {type(claim).__name__} pays or expires between the two days, and what it paid "
                "is not in the models. Leave it out."
            )
