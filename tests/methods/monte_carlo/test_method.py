import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import norm
from support import PAPER, SWAP, expm_prices, paper_model, seasonal, system_matrix

import rsjax as rs

METHOD = rs.MonteCarlo(20_000, 1)
MATURITIES = np.array([5.0, 0.0, 1.0, 5.0])


@pytest.mark.thorough
def test_the_standard_error_is_the_scatter_about_scipys_price():
    model, bonds = paper_model(), rs.ZeroBond(MATURITIES)
    methods = [rs.MonteCarlo(1500, seed) for seed in range(64)]
    prices = np.stack([rs.price(model, bonds, method) for method in methods])
    errors = np.stack([rs.standard_error(model, bonds, method) for method in methods])
    assert_array_equal(prices[:, 1], 1.0)
    assert_array_equal(errors[:, 1], 0.0)
    scores = (prices - expm_prices(PAPER, MATURITIES))[:, [0, 3]] / errors[:, [0, 3]]
    assert abs(scores.mean(axis=0)).max() < 0.5  # Four standard errors of the mean score.
    assert_allclose(scores.std(axis=0), 1, atol=0.25)


def test_seeds_and_both_kinds_of_key_agree():
    def price(key):
        return rs.price(paper_model(), rs.ZeroBond(MATURITIES), rs.MonteCarlo(1500, key))

    assert_array_equal(price(5), price(jax.random.key(5)))
    assert_array_equal(price(5), price(jax.random.PRNGKey(5)))


def test_gradients_hold_in_the_generator_even_at_a_rate_of_zero():
    def price(model, bond):
        return rs.price(model, bond, METHOD)[1]

    model, bond = jax.jit(jax.grad(price, (0, 1)))(paper_model(), rs.ZeroBond(5.0))
    expected = np.zeros((3, 3))
    for row, column in np.ndindex(3, 3):
        moved = PAPER["generator"].astype(complex)
        moved[row, column] += 1e-30j
        moved[row, row] -= 1e-30j
        expected[row, column] = expm_prices({**PAPER, "generator": moved}, 5.0)[0, 1].imag * 1e30
    assert PAPER["generator"][1, 2] == 0 and expected[1, 2] < -0.4
    assert_allclose(model.generator, expected, rtol=0.15, atol=0.003)
    slope = system_matrix(PAPER) @ expm_prices(PAPER, 5.0)[0]
    assert_allclose(bond.maturity, slope[1], rtol=0.02)


def test_a_swap_on_one_regime_is_integrated_exactly_across_the_curve():
    hazard, spread, curve = 0.3, 0.05, rs.Curve([0.8, 3.0], [0.01, 0.04])
    model = rs.Model([[0.0]], hazard=hazard, loss=0.6, curve=curve)

    def alive(t):
        return np.exp(-hazard * (t - 0.25) - np.interp(t, [0, 0.8, 3], [0, 0.008, 0.12]) + 0.0025)

    def period(start, end):
        def on_default(t):
            return hazard * alive(t) * (0.6 - spread * (t - start))

        return quad(on_default, max(start, 0.25), end, points=[0.8])[0] - spread * alive(end)

    price = rs.price(model, rs.CDS([1.0, 2.0], spread), METHOD, at=0.25)
    assert_allclose(price, period(0, 1) + period(1, 2), rtol=1e-10)


def test_recovery_of_treasury_is_a_share_of_the_default_free_bond():
    fields = {**PAPER, "rate": np.array([0.01, 0.05, 0.1])}
    free = fields["generator"] - np.diag(fields["rate"])
    recovered = np.diag(fields["hazard"] * (1 - fields["loss"]))
    matrix = np.block([[free - np.diag(fields["hazard"]), recovered], [0 * free, free]])
    expected = (0.05 * expm(2 * matrix) + 1.05 * expm(4 * matrix)).sum(axis=1)[:3]
    bond = rs.CouponBond([2.0, 4.0], [0.05, 1.05], "treasury")
    assert_allclose(rs.price(rs.Model(**fields), bond, METHOD), expected, atol=3e-3)


def test_knock_outs_in_a_batch_of_models_lose_the_paths_that_touch():
    barriers = np.array([[False, False, True], [False, True, False]])
    rates = np.array([[0.0], [0.05]])
    prices = rs.price(paper_model(rate=rates), rs.RegimeBarrier(1.0, 3.0, barriers), METHOD)
    for rate, by_claim in zip(rates, np.asarray(prices), strict=True):
        for barrier, price in zip(barriers, by_claim, strict=True):
            matrix = system_matrix({**PAPER, "rate": rate})[~barrier][:, ~barrier]
            assert_allclose(price[~barrier], expm(3 * matrix).sum(axis=1), atol=0.01)
            assert price[barrier] == 0


def test_a_smooth_generator_is_sampled_exactly():
    model = paper_model(generator=rs.SmoothGenerator(seasonal, (PAPER["generator"], 0.5)))
    expected = [0.8127276533, 0.8033214982, 0.6303646751]  # By SciPy's solve_ivp.
    assert_allclose(rs.price(model, rs.ZeroBond(5.0), METHOD), expected, atol=2e-3)


def test_a_decomposable_claim_counts_the_switches_of_a_piecewise_generator():
    model = rs.Model(rs.PiecewiseGenerator([1.0], [SWAP, 3 * SWAP]), rate=0.1)
    switches = rs.DecomposableClaim(lambda _, jumps: jumps, lambda s: s, lambda _: 1, [0.5, 2.0])
    expected = np.array([[0.5 * np.exp(-0.05)], [4 * np.exp(-0.2)]]) * np.ones(2)
    assert_allclose(rs.price(model, switches, METHOD), expected, atol=0.05)


def test_calls_match_regimelibs():
    model = rs.Model(np.full((3, 3), 0.5) - 1.5 * np.eye(3), 0.05, volatility=[0.15, 0.25, 0.35])
    prices = rs.price(model, rs.EuropeanOption("call", 100.0, 100.0, 1.0), METHOD)
    assert_allclose(prices, [10.617444, 12.458553, 14.505122], atol=0.04)


def test_a_payoff_with_a_jump_has_its_price_and_its_delta():
    def digital(stock):
        return jnp.where(stock > 100, 1.0, 0.0)

    def price(spot):
        return rs.price(
            rs.Model([[0.0]], volatility=0.2), rs.StockClaim(digital, spot, 1.0), METHOD
        )

    value, delta = jax.jit(lambda spot: jax.jvp(price, (spot,), (1.0,)))(100.0)
    assert_allclose(value, norm.cdf(-0.1), atol=1e-3)
    assert_allclose(delta, norm.pdf(-0.1) / 20, rtol=0.01)


def test_what_cannot_be_sampled_is_refused():
    with pytest.raises(rs.InputError, match="default method"):
        rs.price(rs.Model(1e7 * SWAP), rs.ZeroBond(30.0), METHOD)
    with pytest.raises(rs.InputError, match="Use FiniteDifference"):
        rs.price(paper_model(), rs.AmericanOption("put", 100.0, 100.0, 1.0), METHOD)
    with pytest.raises(rs.InputError, match="paths is 1"):
        rs.MonteCarlo(1, 0)
