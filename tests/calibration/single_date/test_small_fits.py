"""Fits with few parameters, whose answers are unique or known in closed form."""

import jax
import numpy as np
import optax
import pytest
from scipy.optimize import brentq
from support import SWAP, expm_prices

import rsjax as rs

MATURITIES = np.array([1.0, 2.0, 10.0])
BONDS = rs.ZeroBond(MATURITIES)
TRUTH = {
    "generator": np.array([[-0.7, 0.7], [0.3, -0.3]]),
    "rate": 0.03,
    "hazard": np.array([0.01, 0.08]),
    "loss": 0.6,
}
PRICES = expm_prices(TRUTH, MATURITIES)
START = rs.Model(**{**TRUTH, "generator": SWAP})
ONE_REGIME = rs.Model([[0.0]], rate=0.03, hazard=0.1, loss=0.5)


def said(fit, *phrases):
    return any(all(phrase in line for phrase in phrases) for line in fit.warnings)


@pytest.mark.parametrize("regime", [0, 1])
def test_the_generator_and_the_current_regime_are_recovered(regime):
    fit = rs.calibrate(START, BONDS, PRICES[:, regime].tolist())
    assert (fit.regime, fit.rank, fit.warnings) == (regime, 2, [])
    np.testing.assert_allclose(fit.model.generator, TRUTH["generator"], rtol=1e-7)


def test_standard_errors_are_those_of_nonlinear_least_squares():
    fit = rs.calibrate(START, BONDS, PRICES[:, 0] * [1.0001, 0.9997, 1.001])

    def yields_bp(rates):
        generator = rates[:, None] * SWAP
        return (
            -1e4
            * np.log(expm_prices({**TRUTH, "generator": generator}, MATURITIES)[:, 0])
            / MATURITIES
        )

    steps = 1e-5 * np.eye(2)
    jacobian = (
        np.array([yields_bp(fit.values + h) - yields_bp(fit.values - h) for h in steps]).T / 2e-5
    )
    covariance = np.sum(fit.errors_bp**2) / (3 - 2) * np.linalg.inv(jacobian.T @ jacobian)
    np.testing.assert_allclose(fit.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-6)


def test_quotes_that_no_model_fits_are_named():
    fit = rs.calibrate(START, BONDS, [0.90, 0.95, np.nan], weights=[1, 1, 0])
    assert fit.misfits.tolist() == [True, True, False]
    assert said(fit, "do not fit", "quote 0 (maturity 1)", "quote 1 (maturity 2)")


def test_too_few_quotes_give_a_fit_and_a_warning():
    fit = rs.calibrate(START, BONDS, PRICES[:, 0], regime=0, weights=[0, 0, 1])
    assert fit.rmse_bp < 1e-4
    assert fit.rank == 1
    assert np.isinf(fit.standard_errors).all()
    assert said(fit, "Not determined", "generator[0,1]", "generator[1,0]")


def test_equal_regimes_determine_no_rate():
    fit = rs.calibrate(START.replace(hazard=0.05), BONDS, np.exp(-0.06 * MATURITIES))
    assert fit.rank == 0
    np.testing.assert_allclose(fit.model.generator, SWAP, rtol=1e-3)
    assert said(fit, "no effect on any quote: generator[0,1], generator[1,0]")


@pytest.mark.thorough
def test_equal_bounds_fix_entries_and_structural_zeros():
    names = ("calm", "stressed")
    truth = {**TRUTH, "generator": np.array([[-0.7, 0.7], [0, 0]]), "loss": 0.4}
    upper = np.where(truth["generator"] == 0, 0, np.inf)
    fit = rs.calibrate(
        START.replace(hazard=[0.05, 0.08], names=names),
        BONDS,
        expm_prices(truth, MATURITIES)[:, 0],
        free=("generator", "hazard[0]"),
        bounds={"generator": (0, upper), "loss": (0.4, 0.4)},
        regime="calm",
    )
    assert (fit.parameters, fit.model.names) == (("generator[0,1]", "hazard[0]"), names)
    np.testing.assert_allclose(fit.model.generator, truth["generator"], rtol=1e-7)
    np.testing.assert_allclose(fit.model.hazard, truth["hazard"], rtol=1e-7)


@pytest.mark.thorough
def test_bonds_determine_only_the_product_of_hazard_and_loss():
    fit = rs.calibrate(ONE_REGIME, BONDS, np.exp(-0.042 * MATURITIES), free=("hazard", "loss"))
    np.testing.assert_allclose(fit.model.hazard * fit.model.loss, 0.012)
    assert said(fit, "only their product is determined")


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
@pytest.mark.thorough
def test_any_optax_optimiser_finds_the_generator(optimizer):
    fit = rs.calibrate(START, BONDS, PRICES[:, 0], optimizer=optimizer, search=rs.Search(starts=2))
    assert fit.converged
    np.testing.assert_allclose(fit.model.generator, TRUTH["generator"], rtol=1e-4)


def test_many_curves_are_fitted_alone_and_a_bad_one_spoils_no_other():
    rates = np.array([0.0, 0.01, 0.02, 0.03])[:, None]
    prices = PRICES.T[[0, 1, 0, 1]] * np.exp(-(rates - 0.03) * MATURITIES)
    prices[2, 1] = 96.59
    fit = rs.calibrate(START.replace(rate=rates), BONDS, prices)
    assert fit.status.tolist() == ["converged", "converged", "invalid", "converged"]
    assert fit.regime[[0, 1, 3]].tolist() == [0, 1, 1]
    assert np.isnan(fit.prices[2]).all()
    assert np.isnan(fit[2].model.generator).all()
    np.testing.assert_allclose(fit[3].model.generator, TRUTH["generator"], rtol=1e-7)
    assert [line[:19] for line in fit.warnings] == ["Curve 2: Not fitted"]


@pytest.mark.thorough
def test_derivatives_under_jit_match_the_closed_form_with_one_regime():
    def hazard(prices, rate):
        start = ONE_REGIME.replace(rate=rate)
        fit = rs.calibrate(start, BONDS, prices, free="hazard", search=rs.Search(starts=1))
        return fit.model.hazard[0]

    # The best hazard is (mean yield - rate) / loss.
    prices = PRICES[:, 0]
    value, (by_price, by_rate) = jax.jit(jax.value_and_grad(hazard, (0, 1)))(prices, 0.03)
    np.testing.assert_allclose(value, (np.mean(-np.log(prices) / MATURITIES) - 0.03) / 0.5)
    np.testing.assert_allclose(by_price, -1 / (3 * prices * MATURITIES * 0.5))
    np.testing.assert_allclose(by_rate, -2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prices": [96.59, 90, 60]}, r"prices\[0\] is 96.59.*not percent"),
        ({"prices": [0.9, -0.8, 0.6]}, r"prices\[1\].*not positive"),
        ({"prices": [0.9, np.inf, 0.6]}, "not finite"),
        ({"prices": [np.nan] * 3}, "nothing to fit"),
        ({"prices": [0.9, 0.8]}, "one price for each claim"),
        ({"prices": PRICES}, r"prices\[..., regime\]"),
        ({"prices": "high"}, "not an array of numbers"),
        ({"claims": rs.ZeroBond([0, 1, 2])}, "has matured"),
        ({"claims": MATURITIES}, "Give a claim"),
        ({"claims": [BONDS, BONDS]}, "2 groups of claims"),
        ({"free": ("hazzard",)}, "Did you mean 'hazard'"),
        ({"free": "generator[0,0]"}, "diagonal follows"),
        ({"free": "hazard[2]"}, r"hazard\[0\] to hazard\[1\]"),
        ({"free": "volatility"}, "the model has none"),
        ({"model": ONE_REGIME}, "Nothing is free"),
        ({"regime": 2}, "whole number from 0 to 1"),
        ({"regime": 0.5}, "whole number"),
        ({"bounds": {"hazard": (0.5, 0.1)}}, "lower first"),
        ({"bounds": {"loss": (40, 60)}}, "within 0 and 1"),
        ({"bounds": {"hazard": 0.1}}, r"Give \(lower, upper\)"),
        ({"weights": [1, -1, 1]}, r"weights\[1\] is -1"),
        ({"weights": [1, 1]}, "one number for each"),
        ({"weights": rs.BidAsk(PRICES[:, 0], PRICES[:, 1])}, "swapped"),
        ({"robust_bp": 0}, "positive number"),
        ({"prior": START}, r"rsjax.Prior\(model\)"),
        ({"prior": rs.Prior(ONE_REGIME)}, "same regimes"),
        ({"exact": True, "free": "hazard"}, 'free "generator"'),
        ({"optimizer": optax.adam}, "optax.lbfgs"),
        ({"search": 5}, "rsjax.Search"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(changes, message):
    with pytest.raises(rs.InputError, match=message):
        rs.calibrate(**{"model": START, "claims": BONDS, "prices": PRICES[:, 0], **changes})


@pytest.mark.thorough
def test_a_search_has_the_slopes_of_the_yields_of_bonds_with_many_distinct_dates():
    times = np.linspace(0.013, 0.49, 20)[:, None] + np.arange(30) / 2
    amounts = np.full(times.shape, 0.025) + (np.arange(30) == 29)

    def by_scipy(generator):
        zeros = expm_prices({**TRUTH, "generator": generator}, times.ravel())[:, 0]
        return (zeros.reshape(times.shape) * amounts).sum(axis=1)

    def yields_bp(generator):
        rows = zip(times, amounts, by_scipy(generator), strict=True)
        found = [brentq(lambda y, t, a, p: a @ np.exp(-y * t) - p, 0, 1, row) for row in rows]
        return 1e4 * np.array(found)

    bonds = rs.CouponBond(times, amounts)
    first_step = rs.Search(starts=1, steps=1)
    fit = rs.calibrate(START, bonds, by_scipy(TRUTH["generator"]), regime=0, search=first_step)
    np.testing.assert_allclose(
        fit.errors_bp, yields_bp(SWAP) - yields_bp(TRUTH["generator"]), atol=1e-5
    )
    steps = 1e-4 * np.eye(2)[..., None] * SWAP[None]
    jacobian = np.array([yields_bp(SWAP + h) - yields_bp(SWAP - h) for h in steps]).T / 2e-4
    covariance = np.sum(fit.errors_bp**2) / (20 - 2) * np.linalg.inv(jacobian.T @ jacobian)
    np.testing.assert_allclose(fit.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-4)
