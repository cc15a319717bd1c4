import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_support import (
    NAMES,
    POINT,
    TWO,
    black,
    call_derivatives,
    float32,
    model_at,
    occupation_call,
    two_derivatives,
    two_regimes,
    unit,
)
from scipy.linalg import expm
from scipy.special import ndtr
from support import SWAP, system_matrix

import rsjax as rs

CALL = rs.EuropeanOption("call", 100, 105, 2)


def as_printed(steps, spacing, half_width):
    """Algorithm 2 for CALL, with a dense matrix of cell probabilities."""
    length, index = 2 / steps, np.arange(-half_width, half_width + 1)
    carry, variance = (TWO["rate"] - TWO["dividend"]) * length, TWO["volatility"] ** 2 * length
    chain = expm(length * system_matrix(TWO))
    stock = 100 * np.exp(spacing * index + carry[:, None])
    values = chain @ np.vectorize(black)(stock, 105, variance[:, None])
    edges = np.r_[-np.inf, index[:-1] + 0.5, np.inf] - index[:, None]
    z = (spacing * edges - (carry - variance / 2)[:, None, None]) / variance[:, None, None] ** 0.5
    for _ in range(steps - 1):
        values = chain @ np.einsum("jik,jk->ji", np.diff(ndtr(z)), values)
    return values[:, half_width]


def test_one_step_is_the_first_order_approximation():
    assert_allclose(rs.price(two_regimes(), CALL, rs.Lattice(1)), as_printed(1, 1, 0), rtol=1e-10)


def test_given_settings_give_the_printed_algorithm_and_a_warning_if_they_are_poor():
    method = rs.Lattice(steps=8, spacing=0.1, half_width=9)
    with pytest.warns(rs.AccuracyWarning) as caught:
        prices = rs.price(two_regimes(), CALL, method)
    assert_allclose(prices, as_printed(8, 0.1, 9), rtol=1e-10)
    assert ["spacing is 0.1" in str(caught[0].message), "reaches" in str(caught[1].message)] == [
        True
    ] * 2


def test_chosen_settings_converge_at_first_order():
    exact = occupation_call(two_regimes(), 100, 105, 2)
    coarse, fine = (rs.price(two_regimes(), CALL, rs.Lattice(steps)) - exact for steps in (50, 200))
    assert_allclose(coarse / fine, 4, atol=0.2)
    assert np.abs(fine).max() < 0.02


@pytest.mark.parametrize(
    ("volatility", "spot", "maturity", "expected", "error"),
    [
        ((0.05, 0.8), 100, 1 / 365, [0.10717954, 1.66889415], 1e-4),
        ((0.05, 0.8), 50, 1 / 365, 0, 1e-12),
        ((0.1, 0.6), 100, 10, [48.55986794, 50.69987997], 0.06),
        ((0, 0), 110, 1, 10, 1e-9),
        ((0.1, 0.6), 100, 0, 0, 0),
    ],
)
def test_awkward_calls(volatility, spot, maturity, expected, error):
    option = rs.EuropeanOption("call", spot, 100, maturity)
    prices = rs.price(rs.Model(SWAP, volatility=volatility), option, rs.Lattice())
    assert_allclose(prices, expected, atol=error, rtol=0)
    assert (prices >= 0).all()


derivatives = two_derivatives(
    lambda x: rs.price(model_at(x), rs.EuropeanOption("call", *x[:3]), rs.Lattice(400), at=x[3])
)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.thorough
def test_derivatives_on_a_curve_with_a_piecewise_generator(name):
    found, expected = derivatives(POINT, unit(name)), call_derivatives(name)
    for order in range(3 if name in ("spot", "strike") else 2):
        assert_allclose(found[order], expected[order], atol=0.01 * np.abs(expected[order]).max())


@pytest.mark.thorough
def test_any_payoff_in_float32():
    expected = occupation_call(two_regimes(), 100, 105, 2)
    with float32():
        claim = rs.StockClaim(lambda stock: jnp.maximum(stock - 105, 0), 100, 2)
        prices = rs.price(two_regimes(), claim, rs.Lattice())
    assert prices.dtype == np.float32
    assert_allclose(prices, expected, atol=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"spacing": -0.1}, "spacing"),
        ({"spacing": 1e-9}, "too large"),
        ({"steps": 10**6}, "too large"),
        ({"half_width": 2.5}, "half_width"),
    ],
)
def test_bad_or_oversize_settings_are_refused(settings, message):
    with pytest.raises(rs.InputError, match=message):
        rs.Lattice(**settings)
