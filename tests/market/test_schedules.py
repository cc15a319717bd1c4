"""Schedules and accrual on seeded random terms, against QuantLib's own bonds."""

import calendar
import datetime
import random

import numpy as np
import pytest
import QuantLib as ql

import rsjax as rs
from rsjax.market.coupon_dates import BondTerms
from rsjax.market.schedules import bond_schedule

DAY_COUNTS = {
    "ACT/ACT": None,
    "ACT/ACT ISDA": ql.ActualActual(ql.ActualActual.ISDA),
    "ACT/360": ql.Actual360(),
    "ACT/365": ql.Actual365Fixed(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30/360 US": ql.Thirty360(ql.Thirty360.USA),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "30E/360 ISDA": ql.Thirty360(ql.Thirty360.German),
}


def random_bond(rng):
    """Return terms, QuantLib's accrual dates, and its regular dates, which span them."""
    year, month = rng.choice([2028, 2030, 2032]), rng.choice([2, 2, 8, *range(1, 13)])
    last_day = calendar.monthrange(year, month)[1]
    anchor = ql.Date(min(rng.choice([1, 15, 28, 29, 30, 31, 31]), last_day), month, year)
    frequency = rng.choice([1, 2, 2, 4, 12])
    month_end = anchor.dayOfMonth() == last_day and rng.random() < 0.7
    regular = [
        ql.NullCalendar().advance(anchor, k * 12 // frequency, ql.Months, ql.Unadjusted, month_end)
        for k in range(-rng.randint(5, 9), 4)
    ]
    dates = regular[2:-3]
    issue = rng.choice(
        [regular[1], regular[1] + rng.randint(1, 25), regular[1] - rng.randint(1, 25)]
    )
    last = rng.choice([0, 0, rng.randint(4, 24), regular[-3] - anchor + rng.randint(4, 24)])
    dates = [issue, *dates, *([anchor + last] if last else [])]
    terms = BondTerms(
        dates[-1].to_date(),
        frequency,
        rng.choice(list(DAY_COUNTS)),
        rng.choice(["none", "TARGET"]),
        issue.to_date(),
        dates[1].to_date(),
        last_coupon=anchor.to_date() if last else None,
        month_end=month_end,
    )
    return terms, dates, regular


def years(day_count, frequency, regular, start, end):
    if DAY_COUNTS[day_count]:
        return DAY_COUNTS[day_count].yearFraction(start, end)
    icma = ql.ActualActual(ql.ActualActual.ISMA)
    parts = [(max(a, start), min(b, end), a, b) for a, b in zip(regular, regular[1:], strict=False)]  # noqa: RUF007
    return sum(icma.yearFraction(*part) for part in parts if part[0] < part[1])


def test_odd_coupons_month_ends_and_leap_days_accrue_and_pay_as_in_quantlib():
    rng = random.Random(0)
    for _ in range(4000):
        terms, dates, regular = random_bond(rng)
        today = rng.choice([rng.choice(dates[:-1]), dates[0] + rng.randrange(dates[-1] - dates[0])])
        found = bond_schedule(terms, today.to_date())

        periods = [(a, b) for a, b in zip(dates, dates[1:], strict=False) if b > today]  # noqa: RUF007
        holidays = ql.TARGET() if terms.calendar == "TARGET" else ql.NullCalendar()
        times = [(holidays.adjust(end) - today) / 365 for _, end in periods]
        counted = (terms.day_count, terms.frequency, regular)
        fractions = [
            1 / terms.frequency
            if terms.day_count[0] == "3"
            and regular[regular.index(a) + 1 if a in regular else 0] == b
            else years(*counted, a, b)
            for a, b in periods
        ]
        np.testing.assert_allclose(found.times, times, atol=1e-14, err_msg=str(terms))
        np.testing.assert_allclose(found.fractions, fractions, atol=1e-14, err_msg=str(terms))
        assert found.accrued == pytest.approx(years(*counted, periods[0][0], today), abs=1e-14)


@pytest.mark.parametrize("name", ["ACT/ACT", "30/360 US", "ACT/365 Canadian"])
def test_bonds_known_by_maturity_alone_accrue_as_quantlibs_bonds_do(name):
    rng = random.Random(1)
    counters = DAY_COUNTS | {
        "ACT/ACT": ql.ActualActual(ql.ActualActual.ISMA),
        "ACT/365 Canadian": ql.Actual365Fixed(ql.Actual365Fixed.Canadian),
    }
    for _ in range(700):
        end = ql.Date.endOfMonth(ql.Date(1, rng.randint(1, 12), 2032)) - rng.choice(
            [0, 0, 1, 2, 14]
        )
        today = ql.Date(1, 1, 2027) + rng.randrange(1000)
        dates = ql.MakeSchedule(
            today - 800, end, ql.Period("6M"), backwards=True, endOfMonth=ql.Date.isEndOfMonth(end)
        )
        right = ql.FixedRateBond(0, 100, dates, [1.0], counters[name]).accruedAmount(today) / 100
        found = bond_schedule(BondTerms(end.to_date(), 2, name), today.to_date())
        assert found.accrued == pytest.approx(right, abs=1e-13), (end, today)


@pytest.mark.parametrize(
    ("maturity", "settlement", "terms", "periods"),
    [
        (
            "2030-08-31",
            "2024-02-15",
            {"issue": "2023-11-15", "first_coupon": "2024-08-31"},
            92 / 182,
        ),
        (
            "2029-06-01",
            "2025-11-10",
            {"issue": "2024-03-15", "first_coupon": "2024-09-15"},
            56 / 181,
        ),
        ("2030-06-30", "2026-12-30", {"first_coupon": "2025-12-30"}, 0),
        ("2030-06-30", "2026-12-30", {"issue": "2024-12-30"}, 0),
        ("2030-06-30", "2026-12-30", {"month_end": False}, 0),
        ("2030-06-30", "2026-12-30", {}, 183 / 184),
        (
            "2030-02-28",
            "2024-08-29",
            {"issue": "2024-01-05", "first_coupon": "2024-08-28"},
            1 / 184,
        ),
        (
            "2030-08-30",
            "2026-02-10",
            {"issue": "2025-09-10", "first_coupon": "2026-02-28"},
            153 / 182,
        ),
        ("2031-02-28", "2026-02-10", {"day_count": "30/360 NON-EOM"}, 162 / 180),
        ("2031-09-01", "2026-08-31", {"day_count": "ACT/365", "calendar": "Canada"}, 1 - 2 / 365),
        ("2026-06-07", "2026-05-28", {"ex_dividend": 7, "calendar": "UK"}, 172 / 182),
        ("2026-06-07", "2026-05-29", {"ex_dividend": 7, "calendar": "UK"}, -9 / 182),
        ("2030-06-07", "2026-05-28", {"ex_dividend": "2026-05-28"}, -10 / 182),
        ("2030-06-07", "2026-06-08", {"ex_dividend": "2026-05-28"}, 1 / 183),
        ("2030-03-16", "2026-03-13", {"settlement_days": 1}, 0),
    ],
)
def test_accrued_interest_is_what_counting_days_gives(maturity, settlement, terms, periods):
    bond = rs.dated_bonds(coupon=0.05, maturity=maturity, settlement=settlement, **terms)
    assert bond.accrued == pytest.approx(0.025 * periods, abs=1e-15)


def test_a_street_yield_is_simple_in_the_last_period_but_not_a_gilts():
    terms = {"coupon": 0.06, "maturity": "2026-06-15", "settlement": "2026-05-11"}
    bonds = rs.dated_bonds(**terms, day_count="30/360", calendar=["US", "UK"])
    growth = 103 / (99.75 + 3 * 146 / 180)
    right = [(growth - 1) * 360 / 34, 2 * (growth ** (180 / 34) - 1)]
    np.testing.assert_allclose(bonds.redemption_yield(0.9975), right, rtol=1e-12)


def test_a_period_from_february_has_a_yield_on_its_last_day():
    terms = {"coupon": 0.06, "maturity": "2030-08-31", "settlement": "2026-08-30"}
    bond = rs.dated_bonds(**terms, day_count="30/360")
    assert bond.redemption_yield(0.985) == pytest.approx(0.0643, abs=5e-5)


def test_a_year_past_the_limit_is_refused_by_name():
    with pytest.raises(rs.InputError, match="years 1905 to 2195"):
        rs.dated_bonds(coupon=0.05, maturity=datetime.date(2250, 1, 1), settlement="2026-01-01")
