"""Terms that a table gives in another form, or that the rest of a row shows.

Each rule writes the cells that a plain table would have had, so that nothing later knows of it.
What is supplied, and not stated, is warned of.
"""

import re

import numpy as np

from rsjax.io.columns.quote_columns import sides_quote
from rsjax.io.columns.stated_conventions import frequencies
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.units import read_rates
from rsjax.io.features import FEATURES, FIXED_TO_FLOAT, first_date
from rsjax.io.headers import meaning, multiple, split_header
from rsjax.io.instruments.bond_features import LARGEST_PREMIUM, has_make_whole, years_to
from rsjax.io.known_columns import MULTIPLES
from rsjax.io.reading import quoted
from rsjax.market.conventions import DAY_COUNTS
from rsjax.text.numbers import fold, is_missing, parse_number
from rsjax.text.words import is_one_of

DENOMINATIONS = (10, 20, 25, 50, 250, 500, 1e3, 2e3, 5e3, 1e4, 5e4, 1e5)
STANDARD_COUPONS = (25, 100, 300, 500, 750, 1000)
LARGEST_ACCRUED = 25
"""Per 100. A typical entry above this is an amount of money."""

_FACE = re.compile("(face|par|nominal)(value)?|denomination")


def with_found_columns(columns: Columns, priced: bool) -> Columns:
    """Take or drop the columns whose contents belie their headers."""
    given = columns.settings.column_headers
    if columns.reading.layout is not None:
        return columns
    for place in columns.spare() if "day_count" not in {*given, *columns.positions} else ():
        cells = [cell for cell in set(columns.table.column(place)) if not is_missing(cell)]
        if cells and all(is_one_of(cell, DAY_COUNTS) for cell in cells):
            columns = columns.rename("day_count", place)
            break
    if "market_value" in columns and "position" in columns and "position" not in given:
        # Funds print the market value again as a notional, beside the face value.
        values = columns.figures("market_value")
        sizes = [n for n in columns.spare() if meaning(columns.table.headers[n]) == "position"]
        copied = _mostly(np.isclose(columns.figures("position"), values, rtol=1e-3), values)
        if copied and sizes:
            columns = columns.rename("position", sizes[0])
    if "weight" in columns and "weight" not in given and _are_shares(columns):
        header = columns.header("weight")
        columns = columns.rename("weight", None)
        if priced:
            columns.reading.note(
                f"{quoted(header)} is taken for a share of a fund, and does not weigh the fit. If "
                f'it should, pass --column "weight={header}".'
            )
    return columns


def with_implied_terms(columns: Columns, families: np.ndarray) -> Columns:
    """Apply each rule, in this order, to the rows of the families that it is for."""
    bonds = np.isin(families, ("bond", "zero"))
    swaps = families == "cds"
    for rule, rows in (
        (_prices_of_one_bond, bonds),
        (_accrued_amounts, bonds),
        (_centuries, bonds),
        (_accrual_starts, bonds),
        (_call_premiums, bonds),
        (_make_wholes, bonds),
        (_resets, bonds),
        (_prices_as_upfronts, swaps),
        (_equity_upfronts, swaps),
        (_spreads_beside_upfronts, swaps),
    ):
        with np.errstate(all="ignore"):
            columns = rule(columns, rows) if rows.any() else columns
    return columns


def _are_shares(columns: Columns) -> bool:
    numbers = [*filter(None, map(parse_number, columns.cells("weight")))]
    percent = split_header(columns.header("weight"))[1] == "percent" or any(u for _, u in numbers)
    total = sum(value for value, _ in numbers)
    whole = len({*numbers}) > 1 and any(abs(total / all_of_it - 1) < 0.02 for all_of_it in (1, 100))
    return percent or (whole and "position" in columns)


def _prices_of_one_bond(columns: Columns, bonds: np.ndarray) -> Columns:
    """Restate per 100 the prices that lie near a face value such as 25 or 1,000."""
    faces = [n for n, h in enumerate(columns.table.headers) if _FACE.fullmatch(split_header(h)[0])]
    if not faces or multiple(columns.table.headers[faces[0]]):
        return columns
    face = np.where(bonds, columns.figures(faces[0]), np.nan)
    prices = columns.figures(next(filter(columns.__contains__, ("price", "dirty_price")), "bid"))
    near = np.isin(face, DENOMINATIONS) & (abs(prices - face) < face / 2)
    per, source = columns.reading.settle(
        "amounts_per",
        flag="100" if {"price", "dirty_price", "bid"} & {*columns.settings.column_units} else None,
        evidence="bond" if _mostly(near, prices + face, share=0.9) else "100",
    )
    if per == "100":
        return columns
    what = "is read as that of one bond. If it is per 100, pass --units price=percent."
    columns.warn("price", near & (source == "evidence"), what)
    for name in ("price", "dirty_price", "bid", "ask", "accrued"):
        columns = columns.with_figures(name, face > 0, 100 * columns.figures(name) / face)
    return columns


def _accrued_amounts(columns: Columns, bonds: np.ndarray) -> Columns:
    """Restate per 100 the accrued interest of whole positions."""
    if "accrued" not in columns or "position" not in columns:
        return columns
    accrued = columns.figures("accrued")
    shown = "position" if _mostly(abs(accrued) > LARGEST_ACCRUED, accrued) else "100"
    if columns.reading.settle("accrued_per", evidence=shown)[0] == "100":
        return columns
    columns.reading.use("accrued interest", "stated for the whole position")
    size = MULTIPLES.get(multiple(columns.header("position")) or "", 1)
    per_100 = 100 * accrued / (size * columns.figures("position"))
    return columns.with_cells("accrued", bonds, "").with_figures("accrued", bonds, per_100)


def _centuries(columns: Columns, bonds: np.ndarray) -> Columns:
    """Move on by 100 years a two-digit maturity that is long past, if the row's yield shows it."""
    if "yield" not in columns:
        return columns
    ends = columns.maturities()
    years = np.array([end.years for end in ends]) + 100
    coupons, yields, prices = (columns.figures(name) for name in ("coupon", "yield", "price"))
    discount = (1 + yields / 200) ** (-2 * years)
    fits = abs(coupons / yields * (1 - discount) + discount - prices / 100) < 0.02
    moved = bonds & (years < 99) & fits
    moved &= [not re.search(r"\d{4}", cell) for cell in columns.cells("maturity")]
    columns.warn("maturity", moved, "is read as of the next century, as the price and yield show.")
    later = [f"{end.date.year + 100}-{end.date:%m-%d}" if end.date else "" for end in ends]
    return columns.with_cells("maturity", moved, later)


def _accrual_starts(columns: Columns, bonds: np.ndarray) -> Columns:
    """Forget a first coupon before the accrual date, which is then that of the period under way."""
    if not re.match("accrual", fold(columns.header("issue"))):
        return columns
    pairs = zip(columns.dates("first_coupon"), columns.dates("issue"), strict=True)
    past = [bool(first and start and first <= start) for first, start in pairs]
    return columns.with_cells("first_coupon", bonds & past, "")


def _call_premiums(columns: Columns, bonds: np.ndarray) -> Columns:
    """Add par to a call's premium. Some tables head the whole price so."""
    premiums = 100 * read_rates(columns, "call_premium", "call_premium")
    prices = np.where(premiums < 100 * LARGEST_PREMIUM, 100 + premiums, premiums)
    return columns.with_figures("call_price", bonds & ~columns.filled("call_price"), prices)


def _make_wholes(columns: Columns, bonds: np.ndarray) -> Columns:
    """Drop a call date that is the start of a make-whole call, which is no call at par."""
    if "call_date" not in columns or "par" in fold(columns.header("call_date")):
        return columns
    styled = ["whole" in fold(cell) for cell in columns.cells("call_style")]
    whole = styled | (has_make_whole(columns) & ~(columns.figures("call_price") > 100))
    # A par call opens a year or less before maturity, and a schedule of calls some years on.
    starts = bonds & whole & (years_to(columns, "call_date") < 0.2)
    starts &= [end.years > 1 for end in columns.maturities()]
    return columns.with_cells("call_date", starts, "").with_cells("call_price", starts, "")


def _resets(columns: Columns, bonds: np.ndarray) -> Columns:
    """Tell a floater's own reset from the end of a fixed period, and find one that is not given."""
    floats = bonds & columns.filled("margin")
    if not floats.any():
        return columns
    switches = columns.says(FIXED_TO_FLOAT)
    period = 1 / np.array(frequencies(columns, int(columns.settings.frequency or 4)))
    if not re.search("first|1st|fix|float", fold(columns.header("reset_date"))):
        routine = floats & ~switches & (years_to(columns, "reset_date") < period + 0.02)
        columns = columns.with_cells("reset_date", routine, "")
    unset = floats & columns.filled("coupon") & ~columns.filled("reset_date")
    first_call = np.fmin(years_to(columns, "call_date"), years_to(columns, "call_schedule"))
    unsure = unset & (first_call > period) & (columns.figures("margin") != 0)
    what = "applies from the next coupon. If it applies from the call, give that as `reset_date`."
    columns.warn("margin", unsure & ~columns.says(FEATURES["floating"].words), what)
    supplied = unset & switches & ~np.isnan(first_call)
    columns.warn("coupon", supplied, "is taken as fixed until the first call. Give `reset_date`.")
    listed = np.where(
        columns.filled("call_date"), *map(columns.cells, ("call_date", "call_schedule"))
    )
    return columns.with_cells(
        "reset_date", supplied, [first_date(cell) for cell in listed.tolist()]
    )


def _prices_as_upfronts(columns: Columns, swaps: np.ndarray) -> Columns:
    """A high-yield index or tranche is quoted like a bond, at 100 less its upfront."""
    prices = columns.figures("price")
    if "price" not in columns and sides_quote(columns) == "price":
        prices = _middles(columns)
    chosen = swaps & columns.filled("coupon") & ~np.isnan(prices)
    chosen &= ~columns.filled("upfront") & ~columns.filled("cds_spread")
    if not chosen.any():
        return columns
    columns.reading.use("swap prices", "100 less the upfront")
    remedy = "If it is the upfront, pass --column upfront=HEADER."
    columns.require("price", ~chosen | (prices > 0), f"is no swap's price. {remedy}")
    columns.warn("price", chosen & (prices < 50), f"is read as 100 less the upfront. {remedy}")
    sides = {"bid": columns.figures("ask"), "ask": columns.figures("bid"), "upfront": prices}
    for name, side in sides.items():
        columns = columns.with_figures(name, chosen, 100 - side)
    return columns


def _equity_upfronts(columns: Columns, swaps: np.ndarray) -> Columns:
    """A first loss pays more than the tranche above it, so a smaller quote is points upfront."""
    name = "cds_spread" if "cds_spread" in columns else "bid"
    low, high = columns.figures("attachment"), columns.figures("detachment")
    quotes = columns.figures(name) if name == "cds_spread" else _middles(columns)
    tranches = swaps & ~columns.filled("upfront") & ~np.isnan(high + quotes)
    if not tranches.any() or columns.settings.quote == "upfront":
        return columns
    terms = [*zip(columns.cells("date"), columns.cells("maturity"), strict=True)]
    starting_at = {(terms[row], low[row]): quotes[row] for row in np.flatnonzero(tranches)}
    inverted = tranches & (
        quotes < [starting_at.get(key, 0) for key in zip(terms, high, strict=True)]
    )
    equity = inverted & (low == 0) & (quotes < 100) & (columns.settings.quote is None)
    below = "is below that of the tranche above"
    columns.warn(name, inverted & ~equity, f"{below}. If it is an upfront, give it as `upfront`.")
    columns.warn(name, equity, f"is read as points upfront, since it {below}.")
    unstated = equity & ~columns.filled("coupon")
    columns.warn("coupon", unstated, "is not given, and is taken to be 500 bp. Give it.")
    for side in ("bid", "ask"):
        columns = columns.with_figures(side, equity, columns.figures(side))
    columns = columns.with_figures("upfront", equity, quotes).with_cells("cds_spread", equity, "")
    return columns.with_cells("coupon", unstated, "500bp")


def _spreads_beside_upfronts(columns: Columns, swaps: np.ndarray) -> Columns:
    """With no coupon, a spread is either what the upfront runs on or the same quote over again."""
    both = swaps & columns.filled("cds_spread") & ~columns.filled("coupon")
    both &= abs(columns.figures("upfront")) > 0
    if not both.any():
        return columns
    if not re.search("par|quot|conv|flat", fold(columns.header("cds_spread"))):
        spreads = read_rates(columns.select(both), "cds_spread", "cds_spread")
        if np.isin(np.round(1e4 * spreads, 6), STANDARD_COUPONS).all():
            columns.reading.use("CDS coupons", "the spread, beside an upfront")
            return columns
        if columns.filled("detachment")[both].all():
            columns.warn("cds_spread", both, "is taken for the running coupon. Head it `coupon`.")
            return columns
    what = "has no coupon, so the spread alone is used. Add one, or pass --column coupon=HEADER."
    columns.warn("upfront", both, what)
    return columns.with_cells("upfront", both, "")


def _mostly(holds: np.ndarray, known: np.ndarray, share: float = 0.5) -> bool:
    """Tell whether something holds in most of the rows for which `known` is a number."""
    return bool(holds.sum() > share * np.isfinite(known).sum())


def _middles(columns: Columns) -> np.ndarray:
    return (columns.figures("bid") + columns.figures("ask")) / 2
