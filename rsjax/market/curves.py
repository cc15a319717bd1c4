"""Risk-free curves from tables of par yields, zero yields or government bond prices."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.bonds import CouponBond
from rsjax.errors import InputError
from rsjax.kernels.linalg import dot
from rsjax.market.bonds import bond_payments, padded
from rsjax.market.columns import Columns
from rsjax.market.families import read_quoted
from rsjax.market.rates import to_continuous, to_periodic
from rsjax.market.reading import Reading
from rsjax.market.rows import Rows, usable_rows
from rsjax.market.schedules import plain_schedule
from rsjax.market.settings import FREQUENCIES, FREQUENCY_NAMES, ReadSettings
from rsjax.market.shapes import check_one_curve, on_date, read_columns
from rsjax.market.table import Source
from rsjax.market.terms import bond_terms, frequencies
from rsjax.model.curve import Curve

# Bonds that mature within this many years of a later one share its knot: between two knots a few
# days apart, the rounding of prices would show as a wild forward rate.
CLOSEST_KNOTS = 0.07
GAUSS_NEWTON_STEPS = 20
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
    reading, families = columns.reading, {kind.family for kind in rows.kinds}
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


def curve_from_bonds(bonds: CouponBond, prices: Numbers) -> Curve:
    """Return the curve, with a knot at each maturity, on which default-free bonds have `prices`.

    Prices are dirty, and the curve is differentiable in them. Bonds that mature within a few weeks
    of each other share a knot, and are then fitted by least squares in yield.
    """
    if not (isinstance(bonds, CouponBond) and checks.is_concrete(bonds) and bonds.times.ndim == 2):
        raise InputError("bonds must be a CouponBond with one batch axis, made outside jit.")
    times, amounts = np.asarray(bonds.times, float), np.asarray(bonds.amounts, float)
    dirty = checks.as_values("prices", prices)
    if dirty.shape != bonds.batch_shape:
        raise InputError(
            f"prices has shape {dirty.shape}. Give one for each of {len(times)} bonds."
        )
    dirty = checks.require("prices", dirty, dirty > 0, "is not positive.")
    checks.suspect(
        "prices", dirty, dirty > 10 * amounts.sum(axis=-1), "looks like a price per 100."
    )
    maturities = np.where(amounts != 0, times, 0).max(axis=-1)
    checks.require("maturity", maturities, maturities > 0, "leaves nothing to discount.")
    knots = [maturities.max()]
    for maturity in np.sort(maturities)[::-1]:
        if knots[-1] - maturity > min(CLOSEST_KNOTS, maturity / 4):
            knots.append(maturity)
    grid = np.array([0.0, *reversed(knots)])
    with jax.ensure_compile_time_eval():
        zero_rates = _fit_zero_rates(grid, times, amounts, dirty)
    return Curve(grid[1:], zero_rates)


@jax.jit
def _fit_zero_rates(grid: Array, times: Array, amounts: Array, prices: Array) -> Array:
    spans = (amounts * times).sum(axis=-1) / amounts.sum(axis=-1)

    def yield_errors(zero_rates: Array) -> Array:
        discounts = jnp.exp(-jnp.interp(times, grid, jnp.pad(zero_rates, (1, 0)) * grid))
        return jnp.log((amounts * discounts).sum(axis=-1) / prices) / spans

    def step(zero_rates: Array, _: None) -> tuple[Array, Array]:
        # JAX differentiates its QR factors with default-precision products, and a solve without.
        slopes = jax.jacfwd(yield_errors)(zero_rates)
        change = jnp.linalg.solve(dot(slopes.T, slopes), dot(slopes.T, yield_errors(zero_rates)))
        return zero_rates - change, abs(change).max()

    zero_rates, changes = lax.scan(step, jnp.zeros_like(grid[1:]), length=GAUSS_NEWTON_STEPS)
    return zero_rates * checks.nan_unless(changes[-1] < jnp.finfo(grid.dtype).eps ** 0.5)


def _from_rates(rows: Rows, quote: str) -> Build:
    """Zero-coupon prices, zero yields or par yields."""
    years, compounding = rows.years, str(rows.columns.settings.compounding or "semiannual")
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
    counts, settings = np.array(frequencies(columns, usual)), columns.settings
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
    coupons, counts = np.zeros(len(rows)), np.full(len(rows), 2)
    coupons[paying], dated, counts[paying] = bond_terms(rows.select(paying))
    remaining = iter(dated)
    schedules = [
        next(remaining) if pays else plain_schedule(years, 1, True)
        for pays, years in zip(paying, rows.years, strict=True)
    ]
    times, amounts = bond_payments(schedules, coupons)
    accrued = coupons * np.array([schedule.accrued for schedule in schedules])
    periods = padded([schedule.periods for schedule in schedules])
    bonds, compounding = CouponBond(times, amounts), rows.columns.settings.compounding

    def build(values: Values) -> Curve:
        if quote == "yield":
            growth = (1 + values / counts)[:, None] ** (counts[:, None] * periods)
            if compounding:
                rates = to_continuous(values[:, None], periods, str(compounding))
                growth = checks.namespace(rates).exp(rates * periods)
            return curve_from_bonds(bonds, (amounts / growth).sum(axis=-1))
        return curve_from_bonds(bonds, values + accrued if quote == "price" else values)

    return build
