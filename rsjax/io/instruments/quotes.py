"""Tables of quotes, as claims with the prices that a model should give them."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsjax.display import Table
from rsjax.io.columns.long_form import on_date, one_curve, read_columns, row_dates
from rsjax.io.columns.typed import Columns
from rsjax.io.instruments.book import Batch, Book, assemble, note_recovery, take_claims
from rsjax.io.instruments.review.evidence import review_issuers
from rsjax.io.instruments.rows import Rows, usable_rows
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import NoRowsError, Source
from rsjax.market.curves import discount_factors
from rsjax.market.standard_cds import STANDARD_RECOVERY, quoted_upfront
from rsjax.model.curve import Curve


@dataclass(frozen=True, repr=False)
class Quotes(Book):
    """A book with a price for each row.

    Attributes:
        prices: What `price` should give: the dirty price per unit of face value, a default swap's
            upfront (0 at its par spread), or an option's premium.
        bid: The lower of the prices that bid and ask stand for, or NaN.
        ask: The higher, or NaN.
        quote_kinds: How each row is quoted: one of `settings.QUOTES`.
        values: The quotes themselves, as decimals.
        weights: The column `weight`, and 1 where there is none.
        spreads: Rows of quoted spreads, with their bids and asks; NaN for any other quote.
    """

    bid: np.ndarray
    ask: np.ndarray
    quote_kinds: tuple[str, ...]
    values: np.ndarray
    weights: np.ndarray
    spreads: np.ndarray

    @property
    def has_quoted_spreads(self) -> bool:
        """Whether any price is the upfront for a quoted spread, and so depends on the curve."""
        return bool(np.isfinite(self.spreads[0]).any())

    def table(self, result: Any = None) -> Table:
        """Return the book's columns, and without a `result` each `quote` and its `value` too."""
        quoted = {"quote": np.array(self.quote_kinds), "value": self.values}
        return super().table(result) | (quoted if result is None else {})

    def _take(self, rows: Sequence[int]) -> "Quotes":
        """Return the quotes in these rows, which are in ascending order."""
        chosen = np.array(rows)
        fields: dict[str, Any] = {}
        for name, column in vars(self).items():
            if isinstance(column, np.ndarray):
                fields[name] = column[..., chosen]
            elif isinstance(column, tuple) and name != "batches":
                fields[name] = tuple(column[row] for row in rows)
        batches = []
        for claim, own in self.batches:
            places = np.searchsorted(own, chosen).clip(max=len(own) - 1)
            if (held := own[places] == chosen).any():
                batches.append(Batch(take_claims(claim, places[held]), np.flatnonzero(held)))
        return replace(self, batches=tuple(batches), **fields)

    def on_curve(self, curve: Curve | None, rate: float = 0.0) -> "Quotes":
        """Return the quotes with quoted spreads converted on this curve, plus a flat rate."""
        if not self.has_quoted_spreads:
            return self
        discount = functools.partial(discount_factors, curve, rate)
        found = np.stack([self.prices, self.bid, self.ask])
        for side, row in np.argwhere(np.isfinite(self.spreads)):
            schedule = self.schedules[row]
            assert schedule is not None
            recovery = np.nan_to_num(self.recovery_rates[row], nan=STANDARD_RECOVERY)
            terms = (self.spreads[side, row], self.coupons[row], recovery)
            found[side, row] = quoted_upfront(schedule, *terms, discount, self.date)
        bid, ask = np.sort(found[1:], axis=0)
        return replace(self, prices=found[0], bid=bid, ask=ask)


def read_quotes(
    source: Source, settings: ReadSettings | None = None, *, curve: Curve | None = None
) -> Quotes:
    """Read one date's quotes, long or wide, from a file or a mapping of columns.

    Args:
        curve: The risk-free curve, on which the quoted spreads of default swaps become upfronts.

    Returns:
        What `read_instruments` does, with `prices`, `bid`, `ask` and `weights`: dirty prices per
        unit of face value, upfronts and premiums, which `by_batch` arranges for `calibrate`.

    Examples:
        >>> import rsjax as rs
        >>> quotes = rs.read_quotes({"maturity": ["5Y"], "coupon": [4.0], "price": [97.5]})
        >>> quotes.prices.tolist(), quotes.reading.conventions["coupon frequency"]
        ([0.975], 'semiannual')
    """
    quotes = quotes_of(source, settings or ReadSettings())
    if quotes.has_quoted_spreads and curve is None:
        quotes.reading.note(
            "quoted spreads are converted to upfronts with no discounting. Pass curve=."
        )
    note_recovery(quotes)
    quotes.reading.warn()
    return quotes if curve is None else quotes.on_curve(curve)


def quotes_of(source: Source, settings: ReadSettings, *, one_model: bool = False) -> Quotes:
    """Read one date's quotes, and leave their doubts and notes in their `reading`.

    If `one_model` is to fit them, rows of several issuers are warned of.
    """
    rows = usable_rows(one_curve(on_date(read_columns(source, settings), priced=True)), priced=True)
    review_issuers(rows.columns, one_model=one_model)
    return _quotes_in(rows)


def read_quote_groups(source: Source, settings: ReadSettings, by: str) -> dict[str, Quotes | None]:
    """Read separate quotes for each value under the header `by`, or for each "date".

    The groups share one `Reading`. One with no usable row is None, unless it is a date: that is
    taken for a holiday, and left out on the record.
    """
    columns = read_columns(source, settings)
    if "date" in columns and by.casefold() in ("date", columns.header("date").casefold()):
        groups = _by_date(columns)
    else:
        columns = on_date(columns, priced=True)
        groups = _by_column(columns, by)
    if not any(groups.values()):
        raise NoRowsError(columns.reading)
    columns.reading.warn()
    return groups


def _by_date(columns: Columns) -> dict[str, Quotes | None]:
    groups: dict[str, Quotes | None] = {}
    for day, places in _members(columns, row_dates(columns), "date").items():
        with suppress(NoRowsError):
            own = one_curve(replace(columns, table=columns.table.take(places), date=day))
            rows = usable_rows(own, priced=True)
            review_issuers(rows.columns, one_model=True)
            groups[str(day)] = _quotes_in(rows)
    return groups


def _by_column(columns: Columns, by: str) -> dict[str, Quotes | None]:
    """Read all the rows together, so that their units and conventions are judged once."""
    place = columns.table.require(by, "--by")
    members = _members(columns, columns.table.column(place), by)
    for places in members.values() if columns.wide else ():
        one_curve(replace(columns, table=columns.table.take(places)))
    rows = usable_rows(columns.select(columns.table.column(place)), priced=True)
    quotes = _quotes_in(rows)
    usable = _members(rows.columns, rows.columns.table.column(place), by)
    return {label: quotes._take(usable[label]) if label in usable else None for label in members}


def _members(columns: Columns, labels: Sequence[Any], name: str) -> dict[Any, list[int]]:
    """Return the rows that have each label. Those that have none are skipped."""
    columns.skip([None if label else f"no {name}" for label in labels])
    members = defaultdict(list)
    for row, label in enumerate(labels):
        if label:
            members[label].append(row)
    return members


def _quotes_in(rows: Rows) -> Quotes:
    fields, quoted = assemble(rows, priced=True)
    weights = np.nan_to_num(
        rows.columns.with_units("weight", ("percent", "currency"), large=True)[0], nan=1.0
    )
    rows.columns.require("weight", weights >= 0, "is negative. Give 0 to leave the quote out.")
    kinds = tuple(rows.quotes.tolist())
    return Quotes(**fields | quoted, quote_kinds=kinds, weights=weights).on_curve(None)
