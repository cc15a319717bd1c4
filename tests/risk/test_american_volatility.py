import jax
import numpy as np
import pytest
import QuantLib as ql

import rsjax as rs

MARKET = rs.Model([[0.0]], rate=0.05, dividend=0.01)
PUT = rs.AmericanOption("put", spot=50, strike=55, maturity=1.0)


def quantlib_put(volatility):
    today = ql.Settings.instance().evaluationDate
    days = ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.01, 0.05))
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), volatility, days)
    process = ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(50.0), *curves, ql.BlackVolTermStructureHandle(surface)
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 55.0)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
    option.setPricingEngine(ql.QdFpAmericanEngine(process))
    return option.NPV()


def test_quantlibs_price_gives_back_its_volatility_and_exercise_now_gives_none():
    found = rs.implied_volatility(MARKET, PUT, [quantlib_put(0.35)])
    assert found[0] == pytest.approx(0.35, abs=1e-4)
    with pytest.warns(rs.AccuracyWarning):
        assert np.isnan(rs.implied_volatility(MARKET, PUT, [5.0]))


@pytest.mark.thorough
def test_the_gradient_in_the_price_is_one_over_quantlibs_vega():
    vega = (quantlib_put(0.351) - quantlib_put(0.349)) / 0.002
    slope = jax.grad(lambda price: rs.implied_volatility(MARKET, PUT, price[None])[0])
    assert slope(np.float64(quantlib_put(0.35))) == pytest.approx(1 / vega, rel=1e-3)
