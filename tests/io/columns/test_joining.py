"""Quotes and positions joined to a second file of terms."""

import pytest
from numpy.testing import assert_allclose

import rsjax as rs

TERMS = (
    "ISIN,Issuer Name,Cpn,Maturity Date,Price\n"
    "XS0000000002,Elm,3,2035-01-20,1\n"
    "US0123456781,Oak,7,2031-07-09,1\n"
)


@pytest.fixture
def joined(write):
    def read(quotes, terms=TERMS, reader=rs.read_quotes):
        settings = rs.ReadSettings(date="2027-04-14", terms=write(terms, "terms.csv"))
        return reader(write(quotes), settings)

    return read


@pytest.mark.parametrize(
    "quotes",
    [
        "ISIN,Price\nUS0123456781,104\nxs0000000002,88",
        "Security ID;Clean Price\nUS0123456781;104,0\nXS0000000002;88,0",
        "CUSIP,Price\n12345678,104\nXS0000000002,88",
        "ISIN,Tenor,Price\nUS0123456781,4Y,104\nXS0000000002,8Y,88",
        "ISIN,Coupon,Maturity,Price\nUS0123456781,7.00,9-Jul-31,104\nXS0000000002,,,88",
    ],
)
@pytest.mark.filterwarnings("error")
def test_each_quote_gets_the_terms_of_its_identifier(joined, quotes):
    found = joined(quotes)
    assert [str(day) for day in found.end_dates] == ["2031-07-09", "2035-01-20"]
    assert_allclose(found.prices, [1.04 + 0.035 * 95 / 181, 0.88 + 0.015 * 84 / 181])


def test_a_position_without_terms_is_skipped_aloud(joined):
    with pytest.warns(rs.InputWarning, match=r"not in .*terms.csv \(line 2\)"):
        book = joined("ISIN,Nominal\nXS9,5\nXS0000000002,700", reader=rs.read_instruments)
    assert (book.ids, book.positions.tolist()) == (("XS0000000002",), [700])


def test_files_that_disagree_are_warned_of(joined):
    with pytest.warns(rs.InputWarning, match='"Coupon" is "4", which is used, but .* has "3"'):
        assert joined("ISIN,Coupon,Price\nXS0000000002,4,88").coupons.tolist() == [0.04]


def test_each_file_has_its_own_order_of_day_and_month(joined):
    quotes = "ISIN,Date,Price\nA,04/14/2027,88"
    terms = "ISIN,Coupon,Maturity\nA,3,05/06/2035\n"
    assert str(joined(quotes, terms + "B,3,25/06/2035").end_dates[0]) == "2035-06-05"
    with pytest.raises(rs.InputError, match=r"terms.csv line 2: .* could be 5 June or 6 May"):
        joined(quotes, terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("Name,ISIN,Coupon,Maturity\nOak,B,3,5Y", "none of its identifiers"),
        ("ISIN,Coupon,Maturity\nA,3,5Y\nA,4,5Y", "has other terms on line 2"),
        ("ISIN,Coupon,Maturity\nA,three,5Y", "not a number.* joined from .*terms.csv.$"),
    ],
)
def test_terms_that_are_another_bonds_or_unsound_are_refused(joined, terms, message):
    with pytest.raises(rs.InputError, match=message):
        joined("Name,ISIN,Price\nOak,A,88", terms)


def test_quotes_without_terms_are_told_of_the_flag(write):
    with pytest.raises(rs.InputError, match="--terms FILE"):
        rs.read_quotes(write("ISIN,Price\nA,88"))
