import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import PAPER, SWAP, expm_prices, ode_price, paper_model, seasonal, system_matrix

import rsjax as rs

COUNT = (lambda regimes, jumps: jumps, lambda s: s, lambda s: 1)
KNOCK_OUT = (lambda regimes, jumps: (regimes != 2).all(), lambda s: 0, lambda s: s)
KNOCK_IN = (lambda regimes, jumps: (regimes == 2).any(), lambda s: s, lambda s: 1 - s)
MOMENTS = (
    lambda regimes, jumps: jnp.array([jumps, jumps**2]),
    lambda s: s,
    lambda s: jnp.array([[1, 0], [2 * s[0], 1]]),
)


@pytest.mark.parametrize("method", [None, rs.PathSeries(4, 10**5)])
def test_the_number_of_switches_has_scipys_price(method):
    prices = rs.price(paper_model(), rs.DecomposableClaim(*COUNT, 5.0), method)
    expected = [1.3128466092308002, 1.1629194465475172, 0.897066396322144]
    np.testing.assert_allclose(prices, expected, rtol=0, atol=1e-10)


def test_a_knock_out_lives_on_the_surviving_regimes_and_a_knock_in_is_the_rest():
    payoff, years = np.array([2.0, -1.0, 5.0]), np.array([0.0, 1.0, 12.0])
    out, within = (
        rs.price(paper_model(), rs.DecomposableClaim(*rule, years, payoff), method)
        for rule, method in ((KNOCK_OUT, rs.PathSeries(3, 10**7)), (KNOCK_IN, None))
    )
    surviving = [expm(t * system_matrix(PAPER)[:2, :2]) @ payoff[:2] for t in years]
    np.testing.assert_allclose(out[:, :2], surviving, rtol=0, atol=1e-10)
    assert not out[:, 2].any()
    np.testing.assert_allclose(out + within, expm_prices(PAPER, years, payoff), rtol=0, atol=1e-10)


def test_one_step_sums_the_segments_of_the_short_paths():
    model, claim = rs.Model(SWAP), rs.DecomposableClaim(*MOMENTS, 2.0)
    poisson = np.exp(-2) * np.array([1, 2, 2, 4 / 3])
    expected = [poisson @ np.arange(4), poisson @ np.arange(4) ** 2]
    np.testing.assert_allclose(rs.price(model, claim, rs.PathSeries(4, 1))[:, 0], expected)


def test_a_traced_family_has_poisson_moments_from_slow_chains_to_stiff_ones():
    speeds, years, payoffs = np.array([0.0, 0.5, 1e3]), np.array([1.0, 6.0]), [[1, 1], [3, 3]]
    curve = rs.Curve([10.0], [0.04])
    models = rs.Model(np.multiply.outer(speeds, SWAP), curve=curve)
    prices = jax.jit(rs.price)(models, rs.DecomposableClaim(*MOMENTS, years, payoffs), at=0.5)
    assert prices.shape == (3, 2, 2, 2)
    mean, scale = np.outer(speeds, years - 0.5), np.array([1, 3]) * np.exp(-0.04 * (years - 0.5))
    np.testing.assert_allclose(prices[..., 0, 0], scale * mean, rtol=1e-9)
    np.testing.assert_allclose(prices[..., 1, 1], scale * (mean + mean**2), rtol=1e-9)


@pytest.mark.parametrize(
    ("generator", "speed"),
    [
        (rs.PiecewiseGenerator([1.3], [SWAP, 3 * SWAP]), lambda t: 1 if t < 1.3 else 3),
        (rs.SmoothGenerator(seasonal, (SWAP, 0.5)), lambda t: 1 + 0.5 * np.sin(2 * np.pi * t)),
    ],
)
def test_the_default_method_follows_a_generator_that_changes(generator, speed):
    def matrix_at(t):
        both = np.kron(np.eye(2), speed(t) * SWAP - np.diag([0.02, 0.2]))
        return both + np.kron(np.eye(2, k=1), speed(t) * (1 - np.eye(2)))

    prices = rs.price(rs.Model(generator, [0.02, 0.2]), rs.DecomposableClaim(*COUNT, 2.6))
    exact = ode_price(matrix_at, [0, 0, 1, 1], 2.6, knots=[1.3])[:2]
    np.testing.assert_allclose(prices, exact, rtol=0, atol=1e-9)


def test_gradients_reach_the_model_and_the_numbers_that_the_functions_close_over():
    def price(speed, keep):
        claim = rs.DecomposableClaim(lambda _, jumps: keep**jumps, lambda s: 0, lambda s: s, 2.0)
        return rs.price(rs.Model(speed * SWAP), claim)[0]

    value = np.exp(2 * 1.5 * (0.6 - 1))
    found = jax.jit(jax.jacfwd(price, (0, 1)))(1.5, 0.6)
    np.testing.assert_allclose(found, [2 * (0.6 - 1) * value, 2 * 1.5 * value], rtol=1e-9)


def test_a_claim_that_breaks_its_rule_is_refused_with_a_path_or_if_traced_is_nan():
    claim = rs.DecomposableClaim(lambda _, jumps: jumps**2, lambda s: s, lambda s: 1, 1.0)
    with pytest.raises(rs.InputError, match=r"does not decompose.* path \[\d, \d, \d\]"):
        rs.price(rs.Model(SWAP), claim, rs.PathSeries(2, 1))
    assert np.isnan(jax.jit(rs.price)(rs.Model(SWAP), claim, rs.PathSeries(2, 1))).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"segment": lambda regimes, jumps: regimes}, r"segment returns shape \(5,\)"),
        ({"segment": lambda regimes, jumps: jnp.ones((2, 2))}, r"segment returns shape \(2, 2\)"),
        ({"segment": lambda regimes, jumps: jnp.ones(2)}, r"g returns shape \(\).* \(2, 2\)"),
        ({"segment": lambda regimes, jumps: 1 if jumps else 0}, "jnp.where, not `if`"),
        ({"segment": lambda regimes: 1}, r"segment\(regimes, jumps\) failed"),
        ({"f": lambda s: jnp.ones(3)}, r"f returns shape \(3,\)"),
        ({"f": lambda s: None}, "return numbers"),
        ({"g": 1.0}, r"g is 1.0. Give a function"),
        ({"maturity": -1}, "maturity is -1"),
        ({"payoff": [1, 2, 3]}, "payoff has 3 values"),
    ],
)
def test_functions_and_fields_of_the_wrong_kind_get_a_clear_error(change, message):
    fields = dict(zip(("segment", "f", "g"), COUNT, strict=True), maturity=1.0) | change
    with pytest.raises(rs.InputError, match=message):
        rs.price(rs.Model(SWAP), rs.DecomposableClaim(**fields))


def test_monte_carlo_counts_switches_under_jit():
    model, count, method = rs.Model(SWAP), rs.DecomposableClaim(*COUNT, 2.0), rs.MonteCarlo(10_000)
    switches = jax.jit(lambda: rs.price(model, count, method))()
    np.testing.assert_allclose(switches, 2, atol=4 * np.sqrt(2 / 10_000))
