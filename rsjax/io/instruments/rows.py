"""Classifying a table's rows, and skipping those that do not describe an instrument in full."""

import datetime
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from rsjax.io.columns.quote_columns import name_quote_columns
from rsjax.io.columns.stated_conventions import with_compounding
from rsjax.io.columns.typed import Columns
from rsjax.io.features import FIXED_TO_FLOAT
from rsjax.io.instruments.bond_features import check_named_features, finite_maturities
from rsjax.io.instruments.implied import with_columns_by_content, with_implied_terms
from rsjax.io.instruments.kinds import Kind, describe_rows, quotes_of_rows
from rsjax.io.instruments.rate_swaps.columns import with_shared_columns, with_swap_columns
from rsjax.io.instruments.rate_swaps.words import FAMILY, swap_rows
from rsjax.io.instruments.review.assumptions import note_assumptions
from rsjax.io.instruments.review.unused import note_unused
from rsjax.io.known_columns import QUOTES
from rsjax.io.reading import TableError


class NoQuotesError(TableError):
    """No column of a table holds a quote, or it has rows that cannot have one."""


@dataclass(frozen=True)
class Rows:
    """Instruments on one valuation date: what each is, when it matures and how it is quoted.

    Attributes:
        years: The time to each maturity.
        dates: Each maturity date, or None if the maturity is a tenor.
        quotes: Each row's kind of quote, such as "price", or "" if it has none.
        bid_ask_quotes: The same for rows whose bid and ask are of that kind, and "" for the rest.
        has_coupon_bonds: Whether the whole table has any, even if these rows do not.
        short_rate: Today's, if it is known. It estimates what a swap's floating leg has accrued.
    """

    columns: Columns
    kinds: list[Kind]
    years: np.ndarray
    dates: list[datetime.date | None]
    quotes: np.ndarray
    bid_ask_quotes: np.ndarray
    has_coupon_bonds: bool
    short_rate: float | None = None

    def __len__(self) -> int:
        return len(self.kinds)

    def select(self, chosen: np.ndarray) -> "Rows":
        """Return the rows for which `chosen` is true."""
        return replace(
            self,
            columns=self.columns.select(chosen),
            kinds=list(compress(self.kinds, chosen)),
            years=self.years[chosen],
            dates=list(compress(self.dates, chosen)),
            quotes=self.quotes[chosen],
            bid_ask_quotes=self.bid_ask_quotes[chosen],
        )


def usable_rows(columns: Columns, *, needs_quotes: bool) -> Rows:
    """Classify the rows, and skip those that have matured or lack a value that they need.

    `needs_quotes` is true for a table of quotes, and false for one of holdings.
    """
    if needs_quotes:
        columns = without_swaps(columns)
    swaps = swap_rows(columns)
    columns = with_shared_columns(columns, swaps)
    if swaps.any():
        columns = with_swap_columns(columns, swaps)
    columns = name_quote_columns(columns, needs_quotes=needs_quotes)
    columns = with_columns_by_content(columns, needs_quotes)
    kinds = describe_rows(columns, swaps, needs_quotes=needs_quotes)
    columns.record_headers()
    families = np.array([kind.family for kind in kinds])
    columns = with_compounding(with_implied_terms(columns, families))
    maturities = finite_maturities(columns, kinds)
    quotes, bid_ask_quotes = quotes_of_rows(columns, kinds)
    rows = Rows(
        columns=columns,
        kinds=kinds,
        years=np.array([maturity.years for maturity in maturities]),
        dates=[maturity.date for maturity in maturities],
        quotes=np.array(quotes),
        bid_ask_quotes=np.array(bid_ask_quotes),
        has_coupon_bonds=bool(np.isin(families, ("bond", "par")).any()),
    )
    if needs_quotes and not any(quotes):
        _require_quote_column(columns)
    unusable = _reasons_to_skip(rows, needs_quotes)
    reasons = np.select(list(unusable.values()), list(unusable), "")
    usable = reasons == ""
    if columns.wide:  # A line of a wide table holds several quotes, so say which is skipped.
        reasons = np.where(usable, "", reasons + " for " + np.array(columns.cells("maturity")))
    columns.skip(reasons.tolist())
    rows = rows.select(usable)
    check_named_features(rows.columns.select(~swaps[usable]))
    note_unused(rows.columns, families[usable], rows.years, needs_quotes)
    note_assumptions(rows.columns, rows.kinds, needs_quotes)
    return rows


def without_swaps(columns: Columns) -> Columns:
    """Skip the interest rate swaps among quotes, as in a fund's holdings with their hedges."""
    swaps = swap_rows(columns)
    if not swaps.any():
        return columns
    if swaps.all():
        error = columns.reading.error(
            "an interest rate swap is no quote of credit. Give swap rates as --curve.",
            columns.table.lines[0],
        )
        raise NoQuotesError(str(error), columns.reading)
    reason = "an interest rate swap, which is no quote of credit"
    return columns.skip(np.where(swaps, reason, "").tolist())


def _require_quote_column(columns: Columns) -> None:
    """Raise `NoQuotesError` if the table has no column for the kind of quote that is wanted."""
    wanted = columns.settings.quote
    if any(name in columns for name in ((wanted,) if wanted else QUOTES)):
        return
    names = wanted or "price, zero_yield, par_yield or cds_spread"
    alternative = ", or say what the bid and ask are with --quote" if "bid" in columns else ""
    error = columns.reading.error(
        f"none of the headers {columns.table.listed()} gives a {names}. Name one with "
        f"--column NAME=HEADER{alternative}."
    )
    raise NoQuotesError(str(error), columns.reading)


def _reasons_to_skip(rows: Rows, needs_quotes: bool) -> dict[str, np.ndarray]:
    """Map each reason for skipping a row to the rows that it applies to. The first is reported."""
    columns = rows.columns
    family = np.array([kind.family for kind in rows.kinds])
    dated = np.array([day is not None for day in rows.dates])

    def lacks(*names: str) -> np.ndarray:
        return ~np.any([columns.filled(name) for name in names], axis=0)

    bermudan = np.array([kind.style == "bermudan" for kind in rows.kinds])
    barrier = np.array([kind.style == "barrier" for kind in rows.kinds])
    zero = np.array([kind.style == "zero" for kind in rows.kinds])
    no_coupon = lacks("coupon", "margin", "coupon_schedule") & ~zero
    no_spread = lacks("cds_spread") & (rows.bid_ask_quotes != "cds_spread")
    no_reset = ~lacks("margin") & ~lacks("coupon") & lacks("reset_date")
    no_reset &= no_reset.any() and columns.mentions(FIXED_TO_FLOAT)
    remedy = "write 0 if there is none" if "coupon" in columns else "pass --column coupon=HEADER"
    return {
        "no maturity": np.isnan(rows.years),
        "matured": (rows.years <= 0)
        & (dated | needs_quotes | np.isin(family, ("bond", "par", "cds", FAMILY))),
        "no quote": (rows.quotes == "") & (needs_quotes | (family == "par")),
        f"no coupon; {remedy}": (family == "bond") & no_coupon,
        "fixed to floating, with no `reset_date`": no_reset,
        "no CDS spread or coupon": (family == "cds") & lacks("coupon") & no_spread,
        "no fixed rate": (family == FAMILY) & lacks("coupon", "fixed_rate"),
        "no spot": (family == "option") & lacks("spot"),
        "no strike": (family == "option") & lacks("strike"),
        "no barrier level": barrier & lacks("barrier"),
        "no exercise times or frequency": bermudan & lacks("times", "frequency"),
        "no position": lacks("position") & ("position" in columns and not needs_quotes),
    }
