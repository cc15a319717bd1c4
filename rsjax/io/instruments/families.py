"""Rows of one family as claims, with the prices that their quotes stand for."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from rsjax.claims.base import Claim
from rsjax.claims.bonds import CouponBond, Recovery, ZeroBond
from rsjax.claims.options import AmericanOption, BermudanOption, EuropeanOption, StockBarrier
from rsjax.claims.swaps import CDS
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.units import read_rates
from rsjax.io.instruments.rows import Rows
from rsjax.io.instruments.terms import bond_terms, frequencies, swap_schedules
from rsjax.market.compounding import to_continuous, to_periodic
from rsjax.market.conventions import FREQUENCIES, FREQUENCY_NAMES, RECOVERIES
from rsjax.market.dated_bonds import bond_payments, padded
from rsjax.market.schedules import Schedule, plain_schedule
from rsjax.text.numbers import parse_number
from rsjax.text.words import choose

# Turning a swap's bid and ask spreads into upfronts needs a hazard, and this loss gives one.
USUAL_LOSS = 0.6
# Among CDS coupons like 100 and 500, one no larger than this is in percent.
LARGEST_PERCENT = 10


@dataclass(frozen=True)
class Family:
    """What a table's rows of one family come to.

    Attributes:
        keys: Each row's kind, and whatever else must be the same throughout a batch.
        claim: Builds the batch for some rows that have one key.
        price: Turns each row's quote, or bid or ask, into the price that the model should give.
        accrued: Each row's accrued interest, for coupon bonds.
    """

    keys: Sequence[tuple[str, Hashable]]
    claim: Callable[[np.ndarray], Claim]
    price: Callable[[np.ndarray], np.ndarray]
    accrued: np.ndarray | float = np.nan


def zero_bonds(rows: Rows, quotes: np.ndarray) -> Family:
    """Zero-coupon bonds, quoted by price or yield."""
    recoveries = _recoveries(rows.columns)
    years = rows.years
    by_yield = np.isin(rows.quotes, ("zero_yield", "yield"))
    compounding = str(rows.columns.settings.compounding or "semiannual")
    if by_yield.any() and not np.isnan(quotes).all():
        rows.columns.reading.use("compounding", compounding)

    def claim(at: np.ndarray) -> Claim:
        if recoveries[at[0]] == "market":
            return ZeroBond(years[at])
        return CouponBond(years[at, None], 1.0, recoveries[at[0]])

    def price(values: np.ndarray) -> np.ndarray:
        return np.where(
            by_yield, np.exp(-years * to_continuous(values, years, compounding)), values
        )

    return Family([("zero_bond", rule) for rule in recoveries], claim, price)


def coupon_bonds(rows: Rows, quotes: np.ndarray) -> Family:
    """Coupon bonds, quoted by clean price, dirty price or redemption yield."""
    coupons, schedules, counts = bond_terms(rows)
    accrued = coupons * np.array([schedule.accrued for schedule in schedules])
    by_yield = rows.quotes == "yield"
    compounding = rows.columns.settings.compounding
    if by_yield.any() and not np.isnan(quotes).all():
        rows.columns.reading.use("compounding", str(compounding or "as each bond's coupons"))

    def price(values: np.ndarray) -> np.ndarray:
        dirty = np.where(rows.quotes == "price", values + accrued, values)
        if by_yield.any():
            discounted = _discounted(schedules, coupons, values, counts, compounding)
            dirty[by_yield] = discounted[by_yield]
        return dirty

    return _bonds(rows, schedules, coupons, price, accrued)


def par_bonds(rows: Rows, quotes: np.ndarray) -> Family:
    """Bonds issued today at par, whose coupon is the quote."""
    columns = rows.columns
    settings = rows.columns.settings
    yields = read_quoted(rows, "par_yield")
    compounding = str(settings.compounding or "")
    usual = int(settings.frequency or FREQUENCIES.get(compounding, 2))
    counts = np.array(frequencies(columns, usual))
    for count in np.unique(counts):
        columns.reading.use("par coupons", FREQUENCY_NAMES[count])
    schedules = [plain_schedule(y, int(n), True) for y, n in zip(rows.years, counts, strict=True)]

    def coupon(values: np.ndarray) -> np.ndarray:
        return to_periodic(values, rows.years, compounding, counts) if compounding else values

    def price(values: np.ndarray) -> np.ndarray:
        # At another yield the bond is off par by the difference in coupon, times an annuity.
        rates = coupon(values)
        annuity = _discounted(schedules, np.ones(len(rows)), rates, counts, None)
        annuity -= _discounted(schedules, np.zeros(len(rows)), rates, counts, None)
        return 1 + (coupon(yields) - rates) * annuity

    if compounding:
        columns.reading.use("compounding", compounding)
    return _bonds(rows, schedules, coupon(yields), price, np.nan)


def default_swaps(rows: Rows, quotes: np.ndarray) -> Family:
    """Default swaps: at their own coupon, but for those quoted by spread, which are worth 0."""
    columns = rows.columns
    schedules = swap_schedules(rows)
    by_spread = (rows.quotes == "cds_spread") & ~np.isnan(quotes)
    running = columns.filled("coupon") & ~by_spread
    spreads = np.empty(len(rows))
    if running.any():
        spreads[running] = _running_coupons(columns.select(running))
    if not running.all():
        spreads[~running] = read_quoted(rows.select(~running), "cds_spread")

    def claim(at: np.ndarray) -> Claim:
        times = padded([schedules[row].times for row in at])
        accruals = padded([schedules[row].fractions for row in at], 0.0)
        plain = np.allclose(accruals, np.diff(times, prepend=0.0), rtol=1e-9)
        return CDS(times, spreads[at], accruals=None if plain else accruals)

    def price(values: np.ndarray) -> np.ndarray:
        hazard = np.maximum(spreads, 1e-8) / USUAL_LOSS
        annuity = -np.expm1(-hazard * rows.years) / hazard
        return np.where(by_spread, (values - spreads) * annuity, values)

    return Family([("cds", None)] * len(rows), claim, price)


def options(rows: Rows, quotes: np.ndarray) -> Family:
    """Options on the stock, quoted by premium."""
    columns = rows.columns
    years = rows.years
    spot, strike, level = (columns.numbers(name) for name in ("spot", "strike", "barrier"))
    for name, values in {"spot": spot, "strike": strike, "barrier": level}.items():
        columns.require(name, ~(values <= 0), "is not positive. Mend it.")
    exercises = _exercise_times(rows)
    payoffs = [f"digital_{kind.payoff}" if kind.digital else kind.payoff for kind in rows.kinds]

    def claim(at: np.ndarray) -> Claim:
        kind = rows.kinds[at[0]]
        terms = (payoffs[at[0]], spot[at], strike[at])
        if kind.style == "bermudan":
            return BermudanOption(*terms, padded([exercises[row] for row in at]))
        if kind.style == "barrier":
            return StockBarrier(*terms, years[at], level[at], kind.direction, kind.knock)
        style = AmericanOption if kind.style == "american" else EuropeanOption
        return style(*terms, years[at])

    pairs = zip(rows.kinds, payoffs, strict=True)
    keys = [(f"{kind.style}_{payoff}", (kind.direction, kind.knock)) for kind, payoff in pairs]
    return Family(keys, claim, lambda values: values)


def read_quoted(rows: Rows, quote: str, side: str | None = None) -> np.ndarray:
    """Return one kind of quote as decimals: its column or the middle of bid and ask, or a side."""

    def read(name: str, chosen: np.ndarray) -> np.ndarray:
        values = np.full(len(rows), np.nan)
        if chosen.any():
            columns = rows.columns.select(chosen)
            is_premium = rows.kinds[0].family == "option"
            values[chosen] = (
                columns.numbers(name) if is_premium else read_rates(columns, name, quote)
            )
            if quote in ("price", "dirty_price", "cds_spread"):
                columns.require(
                    name, values[chosen] > 0, "is not positive. Mend or empty the cell."
                )
        return values

    two_sided = rows.sides == quote
    if side:
        return read(side, two_sided)
    stated = rows.columns.filled(quote)
    middle = (read("bid", two_sided & ~stated) + read("ask", two_sided & ~stated)) / 2
    return np.where(stated, read(quote, stated), middle)


def _bonds(
    rows: Rows,
    schedules: Sequence[Schedule],
    coupons: np.ndarray,
    price: Callable[[np.ndarray], np.ndarray],
    accrued: np.ndarray | float,
) -> Family:
    recoveries = _recoveries(rows.columns)

    def claim(at: np.ndarray) -> Claim:
        payments = bond_payments([schedules[row] for row in at], coupons[at])
        return CouponBond(*payments, recoveries[at[0]])

    return Family([("coupon_bond", rule) for rule in recoveries], claim, price, accrued)


def _discounted(
    schedules: Sequence[Schedule],
    coupons: np.ndarray,
    yields: np.ndarray,
    counts: np.ndarray,
    compounding: str | int | None,
) -> np.ndarray:
    """Return dirty prices at redemption yields, which compound as the coupons do by default."""
    periods = padded([schedule.periods for schedule in schedules])
    rates = (counts * np.log1p(yields / counts))[:, None]
    if compounding:
        rates = to_continuous(yields[:, None], periods, str(compounding))
    return (bond_payments(schedules, coupons)[1] * np.exp(-rates * periods)).sum(axis=-1)


def _recoveries(columns: Columns) -> list[Recovery]:
    """Return each row's recovery rule. A recovery rate is the model's business, not the table's."""
    default = columns.settings.recovery or "market"

    def rule(cell: str) -> str:
        return default if parse_number(cell) else choose("recovery", cell, RECOVERIES)

    chosen = columns.parse("recovery", rule, default)
    for name in sorted(set(chosen)):
        columns.reading.use("recovery", "of treasury" if name == "treasury" else f"of {name} value")
    return cast(list[Recovery], chosen)


def _running_coupons(columns: Columns) -> np.ndarray:
    """Read 1 and 5 as percent, like any coupon, but 100 and 500 as basis points."""
    coupons = np.empty(len(columns))
    small = columns.with_units("coupon", ("percent", "bp"), large=False)[0] <= LARGEST_PERCENT
    for alike in filter(np.any, (small, ~small)):
        coupons[alike] = read_rates(columns.select(alike), "coupon", "cds_coupon", hint="bp")
    columns.require("coupon", coupons >= 0, "is negative. Give the premium that the buyer pays.")
    return coupons


def _exercise_times(rows: Rows) -> list[np.ndarray]:
    """Return the times listed for each row, or else regular ones, ending at maturity."""
    columns = rows.columns

    def listed(cell: str) -> list[float]:
        parts = re.split(r"[;| ]+" if re.search(r"[;|]", cell) else r",? +|,", cell.strip("[] "))
        return [columns.maturity(part).years for part in parts if part]

    given = columns.parse("times", listed, None)
    counts = frequencies(columns, 1)
    exercises = []
    for line, times, years, count in zip(
        columns.table.lines, given, rows.years, counts, strict=True
    ):
        if times and max(times) > years + 1e-9:
            raise columns.reading.error("an exercise time is after the maturity. Mend it.", line)
        times = times or plain_schedule(years, count, True).times.tolist()
        exercises.append(np.unique([*(time for time in times if 0 <= time < years), years]))
    return exercises


FAMILIES = {
    "zero": zero_bonds,
    "bond": coupon_bonds,
    "par": par_bonds,
    "cds": default_swaps,
    "option": options,
}
