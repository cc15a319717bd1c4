"""The default cases all have the shape of the example history, so they share one program."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.stats import norm

import rsjax as rs
from rsjax.calibration.panel.premia import is_significant

EXAMPLES = Path(__file__).parents[3] / "examples"
TRUTH = {"low": 0.005, "high": 0.12, "up": 0.1, "down": 0.06}
HISTORICAL = {"historical_up": 0.4, "historical_down": 0.6}
VALUES = np.array([*TRUTH.values(), *HISTORICAL.values(), 5.0])


class Market:
    """A history of zero yields over its risk-free curves."""

    def __init__(self, quotes, curves):
        read = rs.read_history(quotes, rs.ReadSettings(quote="zero_yield"))
        curve = rs.read_curves(curves, rs.ReadSettings(curve_quote="par_yield"), read.dates)[0]
        self.read = read
        self.model = rs.Model([[0.0]], loss=0.6, curve=curve)
        self.maturities = np.asarray(read.maturities)
        self.discounts = np.asarray(curve.discount(self.maturities))
        self.spreads = np.log(self.discounts / read.prices) / self.maturities
        self.times = np.array([(day - read.dates[0]).days / 365.25 for day in read.dates])

    def fit(self, spreads, ladder=9, **settings):
        prices = self.discounts * np.exp(-spreads * self.maturities)
        claims = self.read.claims
        return rs.calibrate_panel(self.model, claims, prices, self.times, ladder=ladder, **settings)


@pytest.fixture(scope="module")
def market():
    return Market(EXAMPLES / "corporate_2007-2016.csv", EXAMPLES / "treasury_2007-2016.csv")


@pytest.fixture(scope="module")
def panel(market):
    return market.fit(market.spreads)


def zero_spreads(model, maturities):
    """Return each regime's, by SciPy."""
    killed = np.asarray(model.generator) - np.diag(0.6 * np.asarray(model.hazard))
    return np.array([-np.log(expm(years * killed).sum(axis=1)) / years for years in maturities]).T


def simulate_rungs(rng, times, size=9):
    generator = np.asarray(rs.ladder(size, 1, 1, *HISTORICAL.values()).generator)
    rungs = [size // 3]
    for gap in np.diff(times):
        rungs.append(rng.choice(size, p=expm(gap * generator)[rungs[-1]].clip(0)))
    return np.array(rungs)


def simulate(market, seed):
    """Return rungs, and their spreads with 5 bp of noise and a tenth of them missing."""
    rng = np.random.default_rng(seed)
    rungs = simulate_rungs(rng, market.times)
    spreads = zero_spreads(rs.ladder(9, **TRUTH), market.maturities)[rungs]
    spreads += rng.normal(0, 5e-4, spreads.shape)
    return rungs, np.where(rng.random(spreads.shape) < 0.1, np.nan, spreads)


def test_nine_rungs_fit_the_crisis_of_2008_and_make_economic_sense(panel):
    assert panel.converged
    assert panel.rmse_bp < 26
    assert panel.log_likelihood > -2826
    assert panel.doubts == []
    assert not panel.outliers.any()
    assert (panel.premia.mean > 0).all()
    assert (panel.premia.values[:, -1] > 0).all()
    assert 21 <= panel.hazard.argmax() <= 23  # The last quarter of 2008


def test_the_likelihood_and_the_premia_are_those_of_the_fitted_numbers(market, panel):
    low, high, up, down, *historical = panel.ladder.values()
    model = rs.ladder(9, low, high, up, down)
    generator = np.asarray(rs.ladder(9, low, high, *historical).generator)
    assert_allclose(panel.model.generator, model.generator)
    assert_allclose(panel.historical, generator)
    spreads = zero_spreads(model, market.maturities)
    errors_bp = 1e4 * (market.spreads[:, None] - spreads)
    belief, total = np.full(9, 1 / 9), 0
    gaps = np.diff(market.times, prepend=0)
    for gap, errors in zip(gaps, errors_bp, strict=True):
        joint = belief @ expm(gap * generator) * norm.pdf(errors, 0, panel.noise_bp).prod(axis=1)
        total += np.log(joint.sum())
        belief = joint / joint.sum()
    assert panel.log_likelihood == pytest.approx(total, abs=1e-5)
    assert_allclose(panel.filtered[-1], belief, atol=1e-7)
    bonds = np.exp(-spreads * market.maturities)
    assert_allclose(panel.premia.values.T, (generator - model.generator) @ bonds / bonds, atol=1e-8)


def test_a_simulated_ladder_gives_back_its_rungs_and_parameters(market):
    rungs, spreads = simulate(market, 9)
    panel = market.fit(spreads)
    assert rungs.min() == 0
    assert np.mean(panel.regimes == rungs) > 0.98
    assert (abs(panel.values - VALUES) < 3 * panel.standard_errors).all()
    assert_allclose(panel.values[:4], VALUES[:4], rtol=0.02)


def test_a_history_that_visits_neither_end_gives_its_hazards_and_wide_intervals(market):
    rungs, spreads = simulate(market, 1)
    panel = market.fit(spreads)
    assert (rungs.min(), rungs.max()) == (1, 5)
    assert_allclose(panel.hazard, rs.ladder(9, **TRUTH).hazard[rungs], rtol=0.03)
    lower, upper = panel.intervals().T
    assert ((lower < VALUES) & (upper > VALUES)).all()
    assert any("extrapolated" in line for line in panel.warnings)


def test_bad_quotes_and_a_date_on_another_rung_are_left_out(market, panel):
    spreads = market.spreads.copy()
    spreads[[0, 40, 117], [0, 3, 2]] += [0.1, -0.04, 0.05]
    spreads[80] = spreads[24]  # A calm month is given the quotes of January 2009.
    spoilt = market.fit(spreads)
    assert_array_equal(spoilt.outliers, spreads != market.spreads)
    assert spoilt.warnings[0].startswith("Left out 8 outliers")
    assert_allclose(spoilt.values, panel.values, rtol=0.03)


def test_one_maturity_is_fitted_and_its_premia_are_not_believed(market):
    panel = market.fit(np.where(market.maturities == 5, market.spreads, np.nan))
    assert panel.rmse_bp < 12
    assert not is_significant(panel.premia)
    assert [doubt[:12] for doubt in panel.doubts] == ["One maturity"]


def test_a_premium_of_the_wrong_sign_is_doubted(market):
    rng = np.random.default_rng(0)
    sinking = rs.ladder(9, **TRUTH | {"up": 0.05, "down": 2.0})
    spreads = zero_spreads(sinking, market.maturities)[simulate_rungs(rng, market.times)]
    panel = market.fit(spreads + rng.normal(0, 1e-5, spreads.shape))
    assert any("wrong sign" in doubt for doubt in panel.doubts)


def test_a_panels_forecast_starts_from_its_last_date(market, panel):
    forecast = panel.forecast([0.0, 2.0])
    expected = [panel.filtered[-1], panel.filtered[-1] @ expm(2 * panel.historical)]
    assert_allclose(forecast.probabilities, expected, atol=1e-9)
    assert_allclose(forecast.mean, expected @ zero_spreads(panel.model, [5.0])[:, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ladder": 1}, "ladder"),
        ({"regimes": 3}, "Leave one out"),
        ({"free": "hazard"}, "Leave free out"),
        ({"bounds": {"hazard": (0, 1)}}, "does not fit"),
        ({"bounds": {"up": (2, 1)}}, "no valid value"),
    ],
)
def test_settings_that_a_ladder_cannot_use_are_refused(market, settings, message):
    with pytest.raises(rs.InputError, match=message):
        market.fit(market.spreads, **settings)


@pytest.mark.thorough
@pytest.mark.parametrize(("size", "rmse_bp", "likelihood"), [(5, 31.7, -2913), (15, 25.4, -2812)])
def test_other_sizes_fit_as_well_as_by_scipy(market, size, rmse_bp, likelihood):
    panel = market.fit(market.spreads, size)
    assert panel.rmse_bp < rmse_bp
    assert panel.log_likelihood > likelihood


@pytest.mark.thorough
def test_95_percent_intervals_cover_the_truth_about_that_often(market):
    intervals = np.array([market.fit(simulate(market, seed)[1]).intervals() for seed in range(20)])
    assert ((intervals[..., 0] <= VALUES) & (intervals[..., 1] >= VALUES)).mean() >= 0.9


@pytest.mark.thorough
def test_equal_bounds_hold_a_number_or_set_the_loss(market, panel):
    down = panel.ladder["down"]
    held = market.fit(market.spreads, bounds={"down": (down, down), "loss": (0.3, 0.3)})
    assert "down" not in held.parameters
    assert_allclose(held.model.hazard, 2 * panel.model.hazard, rtol=0.01)


@pytest.mark.thorough
def test_swaps_on_irregular_dates_and_moving_curves_give_back_their_ladder(market):
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.uniform(0.01, 0.2, len(market.times)))
    rungs = simulate_rungs(rng, times, 5)
    truth = rs.ladder(5, **TRUTH, loss=0.6, curve=market.model.curve)
    swaps = rs.CDS.regular(0.01, [1.0, 3.0, 5.0, 10.0])
    dates = np.arange(len(times))
    exact = np.asarray(rs.price(truth, swaps))[dates, :, rungs]
    prices = exact + rng.normal(0, 2e-4, exact.shape) * [1, 3, 5, 10]
    panel = rs.calibrate_panel(market.model, swaps, prices, times, ladder=5)
    assert_array_equal(panel.regimes, rungs)
    assert_allclose(panel.values[:4], VALUES[:4], rtol=0.05)
    fitted = panel.model.replace(curve=market.model.curve)
    assert_allclose(panel.prices, np.asarray(rs.price(fitted, swaps))[dates, :, rungs], atol=1e-7)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*skipped")
def test_a_history_without_a_crisis_is_doubted_and_a_whole_cycle_is_not(market_data):
    market = Market(
        market_data / "hqm/spot_monthly_1984_2016.csv",
        market_data / "treasury/par_monthly_1984_2016.csv",
    )
    years = 1984 + market.times[:, None]
    calm = market.fit(np.where((years > 1993.95) & (years < 2003.95), market.spreads, np.nan))
    assert "covers a whole credit cycle" in calm.doubts[-1]
    assert market.fit(np.where(years > 1993.95, market.spreads, np.nan)).doubts == []
