"""What must hold for each of the paper's three solvers alike."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet
from support import PAPER, SWAP, expm_prices, ode_price, paper_model, seasonal, system_matrix

import rsjax as rs

COMPARISONS = [rs.MatrixExponential(), rs.RungeKutta(1e-10)]
PIECES = np.stack([PAPER["generator"] * scale for scale in (1, 4, 0)])


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


@each([*COMPARISONS, rs.PathSeries(4, 2500, 1)])
def test_recovery_of_face_on_a_curve_with_a_piecewise_generator_solves_the_equation(method):
    generator, curve = rs.PiecewiseGenerator([1.0, 2.2], PIECES), rs.Curve([1.6, 4.0], [0.01, 0.04])
    model = paper_model(generator=generator, curve=curve)
    prices = rs.price(model, rs.CouponBond([[3.0], [0.2]], 1.0, "face"), method, at=0.5)

    def matrix_at(t):
        discount = PAPER["rate"] + PAPER["hazard"] + (0.01 if t < 1.6 else 0.06)
        return PIECES[np.searchsorted([1.0, 2.2], t)] - np.diag(discount)

    recovered = PAPER["hazard"] * (1 - PAPER["loss"])
    exact = ode_price(matrix_at, np.ones(3), 3.0, 0.5, lambda t: recovered, [1.0, 1.6, 2.2])
    np.testing.assert_allclose(prices, [exact, np.zeros(3)], rtol=0, atol=1e-9)


@each([*COMPARISONS, rs.PathSeries(3, 10**7)])
def test_gradients_hold_at_zero_rates_equal_regimes_and_maturity_zero(method):
    switches = np.array([[3.0, 0.0], [0.0, 0.0], [40.0, 60.0]])
    generators = switches[:, :, None] * SWAP
    rates = np.array([[0.02, 0.06], [0.0, 0.0], [0.03, 0.03]])
    models, years = rs.Model(generators, rates), np.array([2.0, 0.0])

    def total(models, bonds):
        return rs.price(models, bonds, method)[..., 0].sum()

    found, by_claim = jax.jit(jax.grad(total, (0, 1)))(models, rs.ZeroBond(years))
    matrices = generators - rates[:, :, None] * np.eye(2)
    for row, matrix in enumerate(matrices):
        by_entry = 2 * expm_frechet(2 * matrix.T, np.outer([1, 0], [1, 1]))[1]
        np.testing.assert_allclose(found.rate[row], -np.diag(by_entry), atol=1e-8)
        expected = by_entry - np.diag(by_entry)[:, None]
        np.testing.assert_allclose(found.generator[row], expected, atol=1e-8)
    slopes = [sum((m @ expm(t * m))[0].sum() for m in matrices) for t in years]
    np.testing.assert_allclose(by_claim.maturity, slopes, atol=1e-8)


@each(COMPARISONS)
def test_a_stiff_chain_is_priced_and_one_too_stiff_is_refused(method):
    def models(*speeds):
        return rs.Model(np.multiply.outer(speeds, SWAP), rate=[0.02, 0.06])

    bond = rs.ZeroBond(30.0)
    prices = rs.price(models(2e4, 0.0), bond, method)
    expected = [[0.3011944529, 0.3011941517], np.exp([-0.6, -1.8])]
    np.testing.assert_allclose(prices, expected, rtol=0, atol=2e-10)
    with pytest.raises(rs.InputError, match=r"too fast .* Use FactoredSeries"):
        rs.price(models(1.0, 1e9), bond, method)


@pytest.mark.filterwarnings("ignore:float64 is off")
@each(COMPARISONS)
def test_float32_is_good_to_five_digits_and_a_traced_chain_too_stiff_for_it_is_nan(method):
    years, generators = [0.25, 10.0, 50.0], np.multiply.outer([1, 1e4], PAPER["generator"])
    with jax.enable_x64(False):
        prices = jax.jit(rs.price)(paper_model(generator=generators), rs.ZeroBond(years), method)
    np.testing.assert_allclose(prices[0], expm_prices(PAPER, years), rtol=0, atol=1e-5)
    assert np.isnan(prices[1, 1:]).all()


def test_runge_kutta_meets_its_tolerance_on_a_smooth_generator():
    model = paper_model(generator=rs.SmoothGenerator(seasonal, (8 * PAPER["generator"], 0.9)))

    def matrix_at(t):
        return system_matrix({**PAPER, "generator": 8 * PAPER["generator"] * season(t)})

    def season(t):
        return 1 + 0.9 * np.sin(2 * np.pi * t)

    prices = rs.price(model, rs.RegimeClaim([1, 0, -1], [6.0, 0.4]), rs.RungeKutta(1e-6))
    exact = [ode_price(matrix_at, [1, 0, -1], years) for years in (6.0, 0.4)]
    np.testing.assert_allclose(prices, exact, rtol=0, atol=1e-6)


def test_the_matrix_exponential_refuses_a_smooth_generator_and_names_methods_that_work():
    model = paper_model(generator=rs.SmoothGenerator(seasonal, (PAPER["generator"], 0.5)))
    with pytest.raises(rs.InputError, match="Use FactoredSeries or RungeKutta"):
        rs.price(model, rs.ZeroBond(1.0), rs.MatrixExponential())
