"""Terms that a table gives in an unusual form, or that follow from the rest of a row.

Each rule rewrites cells into the usual form, so that later code needs no special case. A rule that
supplies a value which the table does not state also warns of it.
"""

import re

import numpy as np

from rsjax.io.columns.quote_columns import bid_ask_quote
from rsjax.io.columns.stated_conventions import frequencies
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.units import read_rates
from rsjax.io.features import FEATURES, FIXED_TO_FLOAT, first_date
from rsjax.io.headers import meaning, multiplier_word, split_header
from rsjax.io.instruments.bond_features import LARGEST_PREMIUM, has_make_whole, years_to
from rsjax.io.known_columns import MULTIPLIERS
from rsjax.io.reading import quoted
from rsjax.market.conventions import DAY_COUNTS
from rsjax.text.numbers import fold, is_missing, parse_number
from rsjax.text.words import is_one_of

# Face values for which a price may be that of one bond, such as 25 for a retail note.
DENOMINATIONS = (10, 20, 25, 50, 250, 500, 1e3, 2e3, 5e3, 1e4, 5e4, 1e5)
STANDARD_COUPONS = (25, 100, 300, 500, 750, 1000)  # Of default swaps, in basis points.
LARGEST_ACCRUED = 25
"""Accrued interest that is mostly above this is an amount of money, and not per 100."""

_FACE = re.compile("(face|par|nominal)(value)?|denomination")


def with_columns_by_content(columns: Columns, needs_quotes: bool) -> Columns:
    """Reassign or drop columns whose cells show that their headers are misleading."""
    given = columns.settings.column_headers
    if columns.reading.layout is not None:
        return columns
    if "day_count" not in given and "day_count" not in columns:
        for index in columns.unused_indices():
            cells = [cell for cell in set(columns.table.column(index)) if not is_missing(cell)]
            if cells and all(is_one_of(cell, DAY_COUNTS) for cell in cells):
                columns = columns.rename("day_count", index)
                break
    if "market_value" in columns and "position" in columns and "position" not in given:
        # Funds' holdings often repeat the market value as a "notional value", beside the face
        # value.
        values = columns.raw_numbers("market_value")
        sizes = [
            n for n in columns.unused_indices() if meaning(columns.table.headers[n]) == "position"
        ]
        is_copy = _holds_mostly(
            np.isclose(columns.raw_numbers("position"), values, rtol=1e-3), values
        )
        if is_copy and sizes:
            columns = columns.rename("position", sizes[0])
    if "weight" in columns and "weight" not in given and _are_fund_weights(columns):
        header = columns.header("weight")
        columns = columns.rename("weight", None)
        if needs_quotes:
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
        (_century_bonds, bonds),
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


def _are_fund_weights(columns: Columns) -> bool:
    """Tell whether the weights are in percent, or add up to 1 or 100 beside positions."""
    numbers = [*filter(None, map(parse_number, columns.cells("weight")))]
    percent = split_header(columns.header("weight"))[1] == "percent" or any(u for _, u in numbers)
    total = sum(value for value, _ in numbers)
    whole = len({*numbers}) > 1 and any(
        abs(total / whole_fund - 1) < 0.02 for whole_fund in (1, 100)
    )
    return percent or (whole and "position" in columns)


def _prices_of_one_bond(columns: Columns, bonds: np.ndarray) -> Columns:
    """Restate per 100 the prices that lie near a face value such as 25 or 1,000."""
    faces = [n for n, h in enumerate(columns.table.headers) if _FACE.fullmatch(split_header(h)[0])]
    if not faces or multiplier_word(columns.table.headers[faces[0]]):
        return columns
    face = np.where(bonds, columns.raw_numbers(faces[0]), np.nan)
    prices = columns.raw_numbers(
        next(filter(columns.__contains__, ("price", "dirty_price")), "bid")
    )
    near = np.isin(face, DENOMINATIONS) & (abs(prices - face) < face / 2)
    per, source = columns.reading.resolve(
        "amounts_per",
        flag="100" if {"price", "dirty_price", "bid"} & {*columns.settings.column_units} else None,
        evidence="bond" if _holds_mostly(near, prices + face, share=0.9) else "100",
    )
    if per == "100":
        return columns
    what = "is read as that of one bond. If it is per 100, pass --units price=percent."
    columns.warn("price", near & (source == "evidence"), what)
    for name in ("price", "dirty_price", "bid", "ask", "accrued"):
        columns = columns.with_numbers(name, face > 0, 100 * columns.raw_numbers(name) / face)
    return columns


def _accrued_amounts(columns: Columns, bonds: np.ndarray) -> Columns:
    """Restate per 100 the accrued interest of whole positions."""
    if "accrued" not in columns or "position" not in columns:
        return columns
    accrued = columns.raw_numbers("accrued")
    shown = "position" if _holds_mostly(abs(accrued) > LARGEST_ACCRUED, accrued) else "100"
    if columns.reading.resolve("accrued_per", evidence=shown)[0] == "100":
        return columns
    columns.reading.use("accrued interest", "stated for the whole position")
    size = MULTIPLIERS.get(multiplier_word(columns.header("position")) or "", 1)
    per_100 = 100 * accrued / (size * columns.raw_numbers("position"))
    return columns.with_cells("accrued", bonds, "").with_numbers("accrued", bonds, per_100)


def _century_bonds(columns: Columns, bonds: np.ndarray) -> Columns:
    """Add 100 years to a past maturity with a two-digit year, if price and yield then agree."""
    if "yield" not in columns:
        return columns
    ends = columns.maturities()
    years = np.array([end.years for end in ends]) + 100
    coupons, yields, prices = (columns.raw_numbers(name) for name in ("coupon", "yield", "price"))
    # A semiannual bond's price is coupon / yield × (1 - D) + D, where D discounts its principal.
    discount = (1 + yields / 200) ** (-2 * years)
    fits = abs(coupons / yields * (1 - discount) + discount - prices / 100) < 0.02
    moved = bonds & (years < 99) & fits
    moved &= [not re.search(r"\d{4}", cell) for cell in columns.cells("maturity")]
    columns.warn("maturity", moved, "is read as 100 years later, as the price and yield show.")
    later = [f"{end.date.year + 100}-{end.date:%m-%d}" if end.date else "" for end in ends]
    return columns.with_cells("maturity", moved, later)


def _accrual_starts(columns: Columns, bonds: np.ndarray) -> Columns:
    """Drop a first coupon that is not after the "accrual date".

    That date is then the start of the current period, and not the issue date.
    """
    if not re.match("accrual", fold(columns.header("issue"))):
        return columns
    pairs = zip(columns.dates("first_coupon"), columns.dates("issue"), strict=True)
    past = [bool(first and start and first <= start) for first, start in pairs]
    return columns.with_cells("first_coupon", bonds & past, "")


def _call_premiums(columns: Columns, bonds: np.ndarray) -> Columns:
    """Convert a call premium to a call price. A large "premium" is already the whole price."""
    premiums = 100 * read_rates(columns, "call_premium", "call_premium")
    prices = np.where(premiums < 100 * LARGEST_PREMIUM, 100 + premiums, premiums)
    return columns.with_numbers("call_price", bonds & ~columns.filled("call_price"), prices)


def _make_wholes(columns: Columns, bonds: np.ndarray) -> Columns:
    """Drop a call date that only marks the start of a make-whole call, which is not at par."""
    if "call_date" not in columns or "par" in fold(columns.header("call_date")):
        return columns
    styled = ["whole" in fold(cell) for cell in columns.cells("call_style")]
    whole = styled | (has_make_whole(columns) & ~(columns.raw_numbers("call_price") > 100))
    # A make-whole call is open from issue, so its date is past or very near. A near date is a real
    # par call only if the bond matures within a year.
    starts = bonds & whole & (years_to(columns, "call_date") < 0.2)
    starts &= [end.years > 1 for end in columns.maturities()]
    return columns.with_cells("call_date", starts, "").with_cells("call_price", starts, "")


def _resets(columns: Columns, bonds: np.ndarray) -> Columns:
    """Make `reset_date` the date on which a fixed coupon starts to float.

    A floater's next routine reset is dropped. A fixed-to-floating bond with no such date gets its
    first call date.
    """
    floats = bonds & columns.filled("margin")
    if not floats.any():
        return columns
    switches = columns.mentions(FIXED_TO_FLOAT)
    period = 1 / np.array(frequencies(columns, int(columns.settings.frequency or 4)))
    if not re.search("first|1st|fix|float", fold(columns.header("reset_date"))):
        routine = floats & ~switches & (years_to(columns, "reset_date") < period + 0.02)
        columns = columns.with_cells("reset_date", routine, "")
    unset = floats & columns.filled("coupon") & ~columns.filled("reset_date")
    first_call = np.fmin(years_to(columns, "call_date"), years_to(columns, "call_schedule"))
    unsure = unset & (first_call > period) & (columns.raw_numbers("margin") != 0)
    what = "applies from the next coupon. If it applies from the call, give that as `reset_date`."
    columns.warn("margin", unsure & ~columns.mentions(FEATURES["floating"].words), what)
    supplied = unset & switches & ~np.isnan(first_call)
    columns.warn("coupon", supplied, "is taken as fixed until the first call. Give `reset_date`.")
    has_date = columns.filled("call_date")
    calls = np.where(has_date, columns.cells("call_date"), columns.cells("call_schedule"))
    return columns.with_cells("reset_date", supplied, [first_date(cell) for cell in calls.tolist()])


def _prices_as_upfronts(columns: Columns, swaps: np.ndarray) -> Columns:
    """Convert a swap's price to its upfront. High-yield indices trade at 100 less the upfront."""
    prices = columns.raw_numbers("price")
    if "price" not in columns and bid_ask_quote(columns) == "price":
        prices = _middles(columns)
    chosen = swaps & columns.filled("coupon") & ~np.isnan(prices)
    chosen &= ~columns.filled("upfront") & ~columns.filled("cds_spread")
    if not chosen.any():
        return columns
    columns.reading.use("swap prices", "100 less the upfront")
    remedy = "If it is the upfront, pass --column upfront=HEADER."
    columns.require("price", ~chosen | (prices > 0), f"cannot be a swap's price. {remedy}")
    columns.warn("price", chosen & (prices < 50), f"is read as 100 less the upfront. {remedy}")
    # The bid price gives the higher upfront, so the two sides swap.
    sides = {
        "bid": columns.raw_numbers("ask"),
        "ask": columns.raw_numbers("bid"),
        "upfront": prices,
    }
    for name, side in sides.items():
        columns = columns.with_numbers(name, chosen, 100 - side)
    return columns


def _equity_upfronts(columns: Columns, swaps: np.ndarray) -> Columns:
    """Read an equity tranche's quote as points upfront, if it is too small to be a spread.

    The first loss must pay a higher spread than the tranche above it. By tradition it is quoted in
    points upfront on a coupon of 500 bp, often in the same column as the others' spreads.
    """
    name = "cds_spread" if "cds_spread" in columns else "bid"
    low, high = columns.raw_numbers("attachment"), columns.raw_numbers("detachment")
    quotes = columns.raw_numbers(name) if name == "cds_spread" else _middles(columns)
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
        columns = columns.with_numbers(side, equity, columns.raw_numbers(side))
    columns = columns.with_numbers("upfront", equity, quotes).with_cells("cds_spread", equity, "")
    return columns.with_cells("coupon", unstated, "500bp")


def _spreads_beside_upfronts(columns: Columns, swaps: np.ndarray) -> Columns:
    """Interpret a spread beside an upfront, in a row with no coupon.

    It is either the running coupon of that upfront, or the same quote stated in another way.
    """
    both = swaps & columns.filled("cds_spread") & ~columns.filled("coupon")
    both &= abs(columns.raw_numbers("upfront")) > 0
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


def _holds_mostly(holds: np.ndarray, known: np.ndarray, share: float = 0.5) -> bool:
    """Tell whether `holds` is true in more than `share` of the rows where `known` is a number."""
    return bool(holds.sum() > share * np.isfinite(known).sum())


def _middles(columns: Columns) -> np.ndarray:
    return (columns.raw_numbers("bid") + columns.raw_numbers("ask")) / 2
