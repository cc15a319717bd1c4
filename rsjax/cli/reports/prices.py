"""The prices of a book in one model or one market."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import progress, show, show_json
from rsjax.cli.inputs import Valuation, quote_units, quoted_prices
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.cli.outputs import as_records
from rsjax.cli.reports.books import (
    LARGEST_SHOWN,
    MOST_ROWS,
    REST_IN_FILE,
    Files,
    all_priced,
    book_conventions,
    describe_book,
    describe_market,
    describe_rows,
    largest,
    row_labels,
    totals_table,
)
from rsjax.cli.reports.swaps import swap_columns, swap_conventions, swap_table
from rsjax.errors import InputError
from rsjax.io.pictures import picture
from rsjax.io.tables.writing import write_table
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import regimes_shown
from rsjax.plots.smiles import plot_smile
from rsjax.risk.implied_volatility import implied_volatility
from rsjax.workflows.books import HeldBook, Totals
from rsjax.workflows.prices import book_prices, cheapness_ranks, is_vanilla

UNITS = {
    "prices": "clean and per 100 of face value, a swap's to the buyer, options per share",
    "value": "position times dirty price",
}
AT_MARKET = {
    "OAS": "continuously compounded, over the model's own credit spread",
    "market OAS and Z-spread": "continuously compounded, over the risk-free curve",
    "market duration": "effective, at the market OAS",
    "market yield to worst": "street, at the table's price",
}
Columns = dict[str, Any]


def report_prices(
    market: Valuation, held: HeldBook, files: Files, *, plot: Path | None, as_json: bool
) -> bool:
    """Price, write and print. Return whether every instrument has a price."""
    book = held.book
    files.check(held)
    vanillas = [claim for claim in book.claims if is_vanilla(claim)]
    if plot and not vanillas:
        raise InputError("--plot draws the smile of European calls and puts, and there are none.")
    if plot and isinstance(market.model, Portfolio):
        raise InputError("--plot draws one issuer's smile, and this model has several issuers.")
    with progress("Pricing"):
        dirty, measures = book_prices(held, market.probabilities)
    today = market.now(dirty)
    by_regime = quoted_prices(book, dirty.T)
    columns = {
        **describe_rows(held),
        "price": market.now(by_regime.T),
        "accrued": book.accrued * quote_units(book),
        "dirty_price": today * quote_units(book),
        "value": today * book.positions,
        **measures,
        **swap_columns(book, market.model, today, quoted=False),
        "market_price": quoted_prices(book, book.prices),
        "cheapness_rank": cheapness_ranks(measures["oas_bp"]),
    }
    amounts_held = {"value": columns["value"], "values": dirty * book.positions[:, None]}
    results = UNITS | {"yields": "continuous"} | swap_conventions(book, market.model)
    if np.isfinite(book.prices).any():
        results |= AT_MARKET
        at_market = np.where(np.isnan(book.prices) | held.is_at_market, today, book.prices)
        amounts_held["market_value"] = at_market * book.positions
    used = {"results": results | book_conventions(held), "instruments": book.reading.conventions}
    used |= market.conventions
    totals = held.totals(amounts_held, every_issuer=bool(files.issuers) and max(held.issuer) < 0)

    if files.rows:
        named = zip(market.names, by_regime, strict=True)
        write_table(files.rows, columns | {f"price_in_{name}": prices for name, prices in named})
    for key, path in (("issuers", files.issuers), ("groups", files.groups)):
        if path:
            sums = dict(totals[key].sums)
            named = zip(market.names, sums.pop("values").T, strict=True)
            in_regimes = {f"value_in_{name}": values for name, values in named}
            write_table(path, {"name": totals[key].names} | sums | in_regimes)
    if plot:
        volatility_of = functools.partial(implied_volatility, market.model)
        with picture(plot) as figure:
            plot_smile(figure, volatility_of, market.names, market.regime, vanillas)
    if as_json:
        total = {name: values.sum(axis=0) for name, values in amounts_held.items()}
        document = describe_market(market) | total | {"total": total}
        document |= {
            key: as_records({"name": names} | sums) for key, (names, sums) in totals.items()
        }
        rows = as_records({**columns, "prices": by_regime.T})
        show_json(document | {"instruments": rows, "conventions": used})
    elif len(book) <= MOST_ROWS:
        tables = _every_row(market, held, columns, by_regime)
        show(*tables, _group_table(totals), layout.conventions(used))
    else:
        show(*_summary(market, held, columns, amounts_held, totals), layout.conventions(used))
    return all_priced(book, columns["value"])


def _every_row(
    market: Valuation, held: HeldBook, columns: Columns, by_regime: np.ndarray
) -> list[list[str]]:
    rows = np.arange(len(held.book))
    labels = row_labels(held, rows)
    tables = [_price_table(f"Prices {describe_book(held, market)}", held, columns, rows)]
    tables.append(_option_table(held, columns))
    ranked = _by_cheapness(columns, np.isfinite(columns["market_price"]) & _are_bonds(columns))
    tables.append(
        _market_table("Bonds at the table's price, cheapest first", held, columns, ranked)
    )
    tables += [swap_table(columns), _rate_swap_table(held, columns)]
    if len(market.names) > 1:
        shown = regimes_shown(len(market.names), market.regime)
        regimes = [(market.names[regime], fixed(by_regime[regime], 4)) for regime in shown]
        tables.append(layout.table("Prices if the regime were", [labels[0], *regimes]))
    if (columns["position"] != 1).any():
        positions = [
            ("Instrument", Words([*labels[0][1], "Total"])),
            ("Position", [*(f"{size:,.15g}" for size in columns["position"]), ""]),
            ("Value", amounts([*columns["value"], columns["value"].sum()])),
        ]
        tables.append(layout.table("Positions", positions))
    return tables


def _summary(
    market: Valuation,
    held: HeldBook,
    columns: Columns,
    amounts_held: Columns,
    totals: dict[str, Totals],
) -> list[list[str]]:
    """Return a long book's totals, its largest issuers and rows, and its cheapest and richest."""
    titles = _total_titles(amounts_held, held.is_at_market)
    kinds = Totals.of([kind.replace("_", " ") for kind in held.book.kinds], amounts_held)
    tables = [totals_table(f"Value {describe_book(held, market)}", "Kind", kinds, titles)]
    tables.append(_group_table(totals, titles))
    if "issuers" in totals:
        issuers = totals["issuers"]
        tables.append(
            totals_table("The largest issuers", "Issuer", issuers, titles, count=LARGEST_SHOWN)
        )
    ranked = _by_cheapness(columns, np.isfinite(columns["oas_bp"]))
    if len(ranked):
        count = min(LARGEST_SHOWN, -(-len(ranked) // 2))
        ends = {"cheapest": ranked[:count], "richest": ranked[count:][::-1][:count]}
        for end, rows in ends.items():
            tables.append(
                _relative_table(f"The {end} bonds against the model", held, columns, rows)
            )
    else:
        rows = largest(columns["value"])
        tables.append(_price_table("The largest positions", held, columns, rows))
    tables.append(_rate_swap_table(held, columns, LARGEST_SHOWN))
    if len(market.names) > 1:
        values = amounts(amounts_held["values"].sum(axis=0))
        regimes = [("Regime", Words(market.names)), ("Value", values)]
        tables.append(layout.table("The book's value if the regime were", regimes))
    return [*tables, layout.paragraph(REST_IN_FILE)]


def _total_titles(sums: Columns, is_at_market: bool = False) -> dict[str, str]:
    if "market_value" in sums and not is_at_market:
        return {"value": "Value in\nthe model", "market_value": "Value at the\ntable's prices"}
    return {"value": "Value"}


def _group_table(totals: dict[str, Totals], titles: dict[str, str] | None = None) -> list[str]:
    if "groups" not in totals:
        return []
    return totals_table("Value by group", "Group", totals["groups"], titles or {"value": "Value"})


def _are_bonds(columns: Columns) -> np.ndarray:
    return np.array([kind.endswith("bond") for kind in columns["kind"]])


def _by_cheapness(columns: Columns, chosen: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(chosen)
    return rows[np.argsort(-columns["oas_bp"][rows], kind="stable")]


def _price_table(title: str, held: HeldBook, columns: Columns, rows: np.ndarray) -> list[str]:
    return layout.table(
        title,
        [
            *row_labels(held, rows),
            ("Kind", Words(columns["kind"][row].replace("_", " ") for row in rows)),
            ("Years", fixed(columns["maturity"][rows], 2)),
            ("Price", fixed(columns["price"][rows], 4)),
            ("Accrued", fixed(columns["accrued"][rows], 4)),
            ("Yield\n%", fixed(columns["yield_percent"][rows], 3)),
            ("Street\nyield %", fixed(columns["street_yield_percent"][rows], 3)),
            ("Spread\nbp", fixed(columns["par_spread_bp"][rows], 1)),
            ("Implied\nvol. %", fixed(columns["volatility_percent"][rows], 2)),
        ],
    )


def _rate_swap_table(held: HeldBook, columns: Columns, count: int = MOST_ROWS) -> list[str]:
    """Return the interest rate swaps' terms and par rates, or those of the largest in value."""
    book = held.book
    rows = np.flatnonzero(~book.can_default)
    if not len(rows):
        return []
    title = "Interest rate swaps"
    if len(rows) > count:
        rows = rows[np.argsort(-abs(columns["value"][rows]), kind="stable")[:count]]
        title = "The interest rate swaps of largest value"
    return layout.table(
        title,
        [
            row_labels(held, rows, "Swap")[0],
            (
                "Fixed leg",
                Words("paid" if size >= 0 else "received" for size in book.positions[rows]),
            ),
            ("Notional", amounts(abs(book.positions[rows]))),
            ("Years", fixed(book.maturities[rows], 2)),
            ("Fixed\nrate %", fixed(100 * book.coupons[rows], 3)),
            ("Par\nrate %", fixed(columns["par_rate_percent"][rows], 3)),
            ("Value", amounts(columns["value"][rows])),
        ],
    )


def _option_table(held: HeldBook, columns: Columns) -> list[str]:
    """Return the bonds' effective measures, if any has options, floats or has a market price."""
    chosen = np.isin(columns["kind"], ("callable_bond", "puttable_bond", "floating_bond"))
    rows = np.flatnonzero(chosen | (np.isfinite(columns["market_price"]) & _are_bonds(columns)))
    if not len(rows):
        return []
    where = "their OAS over the model" if held.is_at_market else "the model's price"
    return layout.table(
        f"Bonds at {where}",
        [
            row_labels(held, rows, "Bond")[0],
            ("Street yield\nto worst %", fixed(columns["street_yield_to_worst_percent"][rows], 3)),
            ("Option\nvalue", fixed(columns["option_value"][rows], 4)),
            ("Effective\nduration", fixed(columns["effective_duration"][rows], 3)),
            ("Effective\nconvexity", fixed(columns["effective_convexity"][rows], 1)),
        ],
    )


def _market_table(title: str, held: HeldBook, columns: Columns, rows: np.ndarray) -> list[str]:
    """Return the yields, spreads and durations of some bonds that have a market price."""
    if not len(rows):
        return []
    return layout.table(
        title,
        [
            row_labels(held, rows, "Bond")[0],
            ("Market\nprice", fixed(columns["market_price"][rows], 4)),
            ("Street yield\nto worst %", fixed(columns["market_yield_to_worst_percent"][rows], 3)),
            ("Z-spread\nbp", fixed(columns["z_spread_bp"][rows], 1)),
            ("Market\nOAS, bp", fixed(columns["market_oas_bp"][rows], 1)),
            ("Market\nduration", fixed(columns["market_duration"][rows], 3)),
            ("OAS over\nmodel, bp", fixed(columns["oas_bp"][rows], 1)),
        ],
    )


def _relative_table(title: str, held: HeldBook, columns: Columns, rows: np.ndarray) -> list[str]:
    """Return fewer figures than `_market_table`, to leave room for the bonds' descriptions."""
    if not len(rows):
        return []
    return layout.table(
        title,
        [
            *row_labels(held, rows, "Bond"),
            ("Market\nprice", fixed(columns["market_price"][rows], 2)),
            ("Market\nOAS, bp", fixed(columns["market_oas_bp"][rows], 0)),
            ("Market\nduration", fixed(columns["market_duration"][rows], 2)),
            ("OAS over\nmodel, bp", fixed(columns["oas_bp"][rows], 1)),
        ],
    )
