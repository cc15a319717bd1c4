"""Checks of the reading against the table's own yields, durations, values and neighbouring rows."""

import re
from collections.abc import Sequence

import numpy as np

from rsjax.io.columns.typed import Columns
from rsjax.io.headers import meaning, multiple, spaced
from rsjax.io.instruments.kinds import WORDS
from rsjax.io.known_columns import MULTIPLES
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
ACCRUED_TOLERANCE = 0.51e-4

LOWEST_YIELD = -0.03
YIELD_BELOW_OTHERS = 0.03
ABOVE_CALL = 0.05
"""No one pays this much more than the price at which a bond can be called within three months."""

_NO_NAME = {word for values in WORDS.values() for word in " ".join(values.values()).split()}


def _contradict(
    columns: Columns, name: str, wrong: np.ndarray, found: np.ndarray, why: str
) -> None:
    """Warn of the rows in which a column of evidence is not what the terms give."""
    row = int(wrong.argmax())
    shown = f"{columns.cells(name)[row]}, where the terms give {found[row]:,.4f}"
    columns.warn(name, wrong, f"contradicts the reading: it is {shown}. {why}")


def review_accrued(columns: Columns, computed: np.ndarray) -> None:
    """Warn if the accrued interest is not what the table says."""
    wrong = abs(computed - columns.figures("accrued") / 100) > ACCRUED_TOLERANCE
    why = "Check --date, --frequency, --day-count and --ex-dividend, or give each row its own."
    _contradict(columns, "accrued", wrong, 100 * computed, why)


def review_bonds(
    columns: Columns,
    bonds: Sequence[StructuredBond],
    schedules: Sequence[Schedule],
    dirty: np.ndarray,
) -> None:
    """Warn of bonds whose dirty prices do not fit their terms, yields or durations."""
    fixed = ~np.array([bond.floats for bond in bonds])
    prices = np.where(fixed, dirty, np.nan)
    yields, durations = street_measures([bond.amounts for bond in bonds], schedules, prices)
    options = np.array([bond.has_options for bond in bonds])
    clean = dirty - [bond.accrued for bond in bonds]

    stated = columns.figures("yield")
    # The column is not read as a quote, so it may be in either unit, or be the running yield.
    in_decimals = not (abs(stated) >= 0.25).any() and (yields > 0.0025).any()
    scale = 1 if in_decimals else 100
    gap = stated / scale - yields
    wrong = (abs(gap) > YIELD_TOLERANCE) & (abs(gap) * durations > PRICE_TOLERANCE) & ~options
    wrong &= ~(abs(stated / scale - [bond.coupon for bond in bonds] / clean) < YIELD_TOLERANCE / 10)
    why = "Check its coupon, maturity and price, and whether it is callable or floating."
    _contradict(columns, "yield", wrong, scale * yields, why)

    stated = columns.figures("duration")
    modified = durations / (1 + yields / 2)
    longer = stated > (1 + DURATION_TOLERANCE) * durations + 0.1
    shorter = stated < (1 - DURATION_TOLERANCE) * modified - 0.1
    _contradict(columns, "duration", longer | (shorter & ~options), modified, why)

    lasting = np.where(durations > 0.5, yields, np.nan)
    usual = np.sort(lasting[np.isfinite(lasting)])
    floor = LOWEST_YIELD
    if len(usual) > 3:
        lower, upper = np.quantile(usual, [0.25, 0.75], method="nearest")
        floor = max(floor, lower - max(YIELD_BELOW_OTHERS, 3 * (upper - lower)))
    what = "means a yield that is far too low. Check the units of the price and the coupon."
    columns.warn("price", lasting < floor, what)
    called = [bond.calls.prices[bond.calls.times < 0.25].min(initial=np.inf) for bond in bonds]
    what = "is well above that of a call which is near. Check the call, which may be make-whole."
    columns.warn("price", clean - ABOVE_CALL > called, what)


def review_values(columns: Columns, positions: np.ndarray, prices: Sequence[np.ndarray]) -> None:
    """Warn if the market values are not the positions times their clean or their dirty prices."""
    converted = (re.search(r"\b(fx|exchange)", spaced(header)) for header in columns.table.headers)
    if "market_value" not in columns or "position" not in columns or any(converted):
        return
    size = MULTIPLES.get(multiple(columns.header("market_value")) or "", 1)
    stated = columns.figures("market_value")
    values = (positions if (stated < 0).any() else abs(positions)) * np.array(prices) / size
    wrong = (abs(values - stated) > VALUE_TOLERANCE * abs(stated) + 0.5).all(axis=0)
    why = "Check that the position is the face value held, in the same units and currency."
    _contradict(columns, "market_value", wrong, values[0], why)


def review_neighbours(columns: Columns, name: str, values: np.ndarray, order: np.ndarray) -> None:
    """Warn of a quote that would fit the two rows beside it, in `order`, in another unit."""
    if len(order) < 3:
        return
    ordered = abs(values[order])
    middle = np.clip(np.arange(len(order)), 1, len(order) - 2)
    triples = np.sort(ordered[middle[:, None] + [-1, 0, 1]], axis=1)
    with np.errstate(all="ignore"):
        low, median, high = (triples / ordered[:, None]).T
    # Among itself and its two neighbours, a row in another unit is the least or the greatest.
    odd = np.zeros(len(order), bool)
    for ratio in (100, 10_000):
        odd |= (median > ratio / 2) & (high < 2 * ratio)
        odd |= (median < 2 / ratio) & (low > 0.5 / ratio)
    what = "would fit the rows beside it in another unit. Write % or bp in such a cell."
    columns.warn(name, odd[np.argsort(order)], what)


def review_issuers(columns: Columns, *, one_model: bool) -> None:
    """Count the issuers, by a column of them or else by names and CUSIPs.

    If there are several, and `one_model` is to price or fit them all, that is warned of.
    """
    accepted = columns.settings.column_headers.get("issuer") == ""
    if accepted or "detachment" in columns or "nth" in columns:
        return
    places = [*columns.positions.get("id", ()), *columns.spare()] if one_model else []
    for place in columns.positions.get("issuer", places):
        header = columns.table.headers[place]
        cells = [
            cell for cell in dict.fromkeys(columns.table.column(place)) if not is_missing(cell)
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
                f"{list_cells(examples[:2])}, and one model takes them for one, with one hazard "
                "and one default. Choose rows with --where HEADER=VALUE, fit each with rsjax "
                "calibrate --by HEADER, or accept it with --column issuer=."
            )
            return


def _issuer_in(header: str, cell: str) -> str:
    """Return what a cell tells of its issuer: a CUSIP's first six characters, or a first word."""
    if code := re.fullmatch(r"(?:US|CA)?(\d{3}\w{3})\w\w\d\d?", cell):
        return code[1] if re.search("cusip|isin", fold(header)) else ""
    first, *rest = fold(cell).split()
    naming = re.search(r"\b(name|ticker|description|sector|industry)", spaced(header))
    # An identifier such as "OAK 4.5 2030" starts with a ticker.
    titled = meaning(header) == "id" and rest and rest[0][0].isdigit()
    return first if (naming or titled) and first.isalpha() and first not in _NO_NAME else ""
