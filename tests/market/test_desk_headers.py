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
    ],
)
def test_a_bond_accrues_as_its_file_says(table, headers, cells, accrued):
    book = rs.read_instruments(table(f"Maturity,{headers}|2030-05-20,{cells}"), DATED)
    assert book.accrued == pytest.approx([accrued])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("maturity,coupon,coupon type|5,4,FLOATING", '"FLOATING", which is not used'),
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
    ],
)
def test_what_is_ignored_but_could_change_a_number_is_warned_of(table, text, warning):
    with pytest.warns(rs.InputWarning, match=warning):
        rs.read_instruments(table(text))


def test_columns_that_change_nothing_raise_no_warning(table):
    text = "maturity,coupon,coupon type,callable,ccy,rating,issuer|5,4,FIXED,N,USD,B,Acme"
    assert not rs.read_instruments(table(text)).reading.notes
