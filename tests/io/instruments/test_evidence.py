"""A table that contradicts its reading says so, as does one with a column that could be a term."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs
from rsjax.io.instruments.quotes import read_quote_groups
from rsjax.io.instruments.review.unused import _UnusedColumn

SETTINGS = rs.ReadSettings(date="2026-04-15")
# On a coupon date, a bond at par yields its coupon.
BONDS = {
    "id": ["X1", "X2", "X3"],
    "maturity": ["2031-04-15", "2033-10-15", "2036-04-15"],
    "coupon": [4.0, 5.0, 6.0],
    "price": [100, 100, 100],
    "par": [2e6, 1e6, 5e5],
}
SWAPS = {"maturity": ["5Y", "5Y"], "cds_spread": [410, 95], "notional": [1e7, 1e7]}


def warned(columns, settings=SETTINGS, reader=rs.read_instruments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reader(columns, settings)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("base", "cells"),
    [
        (BONDS, ["2029-04-15", "", "2034-04-15"]),
        (BONDS, ["NC3", "", "NC5"]),
        (BONDS, [135, 0, 210]),
        (BONDS, ["", "102.5", ""]),
        (SWAPS, ["3-7%", "7-15%"]),
        (SWAPS, [3, 7]),
    ],
)
@pytest.mark.parametrize("header", ["Field 7", "Kündigung"])
def test_a_column_that_could_be_a_term_is_warned_of_whatever_its_header(base, cells, header):
    (message,) = warned(base | {header: cells})
    assert f'"{header}" holds' in message
    accepted = rs.ReadSettings(date=SETTINGS.date, columns=f"ignore={header}")
    assert warned(base | {header: cells}, accepted) == []


def test_several_such_columns_share_one_warning():
    (message,) = warned(BONDS | {"A": [135, 0, 210], "B": ["2029-04-15", "", ""]})
    assert '"A" holds' in message
    assert '"B" holds' in message


def test_a_funds_ordinary_columns_are_not_warned_of():
    columns = {
        "Sector": ["Energy"] * 3,
        "Rating": ["BBB", "A-", "BB+"],
        "Market Value": [2e6, 1e6, 5e5],
        "Weight (%)": [57.1, 28.6, 14.3],
        "YTM (%)": [4, 5, 6],
        "Mod. Duration": [4.49, 6.19, 7.44],
        "OAS": [85, 120, 240],
        "Currency": ["USD"] * 3,
        "FX Rate": [1, 1, 1],
        "Issue Date": ["2021-04-15", "2023-10-15", "2016-04-15"],
    }
    assert warned(BONDS | columns) == []


@pytest.mark.parametrize(
    ("header", "cells", "given"),
    [
        ("YTM", [4, 6.5, 6], "5.0000"),
        ("Duration", [4.49, 0.25, 7.44], "6.19"),
        ("Market Value", [2e6, 1e3, 5e5], "1,000,000"),
        ("Accrued", [0, 1.25, 0], "0.0000"),
    ],
)
def test_a_column_that_contradicts_the_terms_is_named_with_its_row(header, cells, given):
    (message,) = warned(BONDS | {header: cells})
    assert f'on line 2 "{header}" contradicts the reading' in message
    assert f"the terms give {given}" in message


def test_one_odd_bond_does_not_decide_the_coupons_frequency_for_the_rest():
    """A year's coupon has accrued for 274 days of 365, and half a year's for 90 of 181."""
    coupons = np.arange(2.0, 12.0)
    accrued = coupons * 274 / 365
    accrued[4] = coupons[4] / 2 * 90 / 181
    columns = {"maturity": ["2030-07-15"] * 10, "coupon": coupons, "accrued": accrued.round(4)}
    with pytest.warns(rs.InputWarning) as caught:
        book = rs.read_instruments(columns, SETTINGS)
    assert_allclose(100 * book.accrued, coupons * 274 / 365)
    assert any('on line 5 "accrued" contradicts' in str(warning.message) for warning in caught)


def test_a_spread_in_another_unit_than_its_neighbours_is_named():
    columns = {"maturity": ["1Y", "3Y", "5Y", "7Y"], "cds_spread": [60, 85, 1.1, 125]}
    (message,) = warned(columns, reader=rs.read_quotes)
    assert 'on line 3 "cds_spread" would fit the rows beside it in another unit' in message


def test_a_table_of_many_issuers_has_its_columns_judged_and_warned_of_once(monkeypatch):
    judged = []
    judge = _UnusedColumn.__init__
    monkeypatch.setattr(_UnusedColumn, "__init__", lambda *given: judged.append(1) or judge(*given))
    rows = range(120)
    columns = {
        "issuer": [f"Firm {row % 40}" for row in rows],
        "maturity": [f"{2 + row // 40}Y" for row in rows],
        "coupon": [5] * 120,
        "price": [100] * 120,
        "Field 7": [100 + row % 7 for row in rows],
    }
    with pytest.warns(rs.InputWarning, match="Field 7") as caught:
        groups = read_quote_groups(columns, SETTINGS, "issuer")
    assert (len(groups), len(caught)) == (40, 1)
    assert len(judged) < len(columns)
