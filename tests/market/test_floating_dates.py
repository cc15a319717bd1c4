"""Floating coupons accrue between business days."""

import datetime

import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import rsjax as rs
from rsjax.market.calendars import to_quantlib
from rsjax.market.coupon_dates import BondTerms
from rsjax.market.schedules import bond_schedule

US = ql.UnitedStates(ql.UnitedStates.GovernmentBond)
DAY_COUNTS = {
    "ACT/360": ql.Actual360(),
    "ACT/365": ql.Actual365Fixed(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "ACT/ACT ISDA": ql.ActualActual(ql.ActualActual.ISDA),
}


def note(today, **terms):
    row = {"maturity": "2031-05-31", "coupon": 4.8, "margin (bp)": 90, "calendar": "US"} | terms
    table = {name: [cell] for name, cell in row.items()}
    return rs.read_instruments(table, rs.ReadSettings(date=today))


@pytest.mark.parametrize("day_count", DAY_COUNTS)
def test_adjusted_periods_are_quantlibs(day_count):
    random = np.random.default_rng(3)
    for _ in range(150):
        today = datetime.date(2027, 1, 1) + datetime.timedelta(int(random.integers(730)))
        maturity = today + datetime.timedelta(int(random.integers(10, 1500)))
        frequency = int(random.choice([2, 4, 12]))
        terms = BondTerms(maturity, frequency, day_count, "US", month_end=False)
        found = bond_schedule(terms, today, datetime.date.min)
        now, end = to_quantlib(today), to_quantlib(maturity)
        rules = (ql.ModifiedFollowing, ql.ModifiedFollowing, ql.DateGeneration.Backward, False)
        dates = ql.Schedule(now - 800, end, ql.Period(12 // frequency, ql.Months), US, *rules)
        leg = map(ql.as_coupon, ql.FixedRateLeg(dates, DAY_COUNTS[day_count], [1.0], [1.0]))
        coupons = [coupon for coupon in leg if coupon.date() > now]
        assert_allclose(365 * found.times, [coupon.date() - now for coupon in coupons])
        assert_allclose(found.fractions, [coupon.amount() for coupon in coupons], atol=1e-14)
        assert_allclose(found.accrued, coupons[0].accruedAmount(now), atol=1e-14)


@pytest.mark.parametrize(
    ("today", "days"),
    [
        ("2027-03-10", 12),  # Sunday 28 February goes back to Friday the 26th.
        ("2027-02-26", 0),
        ("2027-06-02", 5),  # Monday 31 May is a holiday, and goes back to Friday the 28th.
    ],
)
def test_a_note_accrues_from_a_business_day_of_the_same_month(today, days):
    assert_allclose(note(today).accrued, 0.048 * days / 360, atol=1e-15)


def test_a_fixed_coupon_keeps_its_dates_until_it_floats():
    terms = {"reset_date": "2028-05-31", "day_count": "ACT/360", "frequency": 4}
    book = note("2027-03-10", **terms)
    assert_allclose(book.accrued, 0.048 * 10 / 360)
    last = datetime.date(2031, 5, 30) - datetime.date(2027, 3, 10)  # The 31st is a Saturday.
    assert_allclose(book.claims[0].maturity, last.days / 365)


def test_a_call_on_an_unadjusted_coupon_date_moves_with_the_coupon():
    book = note("2027-03-10", call_date="2027-05-31", call_price=100, call_style="once")
    assert_allclose(book.claims[0].call_times, [[79 / 365]])
    assert_allclose(book.claims[0].call_prices, [[1.0]])
