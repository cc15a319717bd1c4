"""Interest rate swaps and swaptions."""

import numpy as np
from scipy.linalg import expm

import rsjax as rs

GENERATOR = np.array([[-0.4, 0.4], [0.7, -0.7]])
RATES = np.array([0.04, 0.01])
MODEL = rs.Model(GENERATOR, rate=RATES, hazard=[0.01, 0.08], loss=0.6)


def discount(time):
    return expm((GENERATOR - np.diag(RATES)) * time).sum(axis=1)


def test_a_fixed_date_inside_a_floating_period_does_not_end_it():
    swap = rs.InterestRateSwap(
        [0.2, 0.7, 1.2, 1.7],
        0.03,
        start=-0.3,
        floating_times=[0.7, 1.7],
        accrued=0.01,
        margin=0.002,
    )
    fixed = 0.015 * sum(map(discount, [0.2, 0.7, 1.2, 1.7]))
    floating = 1.01 - discount(1.7) + 0.002 * (discount(0.7) + discount(1.7))
    np.testing.assert_allclose(rs.price(MODEL, swap), floating - fixed, atol=1e-10)
    later = 1.01 * np.exp(0.4 * RATES) - discount(1.3) + 0.002 * (discount(0.3) + discount(1.3))
    later -= 0.015 * sum(map(discount, [0.3, 0.8, 1.3]))
    np.testing.assert_allclose(rs.price(MODEL, swap, at=0.4), later, atol=1e-10)


def test_a_forward_swap_is_two_bonds_less_an_annuity():
    swap = rs.InterestRateSwap.regular(0.03, 3.0, start=1.0, floating_frequency=4)
    expected = discount(1) - discount(3) - 0.03 * (discount(2) + discount(3))
    np.testing.assert_allclose(rs.price(MODEL, swap), expected, atol=1e-10)
