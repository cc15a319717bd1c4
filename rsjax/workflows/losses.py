"""The loss of value of a table of instruments, and each row's part in it."""

from dataclasses import replace
from itertools import compress

import numpy as np

from rsjax.errors import InputError, warn
from rsjax.io.instruments.book import Book
from rsjax.io.instruments.tranches import POOL_KINDS
from rsjax.model.portfolio import Portfolio
from rsjax.risk.pools.value_loss import LossAttribution, ValueLoss
from rsjax.text.numbers import fold
from rsjax.workflows.books import HeldBook
from rsjax.workflows.issuers import WHOLE_POOL


def on_single_issuers(held: HeldBook, *, only_prices: bool = False) -> HeldBook:
    """Return the book with each row on one issuer of a `Portfolio`, or refuse it.

    If the model gives `only_prices`, and not the defaults, one issuer's model serves any number.
    A row that names no issuer is then an issuer by itself.
    """
    book = held.book
    if len(rows := np.flatnonzero(np.isin(book.kinds, POOL_KINDS))):
        raise book.reading.error(
            f"the value of a {book.kinds[rows[0]].replace('_', ' ')} is not a sum over issuers, "
            "which the distribution of the loss needs. Take out the tranches and baskets. rsjax "
            "risk gives their jumps to default and to each regime.",
            book.lines[rows[0]],
        )
    if only_prices and not book.can_default.all():
        raise book.reading.error(
            "an interest rate swap has no rating, and a cycle moves no interest rate. Leave the "
            'swaps out, as with --where "kind!=irs".',
            book.lines[book.can_default.argmin()],
        )
    if isinstance(held.model, Portfolio):
        return held
    names = [*{*compress(book.issuers, book.can_default)} - {""}]
    issuer = np.zeros(len(book), int)
    if only_prices:
        names, issuer = _issuers_named_in(book)
    elif len(names) > 1:
        raise InputError(
            f"{book.reading.source} has {len(names):,} issuers, and the model is of one, so they "
            "would all default together. Give a market from calibrate --by issuer, or give each "
            f"the model's hazards with --size {len(names)}."
        )
    issuer = np.where(book.can_default, issuer, WHOLE_POOL)
    pairs = zip(held.holdings, book.by_batch(issuer), strict=True)
    holdings = tuple(own._replace(issuer=n) if own.claim.can_default else own for own, n in pairs)
    market = Portfolio(held.model, size=len(names) or 1, names=names or None)
    return replace(held, model=market, holdings=holdings, issuer=issuer)


def _issuers_named_in(book: Book) -> tuple[list[str], np.ndarray]:
    """Return the issuers' names, and each row's number among them. Case does not count."""
    if unnamed := book.issuers.count(""):
        warn(
            f"{book.reading.source}: {unnamed:,} rows name no issuer, so each is taken to have its "
            "own. If some share one, add a column `issuer`, or pass --column issuer=HEADER."
        )
    rows = zip(book.issuers, book.ids, book.lines, strict=True)
    names = [name or f"{identifier} (line {line})" for name, identifier, line in rows]
    _, first_rows, issuer = np.unique([*map(fold, names)], return_index=True, return_inverse=True)
    return [names[row] for row in first_rows], issuer


def row_figures(held: HeldBook, loss: ValueLoss, tail: LossAttribution) -> dict[str, np.ndarray]:
    """Return each row's value, and its parts in the mean loss and in a shortfall, by cause."""
    figures = {"value": loss.values}
    for name, parts in (("expected_loss", loss.attribution(0.0)), ("contribution", tail)):
        table = parts.table("position")
        figures[name] = table["contribution"]
        figures |= {f"{cause}_{name}": table[cause] for cause in parts.causes}
    ends = np.cumsum([holding.positions.size for holding in held.holdings])[:-1]
    return {name: held.book.in_row_order(np.split(x, ends)) for name, x in figures.items()}
