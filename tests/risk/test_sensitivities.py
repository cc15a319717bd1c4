import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from support import PAPER, SWAP, expm_prices, ode_price, random_fields, seasonal, system_matrix

import rsjax as rs

MATURITIES = np.array([0.0, 1.0, 10.0])
FIELDS = ("generator", "rate", "hazard", "loss")


def complex_step(fields, name, maturities):
    """The derivatives of SciPy's prices in one field, exact to rounding."""
    slopes = []
    for index in np.ndindex(fields[name].shape):
        moved = fields[name].astype(complex)
        moved[index] += 1e-30j
        if name == "generator":
            moved[index[0], index[0]] -= 1e-30j
        slopes.append(expm_prices({**fields, name: moved}, maturities).imag * 1e30)
    return np.stack(slopes, axis=-1).reshape(*slopes[0].shape, *fields[name].shape)


@pytest.fixture(scope="module")
def members():
    equal = {"generator": np.zeros((3, 3)), "hazard": np.full(3, 0.02), "loss": np.ones(3)}
    return [PAPER, {**PAPER, **equal}, random_fields(np.random.default_rng(0), 3, scale=20.0)]


@pytest.fixture(scope="module")
def models(members):
    return rs.Model(**{name: np.stack([one[name] for one in members]) for name in FIELDS})


@pytest.mark.parametrize("function", [rs.sensitivities, rs.sensitivities_batch])
def test_each_model_of_a_batch_has_scipys_derivatives(members, models, function):
    result = function(models, rs.ZeroBond(MATURITIES))
    for row, fields in enumerate(members):
        prices = expm_prices(fields, MATURITIES)
        assert_allclose(np.asarray(result.price)[row], prices, atol=1e-11)
        assert_allclose(np.asarray(result.theta)[row], -prices @ system_matrix(fields).T, atol=1e-9)
        for name in FIELDS:
            expected = complex_step(fields, name, MATURITIES)
            assert_allclose(np.asarray(getattr(result, name))[row], expected, atol=1e-9)
    assert result.curve is result.volatility is result.delta is None


def test_an_invalid_model_is_nan_and_leaves_the_others_alone(models):
    hazard = np.array(models.hazard)
    hazard[1, 0] = -0.1
    broken = jax.tree.map(lambda leaf: hazard if leaf is models.hazard else leaf, models)
    finite = np.isfinite(rs.sensitivities(broken, rs.ZeroBond(MATURITIES)).rate)
    assert finite[[0, 2]].all() and not finite[1].any()


def test_the_gradient_of_a_weighted_sum_is_the_weighted_sum_of_derivatives(members, models):
    weights = np.arange(9.0).reshape(3, 3) - 4
    totals, gradient = rs.gradient_batch(models, rs.ZeroBond(MATURITIES), weights=weights)
    for row, fields in enumerate(members):
        assert_allclose(np.asarray(totals)[row], (weights * expm_prices(fields, MATURITIES)).sum())
        for name in FIELDS:
            expected = np.tensordot(weights, complex_step(fields, name, MATURITIES), 2)
            assert_allclose(np.asarray(getattr(gradient, name))[row], expected, atol=1e-8)


def test_weights_that_do_not_fit_the_prices_are_refused(models):
    with pytest.raises(rs.InputError, match="weights has shape"):
        rs.gradient_batch(models, rs.ZeroBond(5.0), weights=np.ones((2, 3)))


def test_many_regimes_have_scipys_derivatives_in_reverse_mode():
    fields = random_fields(np.random.default_rng(1), 14)
    result = rs.sensitivities(rs.Model(**fields), rs.ZeroBond([4.0]))
    for name in FIELDS:
        assert_allclose(getattr(result, name), complex_step(fields, name, [4.0]), atol=1e-9)
    assert_allclose(result.theta, -expm_prices(fields, [4.0]) @ system_matrix(fields).T, atol=1e-9)


def test_a_smooth_generator_obeys_feynman_kac_and_is_differentiated_in_its_parameters():
    discount, at = np.array([0.02, 0.3]), 0.3

    def matrix(time, amplitude=0.5):
        return SWAP * (1 + amplitude * np.sin(2 * np.pi * time)) - np.diag(discount)

    def exact(amplitude):
        return ode_price(lambda time: matrix(time, amplitude), np.ones(2), 1.0, at)

    model = rs.Model(rs.SmoothGenerator(seasonal, (SWAP, 0.5)), rate=discount)
    result = rs.sensitivities(model, rs.ZeroBond(1.0), at=at)
    assert_allclose(result.theta, -matrix(at) @ exact(0.5), atol=1e-8)
    assert_allclose(result.generator[1], (exact(0.5001) - exact(0.4999)) / 2e-4, atol=1e-8)


def test_one_regime_has_the_greeks_of_black_and_scholes():
    rate, dividend, volatility, spread, spot, years = 0.03, 0.01, 0.25, 0.02, 100.0, 2.0
    strike = np.array([80.0, 110.0])
    model = rs.Model([[0.0]], rate, 2 * spread, 0.5, volatility, dividend)
    result = rs.sensitivities(model, rs.EuropeanOption("call", spot, strike, years))

    deviation = volatility * years**0.5
    high = (np.log(spot / strike) + (rate - dividend) * years) / deviation + deviation / 2
    carried = np.exp(-(dividend + spread) * years)
    delta, gamma = carried * norm.cdf(high), carried * norm.pdf(high) / (spot * deviation)
    cash = strike * np.exp(-(rate + spread) * years) * norm.cdf(high - deviation)
    price, bend = spot * delta - cash, spot**2 * gamma * volatility
    expected = {
        "delta": delta,
        "gamma": gamma,
        "volatility": bend * years,
        "rate": cash * years,
        "dividend": -spot * delta * years,
        "hazard": -0.5 * years * price,
        "theta": (rate + spread) * price - (rate - dividend) * spot * delta - bend * volatility / 2,
    }
    for name, values in expected.items():
        assert_allclose(np.ravel(getattr(result, name)), values, rtol=1e-6, err_msg=name)
