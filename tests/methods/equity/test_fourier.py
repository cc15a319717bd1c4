import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_support import (
    CURVE,
    HAN_KIM,
    HAN_KIM_CALL,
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
    seasonal_call,
    seasonal_model,
    two_derivatives,
    two_regimes,
    unit,
)
from scipy.stats import norm
from support import PAPER, SWAP, expm_prices, random_fields

import rsjax as rs


def call(model, spot, strike, maturity, at=0.0):
    return rs.price(model, rs.EuropeanOption("call", spot, strike, maturity), at=at)


def digital(model, spot, strike, maturity):
    return rs.price(model, rs.EuropeanOption("digital_call", spot, strike, maturity))


# More claims than one chunk holds, and more maturities than are solved together, out of order.
STRIKES = np.arange(0.0, 300.0, 4.0)
MATURITIES = np.array([3, 6, 1, 30, 1 / 365, 0, 0.1, 0.25, 0.5, 2, 4, 5, 10, 20])


def surfaces(kind, fields):
    option = rs.EuropeanOption(kind, 100.0, STRIKES[:, None], MATURITIES)
    return np.asarray(rs.price(rs.Model(**fields), option))


@pytest.fixture(scope="module")
def book():
    """The paper's model, the one that regimelib was run on, and random ones, with their calls."""
    fields = random_fields(np.random.default_rng(4), 3, 3.0, (5,))
    other = {"generator": 0.5 - 1.5 * np.eye(3), "rate": 0.05, "volatility": [0.15, 0.25, 0.35]}
    for field, values in fields.items():
        values[0], values[1] = PAPER[field], other.get(field, 0)
    fields["generator"][2] *= 1e4
    return fields, surfaces("call", fields)


def test_calls_match_reference_values(book):
    paper, other = book[1][:2]
    expected = [  # SciPy, at strikes 80, 100 and 120, for 3 and 6 years.
        [[26.271283700, 25.920107114, 23.071840805], [31.133737881, 30.807579543, 24.914261104]],
        [[10.083696367, 10.836602706, 12.729570064], [17.086423865, 17.336982952, 16.207547714]],
        [[1.821047551, 2.769359730, 6.342501471], [7.153644216, 7.923493297, 9.952155316]],
    ]
    assert_allclose(paper[[20, 25, 30], :2], expected, atol=1e-8, rtol=0)
    assert_allclose(other[25, 2], [10.617444462, 12.458552625, 14.505122134], atol=1e-7, rtol=0)
    assert_allclose(call(rs.Model(**HAN_KIM), 100, 100, 1), HAN_KIM_CALL, atol=1e-3)


@pytest.mark.parametrize("model", [2, 3, 4])
def test_random_models_meet_tol_from_a_day_to_thirty_years(book, model):
    fields = {field: values[model] for field, values in book[0].items()}
    for strike, maturity in [(25, 4), (20, 2), (40, 12), (10, 3), (70, 3)]:
        expected = lewis_call(fields, 100, STRIKES[strike], MATURITIES[maturity])
        assert_allclose(book[1][model, strike, maturity], expected, atol=1e-6, rtol=0)


def test_parity_bounds_and_convexity_hold_in_their_vulnerable_form(book):
    fields, calls = book
    for model, (call, put) in enumerate(zip(calls, surfaces("put", fields), strict=True)):
        one = {field: values[model] for field, values in fields.items()}
        cash = STRIKES[:, None, None] * expm_prices(one, MATURITIES)
        stock = 100 * expm_prices({**one, "rate": np.zeros(3)}, MATURITIES)
        assert_allclose(call - put, stock - cash, atol=1e-7, rtol=0)
        assert (call >= 0).all() and (put >= 0).all()
        assert (call <= stock + 1e-7).all() and (put <= cash + 1e-7).all()
        assert np.diff(call, axis=0).max() < 1e-7 and np.diff(call, 2, axis=0).min() > -1e-7


@pytest.mark.parametrize(
    ("volatility", "spot", "strike", "maturity", "expected"),
    [
        ((0.05, 0.8), 100, 100, 1 / 365, [0.10717954, 1.66889415]),
        ((0.05, 0.8), 100, 200, 1 / 365, [0, 0]),
        ((0.1, 0.6), 100, 100, 10, [48.55986794, 50.69987997]),
        ((0, 0), 110, 100, 1, [10, 10]),
        ((0.1, 0.6), 100, 100, 0, [0, 0]),
        ((0.1, 0.6), 110, 100, 0, [10, 10]),
    ],
)
def test_awkward_calls(volatility, spot, strike, maturity, expected):
    prices = call(rs.Model(SWAP, volatility=volatility), spot, strike, maturity)
    assert_allclose(prices, expected, atol=1e-8, rtol=0)
    assert (prices >= 0).all()


@pytest.mark.parametrize("volatility", [(0, 0.3), (0, 0), (0.002, 0.5), (0.15, 0.35)])
@pytest.mark.parametrize("strike", [90, 101, 125])
@pytest.mark.parametrize("rate", [(0.01, 0.04), (-0.05, 0.08)])
def test_little_or_no_volatility_meets_tol(volatility, strike, rate):
    model = two_regimes(volatility=volatility, rate=rate)
    for price, is_digital in ((call, False), (digital, True)):
        expected = occupation_call(model, 100, strike, 2, is_digital)
        assert_allclose(price(model, 100, strike, 2), expected, atol=1e-8, rtol=0)


def test_a_price_that_cannot_meet_tol_is_nan_and_says_why():
    model = rs.Model(SWAP, rate=[0.0, 0.05], volatility=0)
    with pytest.warns(rs.AccuracyWarning, match="cannot meet tol=1e-08"):
        assert np.isnan(digital(model, 100, 100.001, 1)).any()
    with pytest.warns(rs.AccuracyWarning, match="rounding"):
        rs.Fourier(tol=1e-18).prepare(model, None, 0.0)


def test_a_claim_past_its_maturity_is_worth_nothing():
    assert (call(two_regimes(), 120, 100, 1, at=1.5) == 0).all()


derivatives = two_derivatives(lambda x: call(model_at(x), *x[:4]))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.thorough
def test_two_derivatives_on_a_curve_with_a_piecewise_generator(name):
    found, expected = derivatives(POINT, unit(name)), call_derivatives(name)
    for order, tol in enumerate([1e-8, 1e-6, 1e-4]):
        assert_allclose(found[order], expected[order], rtol=tol, atol=tol / 10)


def test_prices_solve_the_coupled_pde():
    value, delta, gamma = derivatives(POINT, unit("spot"))
    theta = derivatives(POINT, unit("at"))[1]
    rate, spot = TWO["rate"] + CURVE[1, 0], POINT[0]
    residual = (
        theta
        + (rate - TWO["dividend"]) * spot * delta
        + TWO["volatility"] ** 2 * spot**2 * gamma / 2
        - (rate + TWO["hazard"] * TWO["loss"]) * value
        + TWO["generator"] @ value
    )
    assert np.abs(residual).max() < 1e-6


@jax.jit
@chex.assert_max_traces(1)
def gradient(model, option):
    """Differentiate the sum of two options of one maturity, from the first regime."""
    return jax.grad(lambda *terms: rs.price(*terms)[:, 0].sum(), (0, 1))(model, option)


def test_equal_regimes_have_black_and_scholes_greeks():
    strikes, deviation = np.array([90.0, 115.0]), 0.25 * 2**0.5
    model = one_regime(rate=0.04, hazard=0.1, loss=0.5, volatility=0.25)
    in_model, in_option = gradient(model, rs.EuropeanOption("call", 100, strikes, 2))
    high = np.log(100 / strikes) / deviation + 0.08 / deviation + deviation / 2
    survival, cash = np.exp(-0.1), strikes * np.exp(-0.08) * norm.cdf(high - deviation)
    prices = survival * (100 * norm.cdf(high) - cash)
    vega = survival * 100 * norm.pdf(high) * 2**0.5
    assert_allclose(call(model, 100, 90, 2), prices[0], rtol=1e-10)
    assert_allclose(in_option.spot, survival * norm.cdf(high), rtol=1e-8)
    assert_allclose(
        in_option.maturity, vega / 16 + 0.04 * survival * cash - 0.05 * prices, rtol=1e-7
    )
    # Each regime's share of vega and rho is the share of the time that is spent in it.
    home = 5 / 13 + 8 / 13 * -np.expm1(-2.6) / 2.6
    shares = np.array([home, 1 - home])
    assert_allclose(in_model.volatility, vega.sum() * shares, rtol=1e-7)
    assert_allclose(in_model.rate, 2 * survival * cash.sum() * shares, rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "maturity"),
    [
        ({"volatility": [0, 0.3]}, 1),
        ({"volatility": [0, 0]}, 1),
        ({"volatility": [0, 0], "rate": 0, "dividend": 0}, 1),
        ({"volatility": [0.05, 0.8]}, 1 / 365),
        ({"generator": np.zeros((2, 2))}, 1),
        ({"rate": [-0.05, -0.01]}, 3),
    ],
)
def test_reverse_mode_is_right_at_awkward_inputs(changes, maturity):
    def oracle(x):
        model = two_regimes(**changes)
        model = model.replace(
            rate=model.rate + np.array([0, x[2]]),
            generator=model.generator + x[3] * np.array([[-1, 1], [0, 0]]),
        )
        return sum(occupation_call(model, x[0], strike, x[1])[0] for strike in (101, 120))

    option = rs.EuropeanOption("call", 110, [101, 120], maturity)
    in_model, in_option = gradient(two_regimes(**changes), option)
    found = [
        in_option.spot.sum(),
        in_option.maturity.sum(),
        in_model.rate[1],
        in_model.generator[0, 1],
    ]
    x = np.array([110, maturity, 0, 0])
    expected = [(oracle(x + step) - oracle(x)) / 1e-8 for step in 1e-8 * np.eye(4)]
    assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
    chex.assert_tree_all_finite((in_model, in_option))


def test_gradients_at_maturity_are_those_of_the_payoff():
    in_model, in_option = gradient(two_regimes(), rs.EuropeanOption("call", 100, [80, 100], 0))
    chex.assert_tree_all_finite((in_model, in_option))
    assert_allclose(in_option.spot, [1, 0.5])
    assert_allclose(in_option.maturity[0], 0.01 * 80 - 0.03 * 100 - 0.006 * 20)


def test_a_smooth_generator_meets_tol_at_a_later_time():
    expected = [seasonal_call(100, 95, maturity, 0.3) for maturity in (0.7, 3)]
    assert_allclose(call(seasonal_model(), 100, 95, [0.7, 3], at=0.3), expected, atol=1e-7, rtol=0)


def kinks_and_a_jump(stock):
    return jnp.maximum(stock - 90, 0) - jnp.maximum(stock - 91, 0) * 2 + 5.0 * (stock > 104)


@jax.jit
def stock_claim_and_delta(model, maturity):
    def value(spot):
        return rs.price(model, rs.StockClaim(kinks_and_a_jump, spot, maturity))

    return jax.jvp(value, (100.0,), (1.0,))


@pytest.mark.parametrize(
    ("volatility", "maturity"), [((0.15, 0.35), 2), ((0.1, 0.6), 10), ((0.05, 0.8), 1 / 365)]
)
def test_any_payoff_meets_tol_and_has_a_delta_despite_its_jump(volatility, maturity):
    model = two_regimes(volatility=volatility)

    def oracle(spot):
        legs = [(1, 90, False), (-2, 91, False), (5, 104, True)]
        return sum(n * occupation_call(model, spot, k, maturity, d) for n, k, d in legs)

    value, delta = stock_claim_and_delta(model, float(maturity))
    expected = differences(oracle, 100, np.array(1e-3))
    assert_allclose(value, expected[0], atol=1e-7, rtol=0)
    assert_allclose(delta, expected[1], atol=1e-6, rtol=0)


def test_any_payoff_is_certain_at_maturity():
    assert_allclose(stock_claim_and_delta(two_regimes(), 0.0), [[-8, -8], [-1, -1]])


@pytest.mark.thorough
def test_a_power_matches_its_moment_until_it_grows_too_fast_to_meet_tol():
    def square(stock):
        return stock**2

    rate = 2 * (TWO["rate"] - TWO["dividend"]) + TWO["volatility"] ** 2
    expected = 1e4 * expm_prices({**TWO, "rate": TWO["rate"] - rate}, 8)[0]
    assert_allclose(rs.price(two_regimes(), rs.StockClaim(square, 100, 8)), expected, rtol=1e-8)
    with pytest.warns(rs.AccuracyWarning, match="fast-growing"):
        assert np.isnan(rs.price(two_regimes(), rs.StockClaim(square, 100, 100))).all()


@pytest.mark.thorough
def test_float32_is_good_to_five_digits_of_the_spot():
    with float32():
        for volatility, maturity in [((0.15, 0.35), 2), ((0.05, 0.8), 1 / 365), ((0, 0.3), 30)]:
            model = two_regimes(volatility=volatility)
            prices = call(model, 100, 101, maturity)
            assert prices.dtype == np.float32
            assert_allclose(prices, occupation_call(model, 100, 101, maturity), atol=2e-4, rtol=0)
