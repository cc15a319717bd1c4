"""The pool that a model file and a table of issuers, or their number, come to."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.chain import default_probability
from rsjax.claims.pools import PoolClaim
from rsjax.claims.swaps import CDS
from rsjax.errors import InputError
from rsjax.io.instruments.book import Book
from rsjax.io.instruments.issuers import Issuers, read_issuers
from rsjax.io.instruments.tranches import POOL_KINDS
from rsjax.io.reading import Conventions, quoted
from rsjax.io.settings import ReadSettings
from rsjax.model.model import Model, market_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import regime_names
from rsjax.pricing.prices import swap_legs

MOST_STEPS = 60
TOLERANCE = 1e-9
_CURRENT = re.compile("current|outstanding", re.IGNORECASE)


def with_issuers(
    model: Any,
    issuers: Path | None,
    size: int | None,
    probabilities: np.ndarray | None,
    settings: ReadSettings,
) -> tuple[Any, Conventions]:
    """Return the model or the pool, with these issuers if any are given, and how they were read.

    A pool's shocks stay. Spreads and default probabilities become the scales that give them, at the
    regimes' `probabilities`. A model that is yet to be fitted has none, and its scales are in
    proportion.
    """
    if issuers and size:
        raise InputError("--issuers and --size both say who is in the pool. Choose one.")
    if not issuers and not size:
        return model, {}
    kept = {
        name: getattr(model, name)
        for name in ("shock", "lost", "recovered")
        if hasattr(model, name)
    }
    if issuers is None:
        return Portfolio(market_of(model), size=size, **kept), {}
    table = read_issuers(issuers, regime_names(model), settings)
    own = {"notional": _one_if_equal(table.notional), "loss": _one_if_equal(table.loss)}
    pool = Portfolio(market_of(model), names=table.names, hazard=table.hazard, **own, **kept)
    return _scaled(pool, table, probabilities), {"issuers": table.reading.conventions}


def _scaled(pool: Portfolio, table: Issuers, probabilities: np.ndarray | None) -> Portfolio:
    if table.levels is None:
        return pool
    if table.risk == "scale":
        return pool.replace(scale=table.levels)
    if probabilities is not None:
        return _matched(pool, table, probabilities)
    table.reading.use("scales", "in proportion to the hazards that the table implies")
    losses = table.loss if table.loss is not None and table.risk == "cds_spread" else 1
    hazards = table.levels / np.maximum(losses, 1e-6)
    return pool.replace(scale=hazards / max(hazards.mean(), 1e-30))


def outstanding_in(book: Book, model: Model | Portfolio) -> np.ndarray:
    """Return the part of each row's notional that a pool's earlier defaults have left, or NaN."""
    if not isinstance(model, Portfolio):
        return np.full(len(book), np.nan)
    return book.in_row_order(
        [
            claim.outstanding(model) if isinstance(claim, PoolClaim) else np.full(len(rows), np.nan)
            for claim, rows in book.batches
        ]
    )


def check_book(model: Model | Portfolio, book: Book) -> None:
    """Refuse quotes that a pool cannot be fitted to, and tranches without a pool."""
    check_pool_rows(model, book)
    for kind, line in zip(book.kinds, book.lines, strict=True):
        if kind not in POOL_KINDS and isinstance(model, Portfolio):
            raise book.reading.error(
                f"a pool prices tranches and baskets, and this is a {kind.replace('_', ' ')}. Give "
                "the index as a tranche from 0 to 100 %, and fit a market's own issuers with "
                "--by HEADER --free profile.",
                line,
            )


def check_pool_rows(model: Model | Portfolio, book: Book) -> None:
    """Refuse tranches without a pool, or with positions that its past defaults have reduced."""
    is_pool = isinstance(model, Portfolio)
    for kind, line in zip(book.kinds, book.lines, strict=True):
        if kind in POOL_KINDS and not is_pool:
            raise book.reading.error(
                f"a {kind.replace('_', ' ')} needs a pool. Pass --size N or --issuers FILE.", line
            )
    header = next((h for h, name in book.reading.columns.items() if name == "position"), "")
    if is_pool and _CURRENT.search(header) and (outstanding_in(book, model) < 1).any():
        raise book.reading.error(
            f"{quoted(header)} is what is left after defaults, which the pool would take off "
            'again. Give the original notional, under the header "notional".'
        )


def refuse_pool(model: Model | Portfolio, what: str) -> None:
    """Raise if something that is for one issuer is asked of a pool."""
    if isinstance(model, Portfolio):
        raise InputError(f"{what} is for one issuer, and cannot be used with a pool.")


def _one_if_equal(values: np.ndarray | None) -> Any:
    return values if values is None or np.ptp(values) else float(values[0])


def _matched(pool: Portfolio, table: Issuers, probabilities: np.ndarray) -> Portfolio:
    """Find each scale by the secant method in logarithms, in which the level is nearly linear."""
    assert table.levels is not None
    by_spread = table.risk == "cds_spread"
    risky = table.levels > 0

    def misses(logs: np.ndarray) -> np.ndarray:
        issuers = pool.replace(scale=np.exp(logs)).issuers
        if by_spread:
            protection, annuity = swap_legs(issuers, CDS.regular(0.01, table.tenor))
            levels = (np.asarray(protection) @ probabilities) / (
                np.asarray(annuity) @ probabilities
            )
        else:
            levels = np.asarray(default_probability(issuers, table.tenor)) @ probabilities
        with np.errstate(all="ignore"):
            return np.where(risky, np.log(levels / table.levels), 0)

    logs = np.zeros(pool.size)
    slopes = np.ones(pool.size)
    missed = misses(logs)
    for _ in range(MOST_STEPS):
        if (abs(missed) < TOLERANCE).all():
            return pool.replace(scale=np.exp(logs) * risky)
        steps = np.clip(logs - np.nan_to_num(missed / slopes).clip(-3, 3), -30, 10) - logs
        logs = logs + steps
        missed, before = misses(logs), missed
        with np.errstate(all="ignore"):
            slopes = np.where(abs(steps) > 1e-10, (missed - before) / steps, slopes).clip(0.05, 2)
    raise table.reading.error(
        f"no scale on the model's hazards gives this issuer's {table.risk}. Check its units, and "
        "that the model has a hazard and a loss.",
        table.lines[int(np.argmin(abs(missed) < TOLERANCE))],
    )
