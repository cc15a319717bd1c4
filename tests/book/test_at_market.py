"""A book held at market prices, with key rates at any tenors, and tranches beside single names."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import brentq

import rsjax as rs
from rsjax.book.holdings import at_market, holdings_of, unit_values

GENERATOR = np.array([[-0.3, 0.3], [0.5, -0.5]])
HAZARDS = np.array([[0.005, 0.03], [0.02, 0.12]])
CURVE = rs.Curve([1.0, 4.0, 10.0], [0.03, 0.035, 0.045])
CHAIN = rs.Model(GENERATOR, rate=[0.0, -0.005], loss=0.6, curve=CURVE)
MARKET = rs.Portfolio(CHAIN, hazard=HAZARDS, names=["Oak", "Elm"])
ISSUER = np.array([0, 1, 1])
BONDS = rs.CouponBond.regular([0.04, 0.06, 0.05], [3.0, 6.0, 12.0], frequency=1)
POSITIONS = np.array([1e6, 2e6, -5e5])
PRICES = np.array([0.97, np.nan, 0.8])


def by_scipy(row, spread, shift=lambda times: 0 * times):
    """One bond in each regime, with a function of time added to the zero rates."""
    times, amounts = np.asarray(BONDS.times)[row], np.asarray(BONDS.amounts)[row]
    matrix = GENERATOR - np.diag(np.asarray(CHAIN.rate) + 0.6 * HAZARDS[ISSUER[row]])
    discounts = np.asarray(CURVE.discount(times)) * np.exp(-(spread + shift(times)) * times)
    return sum(
        x * expm(t * matrix).sum(axis=1) for t, x in zip(times, amounts * discounts, strict=True)
    )


def spread_by_scipy(row):
    if np.isnan(PRICES[row]):
        return 0.0
    return brentq(lambda spread: by_scipy(row, spread)[0] - PRICES[row], -0.1, 0.1, xtol=1e-14)


@pytest.fixture(scope="module")
def risk():
    terms = {"issuer": ISSUER, "prices": PRICES, "key_times": [2, 4, 20]}
    return jax.tree.map(np.asarray, rs.book_risk(MARKET, BONDS, POSITIONS, regime=0, **terms))


@pytest.mark.parametrize("row", range(3))
def test_each_bond_has_the_risk_of_its_issuers_model_at_its_spread(risk, row):
    spread = spread_by_scipy(row)
    values = POSITIONS[row] * by_scipy(row, spread)
    up, down = (by_scipy(row, spread + shift)[0] for shift in (1e-6, -1e-6))
    assert_allclose(risk.oas[row], spread, atol=1e-11)
    assert_allclose(risk.value[row], values[0], rtol=1e-10)
    assert_allclose(risk.jump_to_regime[row], values - values[0], atol=1e-4)
    assert_allclose(risk.jump_to_default[row], -0.6 * values[0], rtol=1e-9)
    assert_allclose(risk.dv01[row], POSITIONS[row] * 50 * (up - down), rtol=1e-7)


def test_the_book_is_worth_what_the_market_says(risk):
    assert_allclose(risk.price[[0, 2]], PRICES[[0, 2]], rtol=1e-15)
    assert_allclose(risk.value[[0, 2]], (POSITIONS * PRICES)[[0, 2]], rtol=1e-15)


def test_key_rates_at_other_tenors_are_triangular_shifts_that_add_up_to_dv01(risk):
    assert risk.key_times.tolist() == [2, 4, 20]
    assert_allclose(risk.key_rates.sum(axis=1), risk.dv01, rtol=1e-10)
    knots = np.array([0, 1, 2, 4, 10, 20])
    for key, peak in enumerate(np.eye(3)):

        def triangle(times, size, peak=peak):
            growth = size * np.interp(knots, [2, 4, 20], peak) * knots
            return np.interp(times, knots, growth) / times

        up, down = (
            by_scipy(2, spread_by_scipy(2), lambda times, size=size: triangle(times, size))[0]
            for size in (1e-6, -1e-6)
        )
        assert_allclose(risk.key_rates[2, key], POSITIONS[2] * 50 * (up - down), rtol=1e-6)


def test_unit_values_agree_with_the_jumps(risk):
    now = np.array([1.0, 0.0])
    [holding] = at_market(MARKET, holdings_of(MARKET, BONDS, POSITIONS, ISSUER), [PRICES], now)
    alive, defaulted = unit_values(MARKET, holding, now)
    assert_allclose(POSITIONS[:, None] * (alive - alive[:, :1]), risk.jump_to_regime, atol=1e-5)
    assert_allclose(POSITIONS * (defaulted - alive)[:, 0], risk.jump_to_default, rtol=1e-10)


@pytest.mark.thorough
def test_a_tranche_and_a_swap_on_one_of_its_issuers_share_a_book():
    """The whole pool's tranche is the mean of the issuers' swaps, so this book has no risk."""
    claims = [rs.Tranche.regular(0, 1, 0.01, 5.0), rs.CDS.regular(0.01, [5.0, 5.0])]
    pool = rs.Portfolio(CHAIN.replace(hazard=HAZARDS[0]), scale=[1.0, 3.0], names=["Oak", "Elm"])
    risk = rs.book_risk(pool, claims, [2.0, -1.0], regime=0, issuer=[None, ["Oak", "Elm"]])
    total = risk.total()
    for name in ("value", "dv01", "jump_to_regime", "issuer_cs01", "issuer_jump_to_default"):
        assert abs(getattr(risk, name)).max() > 1e-6
        assert_allclose(getattr(total, name), 0, atol=1e-8, err_msg=name)


def test_a_price_above_a_call_in_force_keeps_its_value_with_a_warning():
    model = rs.Model([[0.0]], rate=0.03, hazard=0.01, loss=0.6)
    bond = rs.CallableBond(rs.CouponBond.regular(0.08, 5.0), call_times=[0.0, 2.0])
    with pytest.warns(rs.AccuracyWarning, match="No spread gives the market price of 1 bonds"):
        risk = rs.book_risk(model, bond, 100.0, regime=0, prices=1.03)
    assert_allclose(risk.value, [103.0])
    assert_allclose(risk.jump_to_default, [40.0 - 103.0])


def test_prices_that_cannot_be_used_are_refused():
    with pytest.raises(rs.InputError, match=r"prices \(2,\), claims \(3,\)"):
        rs.book_risk(MARKET, BONDS, regime=0, issuer=ISSUER, prices=[1.0, 1.0])
    with pytest.raises(rs.InputError, match=r"prices\[1\] is -1, which is not a positive price"):
        rs.book_risk(MARKET, BONDS, regime=0, issuer=ISSUER, prices=[1.0, -1.0, 1.0])


def test_the_spread_and_the_duration_at_market_are_quantlibs():
    today = ql.Date(15, 1, 2026)
    dates = [today + 365 * year for year in range(11)]
    days = ql.Actual365Fixed()
    rights = ql.CallabilitySchedule()
    for date in dates[3:10]:
        par = ql.BondPrice(100.0, ql.BondPrice.Clean)
        rights.append(ql.Callability(par, ql.Callability.Call, date))
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        terms = (ql.Schedule(dates), [0.06], days, ql.Unadjusted, 100.0, today, rights)
        peer = ql.CallableFixedRateBond(0, 100.0, *terms)
        curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, days))
        tree = ql.TreeCallableFixedRateBondEngine(ql.HullWhite(curve, 0.03, 0.01), 600)
        peer.setPricingEngine(tree)
        conventions = (curve, days, ql.Continuous, ql.NoFrequency)
        spread = peer.OAS(92.0, *conventions)
        duration = peer.effectiveDuration(spread, *conventions, 1e-3)

    model = rs.Model([[0.0]], rate=0.04, rate_factor=rs.HullWhite(0.03, 0.01))
    bond = rs.CallableBond(rs.CouponBond.regular(0.06, 10.0, frequency=1), np.arange(3.0, 10.0))
    found = rs.effective_duration(model, bond, prices=0.92, regime=0)
    risk = rs.book_risk(model, bond, regime=0, prices=0.92)
    assert_allclose(risk.oas, [spread], atol=1e-5)
    assert_allclose(found, duration, rtol=2e-3)
    assert_allclose(-1e4 * risk.dv01 / risk.value, [found], rtol=1e-5)
    assert rs.effective_duration(model, bond, regime=0) < found - 1


@pytest.mark.thorough
def test_risk_at_market_can_be_traced(risk):
    def traced(market, prices):
        terms = {"issuer": ISSUER, "prices": prices, "key_times": [2, 4, 20]}
        return rs.book_risk(market, BONDS, POSITIONS, regime=0, **terms)

    found = jax.jit(traced)(MARKET, PRICES)
    for name in ("value", "oas", "key_rates", "jump_to_default"):
        assert_allclose(getattr(found, name), getattr(risk, name), rtol=1e-8, atol=1e-9)


@pytest.mark.thorough
def test_the_duration_at_market_has_a_derivative_in_the_price():
    def duration(prices):
        return rs.effective_duration(MARKET, BONDS, prices=prices, regime=0, issuer=ISSUER).sum()

    prices = np.array([0.97, 0.9, 0.8])
    bumped = (duration(prices + 1e-4) - duration(prices - 1e-4)) / 2e-4
    assert_allclose(jax.grad(duration)(prices).sum(), bumped, rtol=1e-4)
