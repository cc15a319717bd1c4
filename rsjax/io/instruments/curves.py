"""Risk-free curves from tables of par yields, zero yields or government bond prices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rsjax import checks
from rsjax.checks import Values
from rsjax.claims.bonds import CouponBond
from rsjax.errors import InputError
from rsjax.io.columns.long_form import check_one_curve, on_date, read_columns
from rsjax.io.columns.typed import Columns
from rsjax.io.instruments.families import read_quoted
from rsjax.io.instruments.rows import Rows, usable_rows
from rsjax.io.instruments.terms import bond_terms, frequencies
from rsjax.io.reading import Reading
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Source
from rsjax.market.compounding import to_continuous, to_periodic
from rsjax.market.conventions import FREQUENCIES, FREQUENCY_NAMES
from rsjax.market.curves import curve_from_bonds
from rsjax.market.dated_bonds import bond_payments, padded
from rsjax.market.schedules import plain_schedule
from rsjax.model.curve import Curve

MAX_CURVE_QUOTES = 2_000

Build = Callable[[Values], Curve]


@dataclass(frozen=True)
class MarketCurve:
    """A curve, and the quotes that it was made from.

    Attributes:
        quote: The kind of quote.
        labels: Each quote's identifier or maturity, as it was written.
        maturities: Years to each.
        values: The quotes, as decimals; clean prices are per unit of face value.
        build: Makes the curve from any such values, differentiably.
    """

    curve: Curve
    quote: str
    labels: tuple[str, ...]
    maturities: np.ndarray
    values: np.ndarray
    build: Build
    reading: Reading


def read_curve(source: Source, settings: ReadSettings | None = None) -> MarketCurve:
    """Read one date's risk-free curve, under the settings whose names start `curve_`."""
    columns = read_columns(source, (settings or ReadSettings()).for_curve())
    found = curve_in(on_date(columns, priced=True))
    found.reading.warn()
    return found


def curve_in(columns: Columns) -> MarketCurve:
    """Return the curve that rows of one date quote."""
    check_one_curve(columns)
    rows = usable_rows(columns, priced=True)
    quote, *others = dict.fromkeys(rows.quotes.tolist())
    reading = columns.reading
    families = {kind.family for kind in rows.kinds}
    if others or families & {"cds", "option"} or len(rows) > MAX_CURVE_QUOTES:
        raise reading.error(
            f"a curve takes up to {MAX_CURVE_QUOTES:,} yields or bond prices of one kind, but "
            f"there are {len(rows):,} of {' and '.join([quote, *others])}. Choose with "
            "--curve-quote or --curve-where."
        )
    reading.use("quote", quote)
    values = read_quoted(rows, quote)
    build = _from_bonds(rows, quote) if "bond" in families else _from_rates(rows, quote)
    try:
        with np.errstate(all="ignore"):
            curve = build(values)
    except InputError as error:
        raise reading.error(f"these quotes give no curve: {error}") from None
    names = zip(rows.columns.cells("id"), rows.columns.cells("maturity"), strict=True)
    labels = tuple(name or maturity for name, maturity in names)
    return MarketCurve(curve, quote, labels, rows.years, values, build, reading)


def _from_rates(rows: Rows, quote: str) -> Build:
    """Zero-coupon prices, zero yields or par yields."""
    years = rows.years
    compounding = str(rows.columns.settings.compounding or "semiannual")
    if quote in ("price", "dirty_price"):
        return lambda prices: Curve(years, -checks.namespace(prices).log(prices) / years)
    if quote != "par_yield":
        rows.columns.reading.use("compounding", compounding)
        return lambda yields: Curve(years, to_continuous(yields, years, compounding))
    frequency = _par_frequency(rows.columns, FREQUENCIES.get(compounding, 2))
    compounding = str(rows.columns.settings.compounding or FREQUENCY_NAMES[frequency])
    rows.columns.reading.use("compounding", compounding)
    return lambda yields: Curve.from_par_yields(
        years, to_periodic(yields, years, compounding, frequency), frequency
    )


def _par_frequency(columns: Columns, usual: int) -> int:
    """Return the coupons a year of the bonds that par yields stand for."""
    counts = np.array(frequencies(columns, usual))
    settings = columns.settings
    complaint = "is not the first row's. Give a par curve one frequency, or give zero yields."
    columns.require("frequency", counts == counts[0], complaint)
    stated = "frequency" in columns or settings.compounding
    if not stated and settings.frequency not in (None, usual):
        columns.reading.notes.append(
            "these par yields are read as semiannual, whatever --frequency says. "
            "--curve-compounding sets theirs."
        )
    return int(counts[0])


def _from_bonds(rows: Rows, quote: str) -> Build:
    """Prices or redemption yields of coupon bonds, with any bills among them."""
    paying = np.array([kind.family == "bond" for kind in rows.kinds])
    coupons = np.zeros(len(rows))
    counts = np.full(len(rows), 2)
    coupons[paying], dated, counts[paying] = bond_terms(rows.select(paying))
    remaining = iter(dated)
    schedules = [
        next(remaining) if pays else plain_schedule(years, 1, True)
        for pays, years in zip(paying, rows.years, strict=True)
    ]
    times, amounts = bond_payments(schedules, coupons)
    accrued = coupons * np.array([schedule.accrued for schedule in schedules])
    periods = padded([schedule.periods for schedule in schedules])
    bonds = CouponBond(times, amounts)
    compounding = rows.columns.settings.compounding

    def build(values: Values) -> Curve:
        if quote == "yield":
            growth = (1 + values / counts)[:, None] ** (counts[:, None] * periods)
            if compounding:
                rates = to_continuous(values[:, None], periods, str(compounding))
                growth = checks.namespace(rates).exp(rates * periods)
            return curve_from_bonds(bonds, (amounts / growth).sum(axis=-1))
        return curve_from_bonds(bonds, values + accrued if quote == "price" else values)

    return build
