"""The spread of each rating, against values made by hand."""

import numpy as np
import pytest

from rsjax.cycle.rating_spreads import rating_spreads

RATES = np.array([1.0, 2.0, 4.0, 10.0, 30.0]) / 1000


def spreads_bp(issuers, given=None):
    rating, spreads = map(np.array, zip(*issuers, strict=True))
    found = rating_spreads(RATES, rating, spreads, given or {})
    return pytest.approx(found.spreads.tolist()), [source[0] for source in found.sources]


def test_missing_ratings_follow_the_default_rates():
    issuers = [(1, 50.0), (1, 70.0), (1, np.nan), (3, 900.0), (3, 200.0), (3, 220.0)]
    assert spreads_bp(issuers) == ([30, 60, 100, 220, 660], list("fmfmf"))


def test_a_median_out_of_order_gives_way_to_those_of_more_issuers():
    issuers = [(1, 60.0), (1, 60.0), (2, 40.0), (3, 220.0)]
    assert spreads_bp(issuers) == ([30, 60, 100, 220, 660], list("fmfmf"))


def test_a_given_spread_comes_first():
    issuers = [(1, 60.0), (3, 220.0), (4, 250.0)]
    assert spreads_bp(issuers, {3: 300.0}) == ([30, 60, 120, 300, 900], list("fmfgf"))
