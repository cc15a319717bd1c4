"""Risk-free curves from tables of par yields, zero yields or government bond prices."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rsjax import checks
from rsjax.checks import Values
from rsjax.claims.bonds import CouponBond
from rsjax.errors import InputError
from rsjax.io.columns.long_form import on_date, one_curve, read_columns
from rsjax.io.columns.stated_conventions import basis_factors, frequencies, zero_compounding
from rsjax.io.columns.typed import Columns
from rsjax.io.instruments.families import read_quoted
from rsjax.io.instruments.kinds import has_features
from rsjax.io.instruments.review.evidence import check_accrued, check_neighbours
from rsjax.io.instruments.rows import Rows, usable_rows
from rsjax.io.instruments.terms import bond_terms
from rsjax.io.reading import Reading
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Source
from rsjax.market.compounding import to_continuous, to_par_coupon
from rsjax.market.conventions import FREQUENCIES, FREQUENCY_NAMES
from rsjax.market.curves import curve_from_bonds, curve_from_forwards
from rsjax.market.dated_bonds import bond_payments, price_at_yield
from rsjax.market.street_yields import single_payment
from rsjax.model.curve import Curve
from rsjax.text.numbers import fold

MAX_CURVE_QUOTES = 2_000

_SWAPS = re.compile(r"\b(ois|swaps?|sofr|sonia|estr|deposits?|depo|libor|euribor)\b")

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

    Examples:
        >>> import rsjax as rs
        >>> found = rs.read_curve({"tenor": ["1Y", "5Y"], "zero_yield (continuous)": [3.0, 4.0]})
        >>> found.labels, found.build(found.values + 0.01).zero_rates.tolist()
        (('1Y', '5Y'), [0.04, 0.05])
    """

    curve: Curve
    quote: str
    labels: tuple[str, ...]
    maturities: np.ndarray
    values: np.ndarray
    build: Build
    reading: Reading


def read_curve(source: Source, settings: ReadSettings | None = None) -> MarketCurve:
    """Read one date's risk-free curve, under the settings whose names start `curve_`.

    The table holds par yields (deposit and swap rates too), zero yields, instantaneous forward
    rates, discount factors, or the prices or yields of government bonds.

    Returns:
        The `curve`, its quotes as decimal `values`, and `build(values)`, which is differentiable.

    Examples:
        >>> import rsjax as rs
        >>> found = rs.read_curve({"tenor": ["1Y", "5Y"], "zero_yield (continuous)": [3.0, 4.0]})
        >>> found.curve.zero_rates.tolist()
        [0.03, 0.04]
    """
    columns = read_columns(source, (settings or ReadSettings()).for_curve())
    found = parse_curve(on_date(columns, needs_quotes=True))
    found.reading.warn()
    return found


def parse_curve(columns: Columns) -> MarketCurve:
    """Return the curve for rows of one date, and leave any doubts and notes in its `reading`."""
    rows, values, build = curve_quotes(columns)
    try:
        with np.errstate(all="ignore"):
            curve = build(values)
    except InputError as error:
        columns.reading.refuse_doubts()
        raise columns.reading.error(f"these quotes give no curve: {error}") from None
    names = zip(rows.columns.cells("id"), rows.columns.cells("maturity"), strict=True)
    labels = tuple(name or maturity for name, maturity in names)
    return MarketCurve(
        curve=curve,
        quote=str(rows.quotes[0]),
        labels=labels,
        maturities=rows.years,
        values=values,
        build=build,
        reading=columns.reading,
    )


def curve_quotes(columns: Columns) -> tuple[Rows, np.ndarray, Build]:
    """Return a curve's rows, their quotes, and the function that builds a curve from quotes."""
    rows = usable_rows(one_curve(columns), needs_quotes=True)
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
    check_neighbours(rows.columns, quote, values, np.argsort(rows.years))
    build = _from_bonds(rows, quote) if "bond" in families else _from_rates(rows, quote)
    return rows, values, build


def _from_rates(rows: Rows, quote: str) -> Build:
    """Return the builder for discount factors, or for zero, forward or par rates."""
    columns = rows.columns
    years = rows.years
    if quote in ("price", "dirty_price"):
        return lambda prices: Curve(years, -checks.namespace(prices).log(prices) / years)
    factors = basis_factors(columns)
    if quote == "forward_rate":
        _check_instantaneous(columns)
        compounding = str(columns.settings.compounding or "continuous")
        columns.reading.use("compounding", compounding)
        return lambda rates: curve_from_forwards(
            years, factors * to_continuous(rates, 1e-9, compounding)
        )
    if quote != "par_yield":
        compounding = zero_compounding(columns)
        return lambda yields: Curve(
            years, factors * to_continuous(yields, factors * years, compounding)
        )
    frequency = _par_frequency(rows)
    compounding = str(columns.settings.compounding or FREQUENCY_NAMES[frequency])
    columns.reading.use("compounding", compounding)
    return lambda yields: Curve.from_par_yields(
        years, to_par_coupon(factors * yields, years, compounding, frequency), frequency
    )


def _check_instantaneous(columns: Columns) -> None:
    words = fold(f"{columns.table.title} {columns.header('forward_rate')}")
    if not (re.search(r"\binst", words) or columns.settings.quote):
        columns.reading.doubt(
            "quote",
            "it holds forward rates, and does not say over what period. If they are instantaneous, "
            "pass --curve-quote forward_rate. Otherwise give zero or par yields.",
        )


def _par_frequency(rows: Rows) -> int:
    """Return the coupons a year of the bonds or swaps that par yields stand for."""
    columns = rows.columns
    settings = columns.settings
    usual = FREQUENCIES.get(str(settings.compounding), 2)
    counts = np.array(frequencies(columns, usual))
    count = int(counts[rows.years.argmax()])
    # A deposit that ends within one period pays once, at any frequency.
    alike = (counts == count) | (rows.years * np.maximum(counts, count) <= 1 + 1e-9)
    complaint = "is not the longest row's. Give a par curve one frequency, or give zero yields."
    columns.require("frequency", alike, complaint)
    stated = columns.filled("frequency").any() or settings.compounding
    if not stated and settings.frequency not in (None, usual):
        columns.reading.note(
            "these par yields are read as semiannual, whatever --frequency says. "
            "--curve-compounding sets theirs."
        )
    if columns.reading.layout is not None:
        return count
    words = [columns.table.title, columns.header("par_yield")]
    words += {*columns.cells("kind"), *columns.cells("id")}
    has_day_count = "day count" in columns.reading.conventions
    if _SWAPS.search(fold(" ".join(words))) and not (stated and has_day_count):
        columns.reading.note(
            f"swap and deposit rates are read as {FREQUENCY_NAMES[count]}, and as ACT/365 unless "
            "the table says otherwise. For most OIS, pass --curve-compounding annual and "
            "--curve-day-count ACT/360."
        )
    return count


def _from_bonds(rows: Rows, quote: str) -> Build:
    """Return the builder for prices or redemption yields of coupon bonds and bills."""
    has_coupons = np.array([kind.family == "bond" for kind in rows.kinds])
    coupons = np.zeros(len(rows))
    if (with_features := np.flatnonzero(has_features(rows.columns))).size:
        raise rows.columns.reading.error(
            "a curve needs plain fixed-rate bonds, and this one has other terms. Leave it out "
            "with --curve-where.",
            rows.columns.table.lines[with_features[0]],
        )
    coupons[has_coupons], dated, _ = bond_terms(rows.select(has_coupons))
    if np.isnan(coupons).any():
        rows.columns.reading.refuse_doubts()
    remaining = iter(dated)
    schedules = [
        single_payment(years) if not pays else next(remaining)
        for pays, years in zip(has_coupons, rows.years, strict=True)
    ]
    # A short bond with a coupon of 0 is a bill, whose yield is simple interest.
    for row in np.flatnonzero((coupons == 0) & (rows.years <= 0.5)):
        schedules[row] = single_payment(schedules[row].times[-1])
    accrued = coupons * np.array([schedule.accrued for schedule in schedules])
    check_accrued(rows.columns, accrued)
    bonds = CouponBond(*bond_payments(schedules, coupons))

    def build(values: Values) -> Curve:
        if quote == "yield":
            compounding = rows.columns.settings.compounding
            return curve_from_bonds(bonds, price_at_yield(schedules, coupons, values, compounding))
        return curve_from_bonds(bonds, values + accrued if quote == "price" else values)

    return build
