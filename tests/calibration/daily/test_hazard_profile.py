import jax
import numpy as np
import pytest
import QuantLib as ql
import sweep_support
from numpy.testing import assert_allclose

import rsjax as rs

TENORS = np.array([0.5, 1, 2, 3, 5, 7, 10])
DISTRESSED = np.array([3200, 2900, 2300, 1950, 1550, 1350, 1200]) / 1e4
FLAT = rs.Model([[0.0]], rate=0.03, hazard=0.01, loss=0.6)
CHAIN = sweep_support.model(False)


def bootstrapped(model, spreads, **options):
    spreads = np.asarray(spreads)
    model = model.replace(rate=np.broadcast_to(model.rate, (*spreads.shape[:-1], model.regimes)))
    swaps = rs.CDS.regular(np.nan_to_num(spreads), TENORS)
    return rs.calibrate(model, swaps, 0 * spreads, **{"free": (), "exact": "hazard"} | options)


def test_a_distressed_curve_gets_the_hazards_of_an_independent_bootstrap():
    fit = bootstrapped(FLAT, DISTRESSED)
    hazards = [0.531380, 0.417372, 0.236386, 0.145156, 0.090914, 0.077737, 0.081355]
    assert_allclose(0.01 * fit.model.hazard_profile.values, hazards, atol=1e-6)
    assert_allclose(fit.model.hazard_profile.times, TENORS[:-1])
    assert fit.converged and fit.rmse_bp < 1e-5 and fit.warnings == []


def test_with_one_regime_it_is_quantlibs_bootstrap():
    today = ql.Date(15, 1, 2026)
    days = ql.Actual365Fixed()
    spreads = [0.006, 0.008, 0.012, 0.015]
    years = [1, 3, 5, 10]
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, days))
        rules = (0, ql.NullCalendar(), ql.Quarterly, ql.Unadjusted, ql.DateGeneration.Forward, days)
        helpers = [
            ql.SpreadCdsHelper(spread, ql.Period(term, ql.Years), *rules, 0.4, curve)
            for spread, term in zip(spreads, years, strict=True)
        ]
        nodes = ql.PiecewiseFlatHazardRate(today, helpers, days).nodes()[1:]
    dates = [
        [(today + ql.Period(min(3 * k, 12 * y), ql.Months) - today) / 365 for k in range(1, 41)]
        for y in years
    ]
    fit = rs.calibrate(FLAT, rs.CDS(dates, spreads), np.zeros(4), free=(), exact="hazard")
    # QuantLib puts each default in the middle of its period, and rebates a day's premium.
    assert_allclose(0.01 * fit.model.hazard_profile.values, [h for _, h in nodes], rtol=4e-3)


@pytest.mark.parametrize("regime", [2, [0.5, 0.3, 0.2]])
@pytest.mark.thorough
def test_many_curves_are_repriced_in_three_regimes_and_a_bad_one_spoils_no_other(regime):
    spreads = DISTRESSED * np.random.default_rng(0).uniform(0.02, 1, (9, 1))
    spreads[1, 2] = np.nan
    spreads[2, 4] /= 3
    fit = bootstrapped(CHAIN, spreads, regime=regime)
    weights = np.eye(3)[regime] if regime == 2 else np.array(regime)
    protection, net = (rs.price(fit.model, rs.CDS.regular(s, TENORS)) @ weights for s in (0, 0.5))
    errors = 1e4 * (protection / (protection - net) / 2 - spreads)
    assert np.nanmax(abs(np.delete(errors, 2, axis=0))) < 1e-4
    assert fit.converged.tolist() == [True, True, False, *[True] * 6]
    assert "No positive hazard reprices quote 4 (maturity 5): it is below" in fit[2].warnings[0]
    assert fit.model.hazard_profile.values[1, 2] == fit.model.hazard_profile.values[1, 3]
    assert_allclose(fit[0].regime, regime)


def test_a_quote_out_of_reach_is_named():
    with pytest.warns(rs.AccuracyWarning, match="quote 6 .* more than even a sure default"):
        assert not bootstrapped(FLAT, [*[0.01] * 6, 0.5]).converged
    with pytest.raises(rs.InputError, match="all 0"):
        bootstrapped(FLAT.replace(hazard=0.0), DISTRESSED)


@pytest.mark.thorough
def test_a_quoted_bond_depends_on_its_own_price_alone():
    bonds = rs.ZeroBond([1.0, 3.0, 7.0])

    def repriced(prices):
        fit = rs.calibrate(CHAIN, bonds, prices, free=(), regime=1, exact="hazard")
        return rs.price(fit.model, bonds)[:, 1]

    assert_allclose(jax.jacrev(repriced)(np.array([0.95, 0.84, 0.62])), np.eye(3), atol=1e-8)


@pytest.mark.thorough
def test_derivatives_pass_through_the_free_fit_and_the_profile_under_jit():
    def value(spreads):
        swaps = rs.CDS.regular(spreads, TENORS)
        options = {"free": "hazard", "regime": 2, "prior": rs.Prior(CHAIN, 50.0), "exact": "hazard"}
        fit = rs.calibrate(CHAIN, swaps, np.zeros(7), search=rs.Search(1), **options)
        return rs.price(fit.model, rs.CDS.regular(0.05, 4.0))[0]

    direction = np.linspace(1, -1, 7)
    up, down = (value(DISTRESSED / 3 + h * direction) for h in (1e-5, -1e-5))
    assert_allclose(jax.jit(jax.grad(value))(DISTRESSED / 3) @ direction, (up - down) / 2e-5, 1e-4)


@pytest.mark.thorough
def test_issuers_with_bonds_of_their_own_are_repriced_callable_ones_too():
    rng = np.random.default_rng(1)
    ends = np.sort(rng.uniform(2, 12, (6, 4)))
    bullets = rs.CouponBond.regular(0.06, ends, recovery="face")
    models = CHAIN.replace(hazard=sweep_support.HAZARD * rng.uniform(0.5, 2, (6, 1)))
    for bonds in (bullets, rs.CallableBond(bullets, ends[..., None] - 1)):
        prices = jax.vmap(rs.price)(models.replace(hazard=1.7 * models.hazard), bonds)[..., 1]
        fit = rs.calibrate(models, bonds, prices, free=(), regime=1, exact="hazard")
        assert_allclose(fit.model.hazard_profile.values, 1.7, atol=1e-5)
