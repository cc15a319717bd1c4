"""Interest rate swaps in a book of several issuers, from the command line."""

import datetime

import numpy as np
import pytest

import rsjax as rs

BOOK = """\
id,kind,issuer,notional,coupon,maturity,start date,pay/receive,frequency,day count
B1,bond,Oak,1000000,5,2030-06-15,,,2,30/360
S1,IRS,,1200000,3.9,2031-01-15,2024-01-15,Pay,1,ACT/360
S2,OIS,,300000,3.5,2028-03-14,2025-03-14,Receive,1,ACT/365
"""


@pytest.fixture
def files(tmp_path):
    model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], rate=[0.04, 0.02], hazard=[0.01, 0.06], loss=0.6)
    market = rs.Portfolio(model, scale=[1.0, 2.0], names=["Elm", "Oak"])
    rs.save_model(tmp_path / "market.toml", market, regime=0, date=datetime.date(2025, 3, 14))
    (tmp_path / "book.csv").write_text(BOOK)
    return tmp_path / "market.toml", tmp_path / "book.csv"


def test_a_book_with_swaps_is_inspected_as_instruments(run, files):
    said = run("inspect --date 2025-03-14", files[1]).stdout
    assert "is read as instruments" in " ".join(said.split())


@pytest.mark.thorough
def test_swaps_need_no_issuer_in_a_market(run, files):
    priced = run("price --json", *files)
    assert "today's short rate, 4.00%" in priced.stderr
    new = priced.json["instruments"][2]
    annuity = new["price"] / (new["par_rate_percent"] - 3.5)
    assert 2.7 < annuity < 2.9
    assert "Interest rate swaps" in run("price", *files).stdout

    bond, payer, receiver = run("risk --json", *files).json["instruments"]
    assert bond["dv01"] < receiver["dv01"] < 0 < payer["dv01"]
    assert payer["cs01"] == payer["jump_to_default"] == 0

    loss = run("portfolio --json", files[0], "--book", files[1]).json
    assert [issuer["id"] for issuer in loss["issuers"]] == ["Oak", "(none)"]
    parts = sum(issuer["contribution"] for issuer in loss["issuers"])
    np.testing.assert_allclose(parts, loss["tail"][-1]["expected_shortfall"])


@pytest.mark.thorough
def test_a_change_by_issuer_adds_up_with_the_swaps(run, files):
    market, book = files
    later = market.with_name("later.toml")
    rs.save_model(later, rs.load_model(market), regime=1, date=datetime.date(2025, 3, 17))
    found = run("explain --json", market, later, book).json
    assert [issuer["name"] for issuer in found["issuers"]] == ["Oak", "(none)"]
    parts = sum(issuer["change"] for issuer in found["issuers"])
    np.testing.assert_allclose(parts, found["total"]["change"])
