"""Tables of quotes, as claims with the prices that a model should give them."""

import functools
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsjax.display import Table
from rsjax.io.columns.long_form import on_date, one_curve, read_columns, row_dates
from rsjax.io.columns.typed import Columns
from rsjax.io.instruments.book import Batch, Book, build_book, note_recovery, take_claims
from rsjax.io.instruments.review.evidence import count_issuers
from rsjax.io.instruments.rows import Rows, usable_rows, without_swaps
from rsjax.io.known_columns import USUAL_UNITS
from rsjax.io.reading import list_cells
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import NoRowsError, Source
from rsjax.market.curves import discount_factors
from rsjax.market.standard_cds import STANDARD_RECOVERY, quoted_upfront
from rsjax.model.curve import Curve
from rsjax.text.numbers import SCALES, fold

POSITIVE_QUOTES = ("price", "dirty_price", "cds_spread")
IMPOSSIBLE = "a quote that is impossibly high or not positive"
FAR_ABOVE_MEDIAN = 3


@dataclass(frozen=True, repr=False)
class Quotes(Book):
    """A book with a price for each row.

    Attributes:
        prices: What `price` should give: the dirty price per unit of face value, a default swap's
            upfront (0 at its par spread), or an option's premium.
        bid: The lower of the prices that bid and ask stand for, or NaN.
        ask: The higher, or NaN.
        quote_kinds: How each row is quoted: "price", "zero_yield", "cds_spread" and so on.
        values: The quotes themselves, as decimals.
        weights: The column `weight`, and 1 where there is none.
        spreads: The quoted spreads, their bids and their asks, as three rows. NaN for other quotes.

    Examples:
        >>> import rsjax as rs
        >>> quotes = rs.read_quotes({"maturity": ["5Y"], "coupon": [4.0], "price": [97.5]})
        >>> quotes.quote_kinds, quotes.prices.tolist()
        (('price',), [0.975])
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
        for claim, batch_rows in self.batches:
            indices = np.searchsorted(batch_rows, chosen).clip(max=len(batch_rows) - 1)
            if (in_batch := batch_rows[indices] == chosen).any():
                batches.append(
                    Batch(take_claims(claim, indices[in_batch]), np.flatnonzero(in_batch))
                )
        return replace(self, batches=tuple(batches), _cells=self._cells.take(rows), **fields)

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
            spread = self.spreads[side, row]
            found[side, row] = quoted_upfront(
                schedule, spread, self.coupons[row], recovery, discount, self.date
            )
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
    quotes = parse_quotes(source, settings or ReadSettings())
    if quotes.has_quoted_spreads and curve is None:
        quotes.reading.note(
            "quoted spreads are converted to upfronts with no discounting. Pass curve=."
        )
    note_recovery(quotes)
    quotes.reading.warn()
    return quotes if curve is None else quotes.on_curve(curve)


def parse_quotes(source: Source, settings: ReadSettings, *, one_model: bool = False) -> Quotes:
    """Read one date's quotes, and leave their doubts and notes in their `reading`.

    Pass `one_model` if a single model will be fitted, to get a note when there are several issuers.
    """
    columns = on_date(read_columns(source, settings), needs_quotes=True)
    return _one_set(columns, one_model=one_model)


def _one_set(columns: Columns, *, one_model: bool) -> Quotes:
    """Return the quotes in rows that have one date."""
    rows = usable_rows(one_curve(columns), needs_quotes=True)
    count_issuers(rows.columns, one_model=one_model)
    return _build_quotes(rows)


def read_quote_groups(source: Source, settings: ReadSettings, by: str) -> dict[str, Quotes | None]:
    """Read separate quotes for each value under the header `by`, or for each "date".

    The groups share one `Reading`. A group with no usable row is None. But a date with none is
    taken to be a holiday: it is left out, and its rows are recorded as skipped.
    """
    columns = read_columns(source, settings)
    if "date" in columns and by.casefold() in ("date", columns.header("date").casefold()):
        groups = _by_date(columns)
    else:
        columns = on_date(columns, needs_quotes=True)
        groups = _by_column(columns, by)
    if not any(groups.values()):
        raise NoRowsError(columns.reading)
    columns.reading.warn()
    return groups


def _by_date(columns: Columns) -> dict[str, Quotes | None]:
    groups: dict[str, Quotes | None] = {}
    for day, members in _rows_by_label(columns, row_dates(columns), "date").items():
        with suppress(NoRowsError):
            one_date = replace(columns, table=columns.table.take(members), date=day)
            groups[str(day)] = _one_set(one_date, one_model=True)
    return groups


def _by_column(columns: Columns, by: str) -> dict[str, Quotes | None]:
    quotes, members = _all_together(without_swaps(columns), by)
    return {label: quotes._take(rows) if rows else None for label, rows in members.items()}


def _all_together(columns: Columns, by: str) -> tuple[Quotes, dict[str, list[int]]]:
    """Return the quotes, whose units and conventions are judged once, and each label's rows."""
    index = columns.table.require(by, "--by")
    members = _rows_by_label(columns, columns.table.column(index), by)
    for indices in members.values() if columns.wide else ():
        one_curve(replace(columns, table=columns.table.take(indices)))
    rows = usable_rows(columns.select(columns.table.column(index)), needs_quotes=True)
    usable = _rows_by_label(rows.columns, rows.columns.table.column(index), by)
    return _build_quotes(rows), {label: usable.get(label, []) for label in members}


def read_issuer_quotes(
    source: Source, settings: ReadSettings, by: str
) -> tuple[Quotes, dict[str, list[int]]]:
    """Read one date's quotes of many issuers, and return the rows of each name under `by` too.

    A row whose price or spread is impossible is skipped, and does not stop the rest. An issuer
    whose instruments only lack a quote has no rows. One with nothing to price, as cash is, is left
    out.
    """
    columns = without_swaps(on_date(read_columns(source, settings), needs_quotes=True))
    labels = columns.table.column(columns.table.require(by, "--by"))
    lines = columns.table.lines
    is_wrong = np.any([_is_impossible(columns, name) for name in POSITIVE_QUOTES], axis=0)
    quotes, members = _all_together(columns.skip(np.where(is_wrong, IMPOSSIBLE, "").tolist()), by)
    reading = quotes.reading
    spellings = Counter(map(fold, members))
    if alike := [label for label in members if spellings[fold(label)] > 1]:
        reading.note(
            f"{list_cells(alike)} differ only in case or spacing, and are fitted as separate "
            "issuers. If they are the same, spell them alike."
        )
    reading.warn()
    bare = {row.line for row in reading.skipped if row.reason.startswith(("no quote", IMPOSSIBLE))}
    unquoted = (label for label, line in zip(labels, lines, strict=True) if label and line in bare)
    quoted = {label: rows for label, rows in members.items() if rows}
    return quotes, quoted | {label: [] for label in unquoted if label not in quoted}


def _is_impossible(columns: Columns, name: str) -> np.ndarray:
    """Mark the quotes that are not positive, or are too high in a way that no unit explains."""
    numbers = columns.raw_numbers(name)
    positive = numbers[numbers > 0]
    usual = USUAL_UNITS[name]
    median = np.median(positive) if positive.size else 0.0
    return (numbers <= 0) | (
        numbers > max(usual.limit / SCALES[usual.unit], FAR_ABOVE_MEDIAN * median)
    )


def _rows_by_label(columns: Columns, labels: Sequence[Any], name: str) -> dict[Any, list[int]]:
    """Return the rows that have each label. Those that have none are skipped."""
    columns.skip([None if label else f"no {name}" for label in labels])
    members = defaultdict(list)
    for row, label in enumerate(labels):
        if label:
            members[label].append(row)
    return members


def _build_quotes(rows: Rows) -> Quotes:
    book, quoted = build_book(rows, needs_quotes=True)
    weights, _ = rows.columns.with_units("weight", ("percent", "currency"), may_be_large=True)
    weights = np.nan_to_num(weights, nan=1.0)
    rows.columns.require("weight", weights >= 0, "is negative. Give 0 to leave the quote out.")
    kinds = tuple(rows.quotes.tolist())
    quotes = Quotes(**vars(book), **quoted._asdict(), quote_kinds=kinds, weights=weights)
    return quotes.on_curve(None)
