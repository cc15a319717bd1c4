"""A column or a title that could change a number is used, refused or warned of."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.InputWarning")
silent = pytest.mark.filterwarnings("error::rsjax.InputWarning")

WEDNESDAY = rs.ReadSettings(date="2027-04-14")
BOND = {"coupon": [6], "maturity": ["2032-06-30"], "price": [99]}
OPTION = {"kind": ["put"], "maturity": ["1Y"], "spot": [50], "strike": [45], "price": [2]}


def with_columns(table, columns):
    return table | {header: [cell] for header, cell in columns.items()}


@silent
@pytest.mark.parametrize(
    ("columns", "coupons"),
    [
        ({}, 104 / 181),
        ({"Security Type": "Euro MTN"}, 104 / 181),
        ({"EOM": "N"}, 105 / 182),
        ({"Dated Date": "2026-11-01", "Cpn 1st Dt": "2027-06-30"}, 60 / 184 + 104 / 181),
        ({"Int Acc Dt": "2027-02-01"}, 72 / 181),
        ({"Penultimate Coupon": "2032-03-10"}, 35 / 184),
        ({"Day Cnt": "30/360 NON-EOM"}, 104 / 180),
        ({"Trade Date": "2027-04-14", "Settle Days": "3"}, 109 / 181),
        ({"Settlement": "T+2"}, 106 / 181),
    ],
)
def test_a_bonds_terms_are_used_under_a_desks_headers(columns, coupons):
    found = rs.read_quotes(with_columns(BOND, columns), WEDNESDAY)
    assert_allclose(found.accrued, 0.03 * coupons)


@pytest.mark.parametrize(
    ("columns", "asked", "expected"),
    [
        ({"COB": ["2027-04-13"] * 2}, None, "2027-04-13"),
        ({"COB": ["2027-04-13"] * 2, "As of": ["2027-04-14"] * 2}, None, "2027-04-14"),
        ({"Snapshot date": ["2026-01-05"] * 2}, "2027-04-14", "2027-04-14"),
        ({"EOD date": ["2027-04-12", "2027-04-13"]}, None, "None"),
        ({"COB": ["London"] * 2}, None, "None"),
    ],
)
def test_a_close_of_business_gives_way_to_any_other_date_and_drops_no_row(columns, asked, expected):
    table = {"tenor": ["1Y", "5Y"], "cds_spread": [50, 90]} | columns
    found = rs.read_quotes(table, rs.ReadSettings(date=asked))
    assert (str(found.date), len(found.ids)) == (expected, 2)


def test_closes_of_business_date_a_history():
    days = ["2027-04-12", "2027-04-13"]
    table = {"COB": days * 2, "tenor": ["1Y", "1Y", "5Y", "5Y"], "cds_spread": [50, 51, 90, 92]}
    assert [str(day) for day in rs.read_history(table).dates] == days
    last = rs.read_quotes(table, rs.ReadSettings(date=days[1]))
    assert_allclose(last.coupons, [0.0051, 0.0092])


def test_a_day_count_in_the_title_is_used(write):
    path = write("Industrials (30E/360)\ncoupon,maturity\n6,2032-06-15")
    assert_allclose(rs.read_instruments(path, WEDNESDAY).accrued, 0.06 * 119 / 360)


@pytest.mark.parametrize(
    ("table", "header", "cell", "remedy"),
    [
        (OPTION, "Discrete Dividend", "1.5", "--column dividend="),
        (OPTION, "Dividend Date", "2027-08-01", "--column dividend="),
        (OPTION, "KO Rebate", "2", "--column rebate="),
        (BOND, "Redemption Price", "103", "--column redemption="),
        (BOND, "Business Day Convention", "Preceding", "--column adjustment="),
        (BOND, "Effective Date", "2027-03-31", "--column effective="),
        (BOND, "Price Type", "Dirty", "--where"),
        (BOND, "Trades Flat", "Y", "--where"),
        (BOND, "Coupon 2", "8", "--where"),
    ],
)
def test_a_column_that_is_not_used_is_warned_of_with_a_remedy(table, header, cell, remedy):
    with pytest.warns(rs.InputWarning, match=f'"{header}".* not used.*{remedy}'):
        rs.read_quotes(with_columns(table, {header: cell}), WEDNESDAY)


def test_a_funds_holdings_are_face_values_with_equal_weights(write):
    path = write(
        "Name,Weight (%),Notional Value,Par Value,Price,Coupon (%),Maturity,Effective Date\n"
        'Oak,75,"297,000.00","300,000",99,6,2032-06-30,2027-03-31\n'
        'Elm,25,"99,000.00","100,000",99,6,2032-06-30,2027-03-31\n\n'
        '"Holdings may change,\nand are not advice."\n'
    )
    found = rs.read_quotes(path, WEDNESDAY)
    assert (found.positions.tolist(), found.weights.tolist()) == ([3e5, 1e5], [1, 1])
    assert_allclose(found.accrued, 0.03 * 104 / 181)
    assert "weight" not in found.reading.conventions["columns"]


def test_every_doubt_is_reported_at_once(write):
    path = write("coupon,maturity,price,day count\n0.05,03/04/2031,99,ACT/366\n0.04,5Y,par,30/360")
    with pytest.raises(rs.InputError) as caught:
        rs.read_quotes(path, WEDNESDAY)
    doubts = str(caught.value).splitlines()
    remedies = ("--day-first", "--units", "ACT/366", 'price is "par"')
    assert [sum(remedy in doubt for doubt in doubts) for remedy in remedies] == [1, 1, 1, 1]
    assert len(doubts) == 4


@pytest.mark.parametrize("reader", [rs.read_quotes, rs.read_curve])
def test_a_bad_cell_is_not_reported_again_as_what_follows_from_it(reader):
    with pytest.raises(rs.InputError, match=r"^[^\n]*not a number[^\n]*$"):
        reader(BOND | {"coupon": ["about 6"]}, WEDNESDAY)


def test_a_maturity_past_the_last_year_names_the_limit():
    with pytest.raises(rs.InputError, match="years 1905 to 2195"):
        rs.read_quotes(BOND | {"maturity": ["2250-06-30"]}, WEDNESDAY)


@silent
def test_the_usual_coupons_of_swaps_are_read_without_remark():
    table = {"kind": ["cds"] * 3, "tenor": ["5Y"] * 3, "coupon": [100, 500, 1]}
    assert_allclose(rs.read_instruments(table).coupons, [0.01, 0.05, 0.01])


def test_a_quoted_spread_is_converted_at_the_files_recovery():
    table = {"tenor": ["5Y"], "quoted spread": [700], "coupon": [500], "recovery": ["30%"]}
    with pytest.warns(rs.InputWarning, match="used only to convert"):
        found = rs.read_quotes(table, curve=rs.Curve([1.0], [0.0]))
    # With no interest the hazard is spread / loss, and the annuity is the expected life.
    assert_allclose(found.prices, 0.02 * -math.expm1(-0.1 * 5) / 0.1, rtol=1e-10)
    with pytest.raises(rs.InputError, match="leaves no loss"):
        rs.read_quotes(table | {"recovery": ["100%"]})


@pytest.mark.parametrize(
    ("table", "flags", "years", "zero_rate"),
    [
        ("Instantaneous forwards\nDate,1Y,3Y\n2027-04-14,2,4", {}, 3, (0.02 + 2 * 0.03) / 3),
        ("Date,SR_1Y,SR_3Y\n2027-04-14,5,7", {}, 3, 0.07),
        ("Date,YC.B.U2.SR_1Y,YC.B.U2.SR_3Y\n2027-04-14,5,7", {}, 3, 0.07),
        ("Date,SR_1Y,SR_3Y\n2027-04-14,5,7", {"curve_compounding": 1}, 3, math.log(1.07)),
        ("tenor,zero rate (continuous)\n3Y,7", {}, 3, 0.07),
        ("term,OIS rate,freq,dc\n1Y,6,1,A/360\n3Y,6,1,A/360", {}, 3, math.log1p(0.06 * 365 / 360)),
        ("ESTR, Act/360\nterm,swap rate (annual)\n1Y,6\n3Y,6", {}, 3, math.log1p(0.06 * 365 / 360)),
        ("tenor,par yield\n30D,5.5\n1Y,5", {}, 30 / 365, math.log1p(0.055 * 30 / 365) * 365 / 30),
        ("tenor,par yield (semiannual)\n3M,8\n1Y,5", {}, 0.25, 4 * math.log(1.02)),
    ],
)
def test_a_curve_is_read_in_its_own_conventions(write, table, flags, years, zero_rate):
    curve = rs.read_curve(write(table), rs.ReadSettings(**flags)).curve
    assert np.interp(years, curve.times, curve.zero_rates) == pytest.approx(zero_rate, abs=1e-10)


@pytest.mark.parametrize(
    ("table", "assumed"),
    [
        ("Spot curve\nDate,1Y,3Y\n2027-04-14,5,7", "read as semiannual"),
        ("Date,SR_1Y,SR_3Y\n2027-04-14,5,7", "read as continuous"),
        ("Date,1Y,3Y\n2027-04-14,5,7", "read as par yields"),
        ("term,OIS rate,freq,dc\n1Y,6,,A/360\n3Y,6,,A/360", "read as semiannual"),
    ],
)
def test_an_assumption_about_a_curve_is_warned_of(write, table, assumed):
    with pytest.warns(rs.InputWarning, match=f"{assumed}.*--curve-"):
        rs.read_curve(write(table))


def test_forward_rates_over_an_unknown_period_are_refused():
    with pytest.raises(rs.InputError, match="forward rates, and does not say over what period"):
        rs.read_curve({"tenor": ["1Y", "3Y"], "forward rate": [2, 4]})


@pytest.mark.parametrize(
    "table",
    [
        "From,IG,HY,D,NR\nIG,72,7.2,0.8,20\nHY,9,72,9,10",
        "From,IG,HY,D,NR\nIG,72,7.2,0.8,20\nHY,9,72,9,10\nD,0,0,100,0\nNR,0,0,0,100",
        "From,IG,HY,WR,Default\nIG,72%,7.2%,20%,0.8%\nHY,9%,72%,10%,9%",
        "From,Withdrawn,D,HY,IG,Total\nIG,250,10,90,900,1250\nHY,7,20,160,20,207",
    ],
)
def test_withdrawn_ratings_are_shared_out_and_never_default(write, table):
    with pytest.warns(rs.InputWarning, match="withdrawn ratings"):
        matrix, names = rs.read_transitions(write(table))
    assert (names[:2], names[2][0]) == (("IG", "HY"), "D")
    shares = matrix[:2] / matrix[:2].sum(axis=1, keepdims=True)
    assert_allclose(shares, [[0.9, 0.09, 0.01], [0.1, 0.8, 0.1]])


def test_a_column_of_neither_a_rating_nor_default_is_refused(write):
    with pytest.raises(rs.InputError, match='"Other" has no row, and is not default'):
        rs.read_transitions(write("From,A,D,Other\nA,90,1,9\nD,0,100,0"))
    with pytest.raises(rs.InputError, match="withdrawn rating and not default"):
        rs.model_from_ratings([[-0.1, 0.1], [0.0, 0.0]], names=["A", "NR"])
