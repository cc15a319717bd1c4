"""The loss of value of a table of instruments, and each row's part in it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rsjax.book.loss import holdings_loss
from rsjax.errors import InputError
from rsjax.io.instruments.tranches import POOL_KINDS
from rsjax.model.portfolio import Portfolio
from rsjax.risk.pools.value_loss import ValueLoss
from rsjax.workflows.books import HeldBook, sums_by

SEVERAL = "(several)"


def book_loss(held: HeldBook, horizon: float, today: np.ndarray, **terms: Any) -> ValueLoss:
    """Return a book's loss of value. `terms` are the keywords of `holdings_loss`."""
    book = held.book
    if len(rows := np.flatnonzero(np.isin(book.kinds, POOL_KINDS))):
        raise book.reading.error(
            f"the value of a {book.kinds[rows[0]].replace('_', ' ')} is not a sum over issuers, "
            f"which the distribution of the loss needs. Take out the {len(rows):,} rows of that "
            "sort. rsjax risk gives their jumps to default and to each regime.",
            book.lines[rows[0]],
        )
    if isinstance(held.model, Portfolio):
        return holdings_loss(held.model, held.holdings, horizon, today, **terms)
    if (issuers := len({*book.issuers} - {""})) > 1:
        raise InputError(
            f"{book.reading.source} has {issuers:,} issuers, and the model is of one, so they would "
            "all default together. Give a market from calibrate --by issuer, or give each the "
            f"model's hazards with --size {issuers}."
        )
    holdings = [each._replace(issuer=np.zeros(each.positions.shape, int)) for each in held.holdings]
    return holdings_loss(Portfolio(held.model, size=1), holdings, horizon, today, **terms)


class RowLosses(NamedTuple):
    """Each row's value, and its parts in the mean loss and in the shortfall, by cause.

    Attributes:
        regimes: The probability of each last regime, given that the outcome is in the tail.
    """

    issuers: Sequence[str]
    groups: Sequence[str] | None
    figures: dict[str, np.ndarray]
    regimes: np.ndarray

    @classmethod
    def of(cls, held: HeldBook, loss: ValueLoss, level: float) -> "RowLosses":
        """Divide the shortfall at this level."""
        tail = loss.attribution(level)
        figures = {"value": loss.values}
        for name, parts in (("expected_loss", loss.attribution(0.0)), ("contribution", tail)):
            table = parts.table("position")
            figures[name] = table["contribution"]
            figures |= {f"{cause}_{name}": table[cause] for cause in ("regime", "default")}
        ends = np.cumsum([holding.positions.size for holding in held.holdings])[:-1]
        rows = {name: held.book.in_row_order(np.split(x, ends)) for name, x in figures.items()}
        # Identical issuers have no names but those that the book gives them.
        issuers = held.issuers if loss.names else [*map(_first, held.book.issuers, held.issuers)]
        return cls(issuers, held.groups, {"notional": held.book.positions} | rows, tail.regimes)

    def by_group(self, labels: Sequence[str]) -> dict[str, Any]:
        """Return the column `name`, and the totals of the rows that have each label."""
        names, sums = sums_by(labels, np.column_stack([*self.figures.values()]))
        return {"name": names} | dict(zip(self.figures, sums.T, strict=True))

    def by_issuer(self) -> dict[str, Any]:
        """Return each issuer's totals under its `id`, and its `group` if there are groups."""
        totals = self.by_group(self.issuers)
        names = {"id": totals.pop("name")}
        if self.groups is not None:
            found: dict[str, str] = {}
            for issuer, group in zip(self.issuers, self.groups, strict=True):
                found[issuer] = group if found.get(issuer, group) == group else SEVERAL
            names["group"] = [*found.values()]
        return names | totals


def _first(*names: str) -> str:
    return next(filter(None, names), "")
