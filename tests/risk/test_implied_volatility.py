import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_support import CURVE, TWO, black, occupation_call, one_regime, two_regimes
from support import expm_prices

import rsjax as rs


def test_the_smile_of_puts_is_the_one_that_reprices_the_calls():
    strikes, model = [60, 100, 150], two_regimes()
    bond, share = (expm_prices({**TWO, "rate": TWO[field]}, 2)[0] for field in ("rate", "dividend"))
    found = rs.implied_volatility(model, rs.EuropeanOption("put", 100, strikes, 2))
    for strike, volatilities in zip(strikes, np.asarray(found), strict=True):
        prices = bond * np.vectorize(black)(100 * share / bond, strike, 2 * volatilities**2)
        assert_allclose(prices, occupation_call(model, 100, strike, 2), atol=1e-8, rtol=0)


STRIKES = np.array([50.0, 100.0, 400.0])
MODEL = one_regime(hazard=0.1, loss=0.5, dividend=0.02, curve=rs.Curve(*CURVE))


def black_prices(volatility):
    """Calls that mature at the curve's last knot, valued at its first."""
    discount = np.exp(0.005 - 0.1)
    forward = 100 * np.exp(-0.02 * 3.5) / discount
    return (
        np.exp(-0.05 * 3.5) * discount * np.vectorize(black)(forward, STRIKES, 3.5 * volatility**2)
    )


def implied(prices):
    return rs.implied_volatility(MODEL, rs.EuropeanOption("call", 100, STRIKES, 4), prices, at=0.5)


@pytest.mark.parametrize("volatility", [0.1, 0.4, 3.0])
def test_given_prices_invert_blacks_formula(volatility):
    assert_allclose(implied(black_prices(volatility)), volatility, rtol=1e-8)


def test_prices_outside_their_bounds_are_nan_with_a_warning():
    with pytest.warns(rs.AccuracyWarning, match="4 of 6 prices"):
        found = implied([1.0, black_prices(0.4)[1], 150.0])
    assert_allclose(found[:, 0], [np.nan, 0.4, np.nan])


def test_the_derivative_in_a_price_is_one_over_vega_whatever_the_other_rows():
    prices = black_prices(0.4) * [0, 1, 1]
    vega = (black_prices(0.4 + 1e-6) - black_prices(0.4 - 1e-6))[1] / 2e-6
    gradient = jax.jit(jax.grad(lambda prices: implied(prices)[1, 0]))(prices)
    assert_allclose(gradient, [0, 1 / vega, 0], rtol=1e-7)


def test_what_has_no_implied_volatility_is_refused():
    for claim in (rs.EuropeanOption("digital_call", 1, 1, 1), rs.BermudanOption("put", 1, 1, [1])):
        with pytest.raises(rs.InputError, match="call or a put"):
            rs.implied_volatility(two_regimes(), claim)
    with pytest.raises(rs.InputError, match="one for each option"):
        implied([1.0, 2.0])
