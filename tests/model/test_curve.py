import jax
import numpy as np
import pytest

import rsjax as rs

TENORS = np.array([0.25, 0.5, 1.0, 2.75, 10.0, 30.0])
YIELDS = np.array([-0.002, 0.004, 0.01, 0.025, 0.04, 0.035])


def test_discount_factors_are_log_linear_and_the_last_forward_is_held():
    curve = rs.Curve([3.0, 1.0, 1.0, 0.0], [0.03, 0.01, 0.01, 0.0])
    logs = curve.log_discount([0.0, 0.5, 1.0, 2.0, 3.0, 5.0])
    np.testing.assert_allclose(logs, [0, -0.005, -0.01, -0.05, -0.09, -0.17], atol=1e-16)


@pytest.mark.parametrize("frequency", [1, 2, 4])
def test_par_bonds_are_worth_par_on_their_curve(frequency):
    curve = rs.Curve.from_par_yields(TENORS, YIELDS, frequency)
    logs = np.append(0, -curve.zero_rates * TENORS)
    for maturity, coupon in zip(TENORS, YIELDS, strict=True):
        dates = np.arange(maturity, 1e-9, -1 / frequency)
        discounts = np.exp(np.interp(dates, np.append(0, TENORS), logs))
        value = discounts[0] + coupon * np.minimum(dates, 1 / frequency) @ discounts
        assert value == pytest.approx(1, abs=1e-14)


def test_derivatives_in_par_yields_match_bumping_them():
    def rates(yields):
        return rs.Curve.from_par_yields(TENORS, yields).zero_rates

    bumps = 1e-6 * np.eye(len(YIELDS))
    bumped = (rates(YIELDS + bumps) - rates(YIELDS - bumps)).T / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacfwd(rates))(YIELDS), bumped, atol=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rs.Curve([1, 1], [0.01, 0.02]), "same time"),
        (lambda: rs.Curve([1, 2], [0.01, 0.02, 0.03]), "2 times but 3"),
        (lambda: rs.Curve([-1, 2], [0.01, 0.02]), "negative"),
        (lambda: rs.Curve([], []), "no knot"),
        (lambda: rs.Curve.from_par_yields([10, 30], [0.01, 0.5]), "no positive discount"),
    ],
)
def test_a_bad_curve_is_refused(build, message):
    with pytest.raises(rs.InputError, match=message):
        build()
