import numpy as np

import rsjax as rs
from rsjax.calibration.single_date.problem import Problem, Settings

MODEL = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)


def bucketed(claims, prices, issuer):
    models = MODEL.replace(rate=np.full((max(issuer) + 1, 1), 0.03))
    return Problem.of(models, claims, prices, Settings(), np.array(issuer)).quotes


def test_curves_of_any_length_and_order_keep_their_own_quotes():
    claims = [rs.ZeroBond([1.0, 3.0, 5.0, 2.0]), rs.CouponBond.regular(0.05, [2.0, 7.0, 30.0])]
    prices = [[0.97, 0.91, 0.85, 0.94], [1.05, 1.01, 0.99]]
    quotes = bucketed(claims, prices, [0, 1, 2, 0, 2, 0, 2])
    assert sorted(bucket.count for bucket in quotes.buckets) == [1, 2]
    market = quotes.market
    blank = np.nan
    np.testing.assert_array_equal(market.maturities, [[1, 2, 7], [3, blank, blank], [5, 2, 30]])
    np.testing.assert_array_equal(
        market.prices, [[0.97, 0.94, 1.01], [0.91, blank, blank], [0.85, 1.05, 0.99]]
    )
    assert market.used.sum(axis=1).tolist() == [3, 1, 3]


def test_a_few_large_issuers_do_not_pad_the_many_small_ones():
    issuer = np.repeat(np.arange(202), [120, *[2] * 200, 120])
    bonds = rs.CouponBond.regular(0.05, np.resize([30.0, 5.0], len(issuer)))
    small, large = bucketed(bonds, np.ones(len(issuer)), issuer).buckets
    assert (set(small.curves), set(large.curves)) == (set(range(1, 201)), {0, 201})
    assert (small.columns.shape, large.columns.shape) == ((256, 2), (2, 128))
