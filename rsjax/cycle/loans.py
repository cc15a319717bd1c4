"""A batch of loans that pay at even intervals."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.cycle.migration import as_rating_codes
from rsjax.display import describe
from rsjax.errors import InputError, check_choice
from rsjax.model.curve import PERCENT_FOR_DECIMAL
from rsjax.padding import standard_size
from rsjax.pytree import Pytree

REPAYMENTS = ("annuity", "linear", "bullet")

LONGEST_TERM = 100.0
MOST_PAYMENTS_A_YEAR = 365

ROUNDING = 1e-4
"""A term within so many years of a whole number of periods, as 0.4167 is, is taken to be one."""


class Loans(Pytree):
    """A batch of loans, for `expected_credit_loss`.

    Payment dates run back from the maturity, 1 / `frequency` years apart, so the period under way
    may be short. All the arguments but `frequency` broadcast together, and may differ by loan.

    Args:
        rating: Today's, by name or by number from 0.
        balance: What is owed today.
        rate: The effective interest rate, a decimal a year, compounded `frequency` times a year.
        maturity: The remaining term in years. It cannot be traced.
        repayment: "annuity" for level instalments, "linear" for equal repayments of principal, or
            "bullet" for one repayment at maturity.
        frequency: The payments a year.
        prepayment: The share of the scheduled balance that is repaid early in a year, which is the
            constant prepayment rate (CPR).

    Examples:
        >>> import rsjax as rs
        >>> loans = rs.Loans(["BBB", "B"], balance=[250_000, 9_000], rate=0.06, maturity=[25, 2.5])
        >>> print(loans.payments)
        [300  30]
    """

    balance: Float[Array, "*loans"]
    rate: Float[Array, "*loans"]
    maturity: Float[Array, "*loans"]
    prepayment: Float[Array, "*loans"]
    payments: Int[Array, "*loans"]
    frequency: int = eqx.field(static=True)
    _rating: Int[Array, "*loans"]
    _repayment: Int[Array, "*loans"]
    _labels: tuple[str, ...] | None = eqx.field(static=True)
    _periods: int = eqx.field(static=True)
    _has_short_periods: bool = eqx.field(static=True)
    _order: Int[Array, " all"]

    def __init__(
        self,
        rating: Any,
        balance: Numbers,
        rate: Numbers,
        maturity: Numbers,
        repayment: Any = "annuity",
        frequency: int = 12,
        prepayment: Numbers = 0.0,
    ) -> None:
        self.frequency = checks.check_count("frequency", frequency)
        if self.frequency > MOST_PAYMENTS_A_YEAR:
            raise InputError(f"frequency is {frequency}. Give the payments a year, such as 12.")
        codes, self._labels = as_rating_codes(rating)
        years, payments, self._has_short_periods = _schedule(maturity, self.frequency)
        numbers = {
            "balance": _as_balance(balance),
            "rate": _as_rate(rate),
            "maturity": years,
            "prepayment": _as_prepayment(prepayment),
        }
        counts = {"rating": codes, "repayment": _as_repayment(repayment)}
        shapes = {name: values.shape for name, values in (numbers | counts).items()}
        shape = checks.common_shape(**shapes)
        for name, values in numbers.items():
            setattr(self, name, checks.as_array(checks.broadcast(values, shape)))
        for name, values in counts.items():
            setattr(self, f"_{name}", _as_counts(checks.broadcast(values, shape)))
        self.payments = _as_counts(np.broadcast_to(payments, shape))
        self._periods = standard_size(int(payments.max(initial=1)))
        # Loans of one rating and like terms are solved together. NumPy sorts 16-bit numbers in
        # linear time.
        keys = (payments, codes) if checks.is_concrete(codes) else (payments,)
        columns = [np.broadcast_to(key, shape).astype(np.uint16).ravel() for key in keys]
        self._order = _as_counts(np.lexsort(columns))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes of the batch."""
        return self.balance.shape

    @property
    def rating(self) -> Values:
        """Each loan's rating, by name or by number, as it was given."""
        return self._rating if self._labels is None else np.array(self._labels)[self._rating]

    @property
    def repayment(self) -> np.ndarray:
        """The word for how each loan is repaid."""
        return np.array(REPAYMENTS)[self._repayment]

    def __repr__(self) -> str:
        # A pytree's leaves may be traced, or be replaced by anything, and then they have no words.
        if not (checks.is_concrete(self) and getattr(self._rating, "dtype", None) == np.int32):
            return describe(self)
        return describe(self, rating=self.rating, repayment=self.repayment)


def _schedule(maturity: Numbers, frequency: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the terms, the numbers of payments, and whether any first period is short."""
    if not checks.is_concrete(maturity):
        raise InputError(
            "maturity is traced, and it sets the number of payments. Make the Loans outside jit, "
            "and pass them in as an argument."
        )
    years = checks.as_values("maturity", maturity)
    checks.require("maturity", years, years > 0, "is not positive. Leave out loans that are due.")
    complaint = f"is over {LONGEST_TERM:g}. Give the remaining term in years, not in months."
    checks.require("maturity", years, years <= LONGEST_TERM, complaint)
    nearest = np.rint(years * frequency)
    is_whole = (abs(years - nearest / frequency) <= ROUNDING) & (nearest > 0)
    payments = np.where(is_whole, nearest, np.ceil(years * frequency))
    return np.where(is_whole, nearest / frequency, years), payments, not is_whole.all()


def _as_balance(balance: Numbers) -> Values:
    owed = checks.as_values("balance", balance)
    return checks.require("balance", owed, owed >= 0, "is negative. Give what is owed, or 0.")


def _as_rate(rate: Numbers) -> Values:
    rates = checks.as_values("rate", rate)
    checks.suspect("rate", rates, rates >= 1, PERCENT_FOR_DECIMAL)
    return checks.require("rate", rates, rates > -0.5, "is too low. Give a decimal a year.")


def _as_prepayment(prepayment: Numbers) -> Values:
    shares = checks.as_values("prepayment", prepayment)
    complaint = "is not from 0 up to 1. Give a decimal: 0.1 for 10 % a year."
    return checks.require("prepayment", shares, (shares >= 0) & (shares < 1), complaint)


def _as_repayment(repayment: Any) -> np.ndarray:
    """Return each loan's place in `REPAYMENTS`. Such places may be given instead of the words."""
    given = np.asarray(repayment)
    if given.dtype.kind in "iu" and ((given >= 0) & (given < len(REPAYMENTS))).all():
        return given
    places = np.select([given == word for word in REPAYMENTS], range(len(REPAYMENTS)), -1)
    if (places < 0).any():
        check_choice("repayment", given[places < 0].tolist()[0], REPAYMENTS)
    return places


def _as_counts(values: Values) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(values.astype(np.int32))
