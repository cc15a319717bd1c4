"""Calibration to coupon bonds, default swaps and options."""

import datetime

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm
from support import SWAP, paper_model

import rsjax as rs
from rsjax.io.instruments.curves import read_curve
from rsjax.io.instruments.quotes import read_quotes
from rsjax.io.settings import ReadSettings

FREE = ("generator", "hazard")


def continuous_yield(times, amounts, price):
    return brentq(lambda y: np.sum(amounts * np.exp(-y * times)) - price, -1, 1, xtol=1e-15)


def test_deutsche_telekoms_bonds_fit_to_5_bp_of_yield(market_data):
    settings = ReadSettings(frequency="1", day_count="ACT/ACT", units=("coupon=decimal",))
    quotes = read_quotes(market_data / "bonds/deutsche_telekom_2005-11-15.csv", settings)
    settings = ReadSettings(curve_compounding="continuous")
    curve = read_curve(market_data / "bonds/germany_zero_2005-11-15.csv", settings).curve
    (bonds,) = quotes.claims
    fit = rs.calibrate(paper_model(rate=0, curve=curve), bonds, quotes.prices, free=FREE)
    payments = zip(np.asarray(bonds.times), np.asarray(bonds.amounts), strict=True)
    errors = [
        continuous_yield(*bond, model) - continuous_yield(*bond, market)
        for bond, model, market in zip(payments, fit.prices, quotes.prices, strict=True)
    ]
    assert quotes.date == datetime.date(2005, 11, 15)
    assert fit.converged
    assert fit.rmse_bp <= 5.0
    np.testing.assert_allclose(fit.errors_bp, 1e4 * np.array(errors), atol=1e-7)


def test_unicredits_swaps_fit_to_5_bp_of_spread(market_data):
    path = market_data / "cds/unicredit_2017-01-23.csv"
    maturities, zero_rates, spreads = np.loadtxt(path, delimiter=",", skiprows=1).T
    start = paper_model(rate=0, loss=0.6, curve=rs.Curve(maturities, zero_rates))
    swaps = rs.CDS.regular(spreads, maturities)
    fit = rs.calibrate(start, swaps, np.zeros(10), free=FREE)
    assert fit.converged
    assert fit.rmse_bp <= 5.0
    par = rs.par_spread(fit.model, swaps)[:, fit.regime]
    np.testing.assert_allclose(fit.errors_bp, 1e4 * (par - spreads), atol=1e-7)


@pytest.mark.thorough
def test_a_bond_a_swap_and_options_together_fix_hazard_loss_and_volatility():
    # With one regime, everything has a closed form. The swap pays its premium once.
    rate, hazard, loss, volatility, spread = 0.02, 0.05, 0.4, 0.3, 0.01
    decay, strikes = rate + hazard, np.array([90.0, 100.0, 120.0])
    accrued = hazard * (1 - np.exp(-decay) * (1 + decay)) / decay**2
    upfront = hazard * loss * -np.expm1(-decay) / decay - spread * (np.exp(-decay) + accrued)
    low = (np.log(100 / strikes) + rate) / volatility - volatility / 2
    calls = 100 * norm.cdf(low + volatility) - strikes * np.exp(-rate) * norm.cdf(low)
    claims = rs.ZeroBond(5.0), rs.CDS([1.0], spread), rs.EuropeanOption("call", 100, strikes, 1.0)
    prices = np.exp(-5 * (rate + hazard * loss)), upfront, calls * np.exp(-hazard * loss)

    start = rs.Model([[0.0]], rate=rate, hazard=0.03, loss=0.5, volatility=0.2)
    free, search = ("hazard", "loss", "volatility"), rs.Search(starts=1)
    fit = rs.calibrate(start, claims, prices, free=free, search=search)
    np.testing.assert_allclose(fit.values, [hazard, loss, volatility], rtol=1e-4)
    np.testing.assert_allclose(fit.quotes[2], volatility, rtol=1e-6)
    assert [np.shape(errors) for errors in fit.errors_bp] == [(), (), (3,)]
    assert not any("product" in line for line in fit.warnings)

    # A volatility that is 1 bp too high is an error of 1 bp.
    vegas = 100 * norm.pdf(low + volatility) * np.exp(-hazard * loss)
    np.testing.assert_allclose(fit.price_per_bp[2], 1e-4 * vegas, rtol=0.03)


def test_a_swaps_spread_given_as_its_price_is_questioned():
    swaps = rs.CDS.regular([0.01, 0.02], [1.0, 5.0])
    with (
        pytest.warns(rs.InputWarning, match="0 at par"),
        pytest.raises(rs.InputError, match="huge"),
    ):
        rs.calibrate(rs.Model(SWAP), swaps, [0.01, 200])
