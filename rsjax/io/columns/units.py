"""Percent, decimal or basis points: what the cell, the header or the flag says, or else doubt."""

import numpy as np

from rsjax.io.columns.titles import unit_for, unit_in_title
from rsjax.io.columns.typed import Columns
from rsjax.io.headers import meaning, split_header
from rsjax.io.known_columns import CDS_COUPON, KNOWN, Usual
from rsjax.io.reading import quoted
from rsjax.text.numbers import SCALES

USUAL = {name: known.usual for name, known in KNOWN.items() if known.usual}
USUAL["cds_coupon"] = CDS_COUPON
USUAL["default_probability"] = Usual("decimal", 0.0, 0.25, 10.0)
PRICES = ("price", "dirty_price")
NAMES = {"percent": "percent", "decimal": "decimals", "bp": "basis points"}


def read_rates(columns: Columns, name: str, quantity: str, hint: str | None = None) -> np.ndarray:
    """Return a column as decimals, NaN where missing. `hint` is believed only in a doubt."""
    allowed = ("percent", "currency", "32nds") if quantity in PRICES else ("percent", "bp")
    values, units = columns.with_units(name, allowed, large=quantity == "cds_spread")
    bare = np.array([unit is None for unit in units]) & ~np.isnan(values)
    used = [unit if unit in SCALES else "percent" for unit in units]
    if bare.any():
        column_unit = _column_unit(columns, name, quantity, np.where(bare, np.abs(values), 0), hint)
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
        f"{columns.settings.flag('units')} {name}=percent or {name}=bp.",
    )
    return rates


def _column_unit(
    columns: Columns, name: str, quantity: str, sizes: np.ndarray, hint: str | None
) -> str:
    """Choose the unit of the cells that carry none."""
    settings = columns.settings
    usual = USUAL[quantity]
    borrowed = settings.parent.column_units if settings.parent else {}
    flags = borrowed | settings.column_units
    own = "coupon" if quantity == "cds_coupon" else quantity
    if unit := flags.get(name) or flags.get(own) or flags.get(_alias(columns, name)):
        return unit

    def fits(unit: str, size: float = sizes.max()) -> bool:
        return size == 0 or usual.low <= size * SCALES[unit] <= usual.high

    for_all = settings.column_units.get(None)
    header = split_header(columns.header(name))[1]
    if header == "bp" and quantity in PRICES:
        raise columns.reading.error(
            f"{quoted(columns.header(name))} is in basis points, which a price is not. Say what it "
            f"is with {settings.flag('column')} cds_spread=HEADER or {settings.flag('quote')}."
        )
    # An xls cell shown as 5.25% holds 0.0525, and its format is not known.
    if header in SCALES and (fits(header) or not columns.reading.source.lower().endswith(".xls")):
        return header
    # One flag serves a table of several quantities, so it yields where it cannot be meant.
    if for_all and quantity not in PRICES and (for_all, quantity) != ("bp", "coupon"):
        return for_all
    titled = _titled_unit(columns, quantity)
    # A wide table's quotes on other dates show their unit, but not that of a coupon beside them.
    shared = columns.wide and own != "coupon"
    plausible = fits(usual.unit) or (shared and fits(usual.unit, columns.notation.largest_value))
    if plausible and not (titled and titled != usual.unit and fits(titled)):
        return usual.unit
    for unit in (titled, hint, for_all, borrowed.get(None), unit_in_title(columns.table.title)):
        if unit and (unit == usual.unit or fits(unit)):
            if (quantity, unit) == ("cds_coupon", "bp"):
                return unit  # As the market writes them: 100 and 500.
            whose = " of a CDS" if quantity == "cds_coupon" else ""
            columns.reading.notes.append(
                f"{quoted(columns.header(name))}{whose} is read as {NAMES[unit]}. If that is "
                f"wrong, pass {settings.flag('units')} {name}=UNIT."
            )
            return unit
    row = int(np.argmax(sizes))
    likely = next((unit for unit in SCALES if fits(unit)), "decimal")
    columns.reading.doubt(
        f"units of {name}",
        f"the largest {quoted(columns.header(name))} is {columns.cells(name)[row]}, which is too "
        f"{'small' if sizes.max() * SCALES[usual.unit] < usual.low else 'large'} to be sure that "
        f"it is in {NAMES[usual.unit]}. Pass {settings.flag('units')} {likely} or "
        f"{settings.flag('units')} {usual.unit}.",
        columns.table.lines[row],
    )
    return likely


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
