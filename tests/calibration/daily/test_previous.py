import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import rsjax as rs

TENORS = np.array([0.5, 1, 2, 3, 5, 7, 10, 20])
BONDS = rs.ZeroBond(TENORS)
FREE = ("generator", "hazard")
TRUE = rs.Model([[-0.3, 0.3], [0.6, -0.6]], 0.0, [0.01, 0.08], 0.6, curve=rs.Curve([30.0], [0.03]))


def market(model=TRUE, regime=0, noise_bp=0.0, seed=0):
    noise = 1e-4 * noise_bp * np.random.default_rng(seed).normal(size=len(TENORS))
    return np.asarray(rs.price(model, BONDS))[:, regime] * np.exp(-noise * TENORS)


def jump(fit):
    prices = rs.price(fit.model, rs.ZeroBond(10.0))
    return float(prices[1] / prices[0] - 1)


@pytest.fixture(scope="module")
def first():
    return rs.calibrate(TRUE, BONDS, market(), free=FREE, bounds={"hazard": (0, 0.5)})


@pytest.mark.thorough
def test_noise_moves_the_jump_little_and_costs_little_fit(first):
    fit = first
    for day in range(5):
        prices = market(noise_bp=5, seed=day)
        before, fit = fit, rs.calibrate(TRUE, BONDS, prices, previous=fit)
        alone = rs.calibrate(TRUE, BONDS, prices, free=FREE)
        assert fit.regime == 0 and fit.parameters == first.parameters and fit.converged
        assert abs(jump(fit) - jump(before)) < 0.01
        assert fit.rmse_bp < alone.rmse_bp + 2.5 and fit.prior_strength_bp > 0


@pytest.mark.thorough
def test_a_switch_is_seen_at_once_and_each_move_is_put_down_to_its_cause(first):
    higher = TRUE.replace(curve=rs.Curve([30.0], [0.032]))
    fit = rs.calibrate(higher, BONDS, market(higher, regime=1), previous=first)
    assert fit.regime == 1 and fit.probabilities[1] > 0.99 and fit.rmse_bp < 0.01
    switch = 1e4 * np.log(market() / market(regime=1)) / TENORS
    moves = fit.moves_bp
    assert_allclose(moves["curve"], 20, atol=1e-6)
    assert_allclose([moves["parameters"], moves["regime"]], [0 * switch, switch], atol=0.02)
    assert first.moves_bp is None


def test_a_saved_fit_gives_the_same_next_fit(first, tmp_path):
    rs.save_model(tmp_path / "fit.toml", first.model, fit=first)
    saved = rs.load_fit(tmp_path / "fit.toml")
    assert saved.record == first._record() and saved.regime == 0
    assert saved.record.request[:2] == (FREE, (("hazard", 0, 0.5),))
    prices = market(noise_bp=3)
    fits = (rs.calibrate(TRUE, BONDS, prices, previous=earlier) for earlier in (first, saved))
    assert_allclose(*(fit.values for fit in fits))
    with pytest.raises(rs.InputError, match="has 2 regimes, and the model 1"):
        rs.calibrate(rs.Model([[0.0]]), BONDS, prices, previous=saved)


@pytest.mark.thorough
def test_its_derivative_is_that_of_bumping_and_refitting(first):
    def value(prices):
        return rs.price(rs.calibrate(TRUE, BONDS, prices, previous=first).model, rs.ZeroBond(4.0))[
            0
        ]

    prices = market(noise_bp=3)
    direction = np.cos(TENORS)
    up, down = (value(prices + h * direction) for h in (1e-6, -1e-6))
    assert_allclose(jax.grad(value)(prices) @ direction, (up - down) / 2e-6, rtol=2e-3)


@pytest.mark.thorough
def test_probabilities_fit_a_mixture():
    weights = np.array([0.7, 0.3])
    prices = rs.price(TRUE, BONDS) @ weights
    start = TRUE.replace(hazard=[0.02, 0.05])
    fit = rs.calibrate(start, BONDS, prices, free="hazard", regime=weights)
    assert_allclose([fit.values, fit.regime], [[0.01, 0.08], weights], atol=1e-7)


@pytest.mark.thorough
def test_a_fit_that_is_far_says_so_first_and_what_to_free():
    fit = rs.calibrate(TRUE, BONDS, np.exp(-0.3 * TENORS), free=FREE, bounds={"hazard": (0, 0.1)})
    assert fit.is_far and fit.warnings[0].startswith("The fit is far from its quotes")


@pytest.mark.parametrize("markets", [4, pytest.param(100, marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_the_range_of_a_jump_covers_the_true_one_about_as_often_as_it_claims(markets):
    bond = rs.ZeroBond(6.0)
    true = np.diff(rs.price(TRUE, bond))[0]
    free = ("generator[0,1]", "hazard")  # A curve determines three numbers, and no more.
    covered = []
    for seed in range(markets):
        fit = rs.calibrate(TRUE, BONDS, market(noise_bp=0.5, seed=seed), free=free, regime=0)
        others = rs.plausible_models(fit, 0.9)
        low, high = rs.book_risk(fit.model, bond, regime=0, plausible=others).jump_range[0, 1]
        covered.append(low <= true <= high)
        worst = abs(np.log(rs.price(others, BONDS)[..., 0] / fit.prices[None]) / TENORS[None]).max()
        assert worst < 5e-4
    print("Coverage", np.mean(covered))
    assert np.mean(covered) >= 0.5 if markets < 100 else 0.82 <= np.mean(covered) <= 0.98


def test_any_vector_gives_a_valid_model_and_adam_finds_the_true_one():
    start = TRUE.replace(generator=[[-1.0, 1.0], [0.6, -0.6]], hazard=[0.03, 0.08])
    params, to_model = rs.unconstrain(start, ("generator[0,1]", "hazard[0]"), {"hazard": (0, 0.1)})
    assert_allclose(to_model(params).generator, start.generator)
    wild = jax.vmap(to_model)(np.array([[1e9, -1e9], [-50, 50.0]]))
    assert wild.faults() == [] and wild.hazard.max() <= 0.1
    assert_allclose(wild.generator.sum(axis=-1), 0)
    prices = market()
    adam = optax.adam(0.1)

    def step(carry, _):
        params, state = carry
        slopes = jax.grad(lambda p: ((rs.price(to_model(p), BONDS)[:, 0] - prices) ** 2).sum())(
            params
        )
        change, state = adam.update(1e6 * slopes, state)
        return (params + change, state), None

    params = jax.lax.scan(step, (params, adam.init(params)), length=3000)[0][0]
    assert_allclose(to_model(params).generator, TRUE.generator, atol=0.01)


def test_a_stepped_model_is_taken_everywhere_and_an_invalid_one_says_why(tmp_path):
    slopes = jax.grad(lambda model: rs.price(model, rs.ZeroBond(5.0))[0])(TRUE)
    stepped = jax.tree.map(lambda value, slope: value - 1e-3 * slope, TRUE, slopes)
    fresh = stepped.replace()
    assert abs(stepped.generator.sum(axis=1)).max() > 1e-5
    assert_allclose(rs.switching_premia(stepped, fresh), 0)
    assert_allclose(rs.stationary_distribution(stepped), rs.stationary_distribution(fresh))
    rs.save_model(tmp_path / "model.toml", stepped)
    assert_allclose(rs.load_model(tmp_path / "model.toml").generator, fresh.generator)
    broken = jax.tree.map(lambda value, slope: value + 0.02 * slope, TRUE, slopes)
    with pytest.warns(rs.InputWarning, match=r"NaN.*hazard\[0\] is -0.0\d+, which is below 0"):
        assert np.isnan(rs.price(broken, BONDS)).all()
