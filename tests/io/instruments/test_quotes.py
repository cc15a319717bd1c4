"""Tables become the claims and prices that they describe."""

import datetime

import chex
import numpy as np
import pytest
import QuantLib as ql

import rsjax as rs
from rsjax.io.instruments.book import read_instruments
from rsjax.io.instruments.history import read_history
from rsjax.io.instruments.quotes import read_quote_groups, read_quotes
from rsjax.io.settings import ReadSettings

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.InputWarning")

WIDE = "Date,6 Mo,2 Yr\n2020-02-01,0.1,\n2020-01-01,2.0,4.0\nSource: a central bank\n"
BOOK = """id,kind,maturity,coupon,cds_spread,spot,strike,barrier,times,recovery,position,side
=A,bond,1.25,4,,,,,,,"1,000",
B,call,6M,,,100,90,,,,10,sell
C,CDS,1Y,,150,,,,,,500,buy
D,zero,3,,,,,,,,1,
E,bond,1,6,,,,,,face,2,
F,American put,1,,,100,95,,,,3,
G,down-and-out call,2,,,100,105,80,,,4,
H,bermudan put,1,,,100,100,,3M;0.5,,5,
I,bond,0.5,2,,,,,,,6,
J,cds,0.5,500,,,,,,,7,sell
"""


@pytest.mark.parametrize(
    ("compounding", "price"),
    [(None, 1.02**-4), ("annual", 1.04**-2), ("continuous", np.exp(-0.08)), ("simple", 1 / 1.08)],
)
def test_a_zero_yield_stands_for_its_price_under_each_compounding(write, compounding, price):
    settings = ReadSettings(date="2020-01-31", quote="zero_yield", compounding=compounding)
    wide = read_quotes(write(WIDE), settings)
    long = read_quotes({"Term (months)": [6, 24], "Spot rate": ["2%", "400bp"]}, settings)
    for quotes in (wide, long):
        np.testing.assert_array_equal(quotes.claims[0].maturity, [0.5, 2])
        assert quotes.prices[1] == pytest.approx(price, rel=1e-14)
        assert quotes.reading.conventions["compounding"] == (compounding or "semiannual")


def test_a_par_yield_stands_for_a_bond_at_par():
    quotes = read_quotes({"maturity": ["3M", "1Y"], "par_yield": [4, 6], "weight": [3, None]})
    np.testing.assert_array_equal(quotes.weights, [3, 1])
    np.testing.assert_allclose(quotes.claims[0].amounts, [[1.01, 0], [0.03, 1.03]])
    np.testing.assert_array_equal(quotes.prices, 1)


def test_clean_dirty_yield_and_two_sided_quotes_of_one_bond_agree():
    dirty = 2 / 1.025**0.5 + 2 / 1.025**1.5 + 102 / 1.025**2.5
    clean = dirty - 1
    for quote in (
        {"price": [clean]},
        {"dirty price": [dirty]},
        {"YTM": [5]},
        {"bid yield": [5.1], "ask yield": [4.9]},
        {"bid": [clean - 0.25], "ask": [clean + 0.25]},
    ):
        quotes = read_quotes({"maturity": [1.25], "coupon": [4], **quote})
        np.testing.assert_allclose([quotes.prices, quotes.accrued], [[dirty / 100], [0.01]])
    np.testing.assert_allclose(
        [quotes.bid, quotes.ask], quotes.prices[0] + np.c_[[-0.0025, 0.0025]]
    )


def test_one_file_may_quote_bonds_swaps_and_options(write):
    quotes = read_quotes(
        write(
            "maturity,coupon,price,spread,upfront,type,spot,strike\n"
            "1,5,101,85,,,,\n5,,,120,,,,\n5,1,,,2.5,,,\n1,,7.5,,,put,100,100\n"
        )
    )
    assert quotes.kinds == ("coupon_bond", "cds", "cds", "european_put")
    np.testing.assert_allclose(quotes.prices, [1.01, 0, 0.025, 7.5])
    np.testing.assert_allclose(quotes.claims[1].spread, [0.012, 0.01])


def test_frequency_and_day_count_apply_to_swaps_unless_there_are_bonds_for_them():
    settings = ReadSettings(frequency="semiannual", day_count="Actual/360")
    alone = read_quotes({"maturity": [1], "cds_spread": [80]}, settings).claims[0]
    np.testing.assert_allclose([alone.times[0], alone.accruals[0]], [[0.5, 1], [365 / 720] * 2])
    mixed = {"maturity": [1, 1], "cds_spread": [80, ""], "coupon": ["", 5], "price": ["", 99]}
    np.testing.assert_allclose(read_quotes(mixed, settings).claims[0].times, [[0.25, 0.5, 0.75, 1]])


def test_a_book_is_one_batch_a_kind_with_the_way_back_to_its_rows(write):
    book = read_instruments(write(BOOK))
    assert book.ids == ("=A", *"BCDEFGHIJ")
    np.testing.assert_array_equal(book.positions, [1000, -10, 500, 1, 2, 3, 4, 5, 6, -7])
    np.testing.assert_array_equal(book.in_row_order(book.by_batch(book.lines)), range(2, 12))
    claims = {"".join(book.ids[row] for row in rows): claim for claim, rows in book.batches}
    expected = {
        "=AI": rs.CouponBond.regular([0.04, 0.02], [1.25, 0.5]),
        "E": rs.CouponBond.regular([0.06], [1.0], recovery="face"),
        "D": rs.ZeroBond([3.0]),
        "CJ": rs.CDS.regular([0.015, 0.05], [1.0, 0.5]),
        "B": rs.EuropeanOption("call", [100], [90], [0.5]),
        "F": rs.AmericanOption("put", [100], [95], [1]),
        "G": rs.StockBarrier("call", [100], [105], [2], [80], "down", "out"),
        "H": rs.BermudanOption("put", [100], [100], [[0.25, 0.5, 1]]),
    }
    assert claims.keys() == expected.keys()
    chex.assert_trees_all_close(claims, expected, rtol=1e-14)


def test_a_column_of_maturities_alone_is_zero_bonds_in_the_order_given(write):
    book = read_instruments(write("Maturity\n10\n0,5\n1Y\n0\n10\n"))
    assert book.kinds == ("zero_bond",) * 5
    np.testing.assert_array_equal(book.claims[0].maturity, [10, 0.5, 1, 0, 10])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("FRN,1,,", "line 2: kind is 'floating'.* --column kind="),
        ("option,1,100,", "neither a call nor a put"),
        ("call put,1,100,", "contradict"),
        ("call,1,100,80", "needs `direction`"),
        ("call,1,-5,", "is not positive"),
    ],
)
def test_an_instrument_that_cannot_be_priced_as_described_is_refused(write, row, message):
    with pytest.raises(rs.InputError, match=message):
        read_instruments(write(f"spot,kind,maturity,strike,barrier\n100,{row}\n"))


def test_a_standard_swap_has_the_upfront_of_quantlibs_isda_engine():
    settings = ReadSettings(date="2017-01-23", standard_cds=True)
    quotes = read_quotes({"tenor": ["5Y"], "coupon": [100], "upfront": [3.0]}, settings)
    ours = rs.price(rs.Model([[0.0]], rate=0.02, hazard=0.03, loss=0.6), quotes.claims[0])
    today = ql.Date(23, 1, 2017)
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        swap = ql.MakeCreditDefaultSwap(
            ql.Period("5Y"), 0.01, dateGenerationRule=ql.DateGeneration.CDS2015
        )
        hazard = ql.FlatHazardRate(today, ql.makeQuoteHandle(0.03), ql.Actual365Fixed())
        rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.02, ql.Actual365Fixed()))
        swap.setPricingEngine(
            ql.IsdaCdsEngine(ql.DefaultProbabilityTermStructureHandle(hazard), 0.4, rates)
        )
        assert ours[0, 0] == pytest.approx(swap.NPV(), abs=1e-5)


def test_a_table_of_many_dates_needs_one_that_it_has(write):
    path = write(WIDE)
    with pytest.raises(rs.InputError, match=r"2 dates, from 2020-01-01 to 2020-02-01.* --date"):
        read_quotes(path, ReadSettings(quote="par_yield"))
    with pytest.raises(rs.InputError, match=r"no row for 2021-01-01.*nearest is 2020-02-01"):
        read_quotes(path, ReadSettings(quote="par_yield", date="2021-01-01"))


def test_low_yields_on_one_date_are_percent_if_those_on_other_dates_are(write):
    quotes = read_quotes(write(WIDE), ReadSettings(quote="zero_yield", date="2020-02"))
    assert quotes.values == pytest.approx([0.001])


def test_a_history_is_in_order_with_nan_in_its_gaps_whether_wide_or_long(write):
    long = "date,tenor,par yield\n2020-02-01,6M,0.1\n2020-01-01,2Y,4\n2020-01-01,0.5,2\n"
    for content in (WIDE, long):
        history = read_history(write(content), ReadSettings(quote="par_yield"))
        assert history.dates == (datetime.date(2020, 1, 1), datetime.date(2020, 2, 1))
        np.testing.assert_allclose(history.values, [[0.02, 0.04], [0.001, np.nan]])
        np.testing.assert_allclose(history.prices, [[1, 1], [1, np.nan]])
        np.testing.assert_allclose(history.claims.amounts[..., 0], [[1.01, 0.02], [1.0005, 0.02]])
    with pytest.raises(rs.InputError, match="comes again on the same date"):
        read_history(write(long + "2020-01-01,2Y,5\n"))


def test_issuers_are_read_apart_from_long_and_wide_tables(write):
    long = "issuer,tenor,cds spread\nA,1Y,50\nB,1Y,300\nA,5Y,80\nC,5Y,NA\n"
    for content in (long, "Issuer,1Y,5Y\nA,50,80\nB,300,\nC,NA,NA\n"):
        groups = read_quote_groups(write(content), ReadSettings(quote="cds_spread"), by="issuer")
        spreads = {name: quotes and quotes.values.tolist() for name, quotes in groups.items()}
        assert spreads == {"A": [0.005, 0.008], "B": [0.03], "C": None}
