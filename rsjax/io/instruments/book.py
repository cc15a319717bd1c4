"""Tables of instruments, as one padded batch of claims for each kind."""

import datetime
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.pools import Tranche, as_in_table
from rsjax.display import Table, html_table
from rsjax.errors import InputError, shown
from rsjax.io.columns.long_form import on_date, one_curve, read_columns
from rsjax.io.columns.wide import OPTION_CHAIN
from rsjax.io.headers import multiple
from rsjax.io.instruments.bond_features import stated_factors
from rsjax.io.instruments.families import (
    FAMILIES,
    RECOVERY_COLUMNS,
    Family,
    read_quoted,
    recovery_rates,
)
from rsjax.io.instruments.review.evidence import (
    review_bonds,
    review_issuers,
    review_neighbours,
    review_values,
)
from rsjax.io.instruments.rows import Rows, usable_rows
from rsjax.io.instruments.tranches import POOL_KINDS
from rsjax.io.known_columns import MULTIPLES
from rsjax.io.reading import Reading, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Source
from rsjax.market.schedules import Schedule
from rsjax.market.street_yields import single_payment
from rsjax.market.structured_bonds import bullet
from rsjax.text.numbers import fold


class Batch(NamedTuple):
    """Instruments of one kind as a single claim, and their places in the book."""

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
            "tranche", "nth_to_default", "european_call", "american_put" and so on.
        labels: Each maturity as it was written.
        maturities: Years from `date`; for a standard default swap, to its standard end.
        positions: Current face value, protection bought, or options held; 1 if the table has none.
        accrued: Accrued interest per unit of face value, and NaN but for coupon bonds.
        lines: Each instrument's line in the file.
        date: The valuation and settlement date, if there is one.
        reading: The conventions used and the rows skipped.
        schedules: The payments of each coupon bond and default swap, and None for the rest.
        coupons: Their coupons, as decimals a year, and NaN for the rest.
        recovery_rates: The rate of recovery that each row states, or NaN.
        prices: The dirty price of each bond for which the table has one, or NaN.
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

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def claims(self) -> tuple[Claim, ...]:
        """The claim of each batch."""
        return tuple(batch.claim for batch in self.batches)

    @property
    def end_dates(self) -> list[datetime.date | None]:
        """The day on which each dated coupon bond or default swap ends."""
        return [schedule and schedule.end for schedule in self.schedules]

    @property
    def accrued_premiums(self) -> np.ndarray:
        """What the buyer of each dated default swap is paid back per unit, and NaN for the rest."""
        pairs = zip(self.kinds, self.schedules, strict=True)
        years = [s.accrued if is_swap(kind) and s and s.end else np.nan for kind, s in pairs]
        return self.coupons * years

    def table(self, result: Any = None) -> Table:
        """Return columns for a data frame, a row an instrument. Prices are dirty and per unit.

        Given the `book_risk` of `claims` or a fit to them, it has that result's columns in place of
        the last two, with the rows in the order of the book.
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


def read_instruments(source: Source, settings: ReadSettings | None = None) -> Book:
    """Read bonds, default swaps and options from a file or a mapping of columns.

    The source is CSV, TSV, a workbook, Parquet, or a data frame. All that it leaves open is raised
    as one `InputError`, and what is assumed or ignored but could change a number is warned of.

    Returns:
        A book: `ids`, `kinds`, `maturities` (years), `positions`, `accrued` (per unit of face) and
        `claims`, a padded batch for each kind, whose results `in_row_order` joins.

    Examples:
        >>> import rsjax as rs
        >>> table = {"kind": ["bond", "cds"], "maturity": ["10Y", "5Y"], "coupon": [5, 1]}
        >>> rs.read_instruments(table).kinds
        ('coupon_bond', 'cds')
    """
    book = book_in(source, settings or ReadSettings())
    note_recovery(book)
    book.reading.warn()
    return book


def book_in(source: Source, settings: ReadSettings, *, one_model: bool = False) -> Book:
    """Read a book, and leave its doubts and notes in its `reading`.

    If `one_model` is to price it, rows of several issuers are warned of.
    """
    columns = one_curve(on_date(read_columns(source, settings, priced=False), priced=False))
    rows = usable_rows(columns, priced=False)
    review_issuers(rows.columns, one_model=one_model)
    return Book(**assemble(rows, priced=False)[0])


def note_recovery(book: Book, loss: np.ndarray | None = None) -> None:
    """Note that the table's rates of recovery are not the model's, unless `loss` shows they are."""
    stated = book.recovery_rates[~np.isnan(book.recovery_rates)]
    if stated.size and (loss is None or np.ptp(np.append(1 - stated, loss)) > 1e-9):
        header = next(h for h, name in book.reading.columns.items() if name in RECOVERY_COLUMNS)
        converts = "CDS spreads" in book.reading.conventions
        use = "is used only to convert spreads" if converts else "is not used"
        book.reading.note(
            f"{quoted(header)} {use}: the model's loss is 1 less the recovery rate. Set it in the "
            "model, or in a calibration with --fix loss=VALUE."
        )


def assemble(rows: Rows, *, priced: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the fields of a `Book`, and those that `Quotes` add to them."""
    columns = rows.columns
    families = np.array([kind.family for kind in rows.kinds])
    kinds = np.empty(len(rows), object)
    accrued = np.empty(len(rows))
    market = {name: np.full(len(rows), np.nan) for name in ("values", "prices", "bid", "ask")}
    market["spreads"] = np.full((3, len(rows)), np.nan)
    schedules: list[Schedule | None] = [None] * len(rows)
    coupons = np.empty(len(rows))
    years = rows.years.copy()
    factors = np.where(np.isin(families, ("par", "option")), np.nan, stated_factors(columns))
    labels = np.array(columns.cells("maturity"), object)
    batches = []
    for name in dict.fromkeys(families.tolist()):
        members = rows.select(families == name)
        places = np.flatnonzero(families == name)
        values, bid, ask = _quotes(members) if priced else np.full((3, len(members)), np.nan)
        family = FAMILIES[name](members, values)
        groups = defaultdict(list)
        for row, key in enumerate(family.keys):
            groups[key].append(row)
        for (kind, _), group in groups.items():
            try:
                claim = family.claim(np.array(group))
            except InputError as error:
                columns.reading.refuse_doubts()
                raise columns.reading.error(f"in its rows of kind {kind}, {error}") from None
            if isinstance(claim, Tranche):
                # The tranche holds its factor, which a pool that knows its past may already have.
                stated = factors[places[group]]
                claim = as_in_table(
                    claim, None if np.isnan(stated).all() else stated, quoted=priced
                )
                factors[places[group]] = np.nan
            batches.append(Batch(claim, places[group]))
            kinds[places[group]] = [family.kinds[row] for row in group] if family.kinds else kind
        if family.factors is not None:
            factors[places] = np.fmin(factors[places], family.factors)
        if family.labels is not None:
            labels[places] += np.array(family.labels, object)
        accrued[places] = family.accrued
        coupons[places] = family.coupons
        for place, schedule in zip(places, family.schedules or (), strict=False):
            schedules[place] = schedule
            years[place] = schedule.times[-1] if name == "cds" else years[place]
        if family.quoted_spreads is not None:
            market["spreads"][:, places] = np.where(
                family.quoted_spreads, [values, bid, ask], np.nan
            )
        if priced:
            with np.errstate(all="ignore"):
                prices = family.price(values)
                sides = [family.price(bid), family.price(ask)]
            if not np.isfinite(prices).all():
                columns.reading.refuse_doubts()
                line = members.columns.table.lines[int(np.argmin(np.isfinite(prices)))]
                raise columns.reading.error("no price has this yield. Check its units.", line)
            market["values"][places] = values
            market["prices"][places] = prices
            market["bid"][places], market["ask"][places] = np.sort(sides, axis=0)
        elif name in ("zero", "bond"):
            market["prices"][places] = _market_prices(members, family)
        if name in ("zero", "bond"):
            _review_bonds(members, family, market["prices"][places])
    positions = _positions(rows, np.nan_to_num(factors, nan=1.0))
    dirty = np.where(np.isin(families, ("zero", "bond")), market["prices"], np.nan)
    review_values(columns, positions, [dirty - np.nan_to_num(accrued), dirty])
    fields = {
        "batches": tuple(batches),
        "ids": _ids(rows, labels.tolist()),
        "kinds": tuple(kinds),
        "labels": tuple(columns.cells("maturity")),
        "maturities": years,
        "positions": positions,
        "accrued": accrued,
        "lines": tuple(columns.table.lines),
        "date": columns.date,
        "reading": columns.reading,
        "schedules": tuple(schedules),
        "coupons": coupons,
        "recovery_rates": recovery_rates(columns),
        "prices": market["prices"],
    }
    return fields, market


def _review_bonds(rows: Rows, family: Family, dirty: np.ndarray) -> None:
    """Check the bonds that are quoted by price against the table's other columns."""
    by_price = np.isin(rows.quotes, ("price", "dirty_price"))
    if by_price.any():
        schedules = family.schedules or [single_payment(years) for years in rows.years]
        bonds = family.bonds or [bullet(schedule, 0.0) for schedule in schedules]
        review_bonds(rows.columns, bonds, schedules, np.where(by_price, dirty, np.nan))


def _ids(rows: Rows, labels: Sequence[str]) -> tuple[str, ...]:
    """Return each identifier, or else the maturity. A chain's options are named by their terms."""
    names = rows.columns.cells("id")
    strikes = rows.columns.cells("strike")
    if OPTION_CHAIN in rows.columns.reading.conventions and len({*names} - {""}) < len(names):
        terms = zip(names, labels, strikes, (kind.payoff for kind in rows.kinds), strict=True)
        return tuple(" ".join(words).strip() for words in terms)
    return tuple(name or label for name, label in zip(names, labels, strict=True))


def _quotes(rows: Rows) -> np.ndarray:
    """Return each row's quote, bid and ask, as decimals."""
    found = np.full((3, len(rows)), np.nan)
    for quote in dict.fromkeys(rows.quotes.tolist()):
        rows.columns.reading.use("quote", quote)
        chosen = rows.quotes == quote
        some = rows.select(chosen)
        found[:, chosen] = [read_quoted(some, quote, side) for side in (None, "bid", "ask")]
        price, bid, ask = found[:, chosen]
        if (
            some.kinds[0].family != "option"
            and quote != "upfront"
            and "detachment" not in some.columns
        ):
            review_neighbours(some.columns, quote, price, np.arange(len(some)))
        if quote in ("price", "dirty_price"):
            some.columns.require("bid", ~(bid > ask), "is above the ask. Are the two swapped?")
            what = f"is outside the bid and ask. For their middle, pass --column {quote}=."
            some.columns.warn(quote, (price < bid) | (price > ask), f"is used, though it {what}")
    return found


def _market_prices(rows: Rows, family: Family) -> np.ndarray:
    """Return the dirty prices that a table of holdings gives. Nothing else depends on them."""
    columns = rows.columns
    chosen = np.isin(rows.quotes, ("price", "dirty_price"))
    values = np.full(len(rows), np.nan)
    if not chosen.any():
        return values
    # Its doubts are no reason to refuse the table, but its other findings stand.
    apart = replace(columns.reading, doubts={})
    table = replace(columns.table, reading=apart)
    try:
        values[chosen] = _quotes(
            replace(rows, columns=replace(columns, table=table)).select(chosen)
        )[0]
        apart.refuse_doubts()
    except InputError as error:
        fault = str(error).splitlines()[0].removeprefix(apart.source).strip(": ")
        columns.reading.note(f"its prices are not used for spreads: {fault}")
        values[:] = np.nan
    return family.price(values)


def _positions(rows: Rows, factors: np.ndarray) -> np.ndarray:
    columns = rows.columns
    sizes = columns.numbers("position") if "position" in columns else np.ones(len(rows))
    current = re.search("current|outstanding", fold(columns.header("position")))
    if "position" in columns and (factors != 1).any() and not current:
        sizes = sizes * factors
        columns.reading.use("positions", "the original face value times the factor")
    if word := multiple(columns.header("position")):
        sizes = sizes * MULTIPLES[word]
        columns.reading.use("positions", f"times {MULTIPLES[word]:,.0f}")
        if word == "m":
            columns.reading.note(
                'positions in "M" are read as millions. Head them "(k)" if they are thousands.'
            )
    sides = np.array([kind.side for kind in rows.kinds])
    columns.require("position", ~((sizes < 0) & (sides == "buy")), "is negative on a buy. Mend it.")
    return np.where(sides == "sell", -abs(sizes), sizes)


def take_claims(claim: Claim, places: np.ndarray) -> Claim:
    """Return some claims of a batch, in the shape of `places`."""
    return jax.tree.map(lambda leaf: checks.as_array(np.asarray(leaf)[places]), claim)


def is_swap(kind: str) -> bool:
    """Tell whether a kind of instrument is a default swap, on one issuer or on a pool."""
    return kind == "cds" or kind in POOL_KINDS


def is_option(kind: str) -> bool:
    """Tell whether a kind of instrument is an option on the stock."""
    return kind.endswith(("call", "put"))
