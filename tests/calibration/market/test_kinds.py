"""The fit of a market to default swaps, and to bonds of every kind."""

import numpy as np
import pytest
from scipy.optimize import brentq

import rsjax as rs

FLAT = rs.Model([[0.0]], rate=0.03, hazard=0.01, loss=0.6)
TENORS = np.array([1.0, 3, 5, 7, 10])
SPREADS = 1e-4 * np.array([40, 62, 85, 98, 105]) * np.array([1, 1.7, 0.6, 3, 2.2, 1.3])[:, None]
ISSUER = np.arange(len(SPREADS))[:, None]


def fit_swaps(spreads, prices=0.0, **options):
    swaps = rs.CDS.regular(spreads, TENORS)
    prices = prices + np.zeros(spreads.shape)
    return rs.calibrate(FLAT, swaps, prices, issuer=ISSUER, free="profile", **options)


def bootstrapped(spreads):
    """Return the hazard rate between maturities, with the legs summed over short steps."""
    times = (np.arange(12_000) + 0.5) / 1200

    def value(hazard, earlier, end, spread):
        hazards = np.array([*earlier, hazard])[np.searchsorted(TENORS, times[times < end])]
        logs = np.cumsum(hazards + 0.03) / 1200
        defaults = hazards * np.exp((hazards + 0.03) / 2400 - logs) / 1200
        annuity = np.exp(-logs[299::300]).sum() / 4 + defaults @ (times[times < end] % 0.25)
        return 0.6 * defaults.sum() - spread * annuity

    found = []
    for end, spread in zip(TENORS, spreads, strict=True):
        found.append(brentq(value, 0, 1, (found, end, spread)))
    return found


def test_an_issuer_with_one_swap_takes_its_curve_from_the_others():
    missing = (ISSUER == 3) & (TENORS != 5)
    fit = fit_swaps(SPREADS, np.where(missing, np.nan, 0))
    assert fit.converged and fit.rmse_bp < 1
    curve = rs.par_spread(fit.model.issuers, rs.CDS.regular(0.01, TENORS))[3, :, 0]
    np.testing.assert_allclose(curve, SPREADS[3], atol=4e-4)


@pytest.mark.thorough
def test_an_exact_fit_is_the_markets_bootstrap():
    spreads = SPREADS + 3e-4 * np.random.default_rng(0).normal(size=SPREADS.shape)
    fit = fit_swaps(spreads, exact="hazard")
    assert fit.converged and abs(fit.errors_bp).max() < 1e-3
    np.testing.assert_array_equal(fit.model.profile.times[0], TENORS[:-1])
    for factors, quotes in zip(fit.model.profile.values, spreads, strict=True):
        np.testing.assert_allclose(0.01 * factors, bootstrapped(quotes), rtol=1e-5)


@pytest.mark.thorough
def test_an_exact_fit_sets_a_mistyped_spread_aside_and_lends_a_shape_to_a_lone_quote():
    spreads = SPREADS.copy()
    spreads[1, 2] *= 10
    fit = fit_swaps(spreads, np.where((ISSUER == 3) & (TENORS != 5), np.nan, 0), exact="hazard")
    assert np.argwhere(fit.set_aside).tolist() == [[1, 2]]
    assert fit.converged and np.nanmax(abs(fit.errors_bp[~fit.set_aside])) < 0.1
    curve = rs.par_spread(fit.model.issuers, rs.CDS.regular(0.01, TENORS))[3, :, 0]
    np.testing.assert_allclose(curve, SPREADS[3], atol=4e-4)


@pytest.mark.thorough
def test_bonds_of_every_kind_and_swaps_share_one_market():
    rng = np.random.default_rng(1)
    factor = rs.HullWhite(0.03, 0.01)
    chain = rs.ladder(3, 0.005, 0.08, 0.1, 0.15, rate=0.03, loss=0.6, rate_factor=factor)
    levels = rng.lognormal(0, 0.6, (30, 1))
    true = rs.Portfolio(chain, profile=rs.Profile([1, 3, 5, 10], levels * [0.7, 0.9, 1, 1.1, 1.2]))
    years = rng.uniform(4, 15, (4, 32))
    coupons = rng.uniform(0.04, 0.09, (2, 32))
    calls = np.minimum(np.arange(2.0, 8), years[0, :, None])
    calls[0, 0] = 0.01
    claims = [
        rs.CallableBond(rs.CouponBond.regular(coupons[0], years[0]), calls, 1.0, clean=True),
        rs.CouponBond.regular(coupons[1], years[1], recovery="face"),
        rs.FloatingBond.regular(0.01, years[2]),
        rs.CDS.regular(0.01, years[3]),
    ]
    issuer = list(rng.integers(0, 30, (4, 32)))
    prices = [
        np.array(rs.price(true, *pair[:1], issuer=pair[1])[:, 1])
        for pair in zip(claims, issuer, strict=True)
    ]
    prices[0][0] = 1.06  # Above the price of a call that is due in days
    prices[1][0] = 0.2  # Below what default recovers
    issuer[1][0] = 30
    fit = rs.calibrate(chain, claims, prices, issuer=issuer, free=("profile",), regime=1)

    assert fit.converged and fit.rmse_bp < 1
    reasons = fit.table()["set_aside"]
    assert np.flatnonzero(reasons).tolist() == [0, 32]
    assert "call price" in reasons[0] and "early default" in reasons[32]
    for claim, owners, stated in zip(claims, issuer, fit.prices, strict=True):
        np.testing.assert_allclose(
            rs.price(fit.model, claim, issuer=owners)[:, 1], stated, atol=1e-9
        )


def test_claims_that_show_no_hazard_are_refused():
    option = rs.EuropeanOption("call", spot=100.0, strike=[100.0], maturity=1.0)
    with pytest.raises(rs.InputError, match="bonds and single-name default swaps"):
        rs.calibrate(FLAT.replace(volatility=0.2), option, [8.0], issuer=["Oak"], free="profile")
