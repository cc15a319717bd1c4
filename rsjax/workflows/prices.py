"""A book's prices in every regime, and the measures that a desk reads beside them."""

import functools
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from rsjax.book.holdings import Holding
from rsjax.claims.base import Claim
from rsjax.claims.options import AmericanOption, EuropeanOption
from rsjax.claims.rate_swaps import InterestRateSwap
from rsjax.errors import warn
from rsjax.io.instruments.book import Book
from rsjax.kernels.compiling import side_by_side
from rsjax.model.model import member
from rsjax.model.regimes import mean_over
from rsjax.pricing.prices import at_two_spreads, price
from rsjax.risk.implied_volatility import implied_volatility
from rsjax.workflows import bond_analytics
from rsjax.workflows.books import HeldBook

MEASURES = (
    "yield_percent",
    "par_spread_bp",
    "volatility_percent",
    *bond_analytics.MEASURES[1:],
    "par_rate_percent",
)


class BookPrices(NamedTuple):
    """Each row's dirty price per unit in each regime, and its `MEASURES`, or NaN if it has none."""

    dirty: np.ndarray
    measures: dict[str, np.ndarray]


def book_prices(held: HeldBook, probabilities: np.ndarray) -> BookPrices:
    """Price each row by its own issuer, at the model's price or as it is held at the market's."""
    book = held.book
    priced = side_by_side(functools.partial(_priced, held, probabilities), range(len(book.batches)))
    dirty, columns = (book.in_row_order(parts) for parts in zip(*priced, strict=True))
    measures = dict(zip(MEASURES, columns.T, strict=True))
    if book.can_default.all():
        del measures["par_rate_percent"]
    if not held.is_at_market:  # Holding the book there has warned already.
        _note_missing_spreads(book, measures["oas_bp"])
    return BookPrices(dirty, measures)


def cheapness_ranks(spreads: np.ndarray) -> list[int | None]:
    """Rank bonds by their spread over the model, from 1 for the cheapest. NaN has no rank."""
    ranks = 1 + np.argsort(-spreads, kind="stable").argsort()
    return [None if np.isnan(x) else rank for x, rank in zip(spreads, ranks.tolist(), strict=True)]


def is_vanilla(claim: Claim) -> TypeGuard[EuropeanOption]:
    """Tell whether a claim is a batch of European calls or puts."""
    return isinstance(claim, EuropeanOption) and claim.kind in ("call", "put")


def _priced(held: HeldBook, odds: np.ndarray, batch: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a batch's prices, and a column for each of `MEASURES`."""
    book = held.book
    holding = held.holdings[batch]
    claim: Any = book.batches[batch].claim
    rows = book.batches[batch].rows
    found = {}
    is_rate_swap = isinstance(claim, InterestRateSwap)
    if claim.quoted_as == "spread" or is_rate_swap:
        protection, net = np.asarray(
            price(held.model, at_two_spreads(claim), issuer=holding.issuer)
        )
        annuity = protection - net
        prices = protection - book.coupons[rows, None] * annuity
        name, unit = ("par_rate_percent", 100) if is_rate_swap else ("par_spread_bp", 1e4)
        with np.errstate(all="ignore"):
            found[name] = unit * mean_over(protection, odds) / mean_over(annuity, odds)
    elif claim.quoted_as == "yield":
        schedules = [book.schedules[row] for row in rows]
        terms = (odds, holding, schedules, book.prices[rows])
        prices, found = bond_analytics.bond_analytics(held.model, *terms)
    else:
        prices = np.asarray(price(held.model, claim, issuer=holding.issuer))
    prices = prices + holding.residuals(mean_over(prices, odds))[:, None]
    if is_vanilla(claim) or isinstance(claim, AmericanOption):
        volatilities = _volatilities(held.model, holding, np.nan_to_num(mean_over(prices, odds)))
        found["volatility_percent"] = 100 * mean_over(volatilities, odds)
    blank = np.full(len(prices), np.nan)
    return prices, np.column_stack([found.get(name, blank) for name in MEASURES])


def _volatilities(model: Any, holding: Holding, prices: np.ndarray) -> np.ndarray:
    """Return each option's implied volatility in each regime, by its own issuer's discounting."""
    options: Any = holding.claim
    if holding.issuer is None:
        return np.asarray(implied_volatility(model, options, prices))
    issuers = model.issuers
    found = [
        implied_volatility(member(issuers, number), member(options, row), prices[row])
        for row, number in enumerate(np.asarray(holding.issuer).tolist())
    ]
    return np.array(found)


def _note_missing_spreads(book: Book, spreads: np.ndarray) -> None:
    if (rows := np.flatnonzero((book.prices > 0) & np.isnan(spreads))).size:
        warn(
            f"{book.reading.source}: no spread gives the price of {len(rows):,} bonds, from line "
            f"{book.lines[rows[0]]}. A price cannot pass a call or a put that can be used now: if "
            "a call needs notice, give `call_notice`."
        )
