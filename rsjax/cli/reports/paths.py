"""Simulated paths: their averages through time, and each of them in a file or a picture."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.inputs import Valuation, quote_units
from rsjax.cli.layout import amounts, fixed
from rsjax.cli.reports.books import all_priced, describe_market
from rsjax.io.instruments.book import Book, is_option
from rsjax.io.pictures import picture
from rsjax.io.tables.writing import write_table
from rsjax.model.regimes import regimes_shown
from rsjax.plots.paths import plot_paths
from rsjax.risk.paths import Paths
from rsjax.scenarios.results import column_names

TIMES_SHOWN = 11
MARKET_COLUMNS = ("path", "time", "regime", "defaulted", "default_time", "discount")
OWN_COLUMNS = (*MARKET_COLUMNS, "stock", "value")
UNITS = "dirty and per 100 of face value, options per share; 0 after default or maturity"


def report_paths(
    market: Valuation,
    book: Book | None,
    simulated: Sequence[Paths],
    settings: dict[str, str],
    *,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> bool:
    """Write, draw and print the paths of each batch of the book. Return whether all are finite."""
    first = simulated[0]
    times = np.asarray(first.times)
    regimes = np.asarray(first.regime)
    default_times = np.asarray(first.default_time).reshape(len(regimes), -1)
    is_market = first.loss is not None
    defaulted = np.stack([(default_times <= time).mean(axis=1) for time in times], axis=1)
    series: dict[str, np.ndarray] = {}
    prices: dict[str, np.ndarray] = {}
    used = {"simulation": settings}
    if is_market:
        used["simulation"] = settings | {"defaulted": "the share of the issuers"}
        series["defaults"] = np.round(defaulted * default_times.shape[1])
    if stock := _stock(book, simulated):
        series["stock"] = stock[0]
    if book:
        dirty = book.in_row_order([paths.price for paths in simulated])
        series["value"] = np.tensordot(book.positions, dirty, 1)
        quoted = dirty * quote_units(book)[:, None, None]
        prices = dict(zip(column_names(book.ids, [*OWN_COLUMNS, *series]), quoted, strict=True))
        used |= {"results": {"prices": UNITS}, "instruments": book.reading.conventions}
    if out:
        market_columns = replace(first, price=None, recovery=None).table()
        table = {name: market_columns[name] for name in MARKET_COLUMNS}
        write_table(out, table | {name: grid.ravel() for name, grid in (series | prices).items()})
    title = f"{len(regimes):,} {settings['measure']} paths, starting {market.describe()}"
    if plot:
        titles = {"stock": "Stock", "defaults": "Defaults", "value": "Value of the book"}
        lines = {titles[name]: values for name, values in series.items()}
        # A market lives on after a default.
        ends = np.full(len(regimes), np.inf) if is_market else default_times[:, 0]
        with picture(plot) as figure:
            plot_paths(figure, title, times, regimes, ends, market.names, lines)
    shares = [(regimes == regime).mean(axis=0) for regime in range(len(market.names))]
    means: dict[str, Any] = {
        "times": times,
        "regime_shares": np.stack(shares, axis=1),
        "defaulted": defaulted.mean(axis=0),
        **{f"mean_{name}": values.mean(axis=0) for name, values in series.items()},
    }
    if as_json:
        by_id = {"mean_prices": {k: v.mean(axis=0) for k, v in prices.items()}} if book else {}
        counts = {"paths": len(regimes)}
        show_json(describe_market(market) | counts | means | by_id | {"conventions": used})
    else:
        show(_table(title, market, means), layout.conventions(used))
    return not book or all_priced(book, dirty.sum(axis=(1, 2)))


def _stock(book: Book | None, simulated: Sequence[Paths]) -> list[np.ndarray]:
    """Return each batch's paths of the stock, options first, since theirs start at their spot."""
    options = [is_option(book.kinds[batch.rows[0]]) for batch in book.batches] if book else [False]
    ranked = sorted(zip(options, simulated, strict=True), key=lambda pair: not pair[0])
    return [np.asarray(paths.stock) for _, paths in ranked if paths.stock is not None]


def _table(title: str, market: Valuation, means: dict[str, Any]) -> list[str]:
    shown = np.unique(np.linspace(0, len(means["times"]) - 1, TIMES_SHOWN).round().astype(int))
    regimes = regimes_shown(len(market.names), market.regime)
    shares = [(market.names[regime], means["regime_shares"][shown, regime]) for regime in regimes]
    return layout.table(
        title,
        [
            ("Years", amounts(means["times"][shown], 3)),
            *((f"% in\n{name}", fixed(share, 1, 100)) for name, share in shares),
            ("%\ndefaulted", fixed(means["defaulted"][shown], 1, 100)),
            *(
                (f"Mean\n{name}", amounts(means[f"mean_{name}"][shown], 5))
                for name in ("stock", "value")
                if f"mean_{name}" in means
            ),
        ],
    )
