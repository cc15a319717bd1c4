"""Dated bonds against QuantLib's bond class, which works out its payments and yields itself."""

import datetime

import jax
import numpy as np
import pytest
import QuantLib as ql

import rsjax as rs
from rsjax.market.standard_cds import standard_swap_maturity, swap_schedule

SETTLEMENT = "2024-03-15"
ICMA = ql.ActualActual(ql.ActualActual.ISMA)
# maturity, frequency, day count, issue, first coupon
BONDS = [
    ("2030-05-20", 2, "ACT/ACT", "2020-05-20", None),
    ("2034-03-15", 1, "ACT/ACT", "2014-03-15", None),  # Settles on a coupon date.
    ("2029-02-28", 2, "ACT/ACT", "2019-02-28", None),  # Pays at the ends of months.
    ("2031-07-01", 2, "ACT/ACT", "2024-02-10", None),  # A short first coupon.
    ("2031-12-01", 2, "ACT/ACT", "2024-02-10", "2024-12-01"),  # A long one.
    ("2032-09-01", 2, "ACT/ACT", "2024-01-05", "2024-09-01"),  # Past its notional first date.
    ("2027-11-10", 4, "ACT/360", "2022-11-10", None),
    ("2044-08-15", 2, "30/360", "2014-08-15", None),
    ("2028-06-12", 1, "30E/360", "2023-09-30", None),
]
COUNTERS = {
    "ACT/ACT": ICMA,
    "ACT/360": ql.Actual360(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
}


def day(text):
    return ql.DateParser.parseISO(text) if text else ql.Date()


def quantlib_bond(maturity, frequency, day_count, issue, first):
    schedule = ql.Schedule(
        *(day(issue), day(maturity), ql.Period(frequency), ql.NullCalendar(), ql.Unadjusted),
        *(ql.Unadjusted, ql.DateGeneration.Backward, ql.Date.isEndOfMonth(day(maturity))),
        day(first),
    )
    return ql.FixedRateBond(0, 100.0, schedule, [0.05], COUNTERS[day_count])


@pytest.fixture(scope="module")
def bonds():
    names = ("maturity", "frequency", "day_count", "issue", "first_coupon")
    terms = dict(zip(names, zip(*BONDS, strict=True), strict=True))
    return rs.dated_bonds(coupon=0.05, settlement=SETTLEMENT, **terms)


def test_payments_and_accrued_interest_are_quantlibs(bonds):
    today = day(SETTLEMENT)
    for row, terms in enumerate(BONDS):
        bond = quantlib_bond(*terms)
        *coupons, _ = [flow for flow in bond.cashflows() if flow.date() > today]
        amounts = np.zeros(bonds.claim.amounts.shape[1])
        amounts[: len(coupons)] = [flow.amount() / 100 for flow in coupons]
        amounts[len(coupons) - 1] += 1
        np.testing.assert_allclose(np.asarray(bonds.claim.amounts)[row], amounts, atol=1e-14)
        days = np.asarray(bonds.claim.times)[row, : len(coupons)] * 365
        np.testing.assert_allclose(days, [flow.date() - today for flow in coupons])
        assert bonds.accrued[row] == pytest.approx(bond.accruedAmount(today) / 100, abs=1e-14)


def test_yield_duration_and_convexity_are_quantlibs(bonds):
    today, price = day(SETTLEMENT), ql.BondPrice(97.0, ql.BondPrice.Clean)
    expected = []
    for terms in BONDS:
        bond, basis = quantlib_bond(*terms), (COUNTERS[terms[2]], ql.Compounded, terms[1])
        found = ql.BondFunctions.bondYield(bond, price, *basis, today, 1e-14)
        rate = ql.InterestRate(found, *basis)
        duration = ql.BondFunctions.duration(bond, rate, ql.Duration.Modified, today)
        expected.append((found, duration, ql.BondFunctions.convexity(bond, rate, today)))
    ours = [bonds.redemption_yield(0.97), bonds.duration(0.97), bonds.convexity(0.97)]
    np.testing.assert_allclose(np.transpose(ours), expected, rtol=1e-10)


def test_an_ex_dividend_gilt_loses_its_coupon_and_accrues_backwards():
    # Seven London business days before 27 September 2012 is the 18th, the last day cum.
    terms = {"coupon": 0.08, "maturity": "2013-09-27", "calendar": "UK", "ex_dividend": 7}
    cum, ex = (rs.dated_bonds(settlement=f"2012-09-{d}", **terms) for d in (18, 19))
    assert (cum.accrued, ex.accrued) == pytest.approx((0.04 * 175 / 184, -0.04 * 8 / 184))
    np.testing.assert_allclose(ex.claim.amounts, [0, 0.04, 1.04])


def test_a_calendar_moves_a_payment_and_not_its_amount():
    bond = rs.dated_bonds(
        coupon=0.04, maturity="2024-12-25", settlement="2024-12-01", calendar="TARGET"
    )
    np.testing.assert_allclose([bond.claim.times, bond.claim.amounts], [[26 / 365], [1.02]])


def test_quantlibs_evaluation_date_is_left_alone():
    before = ql.Settings.instance().evaluationDate
    rs.dated_bonds(coupon=0.04, maturity="1999-01-15", settlement="1991-06-03")
    assert ql.Settings.instance().evaluationDate == before


def test_bonds_are_differentiable_in_their_coupon():
    def accrued(coupon):
        return rs.dated_bonds(coupon=coupon, maturity="2030-05-20", settlement=SETTLEMENT).accrued

    assert jax.jit(jax.grad(accrued))(0.05) == pytest.approx(116 / 182 / 2)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"maturity": "2024-03-15"}, "not after settlement"),
        ({"maturity": "03/04/2030"}, "Give a date"),
        ({"day_count": "ACT/356"}, "must be one of"),
        ({"first_coupon": "2024-11-20"}, "Give the issue date"),
        ({"issue": "2031-01-01"}, "out of order"),
        ({"first_coupon": "2023-08-20", "last_coupon": "2029-11-20"}, "not whole periods apart"),
    ],
)
def test_impossible_terms_are_refused(terms, message):
    with pytest.raises(rs.InputError, match=message):
        rs.dated_bonds(**{"coupon": 0.05, "maturity": "2030-05-20", **terms}, settlement=SETTLEMENT)


@pytest.mark.parametrize(
    ("trade", "maturity"),
    [("2017-01-23", "2021-12-20"), ("2017-03-20", "2022-06-20"), ("2012-08-01", "2017-09-20")],
)
def test_a_standard_five_year_swap_ends_on_its_roll_date(trade, maturity):
    trade, maturity = map(datetime.date.fromisoformat, (trade, maturity))
    assert standard_swap_maturity(5.0, trade) == maturity
    assert swap_schedule(maturity, trade, 4).fractions.sum() * 360 == pytest.approx(
        (maturity - trade).days
    )
