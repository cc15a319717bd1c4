import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_support import (
    HAN_KIM,
    HAN_KIM_AMERICAN_PUT,
    NAMES,
    POINT,
    TWO,
    call_derivatives,
    differences,
    float32,
    lewis_call,
    model_at,
    occupation_call,
    one_regime,
    quantlib_price,
    seasonal_call,
    seasonal_model,
    two_derivatives,
    two_regimes,
    unit,
)
from support import SWAP

import rsjax as rs

DAY = 1 / 360
TIMES = np.array([0.25, 0.5, 1.0, 1.5])
# Spot, strike, maturity, rate, volatility and dividend.
MARKETS = [
    (100, 100, 1, 0.05, 0.2, 0),
    (100, 122, 1, 0.05, 0.2, 0),
    (100, 120, 5, 0.08, 0.4, 0.01),
    (100, 90, 10, 0.03, 0.15, 0.07),
    (100, 100, DAY, 0.05, 0.3, 0),
    (100, 100, 2, -0.01, 0.1, -0.03),
]


def market(x):
    return one_regime(rate=x[3], volatility=x[4], dividend=x[5])


def american_put(model, spot, strike, maturity, method=None):
    return rs.price(model, rs.AmericanOption("put", spot, strike, maturity), method)


@pytest.mark.parametrize("x", MARKETS)
@pytest.mark.parametrize("kind", ["call", "put"])
def test_american_options_match_quantlib(kind, x):
    if x[3] < 0:  # Two exercise boundaries, which only QuantLib's grid can price.
        expected = quantlib_price(kind, *x, times=np.arange(1, 721) * DAY)
    else:
        expected = quantlib_price(kind, *x)
    assert_allclose(rs.price(market(x), rs.AmericanOption(kind, *x[:3])), expected, atol=1e-3)


def test_american_puts_match_han_and_kim():
    assert_allclose(american_put(rs.Model(**HAN_KIM), 100, 100, 1), HAN_KIM_AMERICAN_PUT, atol=1e-3)


def test_a_very_fast_chain_has_the_american_price_of_its_mean_regime():
    model = rs.Model(2e4 * SWAP, rate=[0.02, 0.08], volatility=[0.1, 0.6])
    expected = quantlib_price("put", 100, 110, 1, 0.05, 0.185**0.5)
    assert_allclose(american_put(model, 100, 110, 1), expected, atol=1e-3)


def test_default_risk_acts_as_equal_rises_in_rate_and_dividend():
    model = one_regime(rate=0.03, hazard=0.2, loss=0.5, volatility=0.3)
    expected = quantlib_price("call", 100, 90, 2, 0.13, 0.3, 0.1)
    assert_allclose(rs.price(model, rs.AmericanOption("call", 100, 90, 2)), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("rate", "volatility", "spot", "strike", "maturity", "expected"),
    [(-0.05, 0.03, 100, 80, 3, 20), (0, 0, 110, 100, 1, 10), (0.03, 0.2, 100, 100, 0, 0)],
)
def test_awkward_american_calls(rate, volatility, spot, strike, maturity, expected):
    option = rs.AmericanOption("call", spot, strike, maturity)
    prices = rs.price(one_regime(rate=rate, volatility=volatility), option)
    assert_allclose(prices, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "direction", "knock", "level"),
    [
        ("call", "up", "out", 140),
        pytest.param("put", "up", "in", 101, marks=pytest.mark.thorough),
        ("put", "down", "in", 85),
        pytest.param("call", "down", "out", 99.5, marks=pytest.mark.thorough),
    ],
)
def test_barriers_match_quantlib(kind, direction, knock, level):
    terms = {"level": level, "direction": direction, "knock": knock}
    for x in MARKETS:
        prices = rs.price(market(x), rs.StockBarrier(kind, *x[:3], **terms))
        assert_allclose(prices, quantlib_price(kind, *x, **terms), atol=1e-3)


def test_a_barrier_already_touched_leaves_nothing_or_the_plain_option():
    model = two_regimes()
    assert (rs.price(model, rs.StockBarrier("call", 120, 100, 1, 120, "up", "out")) == 0).all()
    knocked_in = rs.price(model, rs.StockBarrier("put", 120, 100, 1, 130, "down", "in"))
    mirrored = two_regimes(rate=TWO["dividend"], dividend=TWO["rate"])
    assert_allclose(knocked_in, occupation_call(mirrored, 100, 120, 1), atol=1e-3)


def european(model, spot, strike, maturity, at=0.0, method=None):
    option = rs.EuropeanOption("call", spot, strike, maturity)
    return rs.price(model, option, method or rs.FiniteDifference(), at=at)


@pytest.mark.parametrize(
    ("speed", "volatility", "maturity"),
    [(1, (0.05, 0.8), DAY), (1, (0.1, 0.6), 10), (100, (0.1, 0.6), 1), (2e4, (0.1, 0.6), 1)],
)
def test_european_calls_however_fast_the_chain(speed, volatility, maturity):
    fields = {**TWO, "generator": speed * TWO["generator"], "volatility": np.array(volatility)}
    expected = lewis_call(fields, 100, 100, maturity)
    assert_allclose(european(rs.Model(**fields), 100, 100, maturity), expected, atol=5e-4)


def test_the_four_methods_agree_within_their_errors():
    model, option = two_regimes(), rs.EuropeanOption("call", 100, 105, 2)
    sampler, exact = rs.MonteCarlo(20_000, jax.random.key(0)), rs.price(model, option)
    for method, error in [
        (rs.FiniteDifference(), 5e-4),
        (rs.Lattice(), 0.02),
        (sampler, 4 * rs.standard_error(model, option, sampler)),
    ]:
        assert (abs(rs.price(model, option, method) - exact) < error).all()


def test_drift_without_volatility_is_priced_with_a_warning():
    model = two_regimes(volatility=[0, 0.3])
    with pytest.warns(rs.AccuracyWarning, match="first order"):
        prices = european(model, 110, 100, 1)
    assert_allclose(prices, occupation_call(model, 110, 100, 1), atol=2e-3)


@pytest.mark.thorough
def test_the_error_is_of_second_order_with_a_smooth_generator():
    expected = seasonal_call(100, 95, 3, 0.3)
    coarse, fine = (
        european(seasonal_model(), 100, 95, 3, 0.3, rs.FiniteDifference(30 * k, 150 * k)) - expected
        for k in (1, 2)
    )
    assert_allclose(abs(coarse).max() / abs(fine).max(), 4, atol=0.5)


european_derivatives = two_derivatives(lambda x: european(model_at(x), *x[:4]))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.thorough
def test_derivatives_on_a_curve_with_a_piecewise_generator(name):
    found, expected = european_derivatives(POINT, unit(name)), call_derivatives(name)
    assert_allclose(found[0], expected[0], atol=5e-4)
    assert_allclose(found[1], expected[1], rtol=5e-3, atol=1e-4)
    if name in ("spot", "strike", "volatility", "rate"):
        assert_allclose(found[2], expected[2], rtol=1e-3)


STEPS = np.diag([0.25, 0.25, 10 * DAY, 1e-3, 2e-3, 1e-3, 0.25])


@pytest.mark.thorough
def test_american_volga_matches_bumping_when_regimes_exercise_at_different_prices():
    @jax.jit
    def put(scale):
        model = rs.Model(SWAP, rate=0.05, volatility=scale * jnp.array([0.15, 0.3]))
        return american_put(model, 100.0, 110.0, 1.0)

    down, level, up = map(put, (0.95, 1.0, 1.05))
    vega, volga = (up - down) / 0.1, (up - 2 * level + down) / 0.05**2
    assert (abs(jax.jacfwd(jax.jacfwd(put))(1.0) - volga) < 0.03 * vega).all()


@pytest.mark.thorough
def test_american_greeks_match_quantlib_even_beside_the_boundary():
    derivatives = two_derivatives(lambda x: american_put(market(x), *x[:3])[0])
    for x in np.array([MARKETS[0], (100, 120, 1, 0.05, 0.2, 0)]):
        for k, step in enumerate(STEPS[:6, :6]):
            expected = differences(lambda x: quantlib_price("put", *x), x, step)
            found = derivatives(x, np.sign(step))
            assert_allclose(found[1], expected[1], rtol=2e-3, atol=1e-2 * (k > 1))
            if k < 4:
                assert_allclose(found[2], expected[2], rtol=0.1 if k else 2e-3)
    assert_allclose(derivatives([60, *MARKETS[0][1:]], np.eye(6)[0]), [40, -1, 0], atol=1e-9)


@pytest.mark.thorough
def test_barrier_gradients_match_quantlib_and_are_zero_once_it_is_touched():
    terms = {"direction": "up", "knock": "out"}

    @jax.jit
    @jax.grad
    @chex.assert_max_traces(1)
    def gradient(x):
        return rs.price(market(x), rs.StockBarrier("call", *x[:3], x[6], **terms))[0]

    def oracle(x):
        return quantlib_price("call", *x[:6], level=x[6], **terms)

    x = np.array([*MARKETS[0], 130.0])
    expected = [differences(oracle, x, step / 10)[1] for step in STEPS]
    assert_allclose(gradient(x), expected, rtol=1e-3)
    assert (gradient(np.array([*MARKETS[0], 90.0])) == 0).all()
    for awkward in [(100, 100, 0, 0.05, 0.2, 0, 130), (110, 100, 1, 0, 0, 0, 130)]:
        assert np.isfinite(gradient(np.array(awkward, float))).all()


def test_bermudan_puts_match_quantlib():
    x = (100, 110, 1.5, 0.06, 0.25, 0.01)
    prices = rs.price(market(x), rs.BermudanOption("put", *x[:2], TIMES))
    assert_allclose(prices, quantlib_price("put", *x, times=TIMES), atol=1e-4)


@pytest.mark.thorough
def test_bermudan_greeks_match_quantlib():
    def value(x):  # The third entry is the valuation time. Dates come in any order, and repeat.
        option = rs.BermudanOption("put", *x[:2], [*TIMES[::-1], 1.0, 1.5])
        return rs.price(market(x), option, at=x[2])[0]

    def oracle(x):
        return quantlib_price("put", *x[:2], 1.5 - x[2], *x[3:], times=(TIMES - x[2])[x[2] < TIMES])

    derivatives, x = two_derivatives(value), np.array([100, 110, 0.3, 0.06, 0.25, 0.01])
    for step in np.diag([0.5, 0.5, 2 * DAY, 0, 4e-3, 0])[[0, 1, 2, 4]]:
        found, expected = derivatives(x, np.sign(step)), differences(oracle, x, step)
        assert_allclose(found[0], expected[0], atol=1e-3)
        assert_allclose(found[1], expected[1], rtol=1e-3)
        if step[:2].any():
            assert_allclose(found[2], expected[2], rtol=2e-3)
    assert_allclose(derivatives([60, 110, 0.5, *x[3:]], np.eye(6)[0]), [50, -1, 0], atol=1e-9)


@pytest.mark.thorough
def test_batches_of_models_and_payoffs_in_float32():
    volatilities, spots = np.array([[0.15, 0.35], [0.3, 0.2]]), np.array([90.0, 100.0, 120.0])
    expected = [
        [occupation_call(two_regimes(volatility=v), spot, 101, 2) for spot in spots]
        for v in volatilities
    ]
    with float32():
        claim = rs.StockClaim(lambda stock: jnp.maximum(stock - 101, 0), spots, 2)
        prices = rs.price(two_regimes(volatility=volatilities), claim, rs.FiniteDifference())
    assert prices.dtype == np.float32
    assert_allclose(prices, expected, atol=1e-3)


@pytest.mark.parametrize(
    "settings", [{"steps": 0}, {"points": 3}, {"steps": 1.5}, {"points": 10**9}]
)
def test_bad_or_oversize_settings_are_refused(settings):
    with pytest.raises(rs.InputError, match=next(iter(settings))):
        rs.FiniteDifference(**settings)
