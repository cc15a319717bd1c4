"""A table of counterparties: the credit of each, and the collateral of its netting sets.

A counterparty may have several rows, for its tenors or its sets. Each term may stand in any of
them, and is refused if two of them disagree.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rsjax.counterparty.terms import LONGEST_MARGIN_PERIOD
from rsjax.errors import InputError
from rsjax.io import headers
from rsjax.io.columns.notation import Notation
from rsjax.io.columns.typed import MAX_MATURITY, Columns
from rsjax.io.counterparties.known_columns import (
    AGREEMENT_TERMS,
    COUNTERPARTY_COLUMNS,
    TRADE_COLUMNS,
    CounterpartySettings,
)
from rsjax.io.counterparties.trades import name_in
from rsjax.io.instruments.families import recovery_rates
from rsjax.io.instruments.issuers import USUAL_TENORS, hazard_column, read_amounts
from rsjax.io.instruments.rate_swaps.columns import has_term
from rsjax.io.known_columns import MULTIPLIERS
from rsjax.io.reading import Reading, list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.non_data_rows import SUMMARY
from rsjax.io.tables.table import NoHeaderError, Source, read_table
from rsjax.text.dates import DAYS_A_YEAR, TENOR_UNITS, parse_tenor
from rsjax.text.numbers import fold, parse_number

USUAL_MARGIN_DAYS = 10
BUSINESS_DAYS_A_YEAR = 252
_YES = re.compile(r"y|yes|t|true|1(\.0*)?|csa|(two|2).?way|bilateral|collaterali[sz]ed")
_NO = re.compile(r"n|no|f|false|0(\.0*)?|no csa|uncollaterali[sz]ed")
_UNLIMITED = re.compile(r"inf(inite|inity)?|unlimited|∞")


class Csa(NamedTuple):
    """The arguments of `Collateral`."""

    threshold: float
    minimum_transfer: float
    margin_period: float


@dataclass
class Terms:
    """What a table says of one counterparty.

    Attributes:
        spreads: Its par CDS spreads, by their tenors in years.
        credit: Its "loss", and its "hazard" by regime, if they are given.
        collateral: By the folded name of a netting set, or under "" for all its other sets. It is
            None for a set that is said to have none.
    """

    name: str
    line: int
    spreads: dict[float, float] = field(default_factory=dict)
    credit: dict[str, Any] = field(default_factory=dict)
    collateral: dict[str, Csa | None] = field(default_factory=dict)


class Counterparties(NamedTuple):
    """A table's counterparties, in the order of their first rows."""

    terms: list[Terms]
    reading: Reading


def read_counterparties(
    source: Source, regimes: Sequence[str], settings: ReadSettings, currency: str | None
) -> Counterparties:
    """Read counterparties for a model with these regimes, and trades in this currency."""
    own = CounterpartySettings(decimal=settings.decimal, encoding=settings.encoding)
    columns = _columns(source, regimes, own)
    _note_unused(columns, currency)
    reading = columns.reading
    spreads = _spreads(columns)
    credit: dict[str, Any] = {"loss": _losses(columns), "hazard": _hazards(columns, len(regimes))}
    agreements = _agreements(columns)
    reading.refuse_doubts()
    parties: dict[str, Terms] = {}
    labels = zip(columns.cells("counterparty"), columns.cells("netting_set"), strict=True)
    for row, (name, netting_set) in enumerate(labels):
        line = columns.table.lines[row]
        party = parties.setdefault(fold(name), Terms(name, line))
        stated: list[tuple[str, dict[Any, Any], Any, Any]] = [
            *((f"{years:g}Y spread", party.spreads, years, x) for years, x in spreads[row]),
            *((key, party.credit, key, x[row]) for key, x in credit.items() if row in x),
        ]
        if row in agreements:
            key = fold(name_in(netting_set))
            stated.append(("collateral", party.collateral, key, agreements[row]))
        for what, known, place, value in stated:
            if known.setdefault(place, value) != value:
                message = (
                    f"an earlier row gives {quoted(name)} another {what}. Keep one, or tell the "
                    "rows apart by a column `tenor` for spreads or `netting_set` for collateral."
                )
                reading.doubt(what, message, line)
    reading.warn()
    return Counterparties(list(parties.values()), reading)


def _columns(source: Source, regimes: Sequence[str], settings: ReadSettings) -> Columns:
    def meaning(header: str) -> tuple[str, int] | None:
        words, years = headers.header_tenor(header) or ("", None)
        if years and (not words or COUNTERPARTY_COLUMNS["spread"][0].fullmatch(_no_unit(words))):
            return f"spread_{years!r}", 0
        if hazard := hazard_column(headers.split_header(header)[0], regimes):
            return hazard, 0
        return headers.ranked_among(header, COUNTERPARTY_COLUMNS)

    def is_header(cells: Sequence[str]) -> bool:
        names = {found[0] for found in map(meaning, cells) if found}
        return "counterparty" in names and len(names) > 1

    try:
        table = read_table(source, settings, is_header)
    except NoHeaderError as error:
        raise InputError(
            f"{error} A table of counterparties has a column `name`, and others such as spread, "
            "recovery, csa and threshold."
        ) from None
    ranks = {n: found for n, header in enumerate(table.headers) if (found := meaning(header))}
    indices = {
        name: tuple(n for n, found in ranks.items() if found == (name, rank))
        for name, rank in sorted(ranks.values(), reverse=True)
    }
    for first, *others in indices.values():
        if others:
            tied = list_cells(table.headers[n] for n in (first, *others))
            raise table.reading.error(f"the headers {tied} mean the same. Keep only one.")
    [names] = indices["counterparty"]

    def reason(row: list[str]) -> str | None:
        filled = [cell for cell in row if cell]
        is_remark = len(filled) == 1 or SUMMARY.match(fold(filled[0]))
        return "a heading or a footer" if is_remark and not row[names] else None

    table = table.skip(list(map(reason, table.rows)))
    numeric = {name: found for name, found in indices.items() if name not in TRADE_COLUMNS}
    columns = Columns(table, Notation(table, settings, numeric), settings, indices)
    named = np.array([bool(name_in(cell)) for cell in columns.cells("counterparty")])
    columns.require("counterparty", named, "is no name. Fill it in, or remove the row.")
    for name in indices:
        # Such a cell would count as blank, which for a threshold means 0.
        failed = np.array([cell.startswith("#") for cell in columns.cells(name)])
        if name.startswith("spread"):
            columns.warn(name, failed, "holds a spreadsheet's error, and is taken as empty.")
        elif name in numeric:
            columns.require(name, ~failed, "is a spreadsheet's error. Mend or empty the cell.")
    return columns


def _no_unit(words: str) -> str:
    """Return the words around a header's tenor without a unit, or "spread" if that was all."""
    return re.sub("(in)?(bps?|pct|percent)$", "", words) or "spread"


def _note_unused(columns: Columns, currency: str | None) -> None:
    """Warn of the unused columns that hold numbers, terms of an agreement or other currencies."""
    table = columns.table
    columns.reading.list_unused(table.headers[n] for n in columns.unused_indices())

    def matters(index: int) -> bool:
        words = headers.header_words(table.headers[index])
        given = has_term(columns.with_index("unused", index), "unused")
        cells = np.array(table.column(index))[given].tolist()
        if re.search(r"\b(currency|ccy)\b", words):
            return len({*map(str.upper, cells), *filter(None, [currency])}) > 1
        if AGREEMENT_TERMS.search(words):
            return bool(cells)
        return any(map(parse_number, cells)) and not re.search(r"\b(id|code|lei|date)\b", words)

    if unused := [table.headers[n] for n in columns.unused_indices() if matters(n)]:
        columns.reading.note(
            f"{list_cells(unused)} cannot be used. A counterparty has spreads or hazard_0 and so "
            "on, and a recovery. Collateral is cash in the trades' currency that both sides post, "
            "with one threshold, minimum_transfer and margin_period, and no independent amount."
        )


def _spreads(columns: Columns) -> list[list[tuple[float, float]]]:
    """Return each row's pairs of a tenor and a spread."""

    def years(cell: str) -> float:
        number, unit = parse_number(cell) or (parse_tenor(cell), None)
        if unit or not number or not 0 < number <= MAX_MATURITY:
            raise InputError(f"tenor is {quoted(cell)}. Give years, or a tenor such as 6M or 5Y.")
        return number

    usual = USUAL_TENORS["cds_spread"]
    own = columns.parse("tenor", years, usual)
    if (columns.filled("spread") & ~columns.filled("tenor")).any():
        columns.reading.use("a spread with no tenor", f"at {usual:g}Y")
    pairs: list[list[tuple[float, float]]] = [[] for _ in own]
    for name, (index,) in columns.indices.items():
        if name.startswith("spread"):
            tenor = name.partition("_")[2]
            values = read_amounts(columns.with_index("cds_spread", index), "cds_spread")
            for row in np.flatnonzero(~np.isnan(values)):
                pairs[row].append((float(tenor or own[row]), values[row]))
    return pairs


def _losses(columns: Columns) -> dict[int, float]:
    """Return the loss given default of the rows that have one."""
    losses = 1 - recovery_rates(columns)
    if "loss" in columns:
        stated = 1 - recovery_rates(columns.rename("recovery_rate", None))
        agree = ~(abs(stated - losses) > 1e-9)
        columns.require("loss", agree, "is not 1 less the recovery. Keep only one of the two.")
    return {row: loss for row, loss in enumerate(losses.tolist()) if not math.isnan(loss)}


def _hazards(columns: Columns, regimes: int) -> dict[int, tuple[float, ...]]:
    """Return the hazard rates by regime of the rows that have them."""
    names = [f"hazard_{number}" for number in range(regimes)]
    given = np.any([columns.filled(name) for name in names], axis=0)
    if not given.any():
        return {}
    for name in names:
        complaint = "is missing, and other regimes have a hazard. Give one for each, or none."
        columns.require(name, columns.filled(name) | ~given, complaint)
    rates = np.column_stack([read_amounts(columns, name) for name in names])
    return {row: tuple(rates[row]) for row in np.flatnonzero(given).tolist()}


def _agreements(columns: Columns) -> dict[int, Csa | None]:
    """Return the collateral of the rows that say whether there is any."""
    is_unlimited = np.array(
        [bool(_UNLIMITED.fullmatch(fold(c))) for c in columns.cells("threshold")]
    )
    columns = columns.with_cells("threshold", is_unlimited, "0")
    stated = columns.parse("csa", _has_csa, None)
    # "None" reads as a blank cell elsewhere, and here is an answer.
    is_none = np.array([fold(cell) == "none" for cell in columns.cells("csa")])
    lacks = np.array([answer is False for answer in stated]) | is_none
    has = (np.array([answer is True for answer in stated]) | columns.filled("threshold")) & ~lacks
    thresholds, transfers = (_money(columns, name) for name in ("threshold", "minimum_transfer"))
    periods = _margin_periods(columns)
    columns.reading.refuse_doubts()
    complaint = "is a term of collateral, in a row with no `csa` or `threshold`. Add one of those."
    for name in ("minimum_transfer", "margin_period"):
        columns.require(name, has | lacks | ~has_term(columns, name), complaint)
    columns.warn("threshold", lacks & (thresholds > 0), "is not used, since there is no CSA.")
    for name, usual in (("threshold", "0"), ("margin_period", f"{USUAL_MARGIN_DAYS} days")):
        if (has & ~columns.filled(name)).any():
            columns.reading.use(name.replace("_", " "), f"{usual} if a CSA gives none")
    terms = np.column_stack([thresholds, transfers, periods]).tolist()
    return {
        row: Csa(*terms[row]) if has[row] and not is_unlimited[row] else None
        for row in np.flatnonzero(has | lacks).tolist()
    }


def _has_csa(cell: str) -> bool:
    if not (_YES.fullmatch(fold(cell)) or _NO.fullmatch(fold(cell))):
        raise InputError(
            f"csa is {quoted(cell)}. Write yes if both sides post, or no. A one-way CSA is not "
            "valued: its CVA is that of yes if the counterparty posts, and that of no if we do."
        )
    return bool(_YES.fullmatch(fold(cell)))


def _money(columns: Columns, name: str) -> np.ndarray:
    amounts = np.nan_to_num(columns.numbers(name))
    columns.require(name, amounts >= 0, "is negative. Give 0 or more.")
    return amounts * MULTIPLIERS.get(headers.multiplier_word(columns.header(name)) or "", 1)


def _margin_periods(columns: Columns) -> list[float]:
    """Return years, from numbers of days or from tenors such as 2W."""
    header = columns.header("margin_period")
    is_business = bool(re.search(r"\b(business|bd)", headers.header_words(header)))
    day = 1 / (BUSINESS_DAYS_A_YEAR if is_business else DAYS_A_YEAR)
    length = TENOR_UNITS.get(headers.split_header(header)[1] or "", day)
    in_days = length <= day
    if header and in_days:
        columns.reading.use("margin period", f"in {'business' if is_business else 'calendar'} days")

    def years(cell: str) -> float:
        number, unit = parse_number(cell) or (math.nan, None)
        period = parse_tenor(cell) if math.isnan(number) else number * max(length, day)
        if unit or (in_days and number % 1 > 0) or not 0 <= (period or 0) < LONGEST_MARGIN_PERIOD:
            period = None
        if period is None:
            raise InputError(f"margin_period is {quoted(cell)}. Give whole days, under a year.")
        return period

    return columns.parse("margin_period", years, USUAL_MARGIN_DAYS / DAYS_A_YEAR)
