import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.stats import kstest, norm
from support import PAPER, SWAP, expm_prices, ode_price, paper_model, seasonal

import rsjax as rs

TIMES, PATHS = np.array([0.0, 0.01, 0.7, 2.0]), 40_000
FAST = {**PAPER, "generator": 4 * PAPER["generator"], "hazard": 3 * PAPER["hazard"]}
HISTORICAL = np.array([[-9.0, 1.0, 8.0], [5.0, -7.0, 2.0], [0.5, 0.5, -1.0]])


def simulate(*arguments, paths=PATHS, **options):
    return jax.tree.map(np.asarray, rs.simulate(*arguments, paths=paths, **options))


def assert_mean(samples, expected, axis=-2):
    """Hold the mean over the paths to four standard errors."""
    error = samples.std(axis=axis) / samples.shape[axis] ** 0.5
    assert (abs(samples.mean(axis=axis) - expected) <= 4 * error + 1e-9).all()


def assert_martingale(paths):
    gains = paths.discount * paths.price + paths.recovery
    assert_mean(gains, paths.price[..., 0, :1])


def test_regimes_default_and_discount_have_the_laws_of_the_model():
    fields = {**FAST, "rate": np.array([0.0, 0.1, 0.3]), "loss": np.ones(3)}
    paths = simulate(rs.Model(**fields), TIMES, regime=1)
    for regime in range(3):
        assert_mean(
            paths.regime[:, 2:] == regime,
            [expm(t * FAST["generator"])[1, regime] for t in TIMES[2:]],
        )
    alive = paths.default_time[:, None] > TIMES
    assert_mean(alive * paths.discount, expm_prices(fields, TIMES)[:, 1])
    assert_mean(paths.stock * paths.discount, 1.0)
    assert_array_equal(paths.weight, 1.0)


def test_an_absorbing_regime_ends_the_switches_and_times_are_exact():
    generator = [[-1, 1, 0], [0, 0, 0], [0, 0, 0]]
    paths = simulate(paper_model(generator=generator, hazard=0.5), [0.0, 1.0, 2.0, 100.0])
    assert_array_equal(paths.regime[:, -1], 1)
    assert_array_equal(paths.switches[:, -1], 1)
    assert kstest(paths.default_time, "expon", args=(0, 2)).pvalue > 0.01


def test_a_stiff_chain_keeps_every_switch():
    paths = simulate(rs.Model(2e4 * SWAP), [1.0], paths=50)
    assert_mean(paths.switches, 2e4)
    assert_array_equal(paths.regime, paths.switches % 2)
    assert paths.stock is None and np.isinf(paths.default_time).all()


def test_a_smooth_generator_and_a_curve_are_followed_between_the_times():
    generator, curve = np.array([[-2.0, 2.0], [0.5, -0.5]]), rs.Curve([0.3, 1.0], [0.01, 0.04])
    model = rs.Model(rs.SmoothGenerator(seasonal, (generator, 1.0)), curve=curve)
    paths = simulate(model, [0.5, 1.0])

    def chance(end):
        return ode_price(lambda t: generator * (1 + np.sin(2 * np.pi * t)), [0, 1], end)[0]

    assert_mean(paths.regime, [chance(0.5), chance(1.0)])
    assert_allclose(paths.discount[:, -1], np.exp(-0.04))


@pytest.mark.parametrize(
    "claim",
    [
        rs.CouponBond([[2.0], [5.0]], 1.0, "face"),
        rs.RegimeBarrier([1.0, 2.0, 3.0], 2.0, [[False, True, False], [False, False, True]], "in"),
    ],
    ids=["face", "barrier"],
)
def test_the_discounted_price_plus_recovery_is_a_martingale_under_q(claim):
    assert_martingale(simulate(rs.Model(**FAST), TIMES, claim))


@pytest.mark.thorough
def test_an_option_is_a_martingale_under_q_and_has_its_drift_under_p():
    model, option = paper_model(), rs.EuropeanOption("call", 100.0, 95.0, 2.0)
    measure = {"historical": HISTORICAL, "stock_drift": [0.3, 0.0, -0.2]}
    paths = simulate(model, TIMES, option, stock_drift=PAPER["rate"])
    assert_martingale(paths)
    payout = np.maximum(paths.stock[:, -1] - 95, 0) * np.isinf(paths.default_time)
    assert_allclose(paths.price[:, -1], payout, atol=1e-9)

    terms = rs.dynamics(model, option, **measure)
    prices = simulate(model, [0.0, 0.002, 0.002, 0.002], option, **measure).price
    returns = prices[:, 1] / prices[:, 0] - 1
    assert_mean(returns / 0.002, terms.drift_p[0], axis=0)
    assert terms.drift_p[0] - terms.drift_q[0] > 10 * returns.std() / 0.002 / PATHS**0.5
    quartiles = np.quantile(returns, [0.25, 0.75])
    assert_allclose(
        np.ptp(quartiles), 2 * norm.ppf(0.75) * terms.diffusion[0] * 0.002**0.5, rtol=0.05
    )


def test_the_mean_return_of_a_bond_under_p_is_its_drift():
    model, bonds = rs.Model(**FAST), rs.CouponBond([[2.0], [5.0]], 1.0, "face")
    prices = simulate(model, [0.0, 0.01, 0.01, 0.01], bonds, historical=HISTORICAL).price
    drift = np.asarray(rs.dynamics(model, bonds, historical=HISTORICAL).drift_p)[:, 0]
    assert_mean((prices[..., 1] / prices[..., 0] - 1) / 0.01, drift, axis=-1)


def test_a_key_gives_the_same_market_whatever_the_claim():
    model, bonds = rs.Model(**FAST), rs.CouponBond([[2.0], [5.0]], 1.0, "face")
    alone = simulate(model, TIMES, key=7)
    assert_allclose(simulate(model, TIMES, bonds, key=jax.random.key(7)).stock, alone.stock)
    assert not np.allclose(simulate(model, TIMES, key=8).stock, alone.stock)


def test_weights_carry_the_derivatives_in_hazard_and_generator():
    def chances(rates):
        model = rs.Model(rates[0] * SWAP, hazard=rates[1])
        paths = rs.simulate(model, [1.0], paths=PATHS)
        return (paths.weight * paths.regime[:, 0]).mean(), (
            paths.weight * (paths.default_time < 1)
        ).mean()

    slopes = jax.jit(jax.jacfwd(chances))(np.array([0.5, 0.3]))
    assert_allclose(slopes, [[np.exp(-1), 0], [0, np.exp(-0.3)]], atol=0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": 10**9}, "the limit is 50,000,000"),
        ({"paths": 0}, "paths is 0"),
        ({"times": [1.0, 0.5]}, "out of order"),
        ({"times": []}, "times has shape"),
        ({"historical": 1e9 * HISTORICAL}, "between two dates"),
        ({"historical": 1e4 * HISTORICAL, "paths": 10**6}, "fewer paths"),
        ({"key": 0.5}, "key is 0.5"),
        ({"spot": -1}, "spot is -1"),
        ({"claim": rs.AmericanOption("put", 100, 100, 2), "paths": 10**5}, "its own grid"),
    ],
)
def test_requests_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.simulate(paper_model(), **{"times": TIMES, **options})
