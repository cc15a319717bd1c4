"""A table of instruments is held in a market: each row by its own issuer, or by a proxy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs
from rsjax.book.proxies import with_proxies
from rsjax.io.instruments.book import parse_book
from rsjax.workflows.books import hold, sums_by

CHAIN = rs.Model([[-0.2, 0.2], [0.5, -0.5]], rate=0.03, hazard=[0.01, 0.05], loss=0.6)
NAMES = ["Élan, S.A.", "=Oak", "Elm", "Ash"]
VALUES = np.array([[1.0, 2.0], [3.0, 3.0], [0.5, 8.0], [9.0, 9.0]])
MARKET = rs.Portfolio(
    CHAIN,
    names=NAMES,
    profile=rs.Profile([3.0], VALUES),
    groups={"Sector": ["Energy", "Energy", "Energy", "Banks"]},
)
TODAY = np.array([1.0, 0.0])


def held(issuers, market=MARKET, header="issuer", extra=(), **options):
    count = len(issuers)
    table = {"id": [f"B{n}" for n in range(count)], header: issuers, "maturity": ["5Y"] * count}
    table |= {"coupon": [5.0] * count, **dict(extra)}
    book = parse_book(table, rs.ReadSettings(), at_market=options.get("at_market", False))
    return hold(book, market, TODAY, **options)


@pytest.mark.parametrize("header", ["Issuer Name", "Parent"])
def test_issuers_are_found_whatever_their_column_case_and_escaping(header):
    found = held(["ELM", "'=Oak", "e\u0301lan,  s.a.", "=Oak"], header=header)
    assert found.issuer.tolist() == [2, 1, 0, 1]
    assert found.issuers == ["Elm", "=Oak", "Élan, S.A.", "=Oak"]


@pytest.mark.parametrize(
    ("issuers", "options", "message"),
    [
        (["Elm", "Ashe", "Yew"], {}, 'line 2: "Ashe" .* mean "Ash". Neither is "Yew" .line 3'),
        (["Elm", ""], {}, "line 2: it names no issuer"),
        (["", ""], {}, "no column says whose"),
        (["Elm"], {"group": "rating"}, "--group"),
        (["Elm"], {"at_market": True}, "no row has one"),
        (["Elm"], {"market": CHAIN, "proxy": "sector"}, "this model is of one"),
        (["Yew"], {"proxy": "sector", "extra": {"sector": ["Retail"]}}, 'its sector, "Retail"'),
        (["Elm"], {"market": MARKET.replace(names=["Elm"] * 4)}, "several of the model's"),
    ],
)
def test_a_row_without_an_issuer_in_the_market_is_refused(issuers, options, message):
    with pytest.raises(rs.InputError, match=message):
        held(issuers, **options)


def test_an_unknown_issuer_takes_the_median_curve_of_its_group():
    with pytest.warns(UserWarning, match='lacks 1 of its issuers, in 2 rows: "YEW"'):
        found = held(
            ["Yew", "Ash", "YEW"], extra={"sector": ["", "Banks", "energy"]}, proxy="sector"
        )
    assert found.issuer.tolist() == [4, 3, 4]
    assert_allclose(found.model.profile.values, [*VALUES, [1.0, 3.0]])


def test_a_proxy_has_the_median_hazard_however_its_peers_are_written():
    scale = np.array([4.0, 0.5, 1.0, 2.0])
    level = np.array([0.1, 7.0, 2.0, 1.0])
    profile = rs.Profile([3.0], VALUES / (scale * level)[:, None])
    market = MARKET.replace(scale=scale, hazard=level[:, None] * [0.01, 0.05], profile=profile)
    issuers = with_proxies(market, {"Yew": [0, 1, 2]}).issuers
    hazards = np.outer(issuers.hazard_profile.values[-1], issuers.hazard[-1])
    assert_allclose(hazards, np.outer([1.0, 3.0], [0.01, 0.05]))


def test_groups_come_from_the_book_or_else_from_the_market():
    found = held(["Ash", "Elm", "Ash"], extra={"Desk": ["A", "", "A"]}, group="sector")
    assert found.groups == ("Banks", "Energy", "Banks")
    names, sums = sums_by(found.labels("desk"), [[1, 2], [10, 20], [100, 200]])
    assert (names, sums.tolist()) == (["A", "(none)"], [[101, 202], [10, 20]])
