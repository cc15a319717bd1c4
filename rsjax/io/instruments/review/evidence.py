"""Checks of how a table was read against its own yields, durations, values and other rows."""

import re
from collections.abc import Sequence

import numpy as np

from rsjax.io.columns.typed import Columns
from rsjax.io.headers import header_words, meaning, multiplier_word
from rsjax.io.instruments.kinds import KIND_WORDS
from rsjax.io.known_columns import MULTIPLIERS
from rsjax.io.reading import list_cells, quoted
from rsjax.market.schedules import Schedule
from rsjax.market.street_yields import street_measures
from rsjax.market.structured_bonds import StructuredBond
from rsjax.text.numbers import fold, is_missing

# Day counts, compounding, settlement and rounding explain smaller differences than these.
YIELD_TOLERANCE = 0.002
PRICE_TOLERANCE = 0.004
DURATION_TOLERANCE = 0.15
VALUE_TOLERANCE = 0.02
ACCRUED_TOLERANCE = 0.51e-4  # Per unit. It allows for rounding to two decimals per 100.

LOWEST_YIELD = -0.03
YIELD_BELOW_OTHERS = 0.03
ABOVE_CALL = 0.05
"""No one pays this much more than the price at which a bond can be called within three months."""

_GENERIC_WORDS = {
    word for values in KIND_WORDS.values() for word in " ".join(values.values()).split()
}


def _warn_of_mismatch(
    columns: Columns, name: str, wrong: np.ndarray, found: np.ndarray, why: str
) -> None:
    """Warn of the `wrong` rows, in which column `name` differs from the value computed."""
    row = int(wrong.argmax())
    shown = f"{columns.cells(name)[row]}, where the terms give {found[row]:,.4f}"
    columns.warn(name, wrong, f"contradicts the reading: it is {shown}. {why}")


def check_accrued(columns: Columns, computed: np.ndarray) -> None:
    """Warn if the accrued interest is not what the table says."""
    wrong = abs(computed - columns.raw_numbers("accrued") / 100) > ACCRUED_TOLERANCE
    why = "Check --date, --frequency, --day-count and --ex-dividend, or give each row its own."
    _warn_of_mismatch(columns, "accrued", wrong, 100 * computed, why)


def check_bond_prices(
    columns: Columns,
    bonds: Sequence[StructuredBond],
    schedules: Sequence[Schedule],
    dirty: np.ndarray,
) -> None:
    """Warn of bonds whose dirty prices do not fit their stated yields, durations or calls."""
    fixed = ~np.array([bond.floats for bond in bonds])
    prices = np.where(fixed, dirty, np.nan)
    yields, durations = street_measures([bond.amounts for bond in bonds], schedules, prices)
    options = np.array([bond.has_options for bond in bonds])
    clean = dirty - [bond.accrued for bond in bonds]

    stated = columns.raw_numbers("yield")
    # The column is only a check, so its unit was never decided. It may be percent or decimals.
    in_decimals = not (abs(stated) >= 0.25).any() and (yields > 0.0025).any()
    scale = 1 if in_decimals else 100
    gap = stated / scale - yields
    wrong = (abs(gap) > YIELD_TOLERANCE) & (abs(gap) * durations > PRICE_TOLERANCE) & ~options
    # Some files give the running yield, coupon / clean price.
    wrong &= ~(abs(stated / scale - [bond.coupon for bond in bonds] / clean) < YIELD_TOLERANCE / 10)
    why = "Check its coupon, maturity and price, and whether it is callable or floating."
    _warn_of_mismatch(columns, "yield", wrong, scale * yields, why)

    # Either Macaulay's or the modified duration is accepted. A call or a put can shorten both.
    stated = columns.raw_numbers("duration")
    modified = durations / (1 + yields / 2)
    longer = stated > (1 + DURATION_TOLERANCE) * durations + 0.1
    shorter = stated < (1 - DURATION_TOLERANCE) * modified - 0.1
    _warn_of_mismatch(columns, "duration", longer | (shorter & ~options), modified, why)

    # Look for yields far below the others'. Those of very short bonds are too noisy to judge.
    long_yields = np.where(durations > 0.5, yields, np.nan)
    usual = np.sort(long_yields[np.isfinite(long_yields)])
    floor = LOWEST_YIELD
    if len(usual) > 3:
        lower, upper = np.quantile(usual, [0.25, 0.75], method="nearest")
        floor = max(floor, lower - max(YIELD_BELOW_OTHERS, 3 * (upper - lower)))
    what = "means a yield that is far too low. Check the units of the price and the coupon."
    columns.warn("price", long_yields < floor, what)
    called = [bond.calls.prices[bond.calls.times < 0.25].min(initial=np.inf) for bond in bonds]
    what = "is well above the price of a call that is due soon. Is that a make-whole call?"
    columns.warn("price", clean - ABOVE_CALL > called, what)


def check_market_values(
    columns: Columns, positions: np.ndarray, prices: Sequence[np.ndarray]
) -> None:
    """Warn if the market values are not the positions times either clean or dirty prices.

    A table with an exchange rate is not checked, since its values may be in another currency.
    """
    has_fx_rate = (
        re.search(r"\b(fx|exchange)", header_words(header)) for header in columns.table.headers
    )
    if "market_value" not in columns or "position" not in columns or any(has_fx_rate):
        return
    size = MULTIPLIERS.get(multiplier_word(columns.header("market_value")) or "", 1)
    stated = columns.raw_numbers("market_value")
    values = (positions if (stated < 0).any() else abs(positions)) * np.array(prices) / size
    wrong = (abs(values - stated) > VALUE_TOLERANCE * abs(stated) + 0.5).all(axis=0)
    why = "Check that the position is the face value held, in the same units and currency."
    _warn_of_mismatch(columns, "market_value", wrong, values[0], why)


def check_neighbours(columns: Columns, name: str, values: np.ndarray, order: np.ndarray) -> None:
    """Warn of a quote that is about 100 or 10,000 times larger or smaller than its neighbours.

    `order` sorts the rows, and so decides which are neighbours.
    """
    if len(order) < 3:
        return
    ordered = abs(values[order])
    middle = np.clip(np.arange(len(order)), 1, len(order) - 2)
    triples = np.sort(ordered[middle[:, None] + [-1, 0, 1]], axis=1)
    with np.errstate(all="ignore"):
        low, median, high = (triples / ordered[:, None]).T
    # Among itself and its two neighbours, a row in another unit is the least or the greatest.
    in_other_unit = np.zeros(len(order), bool)
    for ratio in (100, 10_000):
        in_other_unit |= (median > ratio / 2) & (high < 2 * ratio)
        in_other_unit |= (median < 2 / ratio) & (low > 0.5 / ratio)
    what = "would fit the rows beside it in another unit. Write % or bp in such a cell."
    columns.warn(name, in_other_unit[np.argsort(order)], what)


def count_issuers(columns: Columns, *, one_model: bool) -> None:
    """Record the number of issuers, from a column of them or else from names and CUSIPs.

    Warn if there are several and `one_model` is to price or fit them all.
    """
    accepted = columns.settings.column_headers.get("issuer") == ""
    if accepted or "detachment" in columns or "nth" in columns:
        return
    indices = [*columns.indices.get("id", ()), *columns.unused_indices()] if one_model else []
    for index in columns.indices.get("issuer", indices):
        header = columns.table.headers[index]
        cells = [
            cell for cell in dict.fromkeys(columns.table.column(index)) if not is_missing(cell)
        ]
        names = {
            fold(cell) if "issuer" in columns else _issuer_in(header, cell): cell for cell in cells
        }
        if len(examples := [cell for name, cell in names.items() if name]) > 1:
            columns.reading.use("issuers", f"{len(examples):,}, by {quoted(header)}")
            if not one_model:
                return
            columns.reading.note(
                f"{quoted(header)} shows {len(examples):,} issuers, such as "
                f"{list_cells(examples[:2])}, but one model treats them as one issuer, with one "
                "hazard and one default. Choose rows with --where HEADER=VALUE, fit each with "
                "rsjax calibrate --by HEADER, or accept it with --column issuer=."
            )
            return


def _issuer_in(header: str, cell: str) -> str:
    """Return the part of a cell that names its issuer: a CUSIP's first six, or a first word."""
    if code := re.fullmatch(r"(?:US|CA)?(\d{3}\w{3})\w\w\d\d?", cell):
        return code[1] if re.search("cusip|isin", fold(header)) else ""
    first, *rest = fold(cell).split()
    is_name = re.search(r"\b(name|ticker|description|sector|industry)", header_words(header))
    # An identifier such as "OAK 4.5 2030" starts with a ticker.
    has_ticker = meaning(header) == "id" and rest and rest[0][0].isdigit()
    return (
        first if (is_name or has_ticker) and first.isalpha() and first not in _GENERIC_WORDS else ""
    )
