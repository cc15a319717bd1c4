import jax
import numpy as np
import pytest
from scipy.optimize import least_squares
from support import PAPER, expm_prices, ode_price, random_generator

import rsjax as rs

OCTOBER_2008 = 297
SWITCHES = ~np.eye(3, dtype=bool)


def said(fit, *phrases):
    return any(all(phrase in line for phrase in phrases) for line in fit.warnings)


def test_november_2016_fits_to_12_5_bp_and_reports_what_scipy_prices(november):
    fit = november.fit()
    prices = november.exact_prices(fit.model, fit.regime)
    errors = november.errors_bp(prices)
    assert fit.converged is True
    assert fit.rmse_bp <= 12.5
    np.testing.assert_allclose(fit.prices, prices, rtol=1e-10)
    np.testing.assert_allclose(fit.errors_bp, errors, atol=1e-6)
    np.testing.assert_allclose(fit.rmse_bp, np.sqrt(np.mean(errors**2)))
    np.testing.assert_allclose(fit.quotes, -np.log(november.prices) / november.tenors)
    np.testing.assert_allclose(fit.price_per_bp, -1e-4 * november.prices * november.tenors)
    np.testing.assert_allclose(np.sum(fit.model.generator, axis=1), 0, atol=1e-12)


def test_october_2008_reaches_the_best_known_fit(months):
    assert months(OCTOBER_2008).fit().rmse_bp <= 14.26


@pytest.mark.parametrize("month", [10, 150, 330])
def test_the_fit_is_as_good_as_the_best_of_several_scipy_starts(months, month):
    market = months(month)

    def errors(x, regime):
        rates = np.zeros((3, 3))
        rates[SWITCHES] = x[:6]
        generator = rates - np.diag(rates.sum(axis=1))
        fields = {**PAPER, "generator": generator, "rate": 0, "hazard": x[6:]}
        return market.errors_bp(expm_prices(fields, market.tenors)[:, regime] * market.discounts)

    starts = np.random.default_rng(month).uniform(0.01, 0.3, (3, 9))
    costs = [
        least_squares(errors, x, bounds=(0, 20), args=(i,), max_nfev=60).cost
        for i, x in enumerate(starts)
    ]
    assert market.fit().rmse_bp <= np.sqrt(2 * min(costs) / 9) + 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_prices_from_a_known_model_are_refitted_to_a_hundredth_of_a_bp(november, seed):
    rng = np.random.default_rng(seed)
    truth = november.start.replace(
        generator=random_generator(rng, 3, scale=2.0), hazard=rng.uniform(0, 0.2, 3)
    )
    fit = november.fit(november.exact_prices(truth, seed % 3))
    assert fit.converged
    assert np.abs(fit.errors_bp).max() < 0.01
    assert not fit.misfits.any()


def test_a_model_that_already_fits_is_returned_as_it_is(november):
    fit = november.fit(november.exact_prices(november.start, 2))
    assert fit.regime == 2
    np.testing.assert_allclose(fit.model.generator, PAPER["generator"], atol=1e-7)


def test_the_same_input_gives_the_same_answer(november):
    np.testing.assert_array_equal(november.fit().values, november.fit().values)


def test_new_values_and_settings_compile_nothing(november, caplog):
    november.fit()
    start = november.start.replace(hazard=[0.01, 0.02, 0.3])
    with jax.log_compiles():
        fit = november.fit(
            november.prices * 0.99,
            start,
            regime=1,
            robust_bp=5,
            weights=np.arange(9),
            prior=rs.Prior(start),
            bounds={"hazard": (0, 1)},
            search=rs.Search(seed=3, steps=70),
        )
        assert fit.warnings
        assert fit.model.regimes == 3
    assert "Compiling" not in caplog.text


def test_unsorted_and_repeated_maturities_fit_like_sorted_ones(november):
    order = np.array([1, 6, 2, 4, 4, 8, 0, 7, 3])
    weights = np.bincount(order, minlength=9)
    shuffled = rs.calibrate(
        november.start,
        rs.ZeroBond(november.tenors[order]),
        november.prices[order],
        free="generator,hazard",
    )
    expected = november.fit(weights=weights).errors_bp[order]
    np.testing.assert_allclose(shuffled.errors_bp, expected, atol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_regimes_keep_the_order_of_the_starting_model(november, seed):
    search = rs.Search(seed=seed)
    assert (np.diff(november.fit(search=search).model.risky_rate) >= 0).all()
    worst_first = november.start.replace(hazard=[0.9, 0.1, 0.001])
    assert (np.diff(november.fit(model=worst_first, search=search).model.risky_rate) <= 0).all()


def test_a_given_regime_is_kept(november):
    fit = november.fit(regime=2)
    assert fit.regime == 2
    np.testing.assert_allclose(fit.prices, november.exact_prices(fit.model, 2), rtol=1e-10)
    assert np.isnan(fit.regime_rmse_bp[:2]).all()


def test_a_close_rival_for_the_current_regime_is_named(november):
    fit = november.fit()
    assert fit.regime_rmse_bp[fit.regime] == pytest.approx(fit.rmse_bp, abs=1e-3)
    assert said(fit, "not clearly determined", "regime 0 with 12.4")


def test_bounds_hold_and_those_reached_are_named(november):
    fit = november.fit(bounds={"hazard": (0.02, 0.04), "generator": (None, 0.1)})
    assert (fit.model.hazard >= 0.02).all()
    assert (fit.model.hazard <= 0.04).all()
    assert np.max(fit.model.generator) <= 0.1
    np.testing.assert_array_equal(fit.at_bound, np.isin(fit.values, [0, 0.02, 0.04, 0.1]))
    assert said(fit, "At a bound", fit.parameters[fit.at_bound.argmax()])


def test_a_missing_quote_is_left_out_like_one_without_weight(november):
    gap = np.arange(9) == 4
    missing, unweighted = (
        november.fit(np.where(gap, np.nan, november.prices)),
        november.fit(weights=~gap),
    )
    assert missing.rmse_bp == pytest.approx(unweighted.rmse_bp)
    assert np.isnan(missing.errors_bp[4])
    assert np.isfinite(unweighted.errors_bp[4])
    assert said(missing, "Left out", "quote 4")
    assert not said(unweighted, "quote 4")


def test_bid_and_ask_weigh_by_the_inverse_square_of_the_spread_in_yield(november):
    half_spreads_bp = np.array([2, 2, 2, 30, 30, 5, 5, 10, 10.0])
    half = november.prices * november.tenors * half_spreads_bp / 1e4
    fit = november.fit(weights=rs.BidAsk(november.prices - half, november.prices + half))
    expected = november.fit(weights=half_spreads_bp**-2)
    np.testing.assert_allclose(fit.errors_bp, expected.errors_bp, atol=0.02)
    np.testing.assert_array_equal(fit.misfits, np.abs(fit.errors_bp) > half_spreads_bp)


def test_a_robust_fit_leaves_an_outlier_alone_and_names_it(november):
    prices = november.exact_prices(november.start, 0)
    prices[4] *= np.exp(-0.01 * 5)
    robust, plain = november.fit(prices, robust_bp=0.5), november.fit(prices)
    assert np.abs(np.delete(robust.errors_bp, 4)).max() < 2
    assert np.abs(np.delete(plain.errors_bp, 4)).max() > 10
    assert np.flatnonzero(robust.misfits).tolist() == [4]
    assert "misses 5Y by -9" in robust.explain([f"{t:g}Y" for t in november.tenors])[0]


def test_a_prior_makes_the_fit_from_a_given_regime_unique(november):
    prior = rs.Prior(november.start)
    first, second = (november.fit(prior=prior, regime=1, search=rs.Search(seed=s)) for s in (1, 2))
    np.testing.assert_allclose(first.values, second.values, atol=1e-7)
    assert np.isfinite(first.standard_errors).all()
    assert said(first, "The prior settles the rest")


def test_a_strong_prior_holds_the_fit_at_its_model(november):
    held = november.start.replace(hazard=[0.05, 0.06, 0.07])
    fit = november.fit(prior=rs.Prior(held, strength_bp=1e6))
    np.testing.assert_allclose(fit.model.hazard, held.hazard, rtol=1e-5)


def test_one_curve_determines_five_of_nine_parameters(november):
    # A price is a sum of three exponentials: three rates, and three weights that sum to 1.
    fit = november.fit(november.exact_prices(november.start, 0))
    assert fit.rank == 5
    assert said(fit, "only 5 independent combinations of the 9")
    assert said(fit, "is offset by moving")


def test_without_convergence_the_best_point_is_returned_and_said_to_be(november):
    fit = november.fit(search=rs.Search(steps=4))
    start = november.errors_bp(november.exact_prices(november.start, 0))
    assert (fit.converged, fit.status, fit.steps) == (False, "unfinished", 4)
    assert fit.rmse_bp < np.sqrt(np.mean(start**2))
    assert said(fit, "did not converge")


def test_progress_rises_to_one_and_ends_at_the_result(november):
    reports = []
    fit = november.fit(progress=lambda *report: reports.append(report))
    fractions, rmse = np.array(reports).T
    assert (np.diff(fractions) > 0).all()
    assert fractions[-1] == 1
    assert rmse[-1] == pytest.approx(fit.rmse_bp, abs=1e-3)


def test_an_interrupt_keeps_the_best_fit_so_far(november):
    seen = []

    def interrupt(_, rmse_bp):
        seen.append(rmse_bp)
        raise KeyboardInterrupt

    with pytest.warns(rs.AccuracyWarning, match="interrupted"):
        fit = november.fit(progress=interrupt)
    assert (fit.converged, fit.status) == (False, "interrupted")
    assert [fit.rmse_bp] == pytest.approx(seen)


def assert_reprices(market):
    fit = market.fit(exact=True)
    generator, discount = fit.model.generator, np.diag(fit.model.risky_rate)
    knots, matrices = np.asarray(generator.times), np.asarray(generator.matrices)
    np.testing.assert_array_equal(knots, market.tenors[:-1])

    def matrix_at(time):
        return matrices[np.searchsorted(knots, time)] - discount

    prices = [ode_price(matrix_at, np.ones(3), t, knots=knots)[fit.regime] for t in market.tenors]
    assert fit.converged
    assert np.abs(market.errors_bp(prices * market.discounts)).max() < 0.1
    return fit


@pytest.mark.thorough
def test_the_exact_fit_reprices_november_2016(november):
    assert_reprices(november)


def test_the_exact_fit_reprices_october_2008(months):
    assert_reprices(months(OCTOBER_2008))


@pytest.mark.thorough
def test_the_exact_fit_stays_constant_if_a_constant_generator_fits(november):
    matrices = november.fit(
        november.exact_prices(november.start, 0), exact=True
    ).model.generator.matrices
    np.testing.assert_allclose(matrices, np.tile(PAPER["generator"], (9, 1, 1)), atol=1e-6)


def test_an_impossible_exact_fit_says_so(november):
    prices = november.prices.copy()
    prices[5] = prices[4] * 1.01
    fit = november.fit(prices, exact=True)
    assert not fit.converged
    assert said(fit, "No exact fit")
    assert said(fit, "do not fit", "quote 5")


@pytest.mark.thorough
def test_sensitivities_to_quotes_agree_with_bumping_and_refitting(november):
    prior = rs.Prior(november.start, strength_bp=2.0)

    def value(prices):
        return november.fit(prices, prior=prior).prices[5]

    bumps = 1e-7 * np.eye(9)
    bumped = [(value(november.prices + h) - value(november.prices - h)) / 2e-7 for h in bumps]
    assert november.fit(prior=prior).at_bound.any()
    np.testing.assert_allclose(jax.grad(value)(november.prices), bumped, rtol=1e-4)
