"""A table of trades: a book in which each row has a counterparty and a netting set.

Leaving a trade out changes its set's exposure, so each row that a book would skip is refused.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsjax.errors import InputError
from rsjax.io.columns.long_form import on_date, read_columns
from rsjax.io.columns.typed import Columns
from rsjax.io.counterparties.known_columns import AGREEMENT_TERMS, TRADE_COLUMNS
from rsjax.io.features import FEATURES, features_named
from rsjax.io.headers import header_words, ranked_among
from rsjax.io.instruments.book import Book, build_book, is_option
from rsjax.io.instruments.kinds import is_known_kind
from rsjax.io.instruments.rate_swaps.columns import (
    REFUSED,
    currency_columns,
    has_term,
    names_currency,
)
from rsjax.io.instruments.rate_swaps.words import KIND, names_swap
from rsjax.io.instruments.review.evidence import count_issuers
from rsjax.io.instruments.rows import usable_rows
from rsjax.io.reading import Reading, Skipped, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Source
from rsjax.text.numbers import CURRENCY, fold, is_missing
from rsjax.text.words import listing

VALUED = re.compile(f"{KIND}|cds|(zero|coupon|floating)_bond|european_.*")
NOT_TRADES = ("matured", "above the header", "a heading or a footer", "a total")
"""The reasons to skip a row that leave every exposure as it is."""

_CURRENCY_IN_CELL = re.compile(rf"(?<![a-z])({CURRENCY})(?![a-z])")
_SYMBOLS = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY"}


class Scope(NamedTuple):
    """What can be valued, and what is done with the other trades.

    Attributes:
        currency: The model's, or None for that of most trades.
        own: Our own name, if we can default.
        one_model: Whether one model prices the claims on every issuer.
    """

    currency: str | None
    own: str | None
    one_model: bool
    skips_unvalued: bool


class SetName(NamedTuple):
    """A netting set, and the line of its first trade. A trade that is not netted is alone in it."""

    name: str
    counterparty: str
    line: int
    is_netted: bool


class Trades(NamedTuple):
    """A book, its netting sets, and each row's place among them."""

    book: Book
    sets: list[SetName]
    numbers: np.ndarray
    currency: str | None
    left_out: list[Skipped]

    @property
    def has_issuer(self) -> np.ndarray:
        """Marks the bonds and the default swaps."""
        return _has_issuer(self.book)


def read_trades(source: Source, settings: ReadSettings, scope: Scope, short_rate: float) -> Trades:
    """Read trades. One error lists all those that cannot be valued, unless they are skipped."""
    columns, labels = _columns(source, settings)
    reading = columns.reading
    parties = labels["counterparty"]
    currency, reasons = _other_currencies(columns, scope.currency)
    reasons = [
        (kind or reason) if parties[line] else "no counterparty"
        for line, kind, reason in zip(
            columns.table.lines, _other_kinds(columns), reasons, strict=True
        )
    ]
    try:
        book = _valued_book(columns.skip(reasons), parties, scope, short_rate)
        reading.refuse_doubts()
    except InputError as error:
        refusal = [] if scope.skips_unvalued else _refusal(reading)
        raise InputError("\n".join([*refusal, str(error)])) from None
    if not scope.skips_unvalued and (refusal := _refusal(reading)):
        raise InputError("\n".join(refusal))
    sets, numbers = _netting_sets(book, parties, labels.get("netting_set"))
    reading.list_unused(header for header in reading.unused if not names_currency(header))
    reading.warn()
    return Trades(book, sets, numbers, currency, _left_out(reading))


def name_in(cell: str) -> str:
    """Return the name that a cell holds, or "". NA may be a ticker."""
    return "" if is_missing(cell) and cell != "NA" else cell


def _columns(source: Source, settings: ReadSettings) -> tuple[Columns, dict[str, dict[int, str]]]:
    """Return the instruments' columns, and each line's counterparty and netting set.

    Those two are hidden from the rest of the reading, which could take them for issuers.
    """
    named = {name: h for name, h in settings.column_headers.items() if name in TRADE_COLUMNS}
    entries = [f"{name}={h}" for name, h in settings.column_headers.items() if name not in named]
    entries += [f"ignore={header}" for header in settings.ignored_headers]
    whole = read_columns(source, replace(settings, columns=tuple(entries)), needs_quotes=False)
    columns = on_date(whole, needs_quotes=False)
    table = columns.table
    if len(columns) < len(whole):
        header = whole.header("date")
        raise table.reading.error(
            f"only {len(columns):,} of its {len(whole):,} rows are dated {columns.date}. If it "
            f'holds several days\' books, choose one with --where "{header}=DATE". If those are '
            "the trades' own dates, pass --column date=."
        )
    ranks = {n: found for n, h in enumerate(table.headers) if (found := _meaning(h))}
    hidden = set(ranks)
    labels = {}
    for name in TRADE_COLUMNS:
        best = min((found for found in ranks.values() if found[0] == name), default=None)
        indices = tuple(n for n, found in ranks.items() if found == best)
        if name in named:
            indices = (table.require(named[name], f"--column {name}"),) if named[name] else ()
        if indices:
            own = replace(columns, indices={name: indices})
            labels[name] = dict(zip(table.lines, map(name_in, own.cells(name)), strict=True))
            hidden.update(indices)
    if "counterparty" not in labels:
        raise table.reading.error(
            f"none of the headers {table.listed()} gives the counterparty. Add a column "
            "`counterparty`, or name one with --column counterparty=HEADER."
        )
    for name, indices in columns.indices.items():
        if indices[0] in hidden:
            columns = columns.rename(name, next((n for n in indices if n not in hidden), None))
    for index in set(columns.unused_indices()) - hidden:
        if AGREEMENT_TERMS.search(header_words(table.headers[index])):
            hidden.add(index)
            table.reading.note(
                f"{quoted(table.headers[index])} is not used. Netting follows the column "
                "`netting_set`, and the terms of collateral are those in --counterparties."
            )
    if "position" not in columns:
        table.reading.note("no column gives the notionals, so each is 1.")
    return replace(columns, table=table.without(hidden)), labels


def _meaning(header: str) -> tuple[str, int] | None:
    return ranked_among(header, TRADE_COLUMNS)


def _other_currencies(columns: Columns, wanted: str | None) -> tuple[str | None, list[str]]:
    """Return the currency of the valuation, and a reason for each row that names another."""
    stated = [[name_in(cell).upper() for cell in cells] for cells in currency_columns(columns)]
    for cells in () if stated else map(columns.cells, ("position", "kind")):
        found = (_CURRENCY_IN_CELL.search(fold(cell)) for cell in cells)
        stated.append([_SYMBOLS.get(code[0], code[0].upper()) if code else "" for code in found])
    counts = Counter(code for codes in stated for code in codes if code)
    currency = wanted.upper() if wanted else max(counts, key=counts.__getitem__, default=None)
    others = (sorted({*codes} - {"", currency}) for codes in zip(*stated, strict=True))
    reason = "in {}, while the model is taken to be in {}, which --currency can change"
    return currency, [
        reason.format(quoted(codes[0]), currency) if codes else "" for codes in others
    ]


def _other_kinds(columns: Columns) -> list[str]:
    """Return a reason for each row that its kind, or a swap's terms, show cannot be valued."""

    def reason(cell: str) -> str:
        features = features_named(cell)
        has_rights = not {"callable", "puttable"}.isdisjoint(features)
        if is_known_kind(cell) and not has_rights and all(FEATURES[f].columns for f in features):
            return ""
        hint = ', so write "irs" if it is an interest rate swap' * (fold(cell) == "swap")
        return f"the kind {quoted(cell)} is not valued{hint}"

    reasons = columns.parse("kind", reason, "")
    swaps = np.array(columns.parse("kind", names_swap, False))
    for name in filter(columns.__contains__, REFUSED):
        for row in np.flatnonzero(swaps & has_term(columns, name)):
            reasons[row] = f"a swap with {quoted(columns.header(name))} is not valued"
    return reasons


def _valued_book(
    columns: Columns, parties: Mapping[int, str], scope: Scope, short_rate: float
) -> Book:
    """Build the book, and skip the rows that only then show that they cannot be valued."""
    rows = replace(usable_rows(columns, needs_quotes=False), short_rate=short_rate)
    book = build_book(rows, needs_quotes=False)[0]
    issuers = np.where(_has_issuer(book), book.issuers, "")

    def reason(kind: str, issuer: str, line: int) -> str:
        if not VALUED.fullmatch(kind):
            return f"the kind {quoted(kind.replace('_', ' '))} is not valued"
        if issuer and fold(issuer) in (fold(parties[line]), fold(scope.own or "")):
            return "its issuer is a party to the trade, and would default with it"
        return ""

    reasons = list(map(reason, book.kinds, issuers.tolist(), book.lines))
    if any(reasons):
        rows.columns.skip(reasons)
        rows = rows.select(np.array(reasons) == "")
        book = build_book(rows, needs_quotes=False)[0]
    count_issuers(rows.columns.select(_has_issuer(book)), one_model=scope.one_model)
    options = rows.columns.select(list(map(is_option, book.kinds)))
    spots = options.numbers("spot")
    what = "differs from the first option's, but all options are taken to be on one stock."
    options.warn("spot", spots != spots[:1], what)
    return book


def _has_issuer(book: Book) -> np.ndarray:
    return book.can_default & ~np.array(list(map(is_option, book.kinds)))


def _left_out(reading: Reading) -> list[Skipped]:
    return sorted(row for row in reading.skipped if row.reason not in NOT_TRADES)


def _refusal(reading: Reading) -> list[str]:
    """Return the lines of an error about the trades that were skipped, if any were."""
    lines = defaultdict(list)
    for line, reason in _left_out(reading):
        lines[reason].append(line)
    faults = [
        f"{reading.source} line{'s' * (len(found) > 1)} {listing(found)}: {reason}."
        for reason, found in lines.items()
    ]
    remedy = (
        "A netting set may hold interest rate swaps, bonds with no calls or puts, CDS and European "
        "options, in one currency. Mend these rows, or pass --skip-unvalued for the CVA of the "
        "other trades alone."
    )
    return [*faults, remedy] if faults else []


def _netting_sets(
    book: Book, parties: Mapping[int, str], names: Mapping[int, str] | None
) -> tuple[list[SetName], np.ndarray]:
    """Return the sets in the order of their first trades, and the number of each row's set."""
    sets: list[SetName] = []
    places: dict[str | int, int] = {}
    spellings: dict[str, str] = {}
    numbers = []
    for line, trade in zip(book.lines, _trade_names(book), strict=True):
        party = spellings.setdefault(fold(parties[line]), parties[line])
        name = party if names is None else names[line]
        number = places.setdefault(fold(name) or line, len(sets))
        if number == len(sets):
            sets.append(SetName(name or f"{party}: {trade}", party, line, bool(name)))
        if (first := sets[number]).counterparty != party:
            raise book.reading.error(
                f"the netting set {quoted(name)} is with {quoted(party)} here, and with "
                f"{quoted(first.counterparty)} on line {first.line}. Give each counterparty's sets "
                "names of their own, or pass --column netting_set= for one set with each.",
                line,
            )
        numbers.append(number)
    if alone := [each.line for each in sets if not each.is_netted]:
        book.reading.note(
            f"{len(alone):,} of the trades, from line {alone[0]}, name no netting set. Each is a "
            "set of its own, with no collateral."
        )
    book.reading.use("netting sets", "one for each counterparty" if names is None else "as named")
    return sets, np.array(numbers)


def _trade_names(book: Book) -> Sequence[str]:
    """Return each identifier, or the line if that would not tell the trade from the others."""
    counts = Counter(book.ids)
    pairs = zip(book.ids, book.lines, strict=True)
    return [name if counts[name] == 1 else f"line {line}" for name, line in pairs]
