"""Named regimes keep the start's order of risk. Most tests share one compiled search."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from support import expm_prices, random_generator

import rsjax as rs
from rsjax.calibration.single_date.calibrate import solve
from rsjax.calibration.single_date.problem import Problem, Settings
from rsjax.calibration.single_date.response import respond

YEARS = np.array([1.0, 2.0, 4.0, 6.0, 9.0, 15.0, 25.0])
BONDS = rs.ZeroBond(YEARS)
FIELDS = {"generator": np.array([[-0.1, 0.1], [0.06, -0.06]]), "rate": 0.02, "loss": 0.5}
START = rs.Model(**FIELDS, hazard=[0.01, 0.07], names=("boom", "bust"))
SWAPPED = expm_prices({**FIELDS, "hazard": np.array([0.05, 0.012])}, YEARS)
IN_ORDER = expm_prices({**FIELDS, "hazard": np.array([0.012, 0.05])}, YEARS)


def said(fit, phrase):
    return any(phrase in line for line in fit.warnings)


def least_rmse_in_order(fields, prices, regimes, ranked):
    """Return SciPy's best fit in which hazard × loss rises along the regimes `ranked`."""

    def squares(rises, regime):
        spreads = np.empty(len(ranked))
        spreads[ranked] = np.cumsum(rises) / 100
        found = expm_prices({**fields, "hazard": spreads / fields["loss"]}, YEARS)[:, regime]
        return np.mean((1e4 * np.log(found / prices) / YEARS) ** 2)

    bounds = [(0, 50)] * len(ranked)
    starts = [np.full(len(ranked), size) for size in (0.1, 2.0)]
    fits = (
        minimize(squares, x, (i,), bounds=bounds) for x, i in itertools.product(starts, regimes)
    )
    return np.sqrt(min(fit.fun for fit in fits))


@pytest.mark.parametrize(("regime", "regimes"), [(None, [0, 1]), ("bust", [1])])
def test_the_fit_is_the_best_in_order_and_names_the_order_that_fits_better(regime, regimes):
    fit = rs.calibrate(START, BONDS, SWAPPED[:, 1], free="hazard", regime=regime)
    best = least_rmse_in_order(FIELDS, SWAPPED[:, 1], regimes, [0, 1])
    assert fit.converged
    assert fit.model.hazard[0] < fit.model.hazard[1]
    assert fit.rmse_bp == pytest.approx(best, abs=0.02)
    assert said(fit, 'with "boom" above "bust" in hazard × loss, the RMSE would be 0.00 bp')
    assert said(fit, "all but equal") == (regime == "bust")


def test_quotes_that_are_in_order_get_no_warning():
    fit = rs.calibrate(START, BONDS, IN_ORDER[:, 1], free="hazard")
    np.testing.assert_allclose(fit.model.hazard, [0.012, 0.05], rtol=1e-6)
    assert fit.warnings == []


def test_the_order_is_the_starts_and_not_that_of_the_list_of_names():
    start = START.replace(hazard=[0.07, 0.01])
    fit = rs.calibrate(start, BONDS, IN_ORDER[:, 1], free="hazard")
    assert fit.model.hazard[0] > fit.model.hazard[1]
    assert said(fit, '"bust" above "boom"')


def test_bounds_that_reverse_the_order_are_obeyed_and_named():
    bounds = {"hazard[0]": (0.04, 0.1), "hazard[1]": (0, 0.02)}
    fit = rs.calibrate(START, BONDS, SWAPPED[:, 1], free="hazard", bounds=bounds)
    np.testing.assert_allclose(fit.model.hazard, [0.05, 0.012], rtol=1e-6)
    assert said(fit, 'the bounds leave "boom" above "bust"')


@pytest.mark.thorough
def test_the_order_holds_from_one_day_to_the_next():
    fit = rs.calibrate(START, BONDS, IN_ORDER[:, 1], free="hazard", regime=1)
    for _ in range(2):
        fit = rs.calibrate(fit.model, BONDS, SWAPPED[:, 1], previous=fit, regime=1)
        assert fit.model.hazard[0] < fit.model.hazard[1]
        assert said(fit, "Another order")


def test_a_previous_fit_that_lists_the_names_otherwise_is_refused():
    fit = rs.calibrate(START, BONDS, IN_ORDER[:, 1], free="hazard")
    with pytest.raises(rs.InputError, match="lists its regimes as boom, bust"):
        rs.calibrate(START.replace(names=("bust", "boom")), BONDS, IN_ORDER[:, 1], previous=fit)


@pytest.mark.thorough
@pytest.mark.parametrize("shared", [(), "generator"])
def test_each_curve_of_a_batch_keeps_the_order(shared):
    prices = np.stack([IN_ORDER[:, 1], SWAPPED[:, 1]])
    fit = rs.calibrate(START, BONDS, prices, free="hazard", regime=1, shared=shared)
    np.testing.assert_allclose(fit.model.hazard[0], [0.012, 0.05], rtol=1e-4)
    assert fit.model.hazard[1, 0] < fit.model.hazard[1, 1]
    best = least_rmse_in_order(FIELDS, prices[1], [1], [0, 1])
    assert fit.rmse_bp[1] == pytest.approx(best, abs=0.02)
    assert [said(fit[curve], "Another order") for curve in (0, 1)] == [False, True]


@pytest.mark.thorough
def test_a_panel_keeps_the_order():
    regimes = np.repeat([0, 1, 0], 6)
    noise = np.random.default_rng(0).normal(0, 1e-4, (18, len(YEARS)))
    prices = SWAPPED.T[regimes] * np.exp(-noise * YEARS)
    settings = {"times": np.arange(18) / 12, "free": "hazard", "search": rs.Search(starts=4)}
    panel = rs.calibrate_panel(START, BONDS, prices, **settings)
    assert panel.model.hazard[0] < panel.model.hazard[1]
    np.testing.assert_array_equal(panel.regimes, 1 - regimes)
    assert said(panel, '"boom" above "bust"')
    panel = rs.calibrate_panel(START.replace(hazard=[0.07, 0.01]), BONDS, prices, **settings)
    np.testing.assert_allclose(panel.model.hazard, [0.05, 0.012], atol=1e-4)
    assert not said(panel, "order")


@pytest.mark.thorough
def test_a_previous_fit_that_is_out_of_order_does_not_pass_that_on():
    swapped = rs.calibrate(START.replace(names=None), BONDS, SWAPPED[:, 1], free="hazard")
    assert swapped.model.hazard[0] > swapped.model.hazard[1]
    fit = rs.calibrate(START, BONDS, SWAPPED[:, 1], previous=swapped)
    assert fit.model.hazard[0] < fit.model.hazard[1]


@pytest.mark.thorough
def test_a_fit_held_in_order_is_the_same_under_jit_and_has_the_derivatives_of_refitting():
    def hazard(prices):
        return rs.calibrate(START, BONDS, prices, free="hazard", regime=1).model.hazard

    prices = SWAPPED[:, 1]
    np.testing.assert_allclose(jax.jit(hazard)(prices), hazard(prices), rtol=1e-6)
    one_bp = 1e-4 * YEARS * prices * (YEARS == 4)
    bumped = (hazard(prices - one_bp) - hazard(prices + one_bp)) / 2
    np.testing.assert_allclose(jax.jvp(hazard, (prices,), (-one_bp,))[1], bumped, rtol=5e-3)
    settings = Settings(free="hazard", regime=1)
    problem = Problem.of(START, BONDS, prices, settings)
    response = respond(problem, solve(problem, settings)._outcome, to_curve=False)
    np.testing.assert_allclose(response.to_quotes[:, 2], bumped, rtol=5e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(20))
def test_three_regimes_fit_as_well_as_scipy_does_in_their_order(seed):
    rng = np.random.default_rng(seed)
    loss = rng.uniform(0.3, 0.9, 3)
    fields = {"generator": random_generator(rng, 3, scale=0.3), "rate": 0.02, "loss": loss}
    start = rs.Model(**fields, hazard=rng.uniform(0.005, 0.1, 3), names=("a", "b", "c"))
    prices = expm_prices({**fields, "hazard": rng.uniform(0.005, 0.2, 3)}, YEARS)[:, 0]
    regime = None if seed % 2 else 0
    fit = rs.calibrate(start, BONDS, prices, free="hazard", regime=regime)
    ranked = np.argsort(start.risky_rate)
    np.testing.assert_array_equal(np.argsort(fit.model.risky_rate), ranked)
    assert fit.converged
    best = least_rmse_in_order(fields, prices, range(3) if seed % 2 else [0], ranked)
    assert fit.rmse_bp <= best + 0.05


@pytest.mark.thorough
@pytest.mark.parametrize(
    "free", ["loss", "rate", "hazard[0]", "rate,hazard,loss", "generator,hazard"]
)
def test_any_free_fields_keep_the_order(free):
    fit = rs.calibrate(START, BONDS, SWAPPED[:, 0] ** 2, free=free, regime=0)
    assert fit.model.risky_rate[0] < fit.model.risky_rate[1]
    assert np.diff(fit.model.hazard * fit.model.loss) > 0


@pytest.mark.thorough
def test_volatilities_keep_their_order():
    start = START.replace(volatility=[0.15, 0.4])
    calls = rs.EuropeanOption("call", 100.0, 100.0, [0.5, 1.0, 2.0, 4.0])
    prices = rs.price(start.replace(volatility=[0.35, 0.2]), calls)[:, 0]
    fit = rs.calibrate(start, calls, prices, free="volatility", search=rs.Search(starts=4))
    assert fit.model.volatility[0] < fit.model.volatility[1]
    assert said(fit, '"boom" above "bust" in volatility')
