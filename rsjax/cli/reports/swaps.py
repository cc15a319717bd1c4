"""What a default swap's confirmation says: its end, its accrued premium and its cash amount."""

from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.inputs import quote_units
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.io.instruments.book import Book, is_swap
from rsjax.io.instruments.quotes import Quotes
from rsjax.workflows.pools import outstanding_in

UPFRONTS = "as of today, and not of cash settlement"


def swap_conventions(book: Book, model: Any, *, quoted: bool = False) -> dict[str, str]:
    """Return on what day, and per unit of what, the book's swaps are valued, if it has any."""
    used = {"upfronts and cash amounts": UPFRONTS} if any(map(is_swap, book.kinds)) else {}
    if not book.can_default.all():
        used["interest rate swaps"] = "dirty, to the payer of fixed, with no counterparty risk"
    if isinstance(book, Quotes) and book.has_quoted_spreads:
        used["upfronts from quoted spreads"] = "as of cash settlement, and fitted as they stand"
    if (outstanding_in(book, model) < 1).any():
        apart = "prices and quoted upfronts" if quoted else "quoted upfronts"
        used["tranches"] = f"per 100 of original notional, but {apart} per 100 outstanding"
    return used


def swap_columns(book: Book, model: Any, upfronts: np.ndarray, *, quoted: bool) -> dict[str, Any]:
    """Return the columns that a default swap's confirmation has, and a bond's accrued interest.

    A tranche's `upfronts` are per unit outstanding if they are `quoted`, and else of original size.
    """
    swaps = np.array([*map(is_swap, book.kinds)])
    factors = outstanding_in(book, model)
    left = np.nan_to_num(factors, nan=1.0)
    values = upfronts * left if quoted else upfronts
    premiums = book.accrued_premiums * left
    return {
        "accrued": np.where(swaps, premiums, book.accrued) * quote_units(book),
        "end_date": book.end_dates,
        "coupon_bp": np.where(swaps, 1e4 * book.coupons, np.nan),
        "cash_amount": book.positions * (values - premiums),
        "factor": factors,
        "quoted_upfront": 100 * values / np.where(factors > 0, factors, np.nan),
    }


def swap_table(columns: dict[str, Any]) -> list[str]:
    """Return the terms of the default swaps that have dates or have had defaults, if any."""
    seasoned = np.asarray(columns.get("factor", np.nan)) < 1
    pairs = zip(columns["kind"], columns["end_date"], strict=True)
    chosen = np.array([is_swap(kind) and bool(end) for kind, end in pairs]) | seasoned
    if not chosen.any():
        return []
    rows = {name: np.asarray(cells)[chosen] for name, cells in columns.items()}
    terms = [
        ("Swap", Words(rows["id"].tolist())),
        ("End", Words(str(end or "") for end in rows["end_date"])),
        ("Coupon\nbp", fixed(rows["coupon_bp"], 1)),
    ]
    if seasoned.any():
        terms.append(("Factor", fixed(rows["factor"], 4)))
        terms.append(("Quoted\nupfront", fixed(rows["quoted_upfront"], 4)))
    terms.append(("Accrued", fixed(rows["accrued"], 4)))
    terms.append(("Cash amount", amounts(rows["cash_amount"])))
    title = "Default swaps: the buyer pays the upfront less the accrued premium"
    return [*layout.table(title, terms), f"Upfronts and cash amounts are {UPFRONTS}."]
