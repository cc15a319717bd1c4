"""A table of instruments as holdings in a model, which is how every command values a book."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsjax import checks
from rsjax.book import holdings as valuation
from rsjax.book.holdings import Holding
from rsjax.errors import InputError, warn
from rsjax.io.instruments.book import Book
from rsjax.model.model import Model, market_of
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.text.numbers import fold
from rsjax.workflows.issuers import WHOLE_POOL, market_labels, match_issuers
from rsjax.workflows.pools import check_pool_rows, outstanding_in

NO_LABEL = "(none)"


class Totals(NamedTuple):
    """Some groups of rows by name, and the sum of each figure over each of them."""

    names: Sequence[str]
    sums: dict[str, np.ndarray]

    @classmethod
    def of(cls, labels: Sequence[str], figures: Mapping[str, Any]) -> "Totals":
        """Add up the rows that have each label."""
        sums = {name: sums_by(labels, values)[1] for name, values in figures.items()}
        return cls(list(dict.fromkeys(labels)), sums)


@dataclass(frozen=True)
class HeldBook:
    """A book, with each row's issuer and group, and its positions in a model.

    Attributes:
        model: One issuer's model, or a market with any proxies after its own issuers.
        holdings: One for each of the book's batches. `book.in_row_order` joins their results.
        issuer: The number of each row's issuer, or `WHOLE_POOL` if the whole model prices it.
        groups: Each row's label under the header that was chosen, if one was.
        proxies: The group of each issuer that is proxied, by its name.
    """

    book: Book
    model: Any
    holdings: tuple[Holding, ...]
    issuer: np.ndarray
    groups: tuple[str, ...] | None
    proxies: dict[str, str]

    @property
    def is_at_market(self) -> bool:
        """Whether the rows that have market prices are held at them."""
        return any(holding.prices is not None for holding in self.holdings)

    @property
    def issuers(self) -> Sequence[str]:
        """The name of each row's issuer, as the market spells it, and "" for a pool's claims."""
        if not isinstance(self.model, Portfolio):
            return self.book.issuers
        return _of_each_row(issuer_names(self.model), self.issuer)

    @property
    def losses(self) -> np.ndarray:
        """The loss given default of each row's issuer, rows × regimes or rows × 1."""
        own = self.model.loss if isinstance(self.model, Portfolio) else None
        if own is None:
            return np.tile(market_of(self.model).loss, (len(self.book), 1))
        each = np.asarray(own)
        return np.where(self.issuer[:, None] == WHOLE_POOL, each.mean(axis=0), each[self.issuer])

    def totals(self, figures: Mapping[str, Any], every_issuer: bool = False) -> dict[str, Totals]:
        """Add up the rows' figures, under the keys "groups" and "issuers" if the book has those.

        A claim on the whole pool is no issuer's. Issuers with no rows are left out, by default.
        """
        totals = {"groups": Totals.of(self.groups, figures)} if self.groups else {}
        single = self.issuer != WHOLE_POOL
        if isinstance(self.model, Portfolio) and (every_issuer or single.any()):
            names = issuer_names(self.model)
            listed = np.arange(len(names)) if every_issuer else np.unique(self.issuer[single])
            places = listed.searchsorted(self.issuer[single])
            sums = {
                name: _added(places, np.asarray(values)[single], len(listed))
                for name, values in figures.items()
            }
            totals["issuers"] = Totals([names[number] for number in map(int, listed)], sums)
        return totals

    def totals_with_swaps(self, figures: Mapping[str, Any]) -> dict[str, Totals]:
        """Return `totals`, with rate swaps as one more issuer, so that the parts add up."""
        totals = self.totals(figures)
        if isinstance(self.model, Portfolio) and not self.book.can_default.all():
            totals["issuers"] = Totals.of([name or NO_LABEL for name in self.issuers], figures)
        return totals

    def labels(self, header: str, flag: str = "--group") -> tuple[str, ...]:
        """Return each row's label in a column of the book, or else in the market's groups."""
        is_market = isinstance(self.model, Portfolio)
        recorded = market_labels(self.model, header) if is_market else None
        cells: Sequence[str]
        if fold(header) == "issuer" and any(self.issuers):
            cells = self.issuers
        elif fold(header) == "kind" and not self.book.has_column(header):
            cells = self.book.kinds
        elif recorded is not None and not self.book.has_column(header):
            cells = _of_each_row(recorded, self.issuer)
        else:
            cells = self.book.column(header, flag)
        return tuple(cell or NO_LABEL for cell in cells)


def hold(
    book: Book,
    model: Model | Portfolio,
    probabilities: np.ndarray,
    *,
    at_market: bool = False,
    group: str | None = None,
    proxy: str | None = None,
) -> HeldBook:
    """Return a book's holdings, in one issuer's model or in a market.

    Args:
        probabilities: Of each regime's being the current one.
        at_market: Whether to hold each row at the price that the table gives it.
        group, proxy: The headers by which rows are totalled, and unknown issuers are proxied.
    """
    check_pool_rows(model, book)
    issuer = np.full(len(book), WHOLE_POOL)
    proxies: dict[str, str] = {}
    if isinstance(model, Portfolio):
        model, issuer, proxies = match_issuers(book, model, proxy)
    elif proxy:
        raise InputError("--proxy is for a market of several issuers, and this model is of one.")
    owners = [None if rows[0] == WHOLE_POOL else rows for rows in book.by_batch(issuer)]
    holdings = valuation.holdings_of(model, book.claims, book.by_batch(book.positions), owners)
    groups = HeldBook(book, model, (), issuer, None, proxies).labels(group) if group else None
    if at_market:
        prices = book.by_batch(_market_prices(book, model))
        holdings = valuation.at_market(model, holdings, prices, checks.as_array(probabilities))
    return HeldBook(book, model, tuple(holdings), issuer, groups, proxies)


def sums_by(labels: Sequence[str], values: Any) -> tuple[list[str], np.ndarray]:
    """Return the distinct labels as they first appear, and the sum of the rows that have each."""
    numbers: dict[str, int] = {}
    rows = [numbers.setdefault(label, len(numbers)) for label in labels]
    return list(numbers), _added(rows, np.asarray(values), len(numbers))


def _added(places: Any, values: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, places, values)
    return sums


def _of_each_row(labels: Sequence[str], issuer: np.ndarray) -> list[str]:
    return ["" if number == WHOLE_POOL else labels[number] for number in issuer.tolist()]


def _market_prices(book: Book, model: Model | Portfolio) -> np.ndarray:
    """Return the table's dirty prices, with NaN where it has none, which is warned of."""
    missing = np.flatnonzero(np.isnan(book.prices) & book.can_default)
    if np.isnan(book.prices).all():
        raise book.reading.error(
            "--at-market needs market prices, and no row has one. Name their column with "
            "--column price=HEADER, or upfront=HEADER for swaps."
        )
    if len(missing):
        warn(
            f"{book.reading.source}: there is no price or upfront in {len(missing):,} of its rows, "
            f"from line {book.lines[missing[0]]}. They are held at the model's price."
        )
    # A tranche's upfront is quoted per unit that is still outstanding.
    return book.prices * np.nan_to_num(outstanding_in(book, model), nan=1.0)
