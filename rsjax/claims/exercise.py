"""The dates on which a bond can be called or put, and what is paid on them."""

from typing import Any, NamedTuple

import numpy as np

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.schedule import SAME_DATE
from rsjax.errors import InputError

LONGEST_STEP = 0.064
"""In years, between the dates that approximate continuous exercise: eight to any half year."""

STEPS_FROM_TODAY = 200
"""Distant dates matter less, so a step may be as long as its time from today divided by this."""

MOST_PAIRS = 200_000_000
"""The limit on one bond's payments times its exercise dates, since every pair is compared."""


class Exercise(NamedTuple):
    """Times, on the last axis, and the price on each."""

    times: Values
    prices: Values


def as_exercise(name: str, times: Numbers, price_name: str, prices: Numbers) -> Exercise:
    """Check times and their prices, and broadcast the two."""
    years = checks.as_years(name, times)
    paid = checks.as_values(price_name, prices)
    shape = checks.common_shape(**{name: years.shape, price_name: paid.shape}) or (1,)
    return Exercise(checks.broadcast(years, shape), checks.broadcast(paid, shape))


def with_accrued(bond: Any, start: Values | None, clean: Exercise) -> tuple[Values, Values]:
    """Return the dirty prices for clean ones, and their rates of accrual, with the bond's batch.

    A clean price is per unit outstanding, and a coupon accrues in proportion to time.
    """
    dates, amounts = bond.cash_flows
    if dates.shape[-1] * clean.times.shape[-1] > MOST_PAIRS:
        raise InputError(
            f"A bond has {dates.shape[-1]:,} payments and {clean.times.shape[-1]:,} dates of "
            f"exercise, and the limit is {MOST_PAIRS:,} for their product. Give a lower frequency, "
            "or fewer dates."
        )
    repaid = bond.repayments
    xp = checks.namespace(dates, amounts, repaid, start, clean)
    # The payments that only pad a batch have the date 0. Move them to the end.
    dates = xp.where(dates > 0, dates, dates.max(axis=-1, keepdims=True))
    order = xp.argsort(dates, axis=-1, stable=True)
    dates, amounts, repaid = (xp.take_along_axis(x, order, -1) for x in (dates, amounts, repaid))
    if start is None:
        second = dates[..., min(1, dates.shape[-1] - 1)]
        start = xp.minimum(xp.where(second > dates[..., 0], 2 * dates[..., 0] - second, 0), 0)
    starts = xp.concatenate([start[..., None], dates[..., :-1]], axis=-1)
    rates = (amounts - repaid) / xp.where(dates > starts, dates - starts, 1)
    outstanding = xp.cumsum(repaid[..., ::-1], axis=-1)[..., ::-1]

    period = (dates[..., None, :-1] <= clean.times[..., None] + SAME_DATE).sum(axis=-1)
    period_start, rate, face = (
        xp.take_along_axis(x, period, -1) for x in (starts, rates, outstanding)
    )
    return clean.prices * face + rate * xp.maximum(clean.times - period_start, 0), rate


def continuous_dates(listed: np.ndarray, payments: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return dates that approximate continuous exercise, from the first listed until maturity.

    Also return, for each date, the index of the listed date whose price applies, and whether it is
    on the coarse grid of twice the step. Both grids include every listed date and every payment.
    """
    batch = listed.shape[:-1]
    # A perpetual bond in a file may run for more than 200 years.
    longest = checks.LONGEST_USUAL_MATURITY
    checks.as_term("With any_time, the maturity", payments.max(axis=-1), longest)
    pairs = zip(listed.reshape(-1, listed.shape[-1]), payments.reshape(-1, payments.shape[-1]))  # noqa: B905
    rows = [_fill_in(*pair) for pair in pairs]
    width = max((len(times) for times, _ in rows), default=1)
    checks.check_payments("The bonds and any_time", (*batch, width))
    stack = np.empty((2, len(rows), width))
    for number, row in enumerate(rows):
        count = len(row[0])
        stack[:, number, :count] = row
        stack[:, number, count:] = stack[:, number, count - 1 : count]
    times, price_index = stack.reshape(2, *batch, width)
    coarse = np.broadcast_to(np.arange(width) % 2 == 0, times.shape)
    return times, price_index.astype(int), coarse


def _fill_in(listed: np.ndarray, payments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    required = np.unique(np.append(listed, payments[payments > listed.min()]))
    required = required[np.diff(required, prepend=-1.0) > SAME_DATE]
    steps = np.maximum(LONGEST_STEP, required[:-1] / STEPS_FROM_TODAY)
    # An even number of steps between required dates puts those dates on the coarse grid too.
    counts = 2 * np.ceil(np.diff(required) / (2 * steps))
    reached = np.append(0, counts.cumsum())
    times = np.interp(np.arange(reached[-1] + 1), reached, required)
    order = np.argsort(listed, kind="stable")
    return times, order[np.searchsorted(listed[order], times + SAME_DATE, side="right") - 1]
