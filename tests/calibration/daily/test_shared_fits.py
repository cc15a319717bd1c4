import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import least_squares

import rsjax as rs

TENORS = np.array([0.5, 1, 2, 3, 5, 7, 10])
GENERATOR = np.array([[-0.3, 0.25, 0.05], [0.4, -0.6, 0.2], [0.1, 0.7, -0.8]])
START = rs.Model(
    [[-0.2, 0.1, 0.1], [0.1, -0.2, 0.1], [0.1, 0.1, -0.2]], 0.03, [0.01, 0.03, 0.1], 0.6
)
BOTH = {"free": ("generator", "hazard"), "shared": ("generator",)}


def issuers(count, seed=0):
    rng = np.random.default_rng(seed)
    hazards = np.cumprod(rng.uniform([0.002, 2, 2], [0.02, 5, 6], (count, 3)), axis=1)
    return rs.Model(GENERATOR, 0.03, hazards, 0.6)


@pytest.mark.thorough
def test_twelve_issuers_on_one_chain_are_refitted_in_spite_of_two_bad_ones():
    true = issuers(14)
    spreads = np.array(rs.par_spread(true, rs.CDS.regular(0.01, TENORS))[..., 1])
    spreads[12] = [0.09, 0.002, 0.07, 0.01, 0.1, 0.003, 0.05]
    upfronts = np.zeros(spreads.shape)
    upfronts[13, 0] = 50.0
    start = START.replace(rate=np.full((14, 1), 0.03))
    fit = rs.calibrate(start, rs.CDS.regular(spreads, TENORS), upfronts, **BOTH)
    assert (fit.rmse_bp[:12] < 0.01).all() and fit.converged[:12].all()
    assert fit.status[13] == "invalid" and "little say" in " ".join(fit[12].warnings)
    assert (fit.model.generator[:13] == fit.model.generator[0][None]).all()
    assert len(set(fit.regime[:13])) == 1


def test_with_noise_it_is_scipys_joint_least_squares():
    rng = np.random.default_rng(2)

    def yields(numbers):
        generator = (
            np.array([[-1, 1], [0, 0]]) * numbers[0] + np.array([[0, 0], [1, -1]]) * numbers[1]
        )
        matrices = [generator - np.diag(0.03 + 0.6 * pair) for pair in numbers[2:].reshape(-1, 2)]
        return -np.log([[expm(t * m)[0].sum() for t in TENORS] for m in matrices]) / TENORS

    true = np.append([0.3, 0.5], rng.uniform([0.005, 0.05], [0.02, 0.2], (5, 2)))
    market = yields(true) + 1e-4 * rng.normal(size=(5, 7))
    best = least_squares(lambda x: 1e4 * (yields(x) - market).ravel(), true, x_scale=true)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (35 - 12))
    start = rs.Model([[-1.0, 1.0], [1.0, -1.0]], 0.03, [0.01, 0.1], 0.6)
    fit = rs.calibrate(start, rs.ZeroBond(TENORS), np.exp(-market * TENORS), regime=0, **BOTH)
    assert_allclose(np.sqrt(np.mean(fit.rmse_bp**2)), np.sqrt(2 * best.cost / 35), rtol=1e-5)
    assert_allclose(fit.values[0], best.x[:4], rtol=2e-2)
    assert_allclose(fit.standard_errors[0], errors[:4], rtol=5e-2)


def test_what_cannot_be_shared_is_refused():
    bonds = rs.ZeroBond(TENORS)
    prices = rs.price(issuers(3), bonds)[..., 0]
    for call, message in (
        (lambda: rs.calibrate(START, bonds, prices, shared="generatr"), "Did you mean"),
        (lambda: rs.calibrate(START, bonds, prices, regime=[0, 1, 1], **BOTH), "differ"),
        (lambda: rs.calibrate(START, bonds, prices, exact=True, **BOTH), 'exact="hazard"'),
    ):
        with pytest.raises(rs.InputError, match=message):
            call()


@pytest.mark.thorough
def test_under_jit_a_shared_fit_is_the_same_and_has_the_derivatives_of_refitting():
    start = rs.Model([[-0.3, 0.3], [0.5, -0.5]], 0.03, [0.01, 0.1], 0.6)
    bonds = rs.ZeroBond(TENORS)
    rng = np.random.default_rng(0)
    true = start.replace(hazard=rng.uniform([0.005, 0.05], [0.02, 0.2], (4, 2)))
    prices = rs.price(true, bonds)[..., 0] * np.exp(-1e-4 * rng.normal(size=(4, 7)) * TENORS[None])
    settings = {"regime": 0, "prior": rs.Prior(start), "search": rs.Search(4), **BOTH}

    def jump(prices):
        fit = rs.calibrate(start, bonds, prices, **settings)
        first_issuer = rs.price(fit.model, rs.ZeroBond(8.0))[0]
        return first_issuer[1] - first_issuer[0]

    value, slopes = jax.jit(jax.value_and_grad(jump))(prices)
    assert_allclose(value, jump(prices), rtol=1e-6)
    # Another issuer's quotes move the first one's jump through the generator alone.
    for issuer in (0, 2):
        bump = 1e-6 * np.outer(np.arange(4) == issuer, np.cos(TENORS))
        bumped = (jump(prices + bump) - jump(prices - bump)) / 2
        assert_allclose((slopes * bump).sum(), bumped, rtol=2e-3)
