"""Percent, decimal or basis points: what the table or a flag says, or else a doubt."""

import numpy as np

from rsjax.io.columns.titles import unit_for, unit_in_title
from rsjax.io.columns.typed import Columns
from rsjax.io.headers import meaning, split_header
from rsjax.io.known_columns import USUAL
from rsjax.io.reading import quoted
from rsjax.text.numbers import SCALES

PRICES = ("price", "dirty_price")
NAMES = {"percent": "percent", "decimal": "decimals", "bp": "basis points"}
ODD_RATIO = 20
"""An entry this many times the next largest is a slip, and does not decide its column's unit."""


def read_rates(columns: Columns, name: str, quantity: str, hint: str | None = None) -> np.ndarray:
    """Return a column as decimals, NaN where missing. `hint` is the unit that evidence shows."""
    allowed = ("percent", "currency", "32nds") if quantity in PRICES else ("percent", "bp")
    values, units = columns.with_units(name, allowed, large=quantity == "cds_spread")
    bare = np.array([unit is None for unit in units]) & ~np.isnan(values)
    used = [unit if unit in SCALES else "percent" for unit in units]
    if bare.any():
        column_unit = _column_unit(columns, name, quantity, abs(values[bare]), hint)
        used = [column_unit if unit is None else own for unit, own in zip(units, used, strict=True)]
    for unit in sorted({u for u, value in zip(used, values, strict=True) if not np.isnan(value)}):
        per_face = {"percent": "per 100", "decimal": "per 1"} if quantity in PRICES else {}
        columns.reading.use(quantity.replace("_", " "), per_face.get(unit, NAMES[unit]))
    rates = values / np.array([round(1 / SCALES[unit]) for unit in used])
    limit = USUAL[quantity].limit
    columns.require(
        name,
        ~(np.abs(rates) > limit),
        f"comes to more than {limit:.0%}. Mend it, or give its unit with "
        f"--units {name}=percent or {name}=bp.",
    )
    return rates


def _column_unit(
    columns: Columns, name: str, quantity: str, sizes: np.ndarray, hint: str | None
) -> str:
    """Choose the unit of the cells that carry none."""
    settings = columns.settings
    reading = columns.reading
    usual = USUAL[quantity]
    header = quoted(columns.header(name))
    ordered = np.sort(sizes)
    is_slip = len(ordered) > 3 and ordered[-1] > ODD_RATIO * ordered[-2] > 0
    largest = ordered[-2 if is_slip else -1]

    def fits(unit: str, size: float = largest) -> bool:
        return size == 0 or usual.low <= size * SCALES[unit] <= usual.high

    borrowed = settings.parent.column_units if settings.parent else {}
    flags = borrowed | settings.column_units
    own = "coupon" if quantity == "cds_coupon" else quantity
    flag = flags.get(name) or flags.get(own) or flags.get(_alias(columns, name))
    headed = split_header(columns.header(name))[1]
    if headed == "bp" and quantity in PRICES and not flag:
        raise reading.error(
            f"{header} is in basis points, which a price is not. Say what it is with --column "
            "cds_spread=HEADER or --quote."
        )
    # A wide table's quotes on other dates show their unit, but not that of a coupon beside them.
    widest = columns.notation.largest_value if columns.wide and own != "coupon" else largest

    def plausible(unit: str) -> bool:
        return fits(unit) or fits(unit, widest)

    def is_small(unit: str) -> bool:
        return not plausible(unit) and largest * SCALES[unit] < usual.low

    # A spreadsheet's cell that shows 5.25% holds 0.0525, under a header that still says percent.
    overruled = hint not in (None, headed, "bp") or columns.table.hides_percent
    if headed not in SCALES or (overruled and not plausible(headed)):
        headed = None
    for_all = settings.column_units.get(None)
    titled = _titled_unit(columns, quantity)
    shown = (hint, for_all, borrowed.get(None), unit_in_title(columns.table.title))
    shown_units = (unit for unit in shown if unit and (unit == usual.unit or fits(unit)))
    # One flag serves a table of several quantities, so it yields where it cannot be meant.
    general = quantity not in PRICES and (for_all, quantity) != ("bp", "coupon")
    unit, source = reading.settle(
        f"unit of {_topic(name, quantity)}",
        flag=flag,
        header=headed,
        general_flag=for_all if general else None,
        title=titled if titled and (titled == usual.unit or fits(titled)) else None,
        evidence=None if plausible(usual.unit) else next(shown_units, None),
        usual=usual.unit if plausible(usual.unit) else None,
    )
    if unit is None:
        row = int(np.argmax(abs(columns.figures(name)) == largest))
        likely = next(filter(fits, SCALES), "decimal")
        reading.doubt(
            f"units of {name}",
            f"the largest {header} is {columns.cells(name)[row]}, which is too "
            f"{'small' if is_small(usual.unit) else 'large'} to be sure that "
            f"it is in {NAMES[usual.unit]}. Pass --units {likely} or --units {usual.unit}.",
            columns.table.lines[row],
        )
        return likely
    if source in ("title", "evidence"):
        # The market writes a swap's coupon as 100 or 500 without remark.
        if (quantity, unit) == ("cds_coupon", "bp") or (unit == usual.unit and plausible(unit)):
            return unit
        though = ""
    elif source in ("header", "layout") and is_small(unit) and quantity != "upfront":
        though = f", as the {source} says, though it is small"
    elif source in ("header", "usual") and columns.table.hides_percent and 0 < widest < 1:
        though = ", though in this kind of workbook a cell that shows 50% is read as 0.5"
    else:
        return unit
    whose = " of a CDS" if quantity == "cds_coupon" else ""
    remedy = f"If that is wrong, pass --units {name}=UNIT."
    reading.note(f"{header}{whose} is read as {NAMES[unit]}{though}. {remedy}")
    return unit


def _topic(name: str, quantity: str) -> str:
    """Return what a layout calls a column's unit. A bid has one for each thing that it quotes."""
    if name in ("bid", "ask"):
        return f"{name}_{quantity}"
    return name if name in ("call_price", "put_price") else quantity


def _alias(columns: Columns, name: str) -> str:
    """Return the name under which a column was found, before it was given its meaning."""
    return meaning(columns.header(name)) or name


def _titled_unit(columns: Columns, quantity: str) -> str | None:
    """Return the unit that the title gives to yields or to spreads, as the quantity may be."""
    subject = quantity.rpartition("_")[2]
    if subject not in ("yield", "spread"):
        return None
    alone = len({columns.positions[name] for name in USUAL if name in columns}) < 2
    return unit_for(subject, columns.table.title, alone=alone)
