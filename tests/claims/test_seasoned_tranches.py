"""Indices and tranches after defaults."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pool_support import GENERATOR, HAZARD, RATE, Chain

import rsjax as rs
from rsjax.claims.pools import as_in_table

MODEL = rs.Model(GENERATOR, RATE, HAZARD, 0.6)
PAST = {"lost": 0.6, "recovered": 0.4}
POOL = rs.Portfolio(MODEL, size=4, **PAST)
POINTS = [(0.1, 0.3), (0.3, 0.5), (0.5, 1), (0, 1)]
TRANCHES = rs.Tranche.regular(*zip(*POINTS, strict=True), 0.03, 3.0)
# Of five issuers one has gone, which takes 12 % from the bottom and 8 % from the top.
LEFT = np.array([0.18 / 0.2, 1, 0.42 / 0.5, 0.8])


def test_losses_and_recoveries_wear_tranches_away_from_either_end():
    assert_allclose(TRANCHES.outstanding(POOL), LEFT)
    assert_allclose(jax.jit(rs.Tranche.outstanding)(TRANCHES, POOL), LEFT)
    assert not rs.Tranche.regular([0, 0.92], [0.12, 1], 0.03, 3.0).outstanding(POOL).any()
    pools = rs.Portfolio(
        MODEL.replace(rate=[[0.0], [0.1]]), size=4, lost=[0, 0.6], recovered=[0, 0.4]
    )
    assert_allclose(TRANCHES.outstanding(pools), [np.ones(4), LEFT])


@pytest.mark.thorough
@pytest.mark.parametrize("quoted", [True, False])
def test_a_fit_takes_quoted_upfronts_per_unit_outstanding_and_prices_as_they_are(quoted):
    chain = Chain([HAZARD] * 4, 0.6)
    upfronts = np.array([chain.tranche(*points, **PAST)[0] for points in POINTS])
    upfronts /= LEFT if quoted else 1
    start = POOL.replace(model=MODEL.replace(hazard=[0.01, 0.1]))
    claims = as_in_table(TRANCHES, None, quoted=quoted)
    fit = rs.calibrate(start, claims, upfronts, free="hazard", regime=0)
    assert_allclose(fit.model.model.hazard, HAZARD, rtol=1e-5)
    assert_allclose(fit.prices, upfronts, atol=1e-7)


def test_a_quote_of_what_is_wiped_out_is_refused():
    gone = as_in_table(rs.Tranche.regular(0, [0.1, 1], 0.03, 3.0), None, quoted=True)
    with pytest.raises(rs.InputError, match="0-10% has a quote"):
        rs.calibrate(POOL, gone, [0.3, 0.01], free="hazard", regime=0)


def test_a_stated_factor_must_be_the_tranches_or_the_indexs():
    for factors in (LEFT, np.full(4, 0.8), np.full(4, np.nan)):
        assert_allclose(as_in_table(TRANCHES, factors, quoted=False).outstanding(POOL), LEFT)
        as_in_table(TRANCHES, factors, quoted=False).check(POOL)
    with pytest.raises(rs.InputError, match=r"10-30% has the factor 0\.8, but the pool has 1 "):
        rs.price(rs.Portfolio(MODEL, size=4), as_in_table(TRANCHES, np.full(4, 0.8), quoted=False))


def test_an_indexs_factor_counts_once_whether_or_not_the_pool_knows_its_past():
    index = as_in_table(rs.Tranche.regular(0, 1, 0.03, 3.0), np.array(0.8), quoted=False)
    expected = Chain([HAZARD] * 4, 0.6).tranche(0, 1, **PAST)
    for pool in (POOL, rs.Portfolio(MODEL, size=4)):
        assert_allclose(rs.price(pool, index), expected, atol=1e-11)
        assert_allclose(index.outstanding(pool), 0.8)


@pytest.mark.thorough
def test_along_paths_an_index_with_a_factor_is_that_much_of_one_without():
    index = rs.Tranche.regular(0, 1, 0.03, 3.0)
    stated = as_in_table(index, np.array(0.8), quoted=False)
    pool = rs.Portfolio(MODEL, size=4)
    part, whole = (rs.simulate(pool, [0.0, 2.0], claim, paths=50) for claim in (stated, index))
    assert_allclose([part.price, part.recovery], 0.8 * np.array([whole.price, whole.recovery]))


def test_a_tables_upfront_is_per_unit_outstanding_and_its_factor_counts_once():
    model = rs.Model([[0.0]], rate=0.03, hazard=0.05, loss=0.6)
    upfront = float(rs.price(model, rs.CDS.regular(0.01, 3.0))[0])
    terms = {"attachment (%)": [0], "detachment (%)": [100], "maturity": ["3Y"], "coupon": [1]}
    quotes = rs.read_quotes(terms | {"upfront": [100 * upfront], "factor": [0.8], "notional": [7]})
    assert quotes.positions.tolist() == [7]
    pool = rs.Portfolio(model.replace(hazard=0.02), size=4, lost=0.6, recovered=0.4)
    fit = rs.calibrate(pool, quotes.claims[0], quotes.prices, free="hazard", regime=0)
    assert_allclose(fit.model.model.hazard, 0.05, rtol=1e-6)
