"""Deciding whether a column is in percent, decimals or basis points."""

import numpy as np

from rsjax.io.columns.titles import unit_for, unit_in_title
from rsjax.io.columns.typed import Columns
from rsjax.io.headers import meaning, split_header
from rsjax.io.known_columns import USUAL_UNITS
from rsjax.io.reading import quoted
from rsjax.text.numbers import SCALES

PRICES = ("price", "dirty_price")
NAMES = {"percent": "percent", "decimal": "decimals", "bp": "basis points"}
OUTLIER_RATIO = 20
"""An entry this many times the next largest is an outlier, and does not decide the unit."""


def read_rates(columns: Columns, name: str, quantity: str, hint: str | None = None) -> np.ndarray:
    """Return a column of rates or prices as decimals, with NaN where missing.

    `quantity` is what the column holds, as a key of `USUAL_UNITS`. It differs from `name` for a
    bid, for example. `hint` is a unit that other evidence suggests.
    """
    allowed = ("percent", "currency", "32nds") if quantity in PRICES else ("percent", "bp")
    values, units = columns.with_units(name, allowed, may_be_large=quantity == "cds_spread")
    bare = np.array([unit is None for unit in units]) & ~np.isnan(values)
    # A price with a currency sign, or in 32nds, is per 100.
    used = [unit if unit in SCALES else "percent" for unit in units]
    if bare.any():
        column_unit = _column_unit(columns, name, quantity, abs(values[bare]), hint)
        used = [column_unit if unit is None else own for unit, own in zip(units, used, strict=True)]
    for unit in sorted({u for u, value in zip(used, values, strict=True) if not np.isnan(value)}):
        per_face = {"percent": "per 100", "decimal": "per 1"} if quantity in PRICES else {}
        columns.reading.use(quantity.replace("_", " "), per_face.get(unit, NAMES[unit]))
    rates = values / np.array([round(1 / SCALES[unit]) for unit in used])
    limit = USUAL_UNITS[quantity].limit
    columns.require(
        name,
        ~(np.abs(rates) > limit),
        f"comes to more than {limit:.0%}. Mend it, or give its unit with "
        f"{columns.settings.units_remedy(f'{name}=percent or {name}=bp')}.",
    )
    return rates


def _column_unit(
    columns: Columns, name: str, quantity: str, sizes: np.ndarray, hint: str | None
) -> str:
    """Choose the unit of the cells that have none of their own, whose sizes are `sizes`.

    A unit from a flag, a layout or the header is accepted. One from the title or from other
    evidence must give plausible sizes, unless it is the usual unit. If no source gives a unit, that
    is a doubt.
    """
    settings = columns.settings
    reading = columns.reading
    usual = USUAL_UNITS[quantity]
    header = quoted(columns.header(name))
    ordered = np.sort(sizes)
    has_outlier = len(ordered) > 3 and ordered[-1] > OUTLIER_RATIO * ordered[-2] > 0
    largest = ordered[-2 if has_outlier else -1]

    def fits(unit: str, size: float = largest) -> bool:
        return size == 0 or usual.low <= size * SCALES[unit] <= usual.high

    parent_units = settings.parent.column_units if settings.parent else {}
    flags = parent_units | settings.column_units
    own = "coupon" if quantity == "cds_coupon" else quantity
    flag = flags.get(name) or flags.get(own) or flags.get(_alias(columns, name))
    header_unit = split_header(columns.header(name))[1]
    if header_unit == "bp" and quantity in PRICES and not flag:
        raise reading.error(
            f"{header} is in basis points, which a price is not. Say what it is with --column "
            "cds_spread=HEADER or --quote."
        )
    # In a wide table, quotes on other dates help to show the unit, as when today's rates are near
    # 0.
    table_largest = columns.notation.largest_value if columns.wide and own != "coupon" else largest

    def plausible(unit: str) -> bool:
        return fits(unit) or fits(unit, table_largest)

    def is_small(unit: str) -> bool:
        return not plausible(unit) and largest * SCALES[unit] < usual.low

    # A spreadsheet cell that shows 5.25% holds 0.0525, under a header that still says percent.
    may_be_overruled = hint not in (None, header_unit, "bp") or columns.table.hides_percent
    if header_unit not in SCALES or (may_be_overruled and not plausible(header_unit)):
        header_unit = None
    for_all = settings.column_units.get(None)
    title_unit = _unit_in_title(columns, quantity)
    suggested = (hint, for_all, parent_units.get(None), unit_in_title(columns.table.title))
    suggested_units = (unit for unit in suggested if unit and (unit == usual.unit or fits(unit)))
    # A --units with no column's name does not apply to prices, and bp does not apply to coupons.
    for_all_applies = quantity not in PRICES and (for_all, quantity) != ("bp", "coupon")
    unit, source = reading.resolve(
        f"unit of {_topic(name, quantity)}",
        flag=flag,
        header=header_unit,
        general_flag=for_all if for_all_applies else None,
        title=title_unit if title_unit and (title_unit == usual.unit or fits(title_unit)) else None,
        evidence=None if plausible(usual.unit) else next(suggested_units, None),
        usual=usual.unit if plausible(usual.unit) else None,
    )
    if unit is None:
        row = int(np.argmax(abs(columns.raw_numbers(name)) == largest))
        likely = next(filter(fits, SCALES), "decimal")
        remedy = settings.units_remedy(f"{likely} or --units {usual.unit}")
        is_typo = fits(usual.unit, np.median(ordered))
        reading.doubt(
            f"units of {name}",
            f"the largest {header} is {columns.cells(name)[row]}, which is too "
            f"{'small' if is_small(usual.unit) else 'large'} to be sure that "
            f"it is in {NAMES[usual.unit]}. Pass {remedy}."
            + " Most of the column is plausible, so that cell may be mistyped."
            * bool(is_typo),
            columns.table.lines[row],
        )
        return likely
    if source in ("title", "evidence"):
        # No warning is needed for a swap's coupon in bp, since the market writes it as 100 or 500.
        if (quantity, unit) == ("cds_coupon", "bp") or (unit == usual.unit and plausible(unit)):
            return unit
        though = ""
    elif source in ("header", "layout") and is_small(unit) and quantity != "upfront":
        though = f", as the {source} says, though it is small"
    elif source in ("header", "usual") and columns.table.hides_percent and 0 < table_largest < 1:
        though = ", though in this kind of workbook a cell that shows 50% is read as 0.5"
    else:
        return unit
    whose = " of a CDS" if quantity == "cds_coupon" else ""
    remedy = f"If that is wrong, pass {settings.units_remedy(f'{name}=UNIT')}."
    reading.note(f"{header}{whose} is read as {NAMES[unit]}{though}. {remedy}")
    return unit


def _topic(name: str, quantity: str) -> str:
    """Return the name under which a layout saves a unit. A bid has one for each kind of quote."""
    if name in ("bid", "ask"):
        return f"{name}_{quantity}"
    return name if name in ("call_price", "put_price") else quantity


def _alias(columns: Columns, name: str) -> str:
    """Return the name that a header first matched, such as "spread" for a `cds_spread`."""
    return meaning(columns.header(name)) or name


def _unit_in_title(columns: Columns, quantity: str) -> str | None:
    """Return the unit that the title gives to this quantity, if it is a yield or a spread."""
    subject = quantity.rpartition("_")[2]
    if subject not in ("yield", "spread"):
        return None
    alone = len({columns.indices[name] for name in USUAL_UNITS if name in columns}) < 2
    return unit_for(subject, columns.table.title, alone=alone)
