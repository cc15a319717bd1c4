"""A book that is held on one day, as a later day's market and table of holdings show it."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rsjax.book.explain.cash import Payments, ShortRate, payments_of
from rsjax.book.explain.days import GONE, later_numbers
from rsjax.book.proxies import with_proxies
from rsjax.errors import warn
from rsjax.io.instruments.book import Book, is_swap
from rsjax.io.reading import list_cells, quoted
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.text.numbers import fold
from rsjax.workflows.books import HeldBook
from rsjax.workflows.issuers import WHOLE_POOL, has_pool_claims, market_labels
from rsjax.workflows.pools import outstanding_in

ABSENT = -1
POSITION_TOLERANCE = 1e-4
"""A smaller relative difference between two positions is the rounding of a bond's factor."""


class SecondDay(NamedTuple):
    """What a second table says of the first one's rows.

    Attributes:
        prices: Each row's dirty price per unit outstanding, or NaN.
        trades: The identifiers that were `added`, `removed` and `resized`, under those keys.
    """

    prices: np.ndarray
    trades: dict[str, list[str]]


def with_later_proxies(held: HeldBook, after: Any, header: str | None) -> Any:
    """Return the second day's market, with the first day's proxies made again from their peers.

    A proxy stays one even if that market has the issuer: the step from its peers' curve to its own
    is no gain or loss.
    """
    if not (header and held.proxies and isinstance(after, Portfolio)):
        return after
    numbers = later_numbers(held.model, after)
    labels = dict(enumerate(market_labels(after, header) or ()))
    for issuer, label in zip(held.issuer.tolist(), held.book.column(header), strict=True):
        if label and issuer != WHOLE_POOL and numbers[issuer] != GONE:
            labels[int(numbers[issuer])] = label
    later = dict(zip(issuer_names(held.model), numbers.tolist(), strict=True))
    members = defaultdict(list)
    for name, number in later.items():
        if name not in held.proxies and number in labels:
            members[fold(labels[number])].append(number)
    peers = {name: members[fold(label)] for name, label in held.proxies.items()}
    peers = {name: numbers for name, numbers in peers.items() if numbers}
    if not peers:
        return after
    fitted = {later[name] for name in peers}
    names = [name + " (fitted)" * (n in fitted) for n, name in enumerate(issuer_names(after))]
    return with_proxies(after.replace(names=names), peers, in_pool=not has_pool_claims(held.book))


def second_day(
    book: Book, later: Book, after: Any, end: float, rate: ShortRate, *, same_rows: bool
) -> SecondDay:
    """Find each row in the table that was read `end` years later, and warn of what differs.

    With `same_rows` the two are one table, whose positions are the first day's.
    """
    keys, later_keys = (book.lines, later.lines) if same_rows else _keys(book, later)
    places = _places(keys, later_keys, later)
    outstanding = _by_row(book, lambda payments: payments.outstanding(end), 1.0)
    quotes = later.prices * np.nan_to_num(outstanding_in(later, after), nan=1.0)
    prices = quotes[places] + _not_in_price(book, later, places, end, rate, outstanding)
    prices = np.where((places != ABSENT) & (outstanding > 0), prices, np.nan)
    source = later.reading.source
    if np.isnan(later.prices).all():
        raise later.reading.error(
            "no row has a price for the second day. Name their column with --end-price HEADER, or "
            "with --end-price upfront=HEADER for swaps."
        )
    unpriced = np.isnan(prices) & (places != ABSENT) & (outstanding > 0) & book.can_default
    if (rows := np.flatnonzero(unpriced)).size:
        warn(
            f"{source}: there is no second price in {len(rows):,} of its rows, from line "
            f"{later.lines[places[rows[0]]]}. They move as the model does."
        )
    if same_rows:
        return SecondDay(prices, {})
    trades = _trades(book, keys, book.positions * outstanding, later, later_keys)
    if not all(own.reading.column_headers.get("position") for own in (book, later)):
        trades["resized"] = []  # A table of prices alone has no positions.
    consequences = {
        "added": "What is new in it is left out",
        "removed": "What it no longer has is kept, and moves as the model does",
        "resized": "Where a position has changed, the first day's is explained",
    }
    for key, ids in trades.items():
        if ids:
            warn(f"{source}: {len(ids):,} {key}. {consequences[key]}: {list_cells(ids)}.")
    return SecondDay(prices, trades)


def _keys(*books: Book) -> list[Sequence[Hashable]]:
    """Return what identifies each row of each table: its identifier, if that is enough."""

    def with_terms(book: Book) -> list[Hashable]:
        coupons = np.nan_to_num(book.coupons).round(10).tolist()
        ends = [end or label for end, label in zip(book.end_dates, book.labels, strict=True)]
        return list(zip(book.ids, map(fold, book.issuers), ends, coupons, strict=True))

    full = [with_terms(book) for book in books]
    is_enough = all(
        book.reading.column_headers.get("id") and len(set(book.ids)) == len(set(keys))
        for book, keys in zip(books, full, strict=True)
    )
    return [book.ids for book in books] if is_enough else [*full]


def _places(keys: Sequence[Hashable], later_keys: Sequence[Hashable], later: Book) -> np.ndarray:
    """Return each row's place in the second table, or `ABSENT`. Lots must agree in price."""
    places: dict[Hashable, int] = {}
    for row, key in enumerate(later_keys):
        first = places.setdefault(key, row)
        if np.isnan(later.prices[first]):
            places[key] = row
        elif abs(later.prices[row] - later.prices[first]) > 1e-9:
            raise later.reading.error(
                f"{quoted(later.ids[row])} has another price on line {later.lines[first]}. Give "
                "an instrument one price, or each lot an identifier of its own.",
                later.lines[row],
            )
    if not places.keys() & set(keys):
        raise later.reading.error(
            "it has none of the first day's instruments. Both tables need the same identifiers: "
            "name their column with --column id=HEADER."
        )
    return np.array([places.get(key, ABSENT) for key in keys])


def _not_in_price(
    book: Book, later: Book, places: np.ndarray, end: float, rate: ShortRate, left: np.ndarray
) -> np.ndarray:
    """Return what the holder has per unit outstanding, beyond the second table's dirty price.

    That is a coupon which a buyer on the second day would not get, or minus the premium that a
    swap has accrued: what the first day's claim has yet to pay, less what the second day's has.
    """
    left = np.where(left > 0, left, 1)
    owed = _by_row(book, lambda payments: payments.promised(end)) / left
    owed -= _by_row(later, lambda payments: payments.promised(0.0))[places]
    # A tenor starts again on the second day, and a floating coupon is not known in advance. For
    # these, the first day's claim gives the accrued interest.
    is_dated = np.array([day is not None for day in book.end_dates])
    accrues_anew = ~is_dated | (_by_row(book, lambda payments: payments.notionals[:, :1]) > 0)
    accrued = _by_row(book, lambda payments: sum(payments.accrued(end, rate))) / left
    is_fixed = _by_row(book, lambda payments: payments.notionals.max(1, keepdims=True)) == 0
    coupons = _by_row(book, lambda payments: abs(payments.interest).max(1, keepdims=True)) / left
    differs = ~accrues_anew & is_fixed & (abs(owed) > 1.1 * coupons + 1e-9) & (places != ABSENT)
    if differs.any():
        warn(
            f"{later.reading.source}: {differs.sum():,} instruments have other payments than on "
            f"the first day, whose terms are used: {list_cells(np.array(book.ids)[differs])}."
        )
    anew = accrued - np.nan_to_num(later.accrued[places])
    return np.where(accrues_anew, anew, np.where(is_fixed & ~differs, owed, 0))


def _by_row(book: Book, figure: Any, otherwise: float = 0.0) -> np.ndarray:
    """Return a column that `figure` gives for each batch's payments, in the table's order."""
    pairs = zip(book.schedules, book.kinds, strict=True)
    starts = np.array([-own.accrued if own and not is_swap(kind) else 0 for own, kind in pairs])
    batches: list[Payments | None] = [payments_of(own, starts[rows]) for own, rows in book.batches]
    return book.in_row_order(
        [
            np.full(len(rows), otherwise) if payments is None else figure(payments)[:, 0]
            for payments, (_, rows) in zip(batches, book.batches, strict=True)
        ]
    )


def _trades(
    book: Book,
    keys: Sequence[Hashable],
    expected: np.ndarray,
    later: Book,
    later_keys: Sequence[Hashable],
) -> dict[str, list[str]]:
    """Return the instruments whose second positions are not those that repayments leave."""
    sums: list[dict[Hashable, float]] = [defaultdict(float), defaultdict(float)]
    for own, *rows in zip(sums, (keys, later_keys), (expected, later.positions), strict=True):
        for key, position in zip(*rows, strict=True):
            own[key] += position
    first, second = sums
    ids = dict(zip([*keys, *later_keys], [*book.ids, *later.ids], strict=True))
    return {
        "added": [ids[key] for key in second if key not in first],
        "removed": [ids[key] for key in first if key not in second and first[key]],
        "resized": [
            ids[key]
            for key, size in first.items()
            if abs(second.get(key, size) - size) > POSITION_TOLERANCE * abs(size)
        ],
    }
