"""The prices of a book in one model."""

import functools
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

import rsjax as rs
from rsjax.claims.base import Claim
from rsjax.cli import layout
from rsjax.cli.console import progress, say, show, show_json
from rsjax.cli.inputs import Valuation, quote_units, quoted_prices
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.cli.outputs import as_records
from rsjax.cli.reports.swaps import swap_columns, swap_conventions, swap_table
from rsjax.errors import InputError, warn
from rsjax.io.instruments.book import Batch, Book
from rsjax.io.pictures import picture
from rsjax.io.tables.writing import write_table
from rsjax.kernels.compiling import side_by_side
from rsjax.plots.smiles import plot_smile
from rsjax.pricing.prices import swap_legs
from rsjax.workflows import bond_analytics

UNITS = {
    "prices": "clean and per 100 of face value, a swap's to the buyer, options per share",
    "value": "position times dirty price",
}
AT_MARKET = {
    "OAS": "continuously compounded, over the model's own credit spread",
    "market yield to worst": "street, at the table's price; other yields are at the model's",
}
MEASURES = ("yield_percent", "par_spread_bp", "volatility_percent", *bond_analytics.MEASURES[1:])


def report_prices(
    market: Valuation, book: Book, *, out: Path | None, plot: Path | None, as_json: bool
) -> bool:
    """Price, write and print. Return whether every instrument has a price."""
    vanillas = [claim for claim in book.claims if _is_vanilla(claim)]
    if plot and not vanillas:
        raise InputError("--plot draws the smile of European calls and puts, and there are none.")
    with progress("Pricing"):
        priced = side_by_side(functools.partial(_priced, market, book), book.batches)
    batches, measures = zip(*priced, strict=True)
    dirty = book.in_row_order(batches).T
    today = market.now(dirty.T)
    by_regime = quoted_prices(book, dirty)
    values = (dirty * book.positions).sum(axis=1)
    columns: dict[str, Any] = {
        **describe_rows(book),
        "price": market.now(by_regime.T),
        "accrued": book.accrued * quote_units(book),
        "dirty_price": today * quote_units(book),
        "value": today * book.positions,
        **dict(zip(MEASURES, book.in_row_order(measures).T, strict=True)),
    }
    columns |= swap_columns(book, market.model, today, quoted=False)
    columns["market_price"] = quoted_prices(book, book.prices)
    _note_missing_spreads(book, columns["oas_bp"])
    results = UNITS | {"yields": "continuous"} | swap_conventions(book, market.model)
    if np.isfinite(columns["market_price"]).any():
        results |= AT_MARKET
    used = {"results": results, "instruments": book.reading.conventions} | market.conventions
    if out:
        named = zip(market.names, by_regime, strict=True)
        write_table(out, columns | {f"price_in_{name}": prices for name, prices in named})
    if plot:
        volatility_of = functools.partial(rs.implied_volatility, market.model)
        with picture(plot) as figure:
            plot_smile(figure, volatility_of, market.names, market.regime, vanillas)
    if as_json:
        rows = as_records({**columns, "prices": by_regime.T})
        totals = {"value": market.now(values), "values": values}
        show_json({**describe_market(market), **totals, "instruments": rows, "conventions": used})
    else:
        show(*_tables(market, columns, by_regime, values), layout.conventions(used))
    return all_priced(book, columns["value"])


def describe_market(market: Valuation) -> dict[str, Any]:
    """Return the keys with which every command's JSON starts."""
    regime = {"regime": market.regime, "probabilities": market.probabilities}
    return {"date": market.date, **regime, "names": market.names}


def describe_rows(book: Book) -> dict[str, Any]:
    """Return the columns with which every table of instruments starts."""
    return {
        "id": book.ids,
        "kind": book.kinds,
        "maturity": book.maturities,
        "position": book.positions,
    }


def all_priced(book: Book, values: np.ndarray) -> bool:
    """Name the instruments whose results are not finite, and tell whether there are none."""
    failed = np.flatnonzero(~np.isfinite(values))
    for row in failed[:10]:
        say(f"error: {book.reading.source} line {book.lines[row]}: {book.ids[row]} has no result.")
    if len(failed) > 10:
        say(f"error: and {len(failed) - 10:,} more.")
    return not len(failed)


def _is_vanilla(claim: Claim) -> TypeGuard[rs.EuropeanOption]:
    return isinstance(claim, rs.EuropeanOption) and claim.kind in ("call", "put")


def _priced(market: Valuation, book: Book, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Return a batch's prices, and a column for each of `MEASURES`, with NaN where it has none."""
    model = market.model
    claim: Any = batch.claim
    found = {}
    if claim.quoted_as == "spread":
        protection, annuity = map(np.asarray, swap_legs(model, claim))
        prices = protection - np.asarray(claim.spread)[:, None] * annuity
        with np.errstate(all="ignore"):
            found["par_spread_bp"] = 1e4 * market.now(protection) / market.now(annuity)
    elif claim.quoted_as == "yield":
        schedules = [book.schedules[row] for row in batch.rows]
        terms = (market.probabilities, claim, schedules, book.prices[batch.rows])
        prices, found = bond_analytics.bond_analytics(model, *terms)
    else:
        prices = np.asarray(rs.price(model, claim))
    if _is_vanilla(claim) or isinstance(claim, rs.AmericanOption):
        volatilities = rs.implied_volatility(model, claim, np.nan_to_num(market.now(prices)))
        found["volatility_percent"] = 100 * market.now(volatilities)
    blank = np.full(len(prices), np.nan)
    return prices, np.column_stack([found.get(name, blank) for name in MEASURES])


def _note_missing_spreads(book: Book, spreads: np.ndarray) -> None:
    if (rows := np.flatnonzero((book.prices > 0) & np.isnan(spreads))).size:
        warn(
            f"{book.reading.source}: no spread gives the price of {len(rows):,} bonds, from line "
            f"{book.lines[rows[0]]}. A price cannot pass a call or a put that can be used now: if "
            "a call needs notice, give `call_notice`."
        )


def _option_table(columns: dict[str, Any]) -> list[str]:
    """Return the bonds' effective measures, if any has options, floats or has a market price."""
    kinds = np.array(columns["kind"])
    chosen = np.isin(kinds, ("callable_bond", "puttable_bond", "floating_bond"))
    chosen |= np.isfinite(columns["market_price"])
    if not chosen.any():
        return []
    rows = {name: np.asarray(cells)[chosen] for name, cells in columns.items()}
    return layout.table(
        "Bonds at the model's price",
        [
            ("Bond", layout.row_names(rows["id"].tolist(), rows["maturity"])),
            ("Street yield\nto worst %", fixed(rows["street_yield_to_worst_percent"], 3)),
            ("Option\nvalue", fixed(rows["option_value"], 4)),
            ("Effective\nduration", fixed(rows["effective_duration"], 3)),
            ("Effective\nconvexity", fixed(rows["effective_convexity"], 1)),
        ],
    )


def _market_table(columns: dict[str, Any]) -> list[str]:
    """Return the yields and spreads of the bonds that have a market price."""
    chosen = np.isfinite(columns["market_price"])
    if not chosen.any():
        return []
    rows = {name: np.asarray(cells)[chosen] for name, cells in columns.items()}
    return layout.table(
        "Bonds at the table's price",
        [
            ("Bond", layout.row_names(rows["id"].tolist(), rows["maturity"])),
            ("Market\nprice", fixed(rows["market_price"], 4)),
            ("Street yield\nto worst %", fixed(rows["market_yield_to_worst_percent"], 3)),
            ("OAS, bp\ncontinuous", fixed(rows["oas_bp"], 1)),
        ],
    )


def _tables(
    market: Valuation, columns: dict[str, Any], by_regime: np.ndarray, values: np.ndarray
) -> list[list[str]]:
    ids = layout.row_names(columns["id"], columns["maturity"])
    held = bool((columns["position"] != 1).any())
    main = [
        ("Instrument", ids),
        ("Kind", Words(kind.replace("_", " ") for kind in columns["kind"])),
        ("Years", fixed(columns["maturity"], 2)),
        ("Price", fixed(columns["price"], 4)),
        ("Accrued", fixed(columns["accrued"], 4)),
        ("Yield\n%", fixed(columns["yield_percent"], 3)),
        ("Street\nyield %", fixed(columns["street_yield_percent"], 3)),
        ("Spread\nbp", fixed(columns["par_spread_bp"], 1)),
        ("Implied\nvol. %", fixed(columns["volatility_percent"], 2)),
    ]
    named = zip(market.names, by_regime, strict=True)
    tables = [layout.table(f"Prices {market.describe()}", main)]
    tables += [_option_table(columns), _market_table(columns), swap_table(columns)]
    if len(market.names) > 1:
        regimes = [("Instrument", ids), *((name, fixed(prices, 4)) for name, prices in named)]
        tables.append(layout.table("Prices if the regime were", regimes))
    if held:
        positions = [
            ("Instrument", Words([*ids, "Total"])),
            ("Position", [*(f"{size:,.15g}" for size in columns["position"]), ""]),
            ("Value", amounts([*columns["value"], market.now(values)])),
        ]
        tables.append(layout.table("Positions", positions))
    return tables
