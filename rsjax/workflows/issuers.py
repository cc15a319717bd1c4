"""Finding each row of a book among the issuers of a market."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rsjax.book.proxies import with_proxies
from rsjax.errors import suggestion, warn
from rsjax.io.instruments.book import Book
from rsjax.io.instruments.tranches import POOL_KINDS
from rsjax.io.reading import list_cells, quoted
from rsjax.io.tables.writing import escape_formula
from rsjax.methods.pools.issuers import is_alike
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.text.numbers import fold

WHOLE_POOL = -1
"""In place of an issuer's number, for a row that the whole model prices, or that has none."""

UNKNOWN = -2
AMBIGUOUS = -3


class Matched(NamedTuple):
    """The market with any proxies, each row's issuer in it, and each proxy's group by its name."""

    market: Portfolio
    issuer: np.ndarray
    proxies: dict[str, str]


def match_issuers(
    book: Book, market: Portfolio, proxy: str | None, rows: np.ndarray | bool = True
) -> Matched:
    """Find each row's issuer by name. An unknown one is refused, or proxied by its peers.

    Its peers are the issuers that have the same label under the header `proxy`. Only the marked
    `rows` need an issuer.
    """
    single = ~np.isin(book.kinds, POOL_KINDS) & book.can_default & rows
    if not single.any():
        return Matched(market, np.full(len(book), WHOLE_POOL), {})
    number_of = name_finder(issuer_names(market))
    names = _names(book, market, number_of)
    if market.names is None and is_alike(market):
        # The issuers are identical, so the book's names need only be told apart.
        seen = dict.fromkeys(np.array(names)[single].tolist())
        if len(seen) <= market.size:
            number_of = name_finder(list(seen))
            if all(seen):
                unnamed = (f"Unnamed {number + 1}" for number in range(market.size - len(seen)))
                market = market.replace(names=[*seen, *unnamed])
    elif market.size == 1 and not any(np.array(names)[single]):
        names = [*issuer_names(market)] * len(book)
    numbers = {name: number_of(name) for name in set(names)}
    issuer = np.where(single, [numbers[name] for name in names], WHOLE_POOL)
    if tied := np.flatnonzero(issuer == AMBIGUOUS).tolist():
        raise book.reading.error(
            f"several of the model's issuers are called {quoted(names[tied[0]])}. Give each a name "
            "of its own.",
            book.lines[tied[0]],
        )
    if not (issuer == UNKNOWN).any():
        return Matched(market, issuer, {})
    if proxy is None or not all(np.array(names)[issuer == UNKNOWN]):
        raise _unknown(book, market, names, issuer == UNKNOWN)
    return _proxied(book, market, names, issuer, proxy)


def has_pool_claims(book: Book) -> bool:
    """Tell whether a book has tranches or baskets."""
    return not set(book.kinds).isdisjoint(POOL_KINDS)


def market_labels(market: Portfolio, heading: str) -> Sequence[str] | None:
    """Return each issuer's label under a heading, if the market records it."""
    return next((labels for own, labels in market.groups if fold(own) == fold(heading)), None)


def name_finder(names: Sequence[str]) -> Callable[[str], int]:
    """Return the function from a cell to its name's number. Case and spacing count only in a tie.

    A name that starts as a formula does is found with the apostrophe that our own tables give it.
    """
    exact: dict[str, int] = {}
    loose: dict[str, int] = {}
    for number, name in enumerate(names):
        exact[name] = AMBIGUOUS if name in exact else number
        for key in {fold(name), fold(escape_formula(name))}:
            loose[key] = AMBIGUOUS if key in loose else number
    return lambda cell: exact.get(cell, loose.get(fold(cell), UNKNOWN))


def _names(book: Book, market: Portfolio, number_of: Callable[[str], int]) -> Sequence[str]:
    """Return the column of issuers, or else the one that has the most of the market's names."""

    def matches(cells: Sequence[str]) -> int:
        return sum(count for cell, count in Counter(cells).items() if number_of(cell) != UNKNOWN)

    own = book.reading.column_headers.get("issuer")
    if market.names is None or own == "" or (own and matches(book.issuers)):
        return book.issuers
    header = max(book.headers, key=lambda header: matches(book.column(header)))
    if not matches(book.column(header)):
        return book.issuers
    book.reading.use("issuers' names", quoted(header))
    return book.column(header)


def _unknown(book: Book, market: Portfolio, names: Sequence[str], rows: np.ndarray) -> Exception:
    """Return the error for rows whose issuers are not in the market, or are not named."""
    if not any(names):
        return book.reading.error(
            f"the model has {market.size:,} issuers, and no column says whose each row is. Add a "
            "column `issuer`, or name one with --column issuer=HEADER."
        )
    first: dict[str, int] = {}
    for row in np.flatnonzero(rows).tolist():
        first.setdefault(names[row], book.lines[row])
    if "" in first:
        return book.reading.error("it names no issuer. Fill that in, or remove the row.", first[""])
    (name, line), *others = first.items()
    hint = suggestion(name, issuer_names(market), quoted)
    more = ", ".join(f"{quoted(other)} (line {place})" for other, place in others[:5])
    rest = f" and {len(others) - 5:,} more" if len(others) > 5 else ""
    return book.reading.error(
        f"{quoted(name)} is not an issuer of the model.{hint}"
        + (f" Neither is {more}{rest}." if others else "")
        + " Fit the model to a table that has every issuer, or pass --proxy HEADER to give each "
        "the median curve of its sector or rating.",
        line,
    )


def _proxied(
    book: Book, market: Portfolio, names: Sequence[str], issuer: np.ndarray, heading: str
) -> Matched:
    """Add an issuer for each unknown name. The book's labels come before the market's own."""
    cells = book.column(heading, "--proxy")
    labels = dict(enumerate(market_labels(market, heading) or ()))
    labels |= {n: cell for n, cell in zip(issuer.tolist(), cells, strict=True) if n >= 0 and cell}
    members = defaultdict(list)
    for number, label in sorted(labels.items()):
        members[fold(label)].append(number)

    numbers: dict[str, int] = {}
    proxies: dict[str, str] = {}
    issuer = issuer.copy()
    rows = np.flatnonzero(issuer == UNKNOWN).tolist()
    # An issuer's group is that of its first row that has one.
    for row in sorted(rows, key=lambda row: not cells[row]):
        if fold(names[row]) not in numbers:
            if not cells[row] or fold(cells[row]) not in members:
                raise book.reading.error(
                    f"{quoted(names[row])} is not an issuer of the model, and none that is has its "
                    f"{heading}, {quoted(cells[row])}. Give --proxy a wider group, or fit it.",
                    book.lines[row],
                )
            numbers[fold(names[row])] = market.size + len(proxies)
            proxies[names[row]] = cells[row]
        issuer[row] = numbers[fold(names[row])]
    if "nth_to_default" in book.kinds:
        raise book.reading.error(
            "a proxy would join the basket that an nth to default is on. Price those rows apart."
        )
    warn(
        f"{book.reading.source}: the model lacks {len(proxies):,} of its issuers, in {len(rows):,} "
        f"rows: {list_cells(proxies)}. Each takes the median curve of its {heading}."
    )
    peers = {name: members[fold(label)] for name, label in proxies.items()}
    return Matched(with_proxies(market, peers, in_pool=not has_pool_claims(book)), issuer, proxies)
