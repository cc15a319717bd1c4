"""Tables of instruments, as one padded batch of claims for each kind."""

import datetime
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.pools import Tranche, as_in_table
from rsjax.display import Table, html_table
from rsjax.errors import InputError, shown
from rsjax.io.columns.long_form import on_date, one_curve, read_columns
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.wide import OPTION_CHAIN
from rsjax.io.headers import split_header
from rsjax.io.instruments import families as builders
from rsjax.io.instruments.amounts import (
    check_bonds,
    market_prices,
    quoted_prices,
    read_quote_sides,
    signed_positions,
)
from rsjax.io.instruments.bond_features import stated_factors
from rsjax.io.instruments.families import (
    RECOVERY_COLUMNS,
    FamilyClaims,
    recovery_rates,
    with_bullets_joined,
)
from rsjax.io.instruments.rate_swaps.claims import rate_swaps
from rsjax.io.instruments.review.evidence import (
    check_market_values,
    count_issuers,
)
from rsjax.io.instruments.rows import Rows, usable_rows
from rsjax.io.instruments.tranches import POOL_KINDS
from rsjax.io.reading import Reading, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Source
from rsjax.io.tables.table import Table as Cells
from rsjax.market.schedules import Schedule
from rsjax.text.numbers import is_missing

BUILDERS = {
    "zero": builders.zero_bonds,
    "bond": builders.coupon_bonds,
    "par": builders.par_bonds,
    "cds": builders.default_swaps,
    "option": builders.options,
    "irs": rate_swaps,
}
DESCRIPTIONS = (
    "(security|instrument|bond|asset|issue)?(description|descr?|des)",
    "(security|instrument|bond|asset|issue)?(long|short)?name|security|instrument|bond|title",
)
"""Patterns for the header of a column that describes each row, the best first."""


class Batch(NamedTuple):
    """Instruments of one kind as a single claim, and their rows in the book."""

    claim: Claim
    rows: np.ndarray


@dataclass(frozen=True, repr=False)
class Book:
    """Instruments, in the order of their table.

    Attributes:
        batches: The claims to price.
        ids: Each identifier as it was written, or the maturity if there is none. In an option
            chain it has the strike and the payoff too.
        kinds: "zero_bond", "coupon_bond", "floating_bond", "callable_bond", "puttable_bond", "cds",
            "tranche", "nth_to_default", "interest_rate_swap", "european_call" and so on.
        labels: Each maturity, as it was written.
        maturities: Years from `date`; for a standard default swap, to its standard end.
        positions: Current face value, protection bought, the notional on which a fixed rate is
            paid, or options held; 1 if the table has none.
        accrued: Each coupon bond's accrued interest per unit of face value, and NaN for the rest.
        lines: Each instrument's line in the file.
        date: The valuation and settlement date, if there is one.
        reading: The conventions used and the rows skipped.
        schedules: The payments of each coupon bond and default swap, and None for the rest.
        coupons: Their coupons, as decimals a year, and NaN for the rest.
        recovery_rates: The rate of recovery that each row states, or NaN.
        prices: The dirty price of each bond for which the table has one, or NaN.

    Examples:
        >>> import rsjax as rs
        >>> table = {"kind": ["bond", "cds"], "maturity": ["10Y", "5Y"], "coupon": [5, 1]}
        >>> book = rs.read_instruments(table)
        >>> len(book), book.coupons.tolist(), book.column("maturity")
        (2, [0.05, 0.01], ('10Y', '5Y'))
    """

    batches: tuple[Batch, ...]
    ids: tuple[str, ...]
    kinds: tuple[str, ...]
    labels: tuple[str, ...]
    maturities: np.ndarray
    positions: np.ndarray
    accrued: np.ndarray
    lines: tuple[int, ...]
    date: datetime.date | None
    reading: Reading
    schedules: tuple[Schedule | None, ...]
    coupons: np.ndarray
    recovery_rates: np.ndarray
    prices: np.ndarray
    _cells: Cells = field(kw_only=True)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def claims(self) -> tuple[Claim, ...]:
        """The claim of each batch."""
        return tuple(batch.claim for batch in self.batches)

    @property
    def can_default(self) -> np.ndarray:
        """Marks the rows that have an issuer's risk, as all but interest rate swaps do."""
        return self.in_row_order(
            [np.full(len(rows), own.can_default) for own, rows in self.batches]
        )

    @property
    def headers(self) -> list[str]:
        """The headers of the table, whether or not they were read."""
        return [header for header in self._cells.headers if header]

    @property
    def issuers(self) -> tuple[str, ...]:
        """Each row's issuer as it was written, or "" if the table names none."""
        header = self.reading.column_headers.get("issuer")
        header = "issuer" if header is None and "issuer" in self.headers else header
        return self.column(header) if header else ("",) * len(self)

    @property
    def descriptions(self) -> tuple[str, ...]:
        """What the table calls each row beside its identifier and its issuer, or ""."""
        taken = [self.reading.column_headers.get(name) for name in ("id", "issuer")]
        for pattern in DESCRIPTIONS:
            for header in self.headers:
                if header not in taken and re.fullmatch(pattern, split_header(header)[0]):
                    return self.column(header)
        return ("",) * len(self)

    def has_column(self, header: str) -> bool:
        """Tell whether the table has a header, whatever its case and punctuation."""
        return self._cells.find(header) is not None

    def column(self, header: str, flag: str = "header") -> tuple[str, ...]:
        """Return any column of the table as text, with "" for no value. An error names `flag`."""
        index = self._cells.require(header, flag)
        self.reading.list_unused(h for h in self.reading.unused if h != self._cells.headers[index])
        cells = self._cells.column(index)
        # NA is also North America, or a ticker.
        missing = {cell for cell in set(cells) if is_missing(cell) and cell != "NA"}
        return tuple("" if cell in missing else cell for cell in cells)

    @property
    def end_dates(self) -> list[datetime.date | None]:
        """The day on which each dated coupon bond or default swap ends."""
        return [schedule and schedule.end for schedule in self.schedules]

    @property
    def accrued_premiums(self) -> np.ndarray:
        """Each dated default swap's accrued premium per unit of notional, and NaN for the rest."""
        pairs = zip(self.kinds, self.schedules, strict=True)
        years = [s.accrued if is_swap(kind) and s and s.end else np.nan for kind, s in pairs]
        return self.coupons * years

    def table(self, result: Any = None) -> Table:
        """Return columns for a data frame, with a row for each instrument in the book's order.

        Prices are dirty and per unit. If `result` is the `book_risk` of `claims`, or a fit to them,
        its columns take the place of `accrued` and `dirty_price`.
        """
        terms = {
            "id": np.array(self.ids),
            "kind": np.array(self.kinds),
            "maturity": self.maturities,
            "position": self.positions,
        }
        if result is None:
            return terms | {"accrued": self.accrued, "dirty_price": self.prices}
        columns = result.table() if hasattr(result, "table") else {}
        if {len(column) for column in columns.values()} != {len(self)}:
            raise InputError(
                f"result is {shown(result)}, and has no row for each of the {len(self):,} "
                "instruments. Give the book_risk of the book's claims, or one fit to them."
            )
        return terms | {name: self.in_row_order([column]) for name, column in columns.items()}

    def __repr__(self) -> str:
        kinds = ", ".join(f"{kind}={count:,}" for kind, count in Counter(self.kinds).items())
        return f"{type(self).__name__}({kinds}, date={self.date})"

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.table(), self.reading.notes)

    def in_row_order(self, results: Sequence[Any], axis: int = 0) -> np.ndarray:
        """Join one array for each batch along its claims' `axis`, in the order of the table."""
        order = np.argsort(np.concatenate([batch.rows for batch in self.batches]))
        return np.concatenate([np.asarray(part) for part in results], axis).take(order, axis)

    def by_batch(self, values: Any) -> tuple[np.ndarray, ...]:
        """Split an array with an entry for each row into one array for each batch."""
        return tuple(np.asarray(values)[batch.rows] for batch in self.batches)


def read_instruments(
    source: Source, settings: ReadSettings | None = None, *, short_rate: float | None = None
) -> Book:
    """Read bonds, swaps and options from a file or a mapping of columns.

    The source is CSV, TSV, a workbook, Parquet, or a data frame. One `InputError` lists all
    its ambiguities. An assumption or an unused column that could change a number is warned of. If
    an interest rate swap is under way with no fixing, its floating interest so far is estimated at
    `short_rate`, a decimal a year, or else at its fixed rate.

    Returns:
        A book: `ids`, `kinds`, `maturities` (years), `positions`, `accrued` (per unit of face) and
        `claims`, a padded batch for each kind, whose results `in_row_order` joins.

    Examples:
        >>> import rsjax as rs
        >>> table = {"kind": ["bond", "cds"], "maturity": ["10Y", "5Y"], "coupon": [5, 1]}
        >>> rs.read_instruments(table).kinds
        ('coupon_bond', 'cds')
    """
    book = parse_book(source, settings or ReadSettings(), short_rate=short_rate)
    note_recovery(book)
    book.reading.warn()
    return book


def parse_book(
    source: Source,
    settings: ReadSettings,
    *,
    one_model: bool = False,
    by_issuer: bool = False,
    at_market: bool = False,
    few_batches: bool = False,
    short_rate: float | None = None,
) -> Book:
    """Read a book, and leave its doubts and notes in its `reading`.

    Pass `one_model` if a single model will price it, to get a note when it has several issuers,
    and `by_issuer` if each has its own, so that a wide table may hold several curves.
    With `at_market`, its `prices` have swaps' upfronts and options' premiums too. Pass
    `few_batches` if it will be valued only once, so that compiling takes longer than pricing.
    """
    columns = on_date(read_columns(source, settings, needs_quotes=False), needs_quotes=False)
    rows = usable_rows(columns if by_issuer else one_curve(columns), needs_quotes=False)
    rows = replace(rows, short_rate=short_rate)
    count_issuers(
        rows.columns.select([kind.family != "irs" for kind in rows.kinds]), one_model=one_model
    )
    return build_book(rows, needs_quotes=False, at_market=at_market, few_batches=few_batches)[0]


def note_recovery(book: Book, loss: np.ndarray | None = None) -> None:
    """Note that the table's recovery rates are not used, unless they agree with `loss`."""
    if message := unused_recovery(book, loss):
        book.reading.note(message)


def unused_recovery(book: Book, loss: np.ndarray | None) -> str | None:
    """Return that note or None. `loss` has an entry a regime, or a row of them an instrument."""
    stated = book.recovery_rates[:, None]
    if not (~np.isnan(stated) if loss is None else abs(1 - stated - loss) > 1e-9).any():
        return None
    header = next(h for h, name in book.reading.columns.items() if name in RECOVERY_COLUMNS)
    converts = "CDS spreads" in book.reading.conventions
    use = "is used only to convert spreads" if converts else "is not used"
    return (
        f"{quoted(header)} {use}: prices use the model's loss, 1 - recovery. Set it in the "
        "model, or in a calibration with --fix loss=VALUE."
    )


class QuotedValues(NamedTuple):
    """What `Quotes` has for each row beyond a `Book`. That class explains the fields."""

    values: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    spreads: np.ndarray


def build_book(
    rows: Rows, *, needs_quotes: bool, at_market: bool = False, few_batches: bool = False
) -> tuple[Book, QuotedValues]:
    """Build each family's claims, and put the results back in the order of the table.

    Without `needs_quotes`, the quoted values are all NaN.
    """
    columns = rows.columns
    count = len(rows)
    families = np.array([kind.family for kind in rows.kinds])
    batches = []
    kinds = np.empty(count, object)
    labels = np.array(columns.cells("maturity"), object)
    years = rows.years.copy()
    accrued = np.empty(count)
    coupons = np.empty(count)
    schedules: list[Schedule | None] = [None] * count
    factors = np.where(np.isin(families, ("par", "option", "irs")), np.nan, stated_factors(columns))
    prices = np.full(count, np.nan)
    # The first axis of these two is the quote, the bid and the ask.
    quotes = np.full((3, count), np.nan)
    spreads = np.full((3, count), np.nan)
    bid_ask_prices = np.full((2, count), np.nan)

    for name in dict.fromkeys(families.tolist()):
        members = rows.select(families == name)
        indices = np.flatnonzero(families == name)
        if needs_quotes:
            quotes[:, indices] = read_quote_sides(members)
        family = BUILDERS[name](members, quotes[0, indices])
        family = with_bullets_joined(family) if few_batches else family
        for kind, group, claim in _claims_by_key(columns, family):
            batch_rows = indices[group]
            if isinstance(claim, Tranche):
                # A tranche carries its own factor, and its position is not scaled: the model of
                # the pool may already account for past defaults.
                stated = None if np.isnan(factors[batch_rows]).all() else factors[batch_rows]
                claim = as_in_table(claim, stated, quoted=needs_quotes)
                factors[batch_rows] = np.nan
            batches.append(Batch(claim, batch_rows))
            kinds[batch_rows] = [family.kinds[row] for row in group] if family.kinds else kind
        if family.factors is not None:
            factors[indices] = np.fmin(factors[indices], family.factors)
        if family.labels is not None:
            labels[indices] += np.array(family.labels, object)
        accrued[indices] = family.accrued
        coupons[indices] = family.coupons
        for index, schedule in zip(indices, family.schedules or (), strict=False):
            schedules[index] = schedule
            if name in ("cds", "irs"):  # A swap may end on a standard date, or a business day.
                years[index] = schedule.times[-1]
        if family.quoted_spreads is not None:
            spreads[:, indices] = np.where(family.quoted_spreads, quotes[:, indices], np.nan)
        if needs_quotes:
            prices[indices], bid_ask_prices[:, indices] = quoted_prices(
                members, family, quotes[:, indices]
            )
        elif name in ("zero", "bond") or (at_market and name != "par"):
            prices[indices] = market_prices(members, family)
        if name in ("zero", "bond"):
            check_bonds(members, family, prices[indices])

    positions = signed_positions(rows, np.nan_to_num(factors, nan=1.0))
    dirty = np.where(np.isin(families, ("zero", "bond")), prices, np.nan)
    check_market_values(columns, positions, [dirty - np.nan_to_num(accrued), dirty])
    book = Book(
        batches=tuple(batches),
        ids=_ids(rows, labels.tolist()),
        kinds=tuple(kinds),
        labels=tuple(columns.cells("maturity")),
        maturities=years,
        positions=positions,
        accrued=accrued,
        lines=tuple(columns.table.lines),
        date=columns.date,
        reading=columns.reading,
        schedules=tuple(schedules),
        coupons=coupons,
        recovery_rates=recovery_rates(columns),
        prices=prices,
        _cells=columns.table,
    )
    bid, ask = bid_ask_prices
    return book, QuotedValues(values=quotes[0], bid=bid, ask=ask, spreads=spreads)


def _claims_by_key(
    columns: Columns, family: FamilyClaims
) -> Iterator[tuple[str, list[int], Claim]]:
    """Yield the kind, the rows within the family, and the claim of each of a family's batches."""
    groups = defaultdict(list)
    for row, key in enumerate(family.keys):
        groups[key].append(row)
    for (kind, _), group in groups.items():
        try:
            claim = family.claim(np.array(group))
        except InputError as error:
            columns.reading.refuse_doubts()
            raise columns.reading.error(f"in its rows of kind {kind}, {error}") from None
        yield kind, group, claim


def _ids(rows: Rows, labels: Sequence[str]) -> tuple[str, ...]:
    """Return each identifier, or else the maturity. In an option chain, add strike and payoff."""
    names = rows.columns.cells("id")
    strikes = rows.columns.cells("strike")
    if OPTION_CHAIN in rows.columns.reading.conventions and len({*names} - {""}) < len(names):
        terms = zip(names, labels, strikes, (kind.payoff for kind in rows.kinds), strict=True)
        return tuple(" ".join(words).strip() for words in terms)
    return tuple(name or label for name, label in zip(names, labels, strict=True))


def take_claims(claim: Claim, indices: np.ndarray) -> Claim:
    """Index a batch of claims in NumPy. The result has the batch shape of `indices`."""
    return jax.tree.map(lambda leaf: checks.as_array(np.asarray(leaf)[indices]), claim)


def is_swap(kind: str) -> bool:
    """Tell whether a kind of instrument is a default swap, on one issuer or on a pool."""
    return kind == "cds" or kind in POOL_KINDS


def is_option(kind: str) -> bool:
    """Tell whether a kind of instrument is an option on the stock."""
    return kind.endswith(("call", "put"))
