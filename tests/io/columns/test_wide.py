"""Tables wider than one: families of columns, a column an issuer, and option chains."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.InputWarning")

DAY = "2027-04-14"


@pytest.fixture
def quotes(write):
    def read(text, **flags):
        return rs.read_quotes(write(text), rs.ReadSettings(date=DAY, **flags))

    return read


@pytest.mark.parametrize(
    "table",
    [
        f"Date,Name,Spread2y,Spread7y,Count2y,Count7y\n{DAY},OAK,6.4%,7.1%,3,8",
        f"Date,2Y Change,2Y Spread,7Y Change,7Y Spread\n{DAY},-2,640,4,710",
        f"CDS\nDate,2Y (%),7Y (bp)\n{DAY},6.4,710",
        f"Date,Spread 2Y (%),Spread 7Y (%),Bid 7Y (bp),Ask 7Y (bp)\n{DAY},6.4,7.1,700,720",
        f"CDS\n,Bid,,Ask,\nDate,2Y,7Y,2Y,7Y\n{DAY},630,700,650,720",
        f"CDS\nDate,2Y,7Y\n{DAY},640,710\n{DAY},640,710",
    ],
)
def test_the_spreads_are_found_among_other_families_of_columns(quotes, table):
    found = quotes(table)
    assert (found.labels, found.kinds) == (("2Y", "7Y"), ("cds", "cds"))
    assert_allclose(found.values, [0.064, 0.071])


def test_recovery_rates_and_coupons_may_have_a_column_for_each_tenor(quotes):
    found = quotes(
        "Date,Upfront 2Y,Upfront 7Y,Coupon 2Y,Coupon 7Y,Recovery 2Y,Recovery 7Y\n"
        f"{DAY},1.5,-4,100,500,30,35"
    )
    assert_allclose(found.prices, [0.015, -0.04])
    assert_allclose(found.coupons, [0.01, 0.05])
    assert_allclose(found.recovery_rates, [0.3, 0.35])


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (f"Date,Quoted Spread 2Y,Quoted Spread 7Y,Coupon\n{DAY},60,140,100", {}),
        (f"Date,Conv Spread 2Y,Conv Spread 7Y,Coupon\n{DAY},60,140,100", {"quote": "cds_spread"}),
        (f"CDS quoted spreads\nDate,2Y,7Y,Coupon\n{DAY},60,140,1", {}),
        (
            "CDS quoted spreads\nTerm,Cpn,Oak,Elm\n2Y,100,9,60\n7Y,100,9,140",
            {"where": "issuer=Elm"},
        ),
        ("tenor,quoted spread bid,quoted spread ask,coupon\n2Y,58,62,100\n7Y,135,145,100", {}),
    ],
)
def test_quoted_spreads_keep_their_coupon_in_any_layout(quotes, table, flags):
    long = quotes("tenor,quoted spread,coupon\n2Y,60,100\n7Y,140,100", standard_cds=True)
    found = quotes(table, standard_cds=True, **flags)
    assert long.prices[0] < 0 < long.prices[1]
    assert_allclose(found.coupons, 0.01)
    assert_allclose(found.prices, long.prices)


def test_one_family_of_a_curve_is_read_and_a_flag_chooses_another(write):
    path = write(f"Date,SVENPY02,SVENPY07,SVENY02,SVENY07\n{DAY},2.1,3.1,2.2,3.3")
    with pytest.warns(rs.InputWarning, match='those called "sveny" are read'):
        assert_allclose(rs.read_curve(path).curve.zero_rates, [0.022, 0.033])
    for flags in ({"curve_quote": "par_yield"}, {"curve_columns": "value=SVENPY"}):
        found = rs.read_curve(path, rs.ReadSettings(**flags))
        assert (found.quote, found.values.tolist()) == ("par_yield", [0.021, 0.031])
    with pytest.raises(rs.InputError, match=r"none of the columns .* is a forward_rate"):
        rs.read_curve(path, rs.ReadSettings(curve_quote="forward_rate"))


@pytest.mark.parametrize(
    "table",
    [f"Date,1Y1Y,5Y5Y\n{DAY},3,4", f"Date,6Mx1Y,2Yx1Y\n{DAY},3,4", "tenor,par rate\n5Y5Y,4"],
)
def test_a_forwards_start_and_length_are_not_added_up_to_a_tenor(write, table):
    with pytest.raises(rs.InputError, match=r"starts in the future|is not a maturity"):
        rs.read_curve(write(table))


@pytest.mark.parametrize(
    "table",
    [
        "CDS\nTenor,Oak Steel,Elm Air\n2Y,80,640\n7Y,130,710",
        "CDS\nTenor,Oak Steel (bp),Elm Air (%)\n2Y,80,6.4\n7Y,130,7.1",
        "CDS\nIssuer,2Y,7Y\nOak Steel,80,130\nElm Air,640,710",
    ],
)
def test_issuers_are_listed_and_one_can_be_chosen(quotes, table):
    with pytest.raises(rs.InputError, match=r'"Oak Steel", "Elm Air".* --by issuer'):
        quotes(table)
    assert_allclose(quotes(table, where="issuer=elm air").values, [0.064, 0.071])


@pytest.mark.parametrize(
    "table",
    [
        "Expiry,Spot,Call Bid,Call Ask,Strike,Put Bid,Put Ask\n6M,50,7,8,45,0,1\nTotal,,7,8,,0,1",
        "Expiry,Spot,Strike,PUTBID,PUTASK,CALLBID,CALLASK\n6M,50,45,0,1,7,8",
        "Expiry,Underlying Last,Strike,C_Mid,P_Mid\n6M,50,45,7.5,0.5",
        "Expiry,Spot,Strike,Call,Put\n6M,50,45,7.5,0.5\n6M,50,99,0,0",
        "Expiry,Spot,Bid,Ask,Strike,Bid.1,Ask.1\n6M,50,7,8,45,0,1",
        "Puts,,,,,Calls,\nBid,Ask,Expiry,Spot,Strike,Bid,Ask\n0,1,6M,50,45,7,8",
        ",,,Calls,,Puts,\nExpiry,Spot,Strike,Bid,Ask,Bid,Ask\n6M,50,45,7,8,0,1",
        "Expiry,Spot,Calls,Bid,Ask,Strike,Puts,Bid,Ask\n6M,50,OAK45C,7,8,45,OAK45P,0,1",
    ],
)
def test_an_option_chain_is_a_call_and_a_put_for_each_strike(quotes, table):
    found = quotes(table)
    assert found.ids == ("6M 45 call", "6M 45 put")
    assert found.kinds == ("european_call", "european_put")
    assert_allclose(found.prices, [7.5, 0.5])
    assert [np.ravel([c.spot, c.strike]).tolist() for c in found.claims] == [[50, 45]] * 2


def test_a_last_price_outside_its_bid_and_ask_is_warned_of(quotes):
    table = "kind,expiry,spot,strike,last,bid,ask\ncall,1Y,50,45,5,7,8"
    with pytest.warns(rs.InputWarning, match="outside the bid and ask.*--column price="):
        quotes(table)
    assert quotes(table, columns="price=").prices.tolist() == [7.5]
