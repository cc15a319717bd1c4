"""The quotes, prices and positions of a table's rows."""

import re
from dataclasses import replace

import numpy as np

from rsjax.errors import InputError
from rsjax.io.headers import multiplier_word
from rsjax.io.instruments.families import (
    FamilyClaims,
    read_quoted,
)
from rsjax.io.instruments.review.evidence import (
    check_bond_prices,
    check_neighbours,
)
from rsjax.io.instruments.rows import Rows
from rsjax.io.known_columns import MULTIPLIERS
from rsjax.market.street_yields import single_payment
from rsjax.market.structured_bonds import bullet
from rsjax.text.numbers import fold

PRICE_QUOTES = ("price", "dirty_price")


def quoted_prices(
    rows: Rows, family: FamilyClaims, quotes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Convert quotes, bids and asks to prices. Return the prices, and the lower and upper ones."""
    with np.errstate(all="ignore"):
        prices, *sides = (family.price(values) for values in quotes)
    if not np.isfinite(prices).all():
        reading = rows.columns.reading
        reading.refuse_doubts()
        line = rows.columns.table.lines[int(np.argmin(np.isfinite(prices)))]
        raise reading.error("no price has this yield. Check its units.", line)
    # Sorted, because a yield or a spread may be bid either above or below its ask.
    return prices, np.sort(sides, axis=0)


def check_bonds(rows: Rows, family: FamilyClaims, dirty: np.ndarray) -> None:
    """Check the bonds that are quoted by price against the table's other columns."""
    by_price = np.isin(rows.quotes, PRICE_QUOTES)
    if by_price.any():
        schedules = family.schedules or [single_payment(years) for years in rows.years]
        bonds = family.bonds or [bullet(schedule, 0.0) for schedule in schedules]
        check_bond_prices(rows.columns, bonds, schedules, np.where(by_price, dirty, np.nan))


def read_quote_sides(rows: Rows) -> np.ndarray:
    """Return each row's quote, bid and ask, as decimals."""
    found = np.full((3, len(rows)), np.nan)
    for quote in dict.fromkeys(rows.quotes.tolist()):
        rows.columns.reading.use("quote", quote)
        chosen = rows.quotes == quote
        subset = rows.select(chosen)
        found[:, chosen] = [read_quoted(subset, quote, side) for side in (None, "bid", "ask")]
        price, bid, ask = found[:, chosen]
        # Premiums, upfronts and tranches' spreads can differ a hundredfold between rows.
        varies_widely = subset.kinds[0].family == "option" or quote == "upfront"
        if not (varies_widely or "detachment" in subset.columns):
            check_neighbours(subset.columns, quote, price, np.arange(len(subset)))
        if quote in PRICE_QUOTES:
            subset.columns.require("bid", ~(bid > ask), "is above the ask. Are the two swapped?")
            what = f"is outside the bid and ask. For their middle, pass --column {quote}=."
            subset.columns.warn(quote, (price < bid) | (price > ask), f"is used, though it {what}")
    return found


def market_prices(rows: Rows, family: FamilyClaims) -> np.ndarray:
    """Return the dirty prices in a table of holdings, or NaN if they cannot be read.

    The model prices the rows without them, so a bad price is a warning and not an error.
    """
    columns = rows.columns
    chosen = np.isin(rows.quotes, (*PRICE_QUOTES, "upfront"))
    values = np.full(len(rows), np.nan)
    if not chosen.any():
        return values
    # This copy has doubts of its own, but shares the notes and conventions of the original.
    trial = replace(columns.reading, doubts={})
    trial_rows = replace(
        rows, columns=replace(columns, table=replace(columns.table, reading=trial))
    )
    try:
        values[chosen] = read_quote_sides(trial_rows.select(chosen))[0]
        trial.refuse_doubts()
    except InputError as error:
        fault = str(error).splitlines()[0].removeprefix(trial.source).strip(": ")
        columns.reading.note(f"its prices are not used for spreads: {fault}")
        values[:] = np.nan
    return family.price(values)


def signed_positions(rows: Rows, factors: np.ndarray) -> np.ndarray:
    """Return the signed positions, scaled by the factors and by any multiplier in the header."""
    columns = rows.columns
    sizes = columns.numbers("position") if "position" in columns else np.ones(len(rows))
    current = re.search("current|outstanding", fold(columns.header("position")))
    if "position" in columns and (factors != 1).any() and not current:
        sizes = sizes * factors
        columns.reading.use("positions", "the original face value times the factor")
    if word := multiplier_word(columns.header("position")):
        sizes = sizes * MULTIPLIERS[word]
        columns.reading.use("positions", f"times {MULTIPLIERS[word]:,.0f}")
        # Some desks write M for a thousand and MM for a million.
        if word == "m":
            columns.reading.note(
                'positions in "M" are read as millions. Head them "(k)" if they are thousands.'
            )
    sides = np.array([kind.side for kind in rows.kinds])
    columns.require(
        "position",
        ~((sizes < 0) & (sides == "buy")),
        "is negative on a buy, or where fixed is paid. Mend it.",
    )
    return np.where(sides == "sell", -abs(sizes), sizes)
