import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from sweep_support import RATE, floater, model

import rsjax as rs

FACTOR = rs.HullWhite(0.03, 0.01)
BULLETS = rs.CouponBond.regular([0.04, 0.07], [9.7, 6.0])
BONDS = rs.CallableBond(BULLETS, [2.0, 3.0, 4.3], [1.02, 1.01, 1.0], clean=True)


def test_oas_inverts_the_price():
    spreads = np.random.default_rng(0).uniform(-0.03, 0.4, 4)
    shifted = rs.price(model(rate=RATE + spreads[:, None], rate_factor=FACTOR), BONDS)
    found = rs.oas(model(rate=[RATE] * 4, rate_factor=FACTOR), BONDS, shifted)
    assert_allclose(found, np.broadcast_to(spreads[:, None, None], found.shape), atol=1e-11)


def callable_at_any_time():
    """The first bond is called at once unless its spread is wide, and the last is not worth 1.2."""
    bullets = rs.CouponBond.regular([0.12, 0.06, 0.07], [4.0, 7.7, 5.0])
    return rs.CallableBond(bullets, [[0.0], [2.3], [0.0]], any_time=True), np.array(
        [0.97, 1.01, 1.2]
    )


def test_the_spread_of_a_bond_callable_at_any_time_gives_its_price():
    bonds, targets = callable_at_any_time()
    with pytest.warns(rs.AccuracyWarning, match="1 of 3 prices"):
        spreads = np.asarray(rs.oas(model(rate_factor=FACTOR), bonds, targets, regime=1))
    for bond in (0, 1):
        prices = rs.price(model(rate=RATE + spreads[bond], rate_factor=FACTOR), bonds)
        assert_allclose(prices[bond, 1], targets[bond], rtol=0, atol=1e-6)


@pytest.mark.thorough
def test_that_spread_has_the_derivatives_of_an_inverse():
    bonds, targets = callable_at_any_time()
    targets[2] = 0.9

    def total(rate, targets):
        return rs.oas(model(rate=rate, rate_factor=FACTOR), bonds, targets, regime=1).sum()

    in_rates, in_targets = jax.grad(total, (0, 1))(RATE, targets)
    assert_allclose(in_rates.sum(), -3, rtol=1e-8)  # A spread and a shift in all rates are alike.
    spreads = np.asarray(rs.oas(model(rate_factor=FACTOR), bonds, targets, regime=1))
    for bond, spread in enumerate(spreads):
        up, down = (
            rs.price(model(rate=RATE + spread + shift, rate_factor=FACTOR), bonds)[bond, 1]
            for shift in (1e-6, -1e-6)
        )
        assert_allclose(in_targets[bond], 2e-6 / (up - down), rtol=1e-5)


@pytest.mark.thorough
def test_it_leaves_floating_coupons_alone_and_is_differentiable():
    dates = np.arange(0, 3.1, 0.5)
    bond = rs.FloatingBond(dates[1:], 0.01, "face")
    price, higher = (floater(dates, 0.01, "face", spread=s)[2] for s in (0.02, 0.02 - 1e-7))
    spread, slope = jax.value_and_grad(lambda p: rs.oas(model(), bond, p, regime=2))(price)
    assert_allclose(spread, 0.02, atol=1e-11)
    assert_allclose(slope, -1e-7 / (higher - price), rtol=1e-5)


def test_a_price_above_a_call_in_force_has_none():
    bond = rs.CallableBond(rs.CouponBond.regular(0.07, 5.0), [0.0, 1.0], [[1.0], [1.1]])
    with pytest.warns(rs.AccuracyWarning, match="1 of 2 prices"):
        found = rs.oas(rs.Model([[0.0]], rate=0.03), bond, 1.05)
    assert np.isnan(found[0, 0]) and np.isfinite(found[1, 0])
    with pytest.raises(rs.InputError, match="par_spread"):
        rs.oas(model(), rs.CDS.regular(0.01, 5.0), 0.01)


def test_yields_to_call_and_to_worst_are_those_of_the_bonds_cut_short():
    prices = np.array([[0.9, 1.0], [1.01, 1.04], [1.08, 1.15]])
    worst = rs.yield_to_worst(BONDS, prices, frequency=2)
    first = rs.yield_to_call(BONDS, prices, frequency=2)
    for index in np.ndindex(prices.shape):
        times, amounts = (x[index[1]] for x in BULLETS.cash_flows)
        calls = zip(BONDS.call_times[index[1]], BONDS.call_prices[index[1]], strict=True)

        def excess(y, end, repaid, times=times, amounts=amounts, price=prices[index]):
            coupons = amounts * (times <= end + 1e-9) @ (1 + y / 2) ** (-2 * times)
            return coupons + repaid * (1 + y / 2) ** (-2 * end) - price

        ends = [*(map(float, call) for call in calls), (times.max(), 0.0)]
        yields = [brentq(excess, -0.5, 1, tuple(end), xtol=1e-14) for end in ends]
        assert_allclose([worst[index], first[index]], [min(yields), yields[0]], atol=1e-11)
    assert np.isnan(rs.yield_to_call(rs.CallableBond(BULLETS, put_times=[2.0]), 1.0)).all()


def test_effective_measures_of_a_zero_bond_and_of_a_floater():
    assert_allclose(rs.effective_duration(model(), rs.ZeroBond(8.0)), 8.0, rtol=1e-6)
    assert_allclose(rs.effective_convexity(model(), rs.ZeroBond(8.0)), 64.0, rtol=1e-5)
    note = rs.FloatingBond.regular(0.0, 5.0)
    assert_allclose(rs.effective_duration(model(hazard=0.0), note), 0, atol=1e-9)


@pytest.mark.thorough
def test_a_books_risk_has_the_effective_duration_and_a_vega_in_rates():
    moving = model(rate_factor=FACTOR)
    risk = rs.book_risk(moving, [BONDS, rs.ZeroBond(3.0)], [[1.0, 2.0], 1.0], regime=1)
    durations = rs.effective_duration(moving, BONDS)[:, 1]
    assert_allclose(risk.dv01[:2], -1e-4 * durations * risk.value[:2], rtol=1e-4)
    up, down = (
        rs.price(model(rate_factor=rs.HullWhite(0.03, 0.01 + h)), BONDS)[:, 1]
        for h in (1e-6, -1e-6)
    )
    assert_allclose(risk.rate_vega, [*(50 * (up - down) * np.array([1, 2])), 0], rtol=1e-5)
    assert_allclose(risk.jump_to_default, -0.6 * risk.value)
    assert (rs.option_value(moving, BONDS) > 0).all()


@pytest.mark.thorough
def test_an_issuers_callable_bonds_are_refitted():
    true = rs.Model([[-0.3, 0.3], [0.6, -0.6]], 0.035, [0.01, 0.09], 0.6, rate_factor=FACTOR)
    maturities = np.array([3.0, 4.0, 5.5, 7.0, 8.0, 10.0, 12.0, 15.0])
    bullets = rs.CouponBond.regular(np.linspace(0.05, 0.075, 8), maturities)
    bonds = rs.CallableBond(bullets, maturities[:, None] - [2.0, 1.5, 1.0, 0.5])
    start = true.replace(generator=[[-1.0, 1.0], [0.2, -0.2]], hazard=[0.03, 0.05])
    prices = rs.price(true, bonds)[:, 1]
    fit = rs.calibrate(start, bonds, prices, free=("generator", "hazard"), search=rs.Search(8))
    assert fit.converged and fit.regime == 1 and fit.rmse_bp < 0.01
