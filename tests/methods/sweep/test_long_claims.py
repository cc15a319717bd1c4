"""Claims over whose life the rate factor spreads far: long, volatile or slow to revert."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sweep_support import YEARS, called_century, jamshidian

import rsjax as rs

thorough = pytest.mark.thorough
CENTURY = rs.CouponBond.regular(0.05, 100.0, 1)


def flat(speed=0.0, volatility=0.01, rate=0.05, **fields):
    return rs.Model([[0.0]], rate=rate, rate_factor=rs.HullWhite(speed, volatility), **fields)


def test_a_century_bond_has_jamshidians_price_under_jit_and_nan_past_the_grid():
    bonds = rs.CallableBond(CENTURY, [[10.0], [30.0], [90.0]])
    prices = jax.jit(rs.price)(flat(volatility=np.array([0.0005, 0.01, 0.09])), bonds)[..., 0]
    exact = [[called_century(year, 0.0, each) for year in (10, 30, 90)] for each in (0.0005, 0.01)]
    assert_allclose(prices[:2], exact, atol=2e-6, rtol=0)
    assert np.isnan(prices[2]).all()


@thorough
@pytest.mark.parametrize(("speed", "volatility"), [(0.0, 0.01), (0.01, 0.03), (0.0, 0.09)])
def test_outside_jit_the_grid_grows_to_suit_it(speed, volatility):
    prices = rs.price(flat(speed, volatility), rs.CallableBond(CENTURY, [[10.0], [30.0]]))
    exact = [[called_century(year, speed, volatility)] for year in (10, 30)]
    assert_allclose(prices, exact, atol=2e-6, rtol=0)


@pytest.mark.filterwarnings("ignore::rsjax.InputWarning")
@pytest.mark.parametrize(
    "job",
    [
        rs.price,
        rs.error_bound,
        rs.sensitivities,
        lambda model, bond: rs.oas(model, bond, 0.9),
        lambda model, bond: rs.simulate(model, [0.0, 1.0], bond, paths=10, key=0, regime=0),
    ],
)
def test_what_no_grid_covers_is_refused(job):
    with pytest.raises(rs.InputError, match="Lower the rate factor's volatility"):
        job(flat(volatility=1.0), rs.CallableBond(CENTURY, [30.0]))


@thorough
def test_more_points_bring_in_the_wide_grid_for_a_traced_claim_of_few_dates():
    bond = rs.CallableBond(rs.ZeroBond(80.0), [30.0], 0.2)
    price = jax.jit(rs.price)
    assert np.isnan(price(flat(), bond)).all()
    call = jamshidian(np.exp([-4.0]), [80.0], 30.0, 0.2 * np.exp(-1.5), 0.0, 0.01)
    assert_allclose(price(flat(), bond, rs.BackwardSweep(128)), np.exp(-4) - call, atol=1e-7)


@thorough
def test_its_sensitivities_and_spread_are_those_of_the_formula():
    bond = rs.CallableBond(CENTURY, [30.0])
    terms = {"speed": 0.002, "volatility": 0.01, "rate": 0.05}
    # A derivative keeps a little of the saw-tooth, in proportion to the step of the grid.
    found = rs.sensitivities(flat(**terms), bond, rs.BackwardSweep(512))
    slopes = {
        "speed": found.mean_reversion,
        "volatility": found.rate_volatility,
        "rate": found.rate,
    }
    for name, slope in slopes.items():
        up, down = (called_century(30, **terms | {name: terms[name] + h}) for h in (1e-6, -1e-6))
        assert_allclose(slope, (up - down) / 2e-6, rtol=1e-4)
    market = called_century(30, **terms | {"rate": 0.062})
    assert_allclose(rs.oas(flat(**terms), bond, market), 0.012, atol=1e-7)


@thorough
def test_recovery_of_face_is_a_stream_of_payments_in_the_formula():
    nodes, weights = np.polynomial.legendre.leggauss(200)
    times = np.append(YEARS[30:], 65 + 35 * nodes)
    values = np.append(0.05 + (YEARS[30:] == 100), 0.02 * 0.4 * 35 * weights) * np.exp(
        -0.05 * times
    )
    call = jamshidian(values, times, 30.0, np.exp(-1.5), 0.0, 0.01)
    model = flat(rate=0.03, hazard=0.02, loss=0.6)
    bond = rs.CallableBond(rs.CouponBond.regular(0.05, 100.0, 1, "face"), [30.0])
    assert abs(rs.option_value(model, bond) - call) <= rs.error_bound(model, bond) < 1e-5


@thorough
def test_a_floating_bonds_call_is_one_on_its_margin():
    margins = 0.005 * np.exp(-0.05 * YEARS)
    call = jamshidian(margins[20:], YEARS[20:], 20.0, 0.1 * np.exp(-1.0), 0.0, 0.01)
    bond = rs.CallableBond(rs.FloatingBond.regular(0.005, 100.0, 1), [20.0], 1.1)
    assert_allclose(rs.price(flat(), bond), 1 + margins.sum() - call, atol=2e-6)


@thorough
def test_simulated_prices_are_the_formulas_at_each_level_of_the_factor():
    bond = rs.CallableBond(CENTURY, [30.0])
    paths = rs.simulate(flat(), [0.0, 10.5], bond, paths=50, key=0, regime=0)
    left = YEARS[10:] - 10.5
    for level, price in zip(paths.rate_factor[:, 1], paths.price[:, 1], strict=True):
        # Ho and Lee's bond prices. The factor holds its own drift.
        discount = np.exp(-(0.05 + level) * left - 0.01**2 * 10.5 * left**2 / 2)
        values = (0.05 + (left == left[-1])) * discount
        call = jamshidian(values[20:], left[20:], 19.5, discount[19], 0.0, 0.01)
        assert_allclose(price, values.sum() - call, rtol=1e-4)
