import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import rsjax as rs

BONDS = rs.CouponBond.regular([0.05, 0.0, 0.12, 0.01], [10.0, 30.0, 0.3, 100.0])
PRICES = np.array([0.96, 1.2, 0.2, 0.05])
TIMES, AMOUNTS = np.asarray(BONDS.times), np.asarray(BONDS.amounts)


def solve(discount):
    """Find each bond's rate with SciPy, given the discount factors at a rate."""

    def excess(rate, times, amounts, price):
        return amounts @ discount(rate, times) - price

    rows = zip(TIMES, AMOUNTS, PRICES, strict=True)
    return [brentq(excess, -0.5, 50, row, xtol=1e-15) for row in rows]


def test_yields_match_scipy_when_negative_and_in_distress():
    expected = solve(lambda rate, times: (1 + rate / 2) ** (-2 * times))
    np.testing.assert_allclose(rs.bond_yield(BONDS, PRICES, frequency=2), expected, rtol=1e-12)


def test_z_spreads_match_scipy():
    def discount(spread, times):
        return np.exp(-np.where(times < 2, 0.01 * times, 0.035 * times - 0.05) - spread * times)

    spreads = rs.z_spread(BONDS, PRICES, rs.Curve([2.0, 10.0], [0.01, 0.03]))
    np.testing.assert_allclose(spreads, solve(discount), rtol=1e-12)


def test_the_yields_derivatives_in_price_are_given_by_duration_and_convexity():
    slope = jax.value_and_grad(jax.grad(lambda bond, price: rs.bond_yield(bond, price, 2), 1), 1)
    first, second = jax.jit(jax.vmap(slope))(BONDS, PRICES)
    duration, convexity = (np.asarray(f(BONDS, PRICES, 2)) for f in (rs.duration, rs.convexity))
    np.testing.assert_allclose(first, -1 / (PRICES * duration), rtol=1e-10)
    np.testing.assert_allclose(second, convexity / (PRICES**2 * duration**3), rtol=1e-10)


def test_a_row_without_a_yield_is_nan_and_leaves_the_others_alone():
    bonds = rs.ZeroBond([2.0, 0.0, 2.0])
    yields = jax.jit(rs.bond_yield)(bonds, np.array([0.9, 1.0, -1.0]))
    np.testing.assert_allclose(yields, [-np.log(0.9) / 2, np.nan, np.nan])


def test_a_price_that_is_not_per_unit_of_face_is_pointed_out():
    with pytest.warns(rs.InputWarning, match="per 100"):
        rs.bond_yield(BONDS, 100 * PRICES, 2)
    with pytest.raises(rs.InputError, match="not positive"):
        rs.bond_yield(BONDS, 0.0)
