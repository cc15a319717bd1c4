"""Terms that a table gives in another form are read, and one that is supplied is warned of."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs

TODAY = datetime.date(2026, 4, 7)
SETTINGS = rs.ReadSettings(date=TODAY)
FLAT = rs.Model([[0.0]], rate=0.04)


def table(text):
    """Return the columns of a table whose rows are parted by bars."""
    header, *rows = (line.split(",") for line in text.split("|"))
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def book(text, **flags):
    return rs.read_instruments(table(text), rs.ReadSettings(date=TODAY, **flags))


def quotes(text, **flags):
    return rs.read_quotes(table(text), rs.ReadSettings(date=TODAY, **flags))


def days_to(times):
    return [str(TODAY + datetime.timedelta(round(365 * time))) for time in np.ravel(times)]


def assert_same_claims(found, expected):
    assert found.kinds == expected.kinds
    assert str(found.claims) == str(expected.claims)
    assert_allclose(found.accrued, expected.accrued)


@pytest.mark.parametrize("premium", ["3.5", "3.5%", "103.5"])
def test_a_call_premium_is_added_to_par(premium):
    found = book(f"maturity,coupon,First Call,Call Premium|2033-02-01,8,2029-02-01,{premium}")
    assert_allclose(found.claims[0].call_prices, 1.035)


@pytest.mark.parametrize("header", ["Call Frequency", "call_style"])
def test_a_call_frequency_gives_a_date_each_period_with_its_accrued_interest(header):
    terms = f"maturity,coupon,day_count,call_date,{header}|2029-01-31,6,30/360,2028-01-31,Quarterly"
    claim = book(terms).claims[0]
    assert days_to(claim.call_times) == ["2028-01-31", "2028-04-30", "2028-07-31", "2028-10-31"]
    assert_allclose(claim.call_prices[0], [1, 1.015, 1, 1.015])


def test_a_call_frequency_runs_from_a_tenor_too():
    claim = book("maturity,coupon,call_date,Call Freq|5Y,6,2Y,A").claims[0]
    assert_allclose(claim.call_times[0], [2, 3, 4])


def test_a_fixed_to_floating_bond_with_no_reset_is_fixed_until_its_call():
    terms = "maturity,coupon,margin,call_date,{}|2034-05-01,3,140,2033-05-01,{}"
    with pytest.warns(rs.InputWarning, match="fixed until the first call"):
        found = book(terms.format("Coupon Type", "Fix-to-Float"))
    assert_same_claims(found, book(terms.format("reset_date", "2033-05-01")))


@pytest.mark.parametrize("reset", ["2026-04-08", "2026-05-20"])
def test_a_floaters_next_reset_does_not_end_a_fixed_period(reset):
    found = book(f"maturity,coupon,margin,Next Reset Date|2030-02-20,4.9,80,{reset}")
    assert_same_claims(found, book("maturity,coupon,margin|2030-02-20,4.9,80"))


def test_the_start_of_a_make_whole_call_is_no_call_at_par():
    with pytest.warns(rs.InputWarning, match="make-whole"):
        found = book("maturity,coupon,Call Type,call_date|2046-01-15,7,Make Whole,2026-05-01")
    assert_same_claims(found, book("maturity,coupon|2046-01-15,7"))


def test_interest_accrues_from_the_accrual_date_and_not_from_the_issue():
    text = "maturity,coupon,Issue Date,Accrual Date|2031-08-01,6,2026-03-05,2026-02-07"
    found = book(text, day_count="30/360")
    assert_allclose(found.accrued, 0.06 * 60 / 360)


def test_a_price_near_the_face_value_is_that_of_one_bond():
    with pytest.warns(rs.InputWarning, match="that of one bond"):
        found = quotes("maturity,coupon,Face Value,Price|5Y,4,1000,962.5|7Y,5,1000,1011")
    assert_allclose(found.values, [0.9625, 1.011])


def test_a_small_coupon_under_a_percent_sign_is_a_decimal_if_the_price_says_so():
    with pytest.warns(rs.InputWarning, match="read as decimals"):
        found = quotes("maturity,Coupon %,price|9Y,0.045,99|12Y,0.051,102")
    assert_allclose(found.coupons, [0.045, 0.051])


def test_a_two_digit_year_is_of_the_next_century_if_the_yield_shows_it():
    with pytest.warns(rs.InputWarning, match="100 years later"):
        found = quotes("maturity,coupon,price,YTM|15-Mar-16,5,100,5.0|15-Mar-36,5,100,5.0")
    assert [day.year for day in found.end_dates] == [2116, 2036]


def test_an_index_is_quoted_at_100_less_its_upfront():
    found = quotes("kind,maturity,coupon,bid price,ask price|cds,5Y,500,106.25,106.75")
    assert_allclose([found.prices, found.bid, found.ask], [[-0.065], [-0.0675], [-0.0625]])


def test_a_first_loss_quoted_below_the_tranche_above_is_in_points_upfront():
    text = "maturity,attachment,detachment,spread,coupon|5Y,0,3,28,500|5Y,3,7,190,|5Y,7,15,60,"
    with pytest.warns(rs.InputWarning, match="points upfront"):
        found = quotes(text)
    assert_allclose(found.prices, [0.28, 0, 0])
    assert_allclose(found.coupons, [0.05, 0.019, 0.006])


def test_an_upfront_beside_a_par_spread_does_not_count_the_premium_twice():
    with pytest.warns(rs.InputWarning, match="has no coupon"):
        found = quotes("maturity,Par Spread,Upfront|5Y,230,5.6")
    assert_allclose([found.coupons, found.prices], [[0.023], [0.0]])


def test_a_tenor_comes_from_the_title_or_the_flag(write):
    titled = rs.read_quotes(write("Rowan plc 3Y CDS\nDate,Spread\n2026-04-07,88\n"), SETTINGS)
    flagged = quotes("issuer,cds_spread|Rowan,88", tenor="3Y")
    assert titled.maturities.tolist() == flagged.maturities.tolist() == [3]


def test_a_frequency_may_be_in_months():
    found = book("maturity,coupon,day_count,frequency|2030-03-07,6,30/360,6 months")
    assert_allclose(found.accrued, 0.005)


def test_a_rating_that_was_never_observed_is_dropped():
    with pytest.warns(rs.InputWarning, match='"BB" was never observed'):
        matrix, names = rs.read_transitions(table("From,A,BB,D|A,0.98,0,0.02|BB,0,0,0|D,0,0,1"))
    assert (matrix.tolist(), names) == ([[0.98, 0.02], [0, 1]], ("A", "D"))


def test_a_rating_that_is_reached_and_has_no_moves_is_named():
    with pytest.warns(rs.InputWarning, match='"BB" is never left'):
        rs.read_transitions(table("From,A,BB,D|A,0.9,0.08,0.02|BB,0,0,0|D,0,0,1"))


def test_rows_in_brackets_are_standard_deviations():
    with pytest.warns(rs.InputWarning, match="standard deviations"):
        matrix, _ = rs.read_transitions(table("From,A,D|A,97,3|,(2.1),(0.4)"))
    assert matrix[0].tolist() == [97, 3]
