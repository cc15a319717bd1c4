"""What the reports on a book share: how rows are named, and totals by group and by issuer."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import say
from rsjax.cli.inputs import Valuation
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.errors import InputError
from rsjax.io.instruments.book import Book
from rsjax.model.portfolio import Portfolio
from rsjax.workflows.books import HeldBook, Totals

MOST_ROWS = 30
"""A longer book is reported by its totals and its largest rows."""

MOST_GROUPS = 15
LARGEST_SHOWN = 10
REST_IN_FILE = "--out FILE and --json have every row, with all its figures."


class Files(NamedTuple):
    """Where to write a row for each instrument, for each issuer and for each group."""

    rows: Path | None = None
    issuers: Path | None = None
    groups: Path | None = None

    def check(self, held: HeldBook) -> None:
        """Refuse a table of issuers if the rows have none."""
        if self.issuers and not held.book.can_default.any():
            raise InputError("Interest rate swaps have no issuers. Leave --out-issuers out.")
        if self.issuers and not isinstance(held.model, Portfolio):
            raise InputError(
                "--out-issuers is for a market of several issuers, and this model is of one. For "
                "totals by a column, use --group HEADER and --out-groups."
            )


def describe_market(market: Valuation) -> dict[str, Any]:
    """Return the keys with which every command's JSON starts."""
    regime = {"regime": market.regime, "probabilities": market.probabilities}
    return {"date": market.date, **regime, "names": market.names}


def describe_rows(held: HeldBook) -> dict[str, Any]:
    """Return the columns with which every table of instruments starts."""
    book = held.book
    labels = {"description": book.descriptions, "issuer": held.issuers, "group": held.groups or ()}
    return {
        "id": book.ids,
        **{name: cells for name, cells in labels.items() if any(cells)},
        "kind": book.kinds,
        "maturity": book.maturities,
        "position": book.positions,
    }


def describe_book(held: HeldBook, market: Valuation) -> str:
    """Return the end of a title: "of 3,000 instruments of 600 issuers, at market prices, in..."."""
    issuers = len({*held.issuers} - {""}) if isinstance(held.model, Portfolio) else 0
    size = f"of {len(held.book):,} instruments{f' of {issuers:,} issuers' * (issuers > 1)}, "
    prices = "at market prices, " * held.is_at_market
    return f"{size * (len(held.book) > MOST_ROWS)}{prices}{market.describe()}"


def book_conventions(held: HeldBook) -> dict[str, str]:
    """Return how the rows were held, if not simply at their own issuers' prices in the model."""
    used = {}
    if held.is_at_market:
        used["at market"] = "each bond at its OAS over the model, other rows with a constant added"
    if held.proxies:
        used["proxies"] = f"{len(held.proxies):,} issuers have the median curve of their group"
    return used


def row_labels(held: HeldBook, rows: Any, title: str = "Instrument") -> list[tuple[str, Words]]:
    """Return the columns that name some rows: the identifier, and a description or the issuer."""
    book = held.book
    ids = layout.row_names(book.ids, book.maturities)
    header, cells = "Description", book.descriptions
    if not any(cells):
        header, cells = "Issuer", tuple(held.issuers)
    named = ((title, ids), (header, cells))
    return [(name, Words(column[row] for row in rows)) for name, column in named]


def largest(sizes: Any, count: int = LARGEST_SHOWN) -> np.ndarray:
    """Return the indices of the largest sizes, whatever their signs, from the largest down."""
    return np.argsort(-np.nan_to_num(abs(np.asarray(sizes)), nan=np.inf), kind="stable")[:count]


def money(values: Any) -> list[str]:
    """Format a column with five digits or more, and with no decimals if it needs none for that."""
    return fixed(values, 0) if (abs(np.asarray(values)) >= 1e4).any() else amounts(values, 5)


def totals_table(
    title: str,
    header: str,
    totals: Totals,
    titles: Mapping[str, str],
    by: str = "value",
    count: int = MOST_GROUPS,
    formatted: Callable[[Any], list[str]] = money,
) -> list[str]:
    """Set out the totals that are largest in one figure, then the rest, then all."""
    rows = largest(totals.sums[by], count)
    others = np.delete(np.arange(len(totals.names)), rows)
    rest = [f"{len(others):,} more"] * bool(len(others))
    names = Words([*(totals.names[row] for row in rows), *rest, "Total"])

    def cells(sums: np.ndarray) -> list[str]:
        return formatted([*sums[rows], *[sums[others].sum()] * len(rest), sums.sum()])

    columns = [(name, cells(totals.sums[key])) for key, name in titles.items()]
    return layout.table(title, [(header, names), *columns])


def all_priced(book: Book, values: Sequence[float] | np.ndarray) -> bool:
    """Name the instruments whose results are not finite, and tell whether there are none."""
    failed = np.flatnonzero(~np.isfinite(values))
    for row in failed[:10]:
        say(f"error: {book.reading.source} line {book.lines[row]}: {book.ids[row]} has no result.")
    if len(failed) > 10:
        say(f"error: and {len(failed) - 10:,} more.")
    return not len(failed)
