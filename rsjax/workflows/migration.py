"""A book's loss of value when its issuers' ratings move through a cycle."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rsjax.book.holdings import unit_values
from rsjax.book.rating_values import at_spreads
from rsjax.calibration.ratings import is_default
from rsjax.cycle.migration import Migration, rating_names
from rsjax.cycle.migration_loss import Ratings, rated_loss
from rsjax.cycle.rating_spreads import RatingSpreads, default_rates, medians_by, rating_spreads
from rsjax.errors import InputError, warn
from rsjax.io.instruments.book import is_option, is_swap
from rsjax.io.reading import list_cells, quoted
from rsjax.methods.pools.issuers import is_alike
from rsjax.methods.pools.method import PoolSolver
from rsjax.model.model import market_of
from rsjax.risk.pools.value_loss import Labels, ValueLoss
from rsjax.text.numbers import fold
from rsjax.text.ratings import place_among
from rsjax.workflows.books import NO_LABEL, HeldBook
from rsjax.workflows.issuers import market_labels


class RatedBook(NamedTuple):
    """A book's rows in each of a cycle's ratings.

    Attributes:
        rating: The number of the rating of each row's issuer.
        values: What each row is worth in each rating, and then in default.
        folded: The cycle's rating for each of the book's that has another name.
    """

    ratings: tuple[str, ...]
    rating: np.ndarray
    values: np.ndarray
    spreads: RatingSpreads
    folded: dict[str, str]


def rate_book(
    held: HeldBook,
    probabilities: np.ndarray,
    cycle: Migration,
    economy: np.ndarray,
    header: str | None,
    given: Mapping[str, float],
) -> RatedBook:
    """Value each row in each rating. Its spread moves by the difference of the ratings' spreads.

    Args:
        probabilities, economy: Of today's regimes, in the market and in the cycle.
        header: That of the column of ratings, if it is not plain.
        given: The spreads of any ratings that are not to take the book's.
    """
    book = held.book
    ratings = rating_names(cycle)
    stated = _stated_spreads(given, ratings)
    own, folded = _ratings_of_rows(held, ratings, header)
    issuers, first_rows, owner = np.unique(held.issuer, return_index=True, return_inverse=True)
    rating = _ratings_of_issuers(held, own, owner, len(ratings))[owner]

    units = [unit_values(held.model, holding, probabilities) for holding in held.holdings]
    alive = book.in_row_order([np.asarray(unit.alive) @ probabilities for unit in units])
    defaulted = book.in_row_order([np.asarray(unit.defaulted) @ probabilities for unit in units])
    losses = (held.losses * probabilities[None]).sum(axis=1)
    batches = [
        at_spreads(market_of(held.model), holding, alive[rows], losses[rows], probabilities)
        for holding, (_, rows) in zip(held.holdings, book.batches, strict=True)
    ]
    of_issuers = medians_by(owner, book.in_row_order([b.spreads for b in batches]), len(issuers))
    # Issuers that are priced alike differ in their rows' maturities alone, so one median is used.
    is_flat = is_alike(held.model) and not held.is_at_market
    most = (0 if stated else 1) if is_flat else None
    rates = default_rates(cycle, economy)
    spreads = rating_spreads(rates, rating[first_rows], of_issuers, stated, most)
    _review(held, spreads, is_flat and len({*rating}) > 1)

    shifts = spreads.spreads[None] - spreads.spreads[rating, None]
    pairs = zip(batches, book.batches, strict=True)
    changes = book.in_row_order([claims.changes(shifts[batch.rows]) for claims, batch in pairs])
    # However wide its spread, a bond is worth no less than default would pay.
    is_bond = np.array([not (is_swap(kind) or is_option(kind)) for kind in book.kinds])
    least = np.where(is_bond, np.minimum(alive, defaulted), -np.inf)
    prices = np.maximum(alive[:, None] + changes, least[:, None])
    values = book.positions[:, None] * np.column_stack([prices, defaulted])
    if len(rows := np.flatnonzero(~np.isfinite(values).all(axis=1))):
        message = "the row has no price in some rating. Take it out, or check --rating-spreads."
        raise book.reading.error(message, book.lines[rows[0]])
    return RatedBook(ratings, rating, values, spreads, folded)


def rated_book_loss(
    held: HeldBook,
    rated: RatedBook,
    cycle: Migration,
    economy: np.ndarray,
    horizon: float,
    method: PoolSolver,
) -> ValueLoss:
    """Return the loss, with the positions in the order of the holdings."""
    pool = held.model
    rows = np.concatenate([batch.rows for batch in held.book.batches])
    rating = np.zeros(pool.size, int)
    rating[held.issuer] = rated.rating
    values = rated.values[rows, None].repeat(cycle.regimes, axis=1)
    labels = Labels(pool.size, pool.names, pool.groups)
    ends = Ratings(cycle, rating)
    return rated_loss(ends, horizon, economy, values, held.issuer[rows], labels, method)


def _stated_spreads(given: Mapping[str, float], ratings: Sequence[str]) -> dict[int, float]:
    stated: dict[int, float] = {}
    for name, spread in given.items():
        if (place := place_among(name, ratings)) is None or place in stated:
            raise InputError(
                f"--rating-spreads has {quoted(name)}. Give at most one spread for each of the "
                f"cycle's ratings: {', '.join(ratings)}."
            )
        stated[place] = spread
    if (np.diff([stated[place] for place in sorted(stated)]) < 0).any():
        raise InputError(
            f"--rating-spreads must not fall along the cycle's ratings: {', '.join(ratings)}. "
            "Write each with its unit, as in 40bp."
        )
    return stated


def _ratings_of_rows(
    held: HeldBook, ratings: Sequence[str], header: str | None
) -> tuple[np.ndarray, dict[str, str]]:
    """Return the cycle's number for each row's rating, and the ratings that it names otherwise."""
    book = held.book
    cells = held.labels(header or _rating_header(held), "--rating")
    places = {cell: place_among(cell, ratings) for cell in dict.fromkeys(cells)}
    if rows := [row for row, cell in enumerate(cells) if places[cell] is None]:
        unknown = [cell for cell, place in places.items() if place is None]
        advice = "Take out any that is in default, and give the others"
        advice = advice if any(map(is_default, unknown)) else "Take them out, or give each"
        raise book.reading.error(
            f"{len(rows):,} of its rows, from this one, have no rating of the cycle's: "
            f"{list_cells('blank' if cell == NO_LABEL else cell for cell in unknown)}. {advice} "
            f"one of {', '.join(ratings)}.",
            book.lines[rows[0]],
        )
    names = {cell: ratings[place or 0] for cell, place in places.items()}
    folded = {cell: name for cell, name in names.items() if fold(cell) != fold(name)}
    return np.array([places[cell] for cell in cells]), folded


def _rating_header(held: HeldBook) -> str:
    book = held.book
    headers = [header for header in book.headers if "rating" in fold(header)]
    if book.has_column("rating") or (not headers and market_labels(held.model, "rating")):
        return "rating"
    if len(headers) != 1:
        found = f"{list_cells(headers)} all hold" if headers else "no column holds"
        raise book.reading.error(f"{found} ratings. Name one for --cycle with --rating HEADER.")
    return headers[0]


def _ratings_of_issuers(
    held: HeldBook, rating: np.ndarray, owner: np.ndarray, count: int
) -> np.ndarray:
    """Return the rating in which most of each issuer's positions are, or the worse in a tie."""
    sizes = np.zeros((owner.max() + 1, count))
    np.add.at(sizes, (owner, rating), abs(held.book.positions) + np.finfo(float).tiny)
    chosen = count - 1 - sizes[:, ::-1].argmax(axis=1)
    if split := dict.fromkeys(np.array(held.issuers)[chosen[owner] != rating].tolist()):
        warn(
            f"{held.book.reading.source}: the rows of {list_cells(split)} differ in rating. Each "
            "issuer moves from the rating of most of its positions."
        )
    return chosen


def _review(held: HeldBook, spreads: RatingSpreads, is_flat: bool) -> None:
    """Refuse a book that gives no spread, and warn of what its spreads leave out."""
    if np.isnan(spreads.spreads).any():
        raise held.book.reading.error(
            "no rating's issuers have a spread above 0. Give --rating-spreads, as in BBB=120bp."
        )
    if is_flat:
        warn(
            "The model gives every issuer the same spread today, whatever its rating. Pass "
            "--at-market, or give a market from calibrate --by issuer."
        )
    if any(map(is_option, held.book.kinds)):
        warn("Options on a stock keep their value when a rating changes, and move only on default.")
