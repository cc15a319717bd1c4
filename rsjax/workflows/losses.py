"""The loss of value of a table of instruments, and each row's part in it."""

from dataclasses import replace

import numpy as np

from rsjax.errors import InputError
from rsjax.io.instruments.tranches import POOL_KINDS
from rsjax.model.portfolio import Portfolio
from rsjax.risk.pools.value_loss import Attribution, ValueLoss
from rsjax.workflows.books import HeldBook


def on_single_issuers(held: HeldBook) -> HeldBook:
    """Return the book with each row on one issuer of a `Portfolio`, or refuse it."""
    book = held.book
    if len(rows := np.flatnonzero(np.isin(book.kinds, POOL_KINDS))):
        raise book.reading.error(
            f"the value of a {book.kinds[rows[0]].replace('_', ' ')} is not a sum over issuers, "
            "which the distribution of the loss needs. Take out the tranches and baskets. rsjax "
            "risk gives their jumps to default and to each regime.",
            book.lines[rows[0]],
        )
    if isinstance(held.model, Portfolio):
        return held
    names = [*{*book.issuers} - {""}]
    if len(names) > 1:
        raise InputError(
            f"{book.reading.source} has {len(names):,} issuers, and the model is of one, so they "
            "would all default together. Give a market from calibrate --by issuer, or give each "
            f"the model's hazards with --size {len(names)}."
        )
    holdings = (each._replace(issuer=np.zeros(each.positions.shape, int)) for each in held.holdings)
    market = Portfolio(held.model, size=1, names=names or None)
    return replace(held, model=market, holdings=tuple(holdings), issuer=np.zeros(len(book), int))


def row_figures(held: HeldBook, loss: ValueLoss, tail: Attribution) -> dict[str, np.ndarray]:
    """Return each row's value, and its parts in the mean loss and in a shortfall, by cause."""
    figures = {"value": loss.values}
    for name, parts in (("expected_loss", loss.attribution(0.0)), ("contribution", tail)):
        table = parts.table("position")
        figures[name] = table["contribution"]
        figures |= {f"{cause}_{name}": table[cause] for cause in ("regime", "default")}
    ends = np.cumsum([holding.positions.size for holding in held.holdings])[:-1]
    return {name: held.book.in_row_order(np.split(x, ends)) for name, x in figures.items()}
