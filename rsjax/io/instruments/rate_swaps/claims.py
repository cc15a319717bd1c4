"""The schedules and the claims of a table's interest rate swaps."""

import datetime
import re
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.rate_swaps import InterestRateSwap
from rsjax.claims.schedule import SAME_DATE
from rsjax.errors import InputError
from rsjax.io.columns.stated_conventions import frequencies, stated_day_count
from rsjax.io.columns.typed import Columns, Maturity
from rsjax.io.columns.units import read_rates
from rsjax.io.headers import multiplier_word
from rsjax.io.instruments.families import FamilyClaims
from rsjax.io.instruments.implied import LARGEST_ACCRUED
from rsjax.io.instruments.rate_swaps.columns import check_terms, has_spread, starts
from rsjax.io.instruments.rate_swaps.words import KIND, TERM_RATE
from rsjax.io.instruments.rows import Rows
from rsjax.io.instruments.terms import for_each_row
from rsjax.io.known_columns import MULTIPLIERS
from rsjax.market.conventions import CALENDARS, DAY_COUNTS, FREQUENCY_NAMES
from rsjax.market.coupon_dates import BondTerms, coupon_dates
from rsjax.market.dated_bonds import padded
from rsjax.market.schedules import Schedule, bond_schedule, plain_schedule
from rsjax.text.dates import DAYS_A_YEAR
from rsjax.text.numbers import fold

USUAL_DAY_COUNT = "ACT/360"
_MODIFIED_FOLLOWING = re.compile(r"mf|mod(ified)?.?foll(owing)?")


class _Leg(NamedTuple):
    """A leg's remaining periods, and the years from today at which the first of them starts."""

    schedule: Schedule
    start: float


def rate_swaps(rows: Rows, quotes: np.ndarray) -> FamilyClaims:
    """Interest rate swaps, which have no quotes."""
    columns = rows.columns
    check_terms(columns)
    rates = _first_given(columns, "fixed_rate", "fixed_rate", "coupon")
    margin_names = ["margin", *["cds_spread"] * has_spread(columns)]
    margins = np.nan_to_num(_first_given(columns, "swap_margin", *margin_names))
    fixed, floating = _legs(rows)
    accrued, fixings = _floating_so_far(rows, floating, rates)
    columns.reading.use("swaps' floating legs", "the model's short rate in arrears")

    def claim(batch: np.ndarray) -> Claim:
        terms: dict[str, Any] = {}
        for prefix, legs in (("", fixed), ("floating_", floating)):
            schedules = [legs[row].schedule for row in batch]
            terms[f"{prefix}times"] = padded([schedule.times for schedule in schedules])
            terms[f"{prefix}accruals"] = padded([each.fractions for each in schedules], 0.0)
            terms[f"{prefix}start"] = np.array([legs[row].start for row in batch])
        swaps = InterestRateSwap(
            rate=rates[batch], margin=margins[batch], accrued=accrued[batch], **terms
        )
        return _with_fixings(swaps, fixings[batch] * terms["floating_accruals"][:, 0])

    return FamilyClaims(
        [(KIND, None)] * len(rows),
        claim,
        lambda values: values,
        schedules=[leg.schedule for leg in fixed],
        coupons=rates,
    )


def _first_given(columns: Columns, quantity: str, *names: str) -> np.ndarray:
    """Return each row's rate from the first of some columns that it fills, or NaN."""
    rates = np.full(len(columns), np.nan)
    for name in names:
        if (chosen := np.isnan(rates) & columns.filled(name)).any():
            rates[chosen] = read_rates(columns.select(chosen), name, quantity)
    return rates


def _legs(rows: Rows) -> tuple[list[_Leg], list[_Leg]]:
    """Return the fixed legs and the floating ones, which by default have the same conventions."""
    columns = rows.columns
    # In a table that holds bonds too, --frequency and --day-count apply only to the bonds.
    flag = None if rows.has_coupon_bonds else columns.settings.frequency
    count = columns.reading.resolve("swap_frequency", flag=flag, usual=1)[0]
    sources = {} if rows.has_coupon_bonds else stated_day_count(columns)
    day_count = columns.reading.resolve("swap_day_count", **sources)[0]
    counts = np.array(frequencies(columns, count))
    day_counts = np.array(columns.words("day_count", DAY_COUNTS, day_count or ""))
    unstated = ~columns.filled("frequency") & ~columns.filled("fixed_frequency") & (not flag)
    columns.warn("frequency", unstated, "is not given, so a swap's fixed leg is taken as annual.")
    dated = np.array([day is not None for day in rows.dates])
    unstated = dated & (day_counts == "") & ~columns.filled("fixed_day_count")
    what = f"is not given, so a swap's fixed leg is taken as {USUAL_DAY_COUNT}."
    columns.warn("day_count", unstated, what)
    day_counts = np.where(dated & (day_counts == ""), USUAL_DAY_COUNT, day_counts)
    terms = (rows.years.tolist(), rows.dates, starts(columns), _calendars(columns))

    legs = []
    for leg in ("fixed", "floating"):
        name = f"{leg}_frequency"
        counts = np.where(columns.filled(name), frequencies(columns, count, name), counts)
        own = np.array(columns.words(f"{leg}_day_count", DAY_COUNTS, ""))
        day_counts = np.where(own == "", day_counts, own)
        conventions = (counts.tolist(), day_counts.tolist())
        for per_year, basis in sorted(set(zip(*conventions, strict=True))):
            described = f"{FREQUENCY_NAMES[per_year]} {basis}".strip()
            columns.reading.use(f"swaps' {leg} periods", described)
        columns.reading.refuse_doubts()
        legs.append(for_each_row(columns, partial(_leg, columns.date), *terms, *conventions))
    return legs[0], legs[1]


def _calendars(columns: Columns) -> list[str]:
    """Return the calendar by which each swap's dates move, under the modified following rule."""
    calendars = np.array(columns.words("calendar", CALENDARS, columns.settings.calendar or "none"))
    rules = [fold(cell) for cell in columns.cells("adjustment")]
    moves = np.array([bool(_MODIFIED_FOLLOWING.fullmatch(rule)) for rule in rules])
    stays = np.isin(rules, ("none", "unadjusted"))
    what = "is not used: a swap's dates move by modified following, if it has a `calendar`."
    columns.warn("adjustment", columns.filled("adjustment") & ~moves & ~stays, what)
    calendars = np.where(moves & (calendars == "none"), "weekends", calendars)
    return np.where(stays, "none", calendars).tolist()


def _leg(
    today: Any,
    years: float,
    end: datetime.date | None,
    start: Maturity | None,
    calendar: str,
    frequency: int,
    day_count: str,
) -> _Leg:
    """Return periods that run back from the maturity: on dates if it is one, and else equal."""
    if start and start.years >= years - SAME_DATE:
        raise InputError("the swap does not start before it ends. Mend one of the two.")
    if end is None:
        begin = start.years if start else 0.0
        whole = plain_schedule(years - begin, frequency, True)
        later = begin + whole.times > SAME_DATE
        times = years - (whole.times[-1] - whole.times[later])
        lengths = whole.fractions[later]
        first = max(float(times[0] - lengths[0]), begin)
        first = first if abs(first) > SAME_DATE else 0.0
        scale = DAYS_A_YEAR / 360 if day_count == "ACT/360" else 1.0
        return _Leg(Schedule(times, scale * lengths, times, scale * max(-first, 0), 1), first)
    issue = start and (start.date or today + datetime.timedelta(round(start.years * DAYS_A_YEAR)))
    terms = BondTerms(end, frequency, day_count, calendar, issue)
    adjusted_after = None if calendar == "none" else datetime.date.min
    begun = coupon_dates(terms, today, adjusted_after).accrual[0]
    schedule = bond_schedule(terms, today, adjusted_after)
    return _Leg(schedule, (begun - today.toordinal()) / DAYS_A_YEAR)


def _floating_so_far(
    rows: Rows, legs: list[_Leg], fixed_rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what each floating leg has accrued, and the rate of a period that is fixed, or NaN.

    An overnight rate is known only until today. A term rate was fixed for the whole period.
    """
    columns = rows.columns
    begins = np.array([leg.start for leg in legs])
    elapsed = np.array([leg.schedule.accrued for leg in legs])
    fixings = _first_given(columns, "fixing", "fixing")
    is_term = columns.mentions(TERM_RATE)
    what = (
        "is a swap on a term rate. Its later periods are priced at the model's short rate, with no "
        "basis between the two. Add any basis to `margin`."
    )
    columns.warn("kind", is_term, what)
    is_fixed = is_term & ~np.isnan(fixings) & (begins <= 0)
    stated = _stated_accrued(columns)
    complaint = "is not 0, but no floating period is under way. Check the dates."
    columns.require("floating_accrued", (begins < 0) | ~(abs(stated) > 0), complaint)
    accrued = np.where(np.isnan(stated), fixings * elapsed, stated)
    if (np.isfinite(fixings) & np.isnan(stated) & ~is_fixed & (begins < 0)).any():
        columns.reading.use("swaps' fixings", "the mean rate of the period so far")
    if is_fixed.any():
        columns.reading.use("swaps' fixings", "for the whole period, on a term rate")
    unknown = np.isnan(accrued) & (begins < 0)
    if rows.short_rate is None:
        estimates, source = fixed_rates * elapsed, "its fixed rate"
    else:
        estimates = np.expm1(-begins * rows.short_rate)
        source = f"today's short rate, {rows.short_rate:.2%}"
    what = (
        "is missing for a swap whose floating period is under way, so the interest so far is "
        f"estimated at {source}. Give it, or `floating_accrued`."
    )
    columns.warn("fixing", unknown, what)
    accrued = np.where(unknown, estimates, np.nan_to_num(accrued))
    return np.where(is_fixed, 0.0, accrued), np.where(is_fixed, fixings, np.nan)


def _stated_accrued(columns: Columns) -> np.ndarray:
    """Return the floating interest so far per unit, from numbers per 100 or amounts of money."""
    values = columns.numbers("floating_accrued")
    if not (abs(values) > LARGEST_ACCRUED).any():
        if np.isfinite(values).any():
            columns.reading.use("swaps' floating accrued", "per 100")
        return values / 100
    columns.reading.use("swaps' floating accrued", "stated for the whole position")
    sizes = abs(columns.numbers("position"))
    sizes *= MULTIPLIERS.get(multiplier_word(columns.header("position")) or "", 1)
    with np.errstate(all="ignore"):
        accrued = np.where(values == 0, 0, values / sizes)
    complaint = "is too large a part of the notional. Give it per 100, or in the same money."
    columns.require("floating_accrued", np.isnan(values) | (abs(accrued) < 0.5), complaint)
    what = "is negative, and is read as interest at a negative rate, whichever side pays it."
    columns.warn("floating_accrued", values < 0, what)
    return accrued


def _with_fixings(swaps: InterestRateSwap, coupons: np.ndarray) -> InterestRateSwap:
    """Replace the short rate's interest in the first period by a known coupon, unless it is NaN."""
    is_known = ~np.isnan(coupons)
    notionals, margins = np.array(swaps.notionals), np.array(swaps.margins)
    notionals[is_known, 0] = 0.0
    margins[is_known, 0] += coupons[is_known]
    parts = (checks.as_array(notionals), checks.as_array(margins))
    return eqx.tree_at(lambda swap: (swap.notionals, swap.margins), swaps, parts)
