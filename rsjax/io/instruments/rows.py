"""The rows of a table that describe an instrument in full."""

import datetime
from dataclasses import dataclass
from itertools import compress

import numpy as np

from rsjax.io.columns.quote_columns import name_quote_columns
from rsjax.io.columns.stated_conventions import with_compounding
from rsjax.io.columns.typed import Columns
from rsjax.io.features import FIXED_TO_FLOAT
from rsjax.io.instruments.bond_features import check_named_features, with_horizons
from rsjax.io.instruments.implied import with_found_columns, with_implied_terms
from rsjax.io.instruments.kinds import Kind, describe_rows, quotes_of_rows
from rsjax.io.instruments.review.assumptions import note_assumptions
from rsjax.io.instruments.review.unused import note_unused
from rsjax.io.known_columns import QUOTES
from rsjax.io.reading import TableError


class NoQuotesError(TableError):
    """No column of a table holds a quote."""


@dataclass(frozen=True)
class Rows:
    """Rows of one date, with what each is, when it ends and how it is quoted, if at all.

    Attributes:
        quotes: The kind of each row's quote, or "".
        sides: The same, for rows whose bid and ask are of that kind.
        beside_bonds: Whether the table that these rows come from holds coupon bonds.
    """

    columns: Columns
    kinds: list[Kind]
    years: np.ndarray
    dates: list[datetime.date | None]
    quotes: np.ndarray
    sides: np.ndarray
    beside_bonds: bool

    def __len__(self) -> int:
        return len(self.kinds)

    def select(self, chosen: np.ndarray) -> "Rows":
        """Return the rows for which `chosen` is true."""
        kinds = list(compress(self.kinds, chosen))
        dates = list(compress(self.dates, chosen))
        years = self.years[chosen]
        quotes = self.quotes[chosen]
        sides = self.sides[chosen]
        columns = self.columns.select(chosen)
        return Rows(columns, kinds, years, dates, quotes, sides, self.beside_bonds)


def usable_rows(columns: Columns, *, priced: bool) -> Rows:
    """Describe the rows, and skip those that have matured or lack a value that they need."""
    columns = with_found_columns(name_quote_columns(columns, priced=priced), priced)
    kinds = describe_rows(columns, priced=priced)
    columns.record()
    families = np.array([kind.family for kind in kinds])
    columns = with_compounding(with_implied_terms(columns, families))
    maturities = with_horizons(columns, kinds)
    quotes, sides = map(np.array, quotes_of_rows(columns, kinds))
    has_bonds = bool(np.isin(families, ("bond", "par")).any())
    years = np.array([maturity.years for maturity in maturities])
    rows = Rows(columns, kinds, years, [m.date for m in maturities], quotes, sides, has_bonds)
    if priced and not (quotes != "").any() and not _has_quote_column(columns):
        wanted = columns.settings.quote or "price, zero_yield, par_yield or cds_spread"
        sided = ", or say what the bid and ask are with --quote" * ("bid" in columns)
        fault = columns.reading.error(
            f"none of the headers {columns.table.listed()} gives a {wanted}. Name one with "
            f"--column NAME=HEADER{sided}."
        )
        raise NoQuotesError(str(fault), columns.reading)
    faults = _faults(rows, priced)
    reasons = np.select(list(faults.values()), list(faults), "")
    if columns.wide:
        reasons = np.where(
            reasons == "", "", reasons + " for " + np.array(columns.cells("maturity"))
        )
    columns.skip(reasons.tolist())
    rows = rows.select(reasons == "")
    check_named_features(rows.columns)
    note_unused(rows.columns, families[reasons == ""], rows.years, priced)
    note_assumptions(rows.columns, rows.kinds, priced)
    return rows


def _has_quote_column(columns: Columns) -> bool:
    wanted = columns.settings.quote
    return any(name in columns for name in ((wanted,) if wanted else QUOTES))


def _faults(rows: Rows, priced: bool) -> dict[str, np.ndarray]:
    """Mark the rows that each reason rules out."""
    columns = rows.columns
    family = np.array([kind.family for kind in rows.kinds])
    dated = np.array([day is not None for day in rows.dates])

    def lacks(*names: str) -> np.ndarray:
        return ~np.any([columns.filled(name) for name in names], axis=0)

    bermudan = np.array([kind.style == "bermudan" for kind in rows.kinds])
    barrier = np.array([kind.style == "barrier" for kind in rows.kinds])
    zero = np.array([kind.style == "zero" for kind in rows.kinds])
    no_coupon = lacks("coupon", "margin", "coupon_schedule") & ~zero
    no_spread = lacks("cds_spread") & (rows.sides != "cds_spread")
    unswitched = ~lacks("margin") & ~lacks("coupon") & lacks("reset_date")
    unswitched &= unswitched.any() and columns.says(FIXED_TO_FLOAT)
    remedy = "write 0 if there is none" if "coupon" in columns else "pass --column coupon=HEADER"
    return {
        "no maturity": np.isnan(rows.years),
        "matured": (rows.years <= 0) & (dated | priced | np.isin(family, ("bond", "par", "cds"))),
        "no quote": (rows.quotes == "") & (priced | (family == "par")),
        f"no coupon; {remedy}": (family == "bond") & no_coupon,
        "fixed to floating, with no `reset_date`": unswitched,
        "no CDS spread or coupon": (family == "cds") & lacks("coupon") & no_spread,
        "no spot": (family == "option") & lacks("spot"),
        "no strike": (family == "option") & lacks("strike"),
        "no barrier level": barrier & lacks("barrier"),
        "no exercise times or frequency": bermudan & lacks("times", "frequency"),
        "no position": lacks("position") & ("position" in columns and not priced),
    }
