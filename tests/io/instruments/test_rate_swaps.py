"""Interest rate swaps in tables."""

import datetime
import warnings

import jax
import numpy as np
import pytest
import QuantLib as ql

import rsjax as rs

TODAY = datetime.date(2025, 3, 14)
SETTINGS = rs.ReadSettings(date=TODAY)
MODEL = rs.Model([[0.0]], rate=0.035, hazard=0.02, loss=0.6)
SWAP = {
    "kind": "IRS",
    "notional": 1e6,
    "fixed rate": 4.0,
    "pay/receive": "pay",
    "maturity": "5Y",
    "frequency": "annual",
}


def read(*rows, **keywords):
    """Return the book of some rows, and its warnings."""
    headers = dict.fromkeys(header for row in rows for header in row)
    table = {header: [row.get(header, "") for row in rows] for header in headers}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        book = rs.read_instruments(table, SETTINGS, **keywords)
    return book, " ".join(str(warning.message) for warning in caught)


def value(book):
    return book.in_row_order([rs.price(MODEL, claim)[:, 0] for claim in book.claims])


@pytest.mark.parametrize("start", [ql.Date(17, 1, 2023), ql.Date(30, 6, 2026)])
def test_a_dated_swap_has_quantlibs_value(start):
    end = start + ql.Period("7Y")
    terms = {
        "kind": "Interest Rate Swap",
        "effective date": start.ISO(),
        "maturity": end.ISO(),
        "frequency": "",
        "fixed frequency": "6M",
        "fixed day count": "30/360",
        "float frequency": "3M",
        "float day count": "ACT/360",
        "spread": "15",
        "index": "EURIBOR 3M",
        "current fixing": "2.9",
        "calendar": "TARGET",
        "end of month": "",
    }
    book, said = read(SWAP | terms)
    assert "term rate" in said

    with ql.SavedSettings():
        today = ql.Settings.instance().evaluationDate = ql.Date(14, 3, 2025)
        curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.035, ql.Actual365Fixed()))
        index = ql.Euribor3M(curve)
        index.addFixing(ql.Date(15, 1, 2025), 0.029, True)
        rules = (ql.TARGET(), *[ql.ModifiedFollowing] * 2, ql.DateGeneration.Backward, True)
        fixed, floating = (ql.Schedule(start, end, ql.Period(n), *rules) for n in ("6M", "3M"))
        basis = ql.Thirty360(ql.Thirty360.BondBasis)
        swap = ql.VanillaSwap(
            ql.Swap.Payer, 1.0, fixed, 0.04, basis, floating, index, 0.0015, ql.Actual360()
        )
        swap.setPricingEngine(ql.DiscountingSwapEngine(curve))
        np.testing.assert_allclose(value(book), swap.NPV(), atol=1e-10)
        index.clearFixings()


def test_swaps_stand_among_bonds_and_default_swaps_under_headers_of_their_own():
    bond = {"kind": "bond", "issuer": "Oak", "face": 100, "coupon": 5, "maturity": "3Y"}
    cds = bond | {"kind": "cds", "coupon": 1}
    book, said = read(bond, SWAP | {"pay/receive": "Rec"}, cds, SWAP | {"kind": "OIS"})
    assert book.kinds == ("coupon_bond", "interest_rate_swap", "cds", "interest_rate_swap")
    assert book.positions.tolist() == [100, -1e6, 100, 1e6]
    assert book.coupons.tolist() == [0.05, 0.04, 0.01, 0.04]
    assert not said
    expected = rs.InterestRateSwap.regular(0.04, [5.0, 5.0])
    np.testing.assert_array_equal(book.claims[1].dates, expected.dates)
    np.testing.assert_allclose(book.claims[1].annuity, expected.annuity)


@pytest.mark.parametrize(
    ("cells", "sign", "warning"),
    [
        ({"pay/receive": "Receive Fixed"}, -1, ""),
        ({"pay/receive": "pay floating"}, -1, ""),
        ({"pay/receive": "", "direction": "Payer"}, 1, ""),
        ({"pay/receive": "", "kind": "receiver swap"}, -1, ""),
        ({"pay/receive": "R", "kind": ""}, -1, ""),
        ({"pay/receive": "", "notional": -1e6}, -1, "pays fixed if positive"),
        ({"pay/receive": "", "side": "long"}, 1, "long swap pays fixed"),
    ],
)
def test_a_direction_is_stated_or_warned_of(cells, sign, warning):
    book, said = read(SWAP | cells)
    assert book.kinds == ("interest_rate_swap",)
    assert book.positions[0] == sign * 1e6
    assert warning in said if warning else not said


@pytest.mark.parametrize(
    ("cells", "keywords", "accrued", "warning"),
    [
        ({"fixing": 3.6}, {}, 0.036 * 58 / 360, ""),
        ({"floating accrued": 0.5}, {}, 0.005, ""),
        ({"floating accrued": 5000}, {}, 0.005, ""),
        ({}, {}, 0.04 * 58 / 360, "estimated at its fixed rate"),
        ({}, {"short_rate": 0.03}, np.expm1(0.03 * 58 / 365), "short rate, 3.00%"),
    ],
)
def test_a_period_under_way_has_its_interest_so_far(cells, keywords, accrued, warning):
    seasoned = {"start date": "2024-01-15", "maturity": "2029-01-15", "day count": "ACT/360"}
    book, said = read(SWAP | seasoned | cells, **keywords)
    np.testing.assert_allclose(book.claims[0].accrued, accrued)
    assert warning in said if warning else not said


def test_a_tenor_runs_from_the_start():
    terms = {name: cell for name, cell in SWAP.items() if name != "maturity"}
    terms |= {"tenor": "5Y", "day count": "ACT/365"}
    book, said = read(terms | {"start": "2026-01-15"}, terms | {"start": "2Y"})
    assert book.end_dates[0] == datetime.date(2031, 1, 15)
    np.testing.assert_allclose(book.claims[0].times[1], [3, 4, 5, 6, 7])
    np.testing.assert_allclose(book.claims[0].start, [307 / 365, 2])
    assert not said


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"kind": "swap"}, "kind is 'swap'"),
        ({"kind": "amortising IRS"}, "only a plain swap"),
        ({"cap": 6}, "not priced in an interest rate swap"),
        ({"call date": "2Y"}, "not priced in an interest rate swap"),
        ({"pay ccy": "USD", "receive ccy": "EUR"}, "two currencies"),
        ({"notional": -1}, "where fixed is paid"),
        ({"direction": "receive"}, "both pays and receives"),
        ({"pay/receive": "up"}, "Write pay or receive"),
        ({"start": "2031-01-01", "maturity": "2030-01-01"}, "does not start before it ends"),
    ],
)
def test_what_is_not_a_plain_swap_is_refused(cells, message):
    with pytest.raises(rs.InputError, match=message):
        read(SWAP | cells)


@pytest.mark.parametrize(
    "cells",
    [{"payment lag": 2}, {"index": "CMS 10Y"}, {"floating notional": 2e6}, {"upfront": 1.5}],
)
def test_a_term_that_is_not_used_is_warned_of(cells):
    assert f'"{next(iter(cells))}"' in read(SWAP | cells)[1]


def test_swaps_are_no_quotes_of_credit():
    with pytest.raises(rs.InputError, match="--curve"):
        rs.read_quotes({name: [cell] for name, cell in SWAP.items()} | {"price": [0]})


def test_a_swap_among_quotes_is_skipped():
    table = {"kind": ["bond", "irs"], "coupon": [5, 4], "maturity": [3, 5], "price": [99, ""]}
    with pytest.warns(rs.InputWarning, match=r"no quote of credit \(line 2\)"):
        assert rs.read_quotes(table).prices.tolist() == [0.99]


@pytest.mark.parametrize("swaps", [[], [SWAP]])
@pytest.mark.parametrize(
    ("side", "sign", "warning"),
    [("Buy", 1, ""), ("Sell protection", -1, ""), ("Rec", -1, "paying buys")],
)
def test_a_default_swap_in_a_blotter_gives_its_terms_under_a_swaps_headers(
    swaps, side, sign, warning
):
    terms = {"kind": "CDS", "notional": 1e6, "fixed rate": 1, "maturity": "5Y"}
    blotter = {"pay/receive": side, "fixed freq": "semiannual", "fixed dcc": "ACT/360"}
    book, said = read(terms | blotter, *swaps)
    plain, _ = read(terms | {"frequency": "semiannual", "day count": "ACT/360"})
    assert book.positions[0] == sign * 1e6
    cds = next(claim for claim in book.claims if isinstance(claim, rs.CDS))
    jax.tree.map(np.testing.assert_array_equal, cds, plain.claims[0])
    assert warning in said if warning else not said
