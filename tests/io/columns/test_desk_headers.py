"""What a desk's file says is read, refused or warned of, and never dropped in silence."""

import numpy as np
import pytest

import rsjax as rs

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.InputWarning")

DATED = rs.ReadSettings(date="2024-03-15")


@pytest.fixture
def table(write):
    return lambda text: write(text.replace("|", "\n") + "\n")


@pytest.mark.parametrize(
    "text",
    [
        "maturity,bid spread,ask spread|5Y,120,130",
        "maturity,zero_yield,bid spread,ask spread|5Y,3,120,130",
        "maturity,bid (bp),ask (bp)|5Y,120,130",
        "maturity,bid,ask|5Y,120bp,130bp",
        "tenor,premium (bp)|5Y,125",
        "CDS curve|tenor,bid,ask|5Y,120,130",
        "CDS spreads, at a recovery of 40 %|tenor,cds_spread|5Y,125",
        "CDS spreads|Recovery (%): 40|issuer,1Y,5Y|Acme,,125",
        "Yields in percent|tenor,zero_yield,bid spread,ask spread|5Y,3,120,130",
        "CDS spreads in percent|tenor,cds_spread|5Y,1.25",
        "tenor,cds_spread,unit|5Y,1.25,%",
        "tenor,bid spread,ask spread,Units|5Y,1.2,1.3,percent",
        "maturity,coupon,spread,notional,protection|5Y,1,125,1000000,buy",
    ],
)
def test_spreads_are_never_taken_for_prices(table, text):
    quotes = rs.read_quotes(table(text))
    assert quotes.kinds == ("cds",)
    assert quotes.values == pytest.approx([0.0125])


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        ("maturity,price (bp)|5,120", "--column cds_spread="),
        ("tenor,premium|5Y,120", "--quote cds_spread"),
        ("maturity,coupon,bid spread,ask spread|5,4,120,130", "--quote"),
        ("kind,maturity,price|coupon bond,5,98", "--column coupon="),
        ("maturity,zero_yield,compounding|1,4,annual|2,4,simple", "--compounding"),
        ("maturity;price;weight|5;99.5;1.000.000|6;99.25;500.000", "line 3: .* --decimal"),
    ],
)
def test_a_quote_in_doubt_is_refused_with_the_flag_that_settles_it(table, text, flag):
    with pytest.raises(rs.InputError, match=flag):
        rs.read_quotes(table(text))


@pytest.mark.parametrize(
    ("header", "size"),
    [
        *((name, 5) for name in ("Nominal Amount", "Nominal Value", "Face Amt", "Par", "Holdings")),
        *((name, 5) for name in ("Notional USD", "Current Face", "positions", "Position Size")),
        *(("Contracts", 5), ("Notional (mm)", 5e6), ("Nominal ('000)", 5e3), ("Face (EUR)", 5)),
        *(("notional_usd_mm", 5e6), ("Notional ($bn)", 5e9), ("Par (in thousands)", 5e3)),
    ],
)
def test_a_position_has_the_size_and_side_that_its_headers_give(table, header, size):
    book = rs.read_instruments(table(f"maturity,{header},B/S|1,5,B|2,5,S"))
    assert book.positions.tolist() == [size, -size]
    assert not book.reading.notes


@pytest.mark.parametrize(
    ("text", "flags", "rate"),
    [
        ("maturity,zero_yield|1,4", {"compounding": "annual"}, np.log(1.04)),
        ("maturity,zero_yield (continuous)|1,4", {}, 0.04),
        ("maturity,zero_yield (cont.)|1,4", {"curve_compounding": "annual"}, np.log(1.04)),
        ("maturity,zero_yield (semi-annual)|1,4", {}, 2 * np.log(1.02)),
        ("maturity,zero_yield,compounding|1,4,Annual", {}, np.log(1.04)),
        ("Continuously compounded|maturity,zero_yield|1,4", {}, 0.04),
        ("maturity,par_yield,frequency|1,4,1|5,4,1", {}, np.log(1.04)),
    ],
)
def test_a_curve_compounds_as_its_file_or_the_settings_say(table, text, flags, rate):
    curve = rs.read_curve(table(text), rs.ReadSettings(**flags)).curve
    np.testing.assert_allclose(curve.zero_rates, rate, rtol=1e-12)


def test_cds_coupons_in_percent_and_basis_points_may_share_a_column(table):
    book = rs.read_instruments(table("kind,maturity,coupon|cds,5Y,1|cds,5Y,100|cds,5Y,25"))
    np.testing.assert_allclose(book.claims[0].spread, [0.01, 0.01, 0.0025])
    assert '"coupon" of a CDS' in book.reading.notes[0]


@pytest.mark.parametrize(
    ("header", "years"), [("Tenor (M)", 7.5), ("Term (d)", 90 / 365), ("tenor_w", 630 / 365)]
)
def test_one_letter_after_a_header_is_the_maturitys_unit(table, header, years):
    assert rs.read_instruments(table(f"{header}|90")).maturities == pytest.approx([years])


@pytest.mark.parametrize(
    ("headers", "cells", "accrued"),
    [
        ("Cpn,Cpn Frq,Day Cnt Des", "5,1,30/360", 0.05 * 295 / 360),
        ("Cpn,Cpn Frq,Basis", "5,1,30/360", 0.05 * 295 / 360),
        ("coupon (annual)", "5", 0.05 * 300 / 366),
        ("coupon,Frequency (months)", "5,12", 0.05 * 300 / 366),
    ],
)
def test_a_bond_accrues_as_its_file_says(table, headers, cells, accrued):
    book = rs.read_instruments(table(f"Maturity,{headers}|2030-05-20,{cells}"), DATED)
    assert book.accrued == pytest.approx([accrued])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("maturity,coupon,coupon type|5,4,FLOATING", '"FLOATING" on line 2, which is not used'),
        ("maturity,coupon,callable|5,4,N|6,4,Y", '"callable" holds "Y"'),
        ("maturity,coupon,currency|5,4,USD|6,4,EUR", "several currencies"),
        ("maturity,coupon,Bestand|5,4,1000", "--column position="),
        ("maturity,coupon,Way|5,4,Sell", "--column side="),
        ("maturity,coupon,Basis|5,4,0", "--column day_count="),
        ("maturity,coupon,Pays|5,4,Annual", "--column frequency="),
        ("maturity,coupon,spread|5,1,150", "--quote cds_spread"),
        ("kind,maturity,coupon,bid,ask|cds,5,1,10,11", "--quote upfront"),
        ("maturity,Notional (lakh)|5,4", "whatever its brackets say"),
        ("maturity,zero_yield,frequency|5,4,1", "--compounding"),
        ("Type,Maturity,Interest Rate,Price|Bond,5,5.25,98.1", '"Interest Rate" is, pass --column'),
        ("Type,Maturity|Bond,5", "these are zero-coupon bonds"),
        ("tenor,cds_spread,recovery|5Y,100,0.25", "--fix loss="),
        ("maturity,coupon,LGD|5,4,60%", "--fix loss="),
        ("maturity,coupon,Par Value,Quantity|5,4,1000,250", '"Par Value" holds .* not used'),
        ("tenor,zero_yield,cds_spread,unit|5Y,4,100,bp", "--units NAME="),
        ("Positions in USD millions|maturity,notional|5,4", "read as written"),
        ("Our CDS hedges|maturity,coupon|5,1", "read as bonds"),
        ("maturity,notional|5,4|Sold short|6,4", "column `side`"),
    ],
)
def test_what_is_ignored_but_could_change_a_number_is_warned_of(table, text, warning):
    with pytest.warns(rs.InputWarning, match=warning):
        rs.read_instruments(table(text))


@pytest.mark.parametrize(
    "text",
    [
        "maturity,coupon,price|5Y,4,99||maturity,coupon,yield|7Y,4,4.5",
        "maturity,coupon,price|5Y,4,99||price,coupon,maturity|99,4,7",
        "tenor,zero_yield|5Y,4||tenor,zero_yield (bp)|7Y,45",
        "issuer,1Y,5Y|A,50,80||issuer,3Y,7Y|B,60,90",
    ],
)
def test_a_second_table_is_not_read_under_the_first_header(table, text):
    with pytest.raises(rs.InputError, match="line 4: a second table"):
        rs.read_quotes(table(text))


def test_section_headings_give_the_kinds_of_the_rows_below(table):
    text = "CDS sold|id,maturity,coupon,notional|a,5,1,10|Bonds|b,5,4,20|C|c,6,4,30|"
    book = rs.read_instruments(table(text + "Credit default swaps|Europe|d,5,1,40"))
    assert book.kinds == ("cds", "coupon_bond", "coupon_bond", "cds")
    assert book.positions.tolist() == [-10, 20, 30, 40]


def test_an_average_and_a_total_are_both_left_out(table):
    text = "id,maturity,notional|a,5,1|b,7,1|Average,6,1|Total,12,2"
    assert rs.read_instruments(table(text)).ids == ("a", "b")


@pytest.mark.parametrize(
    "text",
    [
        "Term,Unit,zero rate|6,M,0.4|2,Y,0.5",
        "Terms in months|term,zero rate|6,0.4|24,0.5",
        "Zero rates,Maturity (months),|date,6,24|2024-03-15,0.4,0.5",
        "Zero yields (bp)|tenor,zero rate|6M,40|2Y,50",
        "In basis points|tenor,zero rate|6M,40|2Y,50",
        "Shifted by 10 bp|tenor,zero rate|6M,0.4|2Y,0.5",
    ],
)
def test_units_are_found_in_titles_and_in_columns_of_their_own(table, text):
    curve = rs.read_curve(table(text), rs.ReadSettings(curve_compounding="continuous")).curve
    np.testing.assert_allclose([curve.times, curve.zero_rates], [[0.5, 2], [0.004, 0.005]])


def test_accrued_interest_is_not_added_to_a_dirty_bid_and_ask(table):
    text = "maturity,coupon,Bid (dirty),Ask (dirty)|2030-05-15,4.5,99,99.5"
    assert rs.read_quotes(table(text), DATED).prices == pytest.approx([0.9925])


def test_columns_that_change_nothing_raise_no_warning(table):
    text = "maturity,coupon,coupon type,callable,ccy,rating,issuer|5,4,FIXED,N,USD,B,Acme"
    assert not rs.read_instruments(table(text)).reading.notes


@pytest.mark.parametrize(
    "title",
    ["Book, COB 14-Sep-2026 (final)", "As of 09/14/2026", "Valuation date:,14 Sep 2026"],
)
def test_a_title_gives_the_date_before_a_trade_date_does(write, title):
    path = write(f"{title}\nTrade Ref,Trade Date,Maturity\nT-1,2021-03-12,2027-09-14\n")
    book = rs.read_instruments(path)
    assert (book.ids, book.maturities.tolist()) == (("T-1",), [1.0])


@pytest.mark.parametrize("title", ["Printed 14-Sep-2026", "As of 03/04/2026", "As of Sep 2026"])
def test_a_title_whose_date_is_uncertain_gives_none(write, title):
    with pytest.raises(rs.InputError, match="Pass --date"):
        rs.read_instruments(write(f"{title}\nId,Maturity\nA,2027-09-14\n"))


def test_a_flag_may_call_a_column_by_what_it_was_read_as():
    table = {"Issuer Name": ["Oak", "Elm"], "maturity": [1, 2]}
    book = rs.read_instruments(table, rs.ReadSettings(where="issuer=Elm"))
    assert book.column("issuer") == ("Elm",)


def test_spreads_by_tenor_are_a_curve_beside_many_other_columns():
    labels = {"Name": ["Oak"], "Rating": ["A"], "Sector": ["Banks"], "Country": ["UK"]}
    quotes = rs.read_quotes(labels | {"CDS 1Y": [25], "CDS 5Y": [55]})
    assert quotes.maturities.tolist() == [1, 5]
    np.testing.assert_allclose(quotes.values, [0.0025, 0.0055])
