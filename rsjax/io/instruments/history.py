"""Quotes and curves on many dates, with gaps."""

import datetime
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsjax.claims.base import Claim
from rsjax.io.columns.long_form import matching_dates, read_columns, row_dates
from rsjax.io.instruments.book import build_book, note_recovery, take_claims
from rsjax.io.instruments.curves import parse_curve
from rsjax.io.instruments.rows import Rows, usable_rows
from rsjax.io.reading import Reading
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.sheets import check_shape
from rsjax.io.tables.table import Source
from rsjax.market.curves import discount_factors
from rsjax.model.curve import Curve

# Up to this share of the quotes may repeat a date and a tenor by mistake. More than that means that
# the table holds several issuers.
MOST_MISDATED = 0.05


@dataclass(frozen=True)
class History:
    """Quotes of one kind, with a row for each date and a column for each tenor. Gaps are NaN.

    Attributes:
        claims: The instruments. A batch of zero bonds has one for each tenor. A batch of coupon
            bonds or default swaps is dates × tenors, and fills a gap with that tenor's first
            instrument.
        prices: What `price` should give for them.
        values: The quotes themselves, as decimals.

    Examples:
        >>> import rsjax as rs
        >>> table = {"date": ["2024-01-31", "2024-02-29"], "1Y": [80, 95], "5Y": [150, None]}
        >>> history = rs.read_history(table, rs.ReadSettings(quote="cds_spread"))
        >>> history.labels, history.dates[-1].isoformat(), history.prices.shape
        (('1Y', '5Y'), '2024-02-29', (2, 2))
    """

    dates: tuple[datetime.date, ...]
    labels: tuple[str, ...]
    maturities: np.ndarray
    quote: str
    values: np.ndarray
    claims: Claim
    prices: np.ndarray
    reading: Reading


def read_history(source: Source, settings: ReadSettings | None = None) -> History:
    """Read every date of a wide table, or of a long one with a column of dates.

    Returns:
        `dates`, in order, and `claims` and `prices` for `calibrate_panel`: a row a date and a
        column a tenor, with NaN in the gaps.

    Examples:
        >>> import rsjax as rs
        >>> table = {"date": ["2024-01-31", "2024-02-29"], "1Y": [80, 95], "5Y": [150, None]}
        >>> history = rs.read_history(table, rs.ReadSettings(quote="cds_spread"))
        >>> history.values.tolist()
        [[0.008, 0.015], [0.0095, nan]]
    """
    history = parse_history(source, settings or ReadSettings())
    history.reading.warn()
    return history


def parse_history(source: Source, settings: ReadSettings) -> History:
    """Read a history, and leave its doubts and notes in its `reading`."""
    columns = read_columns(source, settings)
    reading = columns.reading
    if "date" not in columns:
        raise reading.error("a history needs a column of dates. Name it with --column date=HEADER.")
    columns = columns.skip([None if day else "no date" for day in columns.dates("date")])
    columns = replace(columns, date=min(filter(None, columns.dates("date"))))
    rows = _without_repeats(usable_rows(columns, needs_quotes=True))
    if any(rows.dates) or columns.settings.standard_cds:
        raise reading.error("a history needs constant tenors, in years or like 5Y, and not dates.")
    book, quoted = build_book(rows, needs_quotes=True)
    if np.isfinite(quoted.spreads).any():
        raise reading.error(
            "a history cannot convert quoted spreads. Give par spreads, or take these for them "
            "with --column cds_spread=HEADER."
        )
    note_recovery(book)
    quote, *others = dict.fromkeys(rows.quotes.tolist())
    if others or len(book.batches) > 1:
        raise reading.error(
            "a history holds one kind of instrument. Choose with --quote or --where."
        )
    days, by_day = np.unique(np.array(rows.columns.dates("date"), "M8[D]"), return_inverse=True)
    years, first, by_tenor = np.unique(rows.years, return_index=True, return_inverse=True)
    check_shape(reading.source, len(days), len(years))
    # The table's row for each date and tenor, or -1 in a gap.
    grid = np.full((len(days), len(years)), -1)
    grid[by_day, by_tenor] = np.arange(len(rows))
    taken = first if book.kinds[0] == "zero_bond" else np.where(grid < 0, first[None], grid)
    claims = take_claims(book.batches[0].claim, taken)
    reading.use("dates", f"{len(days):,}, from {days[0]} to {days[-1]}")
    labels = tuple(book.labels[row] for row in first)
    return History(
        dates=tuple(days.tolist()),
        labels=labels,
        maturities=years,
        quote=quote,
        values=np.where(grid < 0, np.nan, quoted.values[grid]),
        claims=claims,
        prices=np.where(grid < 0, np.nan, book.prices[grid]),
        reading=reading,
    )


def read_curves(
    source: Source, settings: ReadSettings, dates: Sequence[datetime.date]
) -> tuple[Curve, Reading]:
    """Return a batch of risk-free curves, one for each date, and the record of their reading.

    A table without dates gives the same curve for every date. Each curve is built from its own
    date's quotes. It is then given the knots of all the dates, which does not change it.

    Examples:
        >>> import datetime
        >>> import rsjax as rs
        >>> table = {"date": ["2024-01-31", "2024-02-29"], "1Y": [4.7, 5.0], "5Y": [3.9, 4.3]}
        >>> settings = rs.ReadSettings(curve_quote="par_yield")
        >>> dates = [datetime.date(2024, 1, 31), datetime.date(2024, 2, 29)]
        >>> rs.read_curves(table, settings, dates)[0].zero_rates.shape
        (2, 2)
    """
    columns = read_columns(source, replace(settings, date=None).for_curve())
    members = defaultdict(list)
    for row, day in enumerate(row_dates(columns)):
        members[day].append(row)
    found: Sequence[datetime.date | None] = [None] * len(dates)
    if any(members):
        found = matching_dates(columns, set(filter(None, members)), dates)
    curves = [
        parse_curve(replace(columns, table=columns.table.take(members[own]), date=day)).curve
        for day, own in zip(dates, found, strict=True)
    ]
    grid = np.unique(np.concatenate([np.asarray(curve.times, float) for curve in curves]))
    growth = [-np.log(discount_factors(curve, 0.0, grid)) for curve in curves]
    columns.reading.warn()
    return Curve(grid, np.array(growth) / grid), columns.reading


def _without_repeats(rows: Rows) -> Rows:
    """Skip the quotes that share a date and a tenor, since nothing says which is misdated."""
    keys = list(zip(rows.columns.dates("date"), rows.years.tolist(), strict=True))
    counts = Counter(keys)
    alone = np.array([counts[key] == 1 for key in keys])
    if alone.mean() < 1 - MOST_MISDATED:
        complaint = "comes again on the same date. Choose one issuer with --where."
        rows.columns.require("maturity", alone, complaint)
    rows.columns.skip([None if counts[key] == 1 else f"{key[0]} comes twice" for key in keys])
    return rows.select(alone)
