"""The prices of a book in one model."""

from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

import rsjax as rs
from rsjax.claims.base import Claim
from rsjax.cli import layout
from rsjax.cli.console import progress, say, show, show_json
from rsjax.cli.inputs import Valuation, quote_units, quoted_prices, swap_terms
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.cli.outputs import as_records
from rsjax.errors import InputError
from rsjax.io.instruments.book import Book
from rsjax.io.tables.writing import write_table
from rsjax.market.dated_bonds import street_yields
from rsjax.market.yields import bond_yield
from rsjax.plots import plot_smile
from rsjax.pricing import swap_legs

UNITS = {
    "prices": "clean and per 100 of face value, a swap's to the buyer, options per share",
    "value": "position times dirty price",
}
MEASURES = ("yield_percent", "par_spread_bp", "volatility_percent")


def report_prices(
    market: Valuation, book: Book, *, out: Path | None, plot: Path | None, as_json: bool
) -> bool:
    """Price, write and print. Return whether every instrument has a price."""
    vanillas = [claim for claim in book.claims if _is_vanilla(claim)]
    if plot and not vanillas:
        raise InputError("--plot draws the smile of European calls and puts, and there are none.")
    with progress("Pricing"):
        batches, measures = zip(*(_priced(market, claim) for claim in book.claims), strict=True)
    dirty = book.in_row_order(batches).T
    by_regime = quoted_prices(book, dirty)
    values = (dirty * book.positions).sum(axis=1)
    columns: dict[str, Any] = {
        **describe_rows(book),
        "price": by_regime[market.regime],
        "accrued": book.accrued * quote_units(book),
        "dirty_price": dirty[market.regime] * quote_units(book),
        "value": dirty[market.regime] * book.positions,
        **dict(zip(MEASURES, book.in_row_order(measures).T, strict=True)),
    }
    columns |= swap_terms(book, dirty[market.regime])
    columns["street_yield_percent"] = 100 * _street_yields(book, dirty[market.regime])
    used = {"results": {**UNITS, "yields": "continuous"}, "instruments": book.reading.conventions}
    if out:
        named = zip(market.names, by_regime, strict=True)
        write_table(out, columns | {f"price_in_{name}": prices for name, prices in named})
    if plot:
        plot_smile(plot, market.model, market.regime, vanillas)
    if as_json:
        rows = as_records({**columns, "prices": by_regime.T})
        totals = {"value": values[market.regime], "values": values}
        show_json({**describe_market(market), **totals, "instruments": rows, "conventions": used})
    else:
        show(*_tables(market, columns, by_regime, values), layout.conventions(used))
    return all_priced(book, columns["value"])


def describe_market(market: Valuation) -> dict[str, Any]:
    """Return the keys with which every command's JSON starts."""
    return {"date": market.date, "regime": market.regime, "names": market.names}


def describe_rows(book: Book) -> dict[str, Any]:
    """Return the columns with which every table of instruments starts."""
    return {
        "id": book.ids,
        "kind": book.kinds,
        "maturity": book.maturities,
        "position": book.positions,
    }


def swap_table(columns: dict[str, Any]) -> list[str]:
    """Return the terms of the default swaps that have dates, if there are any."""
    pairs = zip(columns["kind"], columns["end_date"], strict=True)
    chosen = np.array([kind == "cds" and bool(end) for kind, end in pairs])
    if not chosen.any():
        return []
    rows = {name: np.asarray(cells)[chosen] for name, cells in columns.items()}
    return layout.table(
        "Default swaps: the buyer pays the upfront less the accrued premium",
        [
            ("Swap", Words(rows["id"].tolist())),
            ("End", Words(map(str, rows["end_date"]))),
            ("Coupon\nbp", fixed(rows["coupon_bp"], 1)),
            ("Accrued", fixed(rows["accrued"], 4)),
            ("Cash amount", amounts(rows["cash_amount"])),
        ],
    )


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


def _priced(market: Valuation, claim: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the prices, and each one's yield, par spread and implied volatility, or NaN."""
    found = np.full((*claim.batch_shape, len(MEASURES)), np.nan)
    if claim.quoted_as == "spread":
        protection, annuity = map(np.asarray, swap_legs(market.model, claim))
        with np.errstate(all="ignore"):
            found[:, 1] = 1e4 * (protection / annuity)[:, market.regime]
        return protection - np.asarray(claim.spread)[:, None] * annuity, found
    prices = np.asarray(rs.price(market.model, claim))
    current = prices[:, market.regime]
    if claim.quoted_as == "yield":
        found[:, 0] = 100 * np.asarray(bond_yield(claim, np.where(current > 0, current, 1.0)))
        found[~(current > 0), 0] = np.nan
    elif _is_vanilla(claim) or isinstance(claim, rs.AmericanOption):
        volatilities = rs.implied_volatility(market.model, claim, np.nan_to_num(prices))
        found[:, 2] = 100 * np.asarray(volatilities)[:, market.regime]
    return prices, found


def _street_yields(book: Book, dirty: np.ndarray) -> np.ndarray:
    """Return each coupon bond's yield by its own day count and compounding, and NaN for others."""
    found = np.full(len(book), np.nan)
    for claim, rows in book.batches:
        schedules = [schedule for row in rows if (schedule := book.schedules[row])]
        if schedules and isinstance(claim, rs.CouponBond):
            priced = dirty[rows] > 0
            yields = street_yields(schedules, claim.amounts, np.where(priced, dirty[rows], 1.0))
            found[rows] = np.where(priced, yields, np.nan)
    return found


def _tables(
    market: Valuation, columns: dict[str, Any], by_regime: np.ndarray, values: np.ndarray
) -> list[list[str]]:
    ids = Words(columns["id"])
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
    tables.append(swap_table(columns))
    if len(market.names) > 1:
        regimes = [("Instrument", ids), *((name, fixed(prices, 4)) for name, prices in named)]
        tables.append(layout.table("Prices if the regime were", regimes))
    if held:
        positions = [
            ("Instrument", Words([*ids, "Total"])),
            ("Position", [*(f"{size:,.15g}" for size in columns["position"]), ""]),
            ("Value", amounts([*columns["value"], values[market.regime]])),
        ]
        tables.append(layout.table("Positions", positions))
    return tables
