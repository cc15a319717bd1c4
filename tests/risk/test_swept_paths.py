"""Under Q, what a holder has and has had, discounted along each path, has today's price as mean."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sweep_support import model

import rsjax as rs

FACTOR = rs.HullWhite(0.05, 0.02)
PATHS = 4000


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize("factor", [FACTOR, pytest.param(None, marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_a_bond_is_called_when_that_pays_and_is_then_gone(factor):
    moving = model(rate_factor=factor, hazard=[0.0, 0.01, 0.05])
    bond = rs.CallableBond(rs.ZeroBond(8.0), [1.0, 2.0], [0.71, 0.75])
    paths = rs.simulate(moving, [0.0, 1.0, 1.5, 2.0, 3.0], bond, paths=PATHS)
    price, discount, called = map(np.asarray, (paths.price, paths.discount, paths.exercise_time))
    today = float(rs.price(moving, bond)[0])
    assert_allclose(price[:, 0], today, atol=1e-9)
    if factor:
        assert 0.1 < (called == 1).mean() < 0.9
    else:  # The regime alone decides.
        kept = np.asarray(rs.price(moving, rs.CallableBond(rs.ZeroBond(8.0), [2.0], 0.75), at=1.0))
        assert kept.min() < 0.71 < kept.max()
        assert_array_equal(
            called == 1, (kept[paths.regime[:, 1]] > 0.71) & (paths.default_time > 1)
        )
    assert_allclose(price[called == 1, 1], 0.71, atol=2e-3)
    assert_array_equal(price[called == 1, 2:], 0)
    repaid = 0.71 * discount[:, 1] * (called == 1) + 0.75 * discount[:, 3] * (called == 2)
    assert_mean(repaid + discount[:, -1] * price[:, -1] + paths.recovery[:, -1], today)
    if factor:
        assert_allclose(paths.rate_factor[:, -1].std(), 0.02 * np.sqrt(2.592), rtol=0.05)
        assert_mean(discount[:, -1], rs.price(model(hazard=0.0), rs.ZeroBond(3.0))[0])


@pytest.mark.thorough
def test_a_bullets_price_moves_with_the_factor_as_hull_and_white_say():
    flat = rs.Model([[0.0]], rate=0.03, rate_factor=FACTOR)
    paths = rs.simulate(flat, [2.0], rs.ZeroBond(10.0), paths=50)
    duration = -np.expm1(-0.4) / 0.05
    variance = 0.02**2 * -np.expm1(-0.2) / 0.1
    expected = np.exp(-0.24 - duration * paths.rate_factor - duration**2 * variance / 2)
    assert_allclose(paths.price, expected, atol=1e-6)


def test_a_floater_with_no_hazard_is_the_bank_account_since_its_last_coupon():
    safe = model(hazard=0.0)
    times = [0.0, 1.0, 1.7]
    paths = rs.simulate(safe, times, rs.FloatingBond.regular(0.0, 3.0, 1), paths=200)
    assert_allclose(paths.price[:, 2], paths.discount[:, 1] / paths.discount[:, 2], rtol=1e-11)
    assert_array_equal(paths.regime, rs.simulate(safe, times, paths=200).regime)
