from pathlib import Path

import numpy as np
import pytest

import rsjax as rs
from rsjax.calibration.panel.outliers import find_outliers

EXAMPLES = Path(__file__).parents[3] / "examples"


def history(seed, quotes=5):
    """Return the spreads of two regimes, with 5 bp of noise and a tenth of them missing."""
    rng = np.random.default_rng(seed)
    regimes = np.cumsum(rng.random(80) < 0.08) % 2
    curves = np.array([np.linspace(70, 120, quotes), np.linspace(430, 250, quotes)])
    spreads = curves[regimes] + rng.normal(0, 5, (80, quotes))
    return np.where(rng.random(spreads.shape) < 0.1, np.nan, spreads)


def excess(spreads):
    return find_outliers(spreads, 1.0 * np.isfinite(spreads))


@pytest.mark.parametrize("quotes", [1, 2, 3, 8])
def test_noise_and_switches_of_regime_are_not_outliers(quotes):
    assert not any(excess(history(seed, quotes)).any() for seed in range(10))


def test_scattered_bad_quotes_a_run_of_them_and_a_bad_date_are_all_found():
    spreads = history(0, 8)
    errors = np.zeros(spreads.shape)
    errors[[0, 17, 17, 79], [3, 0, 5, 7]] = [200, -150, 40_000, 300]
    errors[30:33, 2] = 900
    errors[50] = np.linspace(3000, 700, 8)
    errors[np.isnan(spreads)] = 0
    found = excess(spreads + errors)
    np.testing.assert_array_equal(found != 0, errors != 0)
    np.testing.assert_allclose(np.delete(found, 50, 0), np.delete(errors, 50, 0), atol=25)


def test_a_quote_with_little_weight_may_be_further_off():
    spreads = history(1)
    spreads[40, 2] = np.nanmean(spreads[40]) + 500
    weights = 1.0 * np.isfinite(spreads)
    assert find_outliers(spreads, weights)[40, 2] > 0
    weights[40, 2] = 1e-4
    assert not find_outliers(spreads, weights).any()


def assert_no_outlier(quotes, curves):
    read = rs.read_history(quotes, rs.ReadSettings(quote="zero_yield", compounding="semiannual"))
    yields = -np.log(read.prices) / read.maturities
    curve = rs.read_curves(curves, rs.ReadSettings(curve_quote="par_yield"), read.dates)[0]
    spreads = yields + np.asarray(curve.log_discount(read.maturities)) / read.maturities
    assert not excess(1e4 * yields).any()
    assert not excess(1e4 * spreads).any()


def test_the_crisis_of_2008_has_no_outlier():
    assert_no_outlier(EXAMPLES / "corporate_2007-2016.csv", EXAMPLES / "treasury_2007-2016.csv")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*skipped")
@pytest.mark.parametrize("name", ["monthly", "all_tenors"])
def test_33_years_of_corporate_yields_have_no_outlier(market_data, name):
    quotes = market_data / f"hqm/spot_{name}_1984_2016.csv"
    assert_no_outlier(quotes, market_data / "treasury/par_monthly_1984_2016.csv")
