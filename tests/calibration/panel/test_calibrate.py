import datetime
import itertools

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm
from support import SWAP, expm_prices, paper_model

import rsjax as rs
from rsjax.calibration.optimize.search import descend
from rsjax.calibration.panel.hamilton_filter import posterior
from rsjax.calibration.parameters.resizing import with_regimes

MATURITIES = np.array([1.0, 3.0, 5.0, 10.0])
TRUTH = {
    "generator": np.array([[-0.3, 0.3], [0.5, -0.5]]),
    "hazard": np.array([0.01, 0.04]),
    "loss": 0.6,
}
HISTORICAL, NOISE_BP = np.array([[-0.8, 0.8], [1.5, -1.5]]), 15.0
VALUES = np.array([0.3, 0.5, 0.01, 0.04, 0.8, 1.5, NOISE_BP])
TIMES = np.arange(240) / 12
RATES = 0.03 + 0.02 * np.sin(TIMES)[:, None]
START = rs.Model(SWAP, hazard=[0.1, 0.002], loss=0.6, curve=rs.Curve([1.0], RATES))


def simulate(seed):
    """Return each date's regime, and its prices with a tenth of them missing."""
    rng, step, regimes = np.random.default_rng(seed), expm(HISTORICAL / 12), [0]
    for draw in rng.random(len(TIMES) - 1):
        regimes.append(int(draw > step[regimes[-1], 0]))
    prices = expm_prices({**TRUTH, "rate": 0}, MATURITIES).T[regimes]
    prices *= np.exp(-(RATES + rng.normal(0, NOISE_BP / 1e4, prices.shape)) * MATURITIES)
    return np.array(regimes), np.where(rng.random(prices.shape) < 0.1, np.nan, prices)


def fit(prices, times=TIMES, **settings):
    bonds, search = rs.ZeroBond(MATURITIES), rs.Search(starts=4)
    return rs.calibrate_panel(START, bonds, prices, times, search=search, **settings)


def test_the_filter_and_smoother_agree_with_a_sum_over_all_paths():
    rng = np.random.default_rng(0)
    densities, steps = rng.random((4, 3)), rng.dirichlet(np.ones(3), (4, 3))
    steps[0] = np.eye(3)
    result = jax.jit(posterior)(np.log(densities)[..., None], steps[..., None])

    def joint(dates):
        table = np.zeros((3,) * dates)
        for path in itertools.product(range(3), repeat=dates):
            moves = steps[range(1, dates), path[:-1], path[1:]]
            table[path] = densities[range(dates), path].prod() * moves.prod() / 3
        return table

    def marginal(table, date):
        return np.moveaxis(table, date, 0).reshape(3, -1).sum(axis=1) / table.sum()

    np.testing.assert_allclose(result.log_likelihood, np.log(joint(4).sum()))
    np.testing.assert_allclose(result.smoothed[..., 0], [marginal(joint(4), d) for d in range(4)])
    np.testing.assert_allclose(
        result.filtered[..., 0], [marginal(joint(d + 1), d) for d in range(4)]
    )


@pytest.mark.thorough
def test_a_simulated_history_gives_back_its_regimes_and_parameters():
    regimes, prices = simulate(0)
    prices[100] = np.nan
    panel = fit(prices)
    assert panel.converged
    assert np.mean(panel.regimes == regimes) > 0.99
    assert (np.abs(panel.values - VALUES) < 3 * panel.standard_errors).all()
    assert (panel.standard_errors[:4] < 0.15 * VALUES[:4]).all()
    np.testing.assert_array_equal(np.isnan(panel.errors_bp), np.isnan(prices))
    np.testing.assert_allclose(
        panel.historical * (1 + panel.kappa) * (1 - np.eye(2)),
        np.asarray(panel.model.generator) * (1 - np.eye(2)),
    )


def test_the_likelihood_and_the_premium_are_those_of_the_fitted_numbers():
    prices = simulate(1)[1]
    panel = fit(prices)
    fields = {**TRUTH, "rate": 0, "generator": np.asarray(panel.model.generator)}
    by_regime = expm_prices({**fields, "hazard": np.asarray(panel.model.hazard)}, MATURITIES).T
    errors_bp = 1e4 * (RATES[:, None] + np.log(prices[:, None] / by_regime) / MATURITIES)
    belief, step, total = np.full(2, 0.5), expm(panel.historical / 12), 0
    for densities in np.exp(np.nansum(norm.logpdf(errors_bp, 0, panel.noise_bp), axis=-1)):
        total += np.log(belief @ densities)
        belief = belief * densities / (belief @ densities) @ step
    assert panel.log_likelihood == pytest.approx(total, abs=1e-6)
    bond = by_regime[:, 2]
    np.testing.assert_allclose(
        panel.premium(rs.ZeroBond(5.0)), (panel.historical - fields["generator"]) @ bond / bond
    )


@pytest.mark.thorough
def test_95_percent_intervals_cover_the_truth_about_that_often():
    intervals = np.array([fit(simulate(seed)[1]).intervals() for seed in range(80)])
    covered = (intervals[..., 0] <= VALUES) & (intervals[..., 1] >= VALUES)
    assert 0.92 <= covered.mean() <= 0.98
    assert (covered.mean(axis=0) >= 0.87).all()


def test_bad_prices_are_named_and_can_be_left_out():
    prices = simulate(0)[1]
    bad = np.zeros(prices.shape, bool)
    bad[[7, 120, 200], [2, 0, 3]] = True
    spoilt = np.where(bad, 0.3, prices)
    pulled, dropped = fit(spoilt), fit(spoilt, drop_outliers=True)
    np.testing.assert_array_equal(pulled.outliers, bad)
    assert any("quote 2 (maturity 5) on date 7 (time 0.583333)" in x for x in pulled.warnings)
    assert pulled.noise_bp > 2 * NOISE_BP
    assert dropped.warnings[0].startswith("Left out 3 outliers")
    np.testing.assert_allclose(dropped.values, fit(np.where(bad, np.nan, prices)).values, rtol=1e-3)
    assert (np.abs(dropped.values - VALUES) < 3 * dropped.standard_errors).all()


def test_a_riskless_regime_that_is_never_left_is_doubted_first():
    fields = {**TRUTH, "rate": 0, "generator": [[0.0, 0.0], [0.5, -0.5]], "hazard": [0.0, 0.04]}
    prices = expm_prices({name: np.array(value) for name, value in fields.items()}, MATURITIES).T
    prices = prices[np.repeat([1, 0], 120)] * np.exp(-RATES * MATURITIES)
    panel = fit(prices)
    for finding in ("hazard rate is 0", "chain never leaves regime 0", "history never leaves"):
        assert finding in " ".join(panel.doubts)
    assert panel.doubts[-1].endswith("ladder=9 (--ladder 9).")
    assert panel.warnings[: len(panel.doubts)] == panel.doubts
    assert str(panel).splitlines()[1].startswith("Today's hazard rate is 0")


def test_dates_serve_as_times():
    days = [datetime.date(2000, 1, 1) + datetime.timedelta(30 * i) for i in range(240)]
    prices = simulate(2)[1]
    scale = 365.25 / 12 / 30
    np.testing.assert_allclose(
        fit(prices, days).historical, fit(prices).historical * scale, rtol=1e-3
    )


def test_an_interrupt_keeps_the_best_panel_so_far():
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.warns(rs.AccuracyWarning, match="interrupted"):
        panel = fit(simulate(0)[1], progress=interrupt)
    assert (panel.converged, panel.status) == (False, "interrupted")
    assert panel.rmse_bp < 2 * NOISE_BP


@pytest.mark.thorough
def test_one_regime_gives_the_mean_spread_and_a_worse_bic():
    prices = simulate(0)[1]
    panel, spreads = fit(prices, regimes=1), -np.log(prices) / MATURITIES - RATES
    np.testing.assert_allclose(
        panel.values, [np.nanmean(spreads) / 0.6, 1e4 * np.nanstd(spreads)], rtol=1e-5
    )
    assert panel.bic > fit(prices).bic


def test_another_number_of_regimes_spans_the_same_values():
    np.testing.assert_allclose(
        with_regimes(rs.Model(SWAP, hazard=[0.1, 0.3]), 3).hazard, [0.1, 0.2, 0.3]
    )


@pytest.mark.thorough
def test_the_crisis_of_2008_is_the_worst_of_three_regimes(months):
    history = [months(month) for month in range(395)]
    curves = rs.Curve(history[0].tenors, np.array([month.curve.zero_rates for month in history]))
    prices, times = np.array([month.prices for month in history]), np.arange(395) / 12
    panel = rs.calibrate_panel(paper_model(rate=0, curve=curves), history[0].bonds, prices, times)
    assert panel.rmse_bp <= 43
    assert np.argmax(panel.model.risky_rate) == 2
    assert (panel.regimes[297:304] == 2).all()  # October 2008 to April 2009
    assert any("Errors persist" in line for line in panel.warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": TIMES[::-1]}, "Sort the dates"),
        ({"times": TIMES[:-1]}, "batch shapes|times"),
        ({"times": ["soon", "later"]}, "Give years, or dates"),
        ({"prices": np.full((240, 4), 96.59)}, "not percent"),
        ({"regimes": 0}, "whole number"),
    ],
)
def test_a_bad_history_is_refused_with_its_remedy(changes, message):
    with pytest.raises(rs.InputError, match=message):
        fit(**{"prices": simulate(0)[1], **changes})


def test_convergence_does_not_depend_on_which_of_two_equal_starts_wins(monkeypatch):
    def all_tied(*arguments, **settings):
        state, interrupted = descend(*arguments, **settings)
        if state.steps[0] > 1:
            leaders = np.full(4, state.best.value[0].argmin())
            best = jax.tree.map(lambda leaf: leaf[:, leaders], state.best)
            state = state._replace(best=best, stalled=np.array([[False, True, False, False]]))
        return state, interrupted

    monkeypatch.setattr("rsjax.calibration.panel.maximum.descend", all_tied)
    assert fit(simulate(0)[1]).converged
