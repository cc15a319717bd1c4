import datetime

import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import rsjax as rs

TODAY = "2026-02-10"
SETTINGS = rs.ReadSettings(date=TODAY)
FLAT = rs.Model([[0.0]], rate=0.045, rate_factor=rs.HullWhite(0.04, 0.01))


def years(day):
    return (datetime.date.fromisoformat(day) - datetime.date.fromisoformat(TODAY)).days / 365


def read(settings=SETTINGS, **columns):
    row = {"id": "Elm", "maturity": "2031-06-15", "coupon": 6} | columns
    return rs.read_instruments({k: [v] for k, v in row.items() if v is not None}, settings)


def test_a_dated_callable_bond_is_quantlibs_with_accrued_interest_between_coupons():
    calls = {"2028-08-31": 102.0, "2029-06-15": 101.0}
    book = read(
        day_count="30/360",
        call_schedule=";".join(f"{day}@{price}" for day, price in calls.items()),
        call_style="once",
        put_date="2030-03-01",
        put_price=99,
    )
    rights = ql.CallabilitySchedule()
    for day, price in (*calls.items(), ("2030-03-01", 99.0)):
        kind = ql.Callability.Call if day in calls else ql.Callability.Put
        clean = ql.BondPrice(price, ql.BondPrice.Clean)
        rights.append(ql.Callability(clean, kind, ql.DateParser.parseISO(day)))
    start, today = ql.Date(15, 12, 2025), ql.DateParser.parseISO(TODAY)
    dates = ql.MakeSchedule(start, ql.Date(15, 6, 2031), ql.Period("6M"))
    days = ql.Thirty360(ql.Thirty360.BondBasis)
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        peer = ql.CallableFixedRateBond(
            0, 100, dates, [0.06], days, ql.Unadjusted, 100, start, rights
        )
        curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.045, ql.Actual365Fixed()))
        engine = ql.TreeCallableFixedRateBondEngine(ql.HullWhite(curve, 0.04, 0.01), 1200)
        peer.setPricingEngine(engine)
        expected = peer.NPV() / 100, peer.accruedAmount() / 100
    assert book.kinds == ("callable_bond",)
    assert_allclose([rs.price(FLAT, book.claims[0])[0, 0], book.accrued[0]], expected, atol=2e-5)
    assert_allclose(book.claims[0].call_prices, [[1.02 + 0.06 * 76 / 360, 1.01]])


def test_by_default_a_call_holds_on_every_later_coupon_date_even_if_its_own_is_past():
    [bond] = read(call_schedule="2025-06-15@103; 2030-06-15@101").claims
    assert_allclose(bond.call_times[0], bond.bond.times[0, :-1])
    assert_allclose(bond.call_prices[0], [1.03] * 8 + [1.01] * 2)
    assert read(call_date="2025-06-15", call_style="European").kinds == ("coupon_bond",)


def test_a_call_on_a_holiday_follows_its_coupon():
    [bond] = read(call_date="2030-06-15", calendar="US", call_style="once").claims
    assert_allclose([bond.call_times[0, 0], bond.call_prices[0, 0]], [years("2030-06-17"), 1])


@pytest.mark.parametrize("notice", [0, 30])
def test_a_bond_that_can_be_called_now_is_worth_no_more_than_that_pays(notice):
    book = read(coupon=12, call_date="2025-06-15", call_style="Any time", call_notice=notice)
    paid = 1 + 0.06 * (57 + notice) / 182
    assert_allclose(rs.price(FLAT, book.claims[0]), paid * np.exp(-0.045 * notice / 365), atol=1e-6)


def test_steps_and_repayments_give_the_payments_worked_by_hand():
    book = read(
        maturity="2029-06-15",
        frequency=1,
        coupon=4,
        coupon_schedule="2027-06-15@5",
        sinking_schedule="2025-06-15@20;2027-06-15@40",
        position=1000,
    )
    assert_allclose(book.claims[0].amounts, [[0.04, 0.54, 0.025, 0.525]])
    assert_allclose(book.claims[0].principal, [[0, 0.5, 0, 0.5]])
    assert_allclose([book.positions[0], book.accrued[0]], [800, 0.04 * 240 / 365])
    assert read(factor="80%", current_face=1000).positions == 1000
    assert read(factor=0.8, notional=1000).positions == 800


def test_floating_bonds_are_the_librarys():
    model = rs.Model([[-0.3, 0.3], [0.5, -0.5]], [0.03, 0.01], [0.01, 0.06], 0.6)
    table = {
        "maturity": [4.6, 5.0, 3.1],
        "coupon": [None, 6, 4.8],
        "Quoted Margin": [120, 300, 80],
        "reset date": [None, "2Y", None],
    }
    book = rs.read_instruments(table)
    expected = [
        rs.FloatingBond.regular(0.012, 4.6),
        rs.FloatingBond(np.arange(1, 11) / 2, 0.03, coupon=0.06, reset=2.0),
        rs.FloatingBond(np.arange(13) / 4 + 0.1, 0.008, start=-0.15, coupon=0.048, reset=0.1),
    ]
    assert book.kinds == ("floating_bond",) * 3
    assert_allclose(book.accrued, [0, 0, 0.048 * 0.15])
    assert_allclose(rs.price(model, book.claims[0]), [rs.price(model, b) for b in expected], 1e-12)


def test_a_floater_with_no_current_coupon_says_what_is_left_out_unless_accrued_is_given():
    with pytest.warns(rs.InputWarning, match="leave out what the short rate has earned"):
        book = read(coupon=None, margin="0bp")
    assert_allclose(rs.price(FLAT, book.claims[0]), 1)
    book = read(coupon=None, margin="0bp", accrued=0.7)
    assert_allclose([rs.price(FLAT, book.claims[0])[0, 0], book.accrued[0]], [1.007, 0.007])
    assert read(margin=0).kinds == ("coupon_bond",)


@pytest.mark.parametrize(
    "said",
    [
        {"maturity": "PERP"},
        {"maturity": "12/31/9999"},
        {"maturity": "", "Mty Typ": "PERP/CALL"},
        {"perpetual": "Y"},
        {"kind": "Perpetual callable"},
    ],
)
def test_a_perpetual_has_coupons_on_its_call_dates_cycle_for_as_long_as_dates_go(said):
    book = read(call_date="2030-09-20", **said)
    assert book.end_dates[0].replace(year=2030) == datetime.date(2030, 9, 20)
    assert book.maturities[0] > 160


def test_one_that_is_never_called_is_worth_its_coupon_over_its_yield():
    book = read(maturity="perpetual", frequency=1)
    assert_allclose(rs.price(rs.Model([[0.0]], np.log(1.08)), book.claims[0]), 0.75, atol=1e-7)


def test_a_make_whole_call_is_stated_and_its_par_call_priced():
    with pytest.warns(rs.InputWarning, match="make-whole call.*no value"):
        book = read(**{"Make Whole Spread": "T+25", "Par Call Date": "2031-03-15"})
    assert_allclose(book.claims[0].call_times, [[years("2031-03-15")]])


def test_a_yield_to_worst_is_the_price_at_the_first_call_above_par():
    table = {"maturity": [10], "coupon": [6], "call_date": [2], "YTW": [4.0]}
    assert_allclose(rs.read_quotes(table).prices, 1 + 0.01 * (1 - 1.02**-4) / 0.02)
    table["Yield"] = table.pop("YTW")
    with pytest.warns(rs.InputWarning, match="yield to maturity"):
        assert_allclose(rs.read_quotes(table).prices, 1 + 0.01 * (1 - 1.02**-20) / 0.02)


BONDS = "ISIN,Coupon,Maturity\nA1,6,2031-06-15\nB2,5,2030-06-15\n"


@pytest.mark.parametrize(
    "dates",
    [
        "id,call_date,call_price,put_date\nA1,2029-06-15,102.5,\nA1,2030-06-15,101,2028-06-15\n",
        "ISIN;Date;Type;Price\nA1;15.06.2030;Call;101\nA1;15.06.2029;C;102,5\nA1;15.06.2028;Put;100\n",
        "id,date,call price,put price\nA1,6/15/2028,,100\nA1,6/15/2029,102.5,\nA1,6/15/2030,101,\n",
    ],
)
def test_a_schedule_in_a_second_file_is_the_one_in_a_cell(write, dates):
    settings = rs.ReadSettings(date=TODAY, schedules=write(dates, "dates.csv"))
    book = rs.read_instruments(write(BONDS), settings)
    [expected] = read(call_schedule="2029-06-15@102.5;2030-06-15@101", put_date="2028-06-15").claims
    assert book.kinds == ("callable_bond", "coupon_bond")
    for name in ("call_times", "call_prices", "put_times", "put_prices"):
        assert_allclose(getattr(book.claims[0], name), getattr(expected, name))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"call_date": "2032-06-15"}, "call on 2032-06-15 is after the maturity"),
        ({"call_date": "2028-06-15", "put_schedule": "2029-06-15@101"}, "above the call"),
        ({"sinking_schedule": "2027-06-15@60;2028-06-15@60"}, "add up to 120"),
        ({"sinking_schedule": "2027-06-15@30;2031-06-15@60"}, "add up to 90"),
        ({"sinking_schedule": "2027-07-30@30"}, "not on a coupon date"),
        ({"call_schedule": "2028-06-15@1.02"}, "per 100"),
        ({"call_schedule": "soon@100"}, '"soon" is not a date'),
        ({"call_schedule": "2028-06-15@101;2028-06-15@102"}, "two prices"),
        ({"reset_date": "2028-06-15"}, "no `margin`"),
        ({"put_date": "2028-06-15", "put_style": "American"}, "not priced for a put"),
        ({"kind": "Step-up"}, '"Elm" is a step-up bond with no coupon steps'),
        ({"kind": "FRN"}, "floating bond with no margin"),
        ({"kind": "convertible"}, "not priced"),
        ({"factor": 80}, "0.8 or 80%"),
    ],
)
def test_bad_terms_are_refused_with_their_row(terms, message):
    with pytest.raises(rs.InputError, match=f"line 1: .*{message}"):
        read(**terms)


def test_a_flag_without_its_terms_is_warned_of_and_with_them_is_not(recwarn):
    read(Callable="Y", call_date="2029-06-15", Structure="Callable")
    read(Callable="N", Structure="Non-callable")
    assert not recwarn
    with pytest.warns(rs.InputWarning, match="as if it were not callable"):
        read(Callable="Y")
    with pytest.warns(rs.InputWarning, match="no cap or floor"):
        read(margin=100, Floor=1.0)
