import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.linalg import expm_frechet
from support import (
    PAPER,
    SWAP,
    expm_prices,
    ode_price,
    paper_model,
    random_fields,
    seasonal,
    system_matrix,
)

import rsjax as rs

MATURITIES = np.array([0.0, 1e-6, 0.37, 30.0, 100.0])
GENERATOR = PAPER["generator"]
DEFECTIVE = [[-1, 1, 0], [0, -1, 1], [0, 0, 0]]


def precise_prices(model, maturities):
    """Fifty digits, with the diagonal derived at that precision."""
    with mpmath.workdps(50):
        matrix = mpmath.matrix(np.asarray(model.generator).tolist())
        for i, discount in enumerate(np.asarray(model.risky_rate)):
            matrix[i, i] = 0
            matrix[i, i] = -sum(matrix[i, :]) - float(discount)
        ones = mpmath.ones(model.regimes, 1)
        return np.array([list(mpmath.expm(matrix * float(t)) * ones) for t in maturities], float)


@pytest.mark.parametrize("regimes", [1, 2, 7, 50])
def test_random_models_match_scipy(regimes):
    rng = np.random.default_rng(regimes)
    for scale in (0, 1e-3, 1, 100):
        fields = random_fields(rng, regimes, scale)
        prices = rs.price(rs.Model(**fields), rs.ZeroBond(MATURITIES))
        np.testing.assert_allclose(prices, expm_prices(fields, MATURITIES), rtol=0, atol=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_stiff_chains_and_tiny_prices_keep_their_relative_accuracy(seed):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-4, 6, (3, 3)) * (rng.random((3, 3)) > 0.3) * (1 - np.eye(3))
    model = paper_model(
        generator=rates - np.diag(rates.sum(1)), hazard=10 ** rng.uniform(-3, 0.8, 3)
    )
    prices = rs.price(model, rs.ZeroBond(MATURITIES))
    np.testing.assert_allclose(prices, precise_prices(model, MATURITIES), rtol=1e-10)


@pytest.mark.parametrize(
    ("fields", "maturity", "right"),
    [
        ((2e4 * SWAP, [0.02, 0.06]), 30, [0.3011944529, 0.3011941517]),
        (([[-1, 1], [0, 0]], [0.02, 0.06]), 2, [0.91845759, 0.88692044]),
        ((DEFECTIVE, 0.03, [0, 0, 0.1]), 4, [0.72294576, 0.65877344, 0.59452055]),
        ((SWAP, 0.01, [0.3, 3], 0.4), 2, [0.40445586, 0.24272509]),
        ((SWAP, -0.012), 1, [np.exp(0.012)] * 2),
        ((SWAP, 0.02, 0.1, 0.4), 7, [np.exp(-0.42)] * 2),
    ],
    ids=["stiff", "absorbing", "defective", "distress", "negative rate", "equal regimes"],
)
@pytest.mark.filterwarnings("ignore:float64 is off")
def test_hard_chains_have_their_known_prices_in_both_precisions(fields, maturity, right):
    np.testing.assert_allclose(rs.price(rs.Model(*fields), rs.ZeroBond(maturity)), right, atol=5e-9)
    with jax.enable_x64(False):
        single = rs.price(rs.Model(*fields), rs.ZeroBond(maturity))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, right, atol=2e-6)


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_the_error_bound_holds_and_is_within_tol_on_ordinary_models(tol):
    method, bonds = rs.FactoredSeries(tol), rs.ZeroBond(MATURITIES)
    for seed, scale in enumerate([0, 1, 1, 50, 1e4]):
        model = rs.Model(**random_fields(np.random.default_rng(seed), 3, scale))
        error = abs(rs.price(model, bonds, method) - precise_prices(model, MATURITIES))
        bound = rs.error_bound(model, bonds, method)
        assert (error <= bound).all()
        assert (error <= tol).all()
        assert scale > 1 or (bound <= tol).all()


def test_what_is_past_the_limits_is_refused():
    with pytest.raises(rs.InputError, match="rate times the maturity"):
        rs.price(paper_model(generator=1e15 * GENERATOR), rs.ZeroBond(MATURITIES))
    with pytest.raises(rs.InputError, match="at most 4,096"):
        rs.Model(np.broadcast_to(0.0, (10**6, 10**6)))
    with pytest.raises(rs.InputError, match="30,000,000,000 prices"):
        rs.price(paper_model(rate=np.zeros((10**5, 1))), rs.ZeroBond(np.ones(10**5)))


def test_unsorted_and_repeated_maturities_come_back_in_the_callers_order():
    maturities = [1.0, 10.0, 2.0, 5.0, 5.0]
    prices = rs.price(paper_model(), rs.ZeroBond(maturities))
    np.testing.assert_allclose(prices, expm_prices(PAPER, maturities), atol=1e-13)


def test_gradients_match_the_frechet_derivative_and_compile_once():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def gradient(model, bond):
        return jax.grad(lambda args: rs.price(*args)[0])((model, bond))

    cases = [{}, {"generator": 0 * GENERATOR}, {"generator": 3e3 * GENERATOR}]
    cases += [{"generator": np.array(DEFECTIVE, float)}, {"hazard": np.zeros(3)}]
    for changes in cases:
        for maturity in (0.0, 0.01, 25.0):
            fields = {**PAPER, **changes}
            slopes, bond = gradient(rs.Model(**fields), rs.ZeroBond(maturity))
            matrix = system_matrix(fields)
            weights = np.outer([1, 0, 0], np.ones(3))
            power, right = expm_frechet(maturity * matrix.T, maturity * weights)
            diagonal = np.diag(right)
            np.testing.assert_allclose(slopes.generator, right - diagonal[:, None], atol=1e-9)
            np.testing.assert_allclose(slopes.hazard, -diagonal * fields["loss"], atol=1e-9)
            np.testing.assert_allclose(bond.maturity, (matrix @ power.T).sum(1)[0], atol=1e-9)


@pytest.mark.parametrize("maturity", [0.0, 8.0])
def test_the_hessian_in_maturity_is_the_matrix_squared(maturity):
    matrix = system_matrix(PAPER)
    right = matrix @ matrix @ expm_prices(PAPER, maturity)[0]
    np.testing.assert_allclose(curvature(paper_model(), maturity), right, atol=1e-11)


@jax.jit
def curvature(model, maturity):
    return jax.hessian(lambda maturity: rs.price(model, rs.ZeroBond(maturity)))(maturity)


def test_a_batch_of_models_equals_vmap_and_has_the_stated_shape():
    models = rs.Model(**random_fields(np.random.default_rng(1), 2, 30.0, batch=(3, 4)))
    bonds = rs.ZeroBond([[1.0], [7.0]])
    mapped = jax.jit(jax.vmap(jax.vmap(rs.price, (0, None)), (0, None)))(models, bonds)
    assert mapped.shape == (3, 4, 2, 1, 2)
    np.testing.assert_allclose(rs.price(models, bonds), mapped, atol=1e-13)


def test_a_piecewise_generator_is_exact_across_its_switching_times():
    knots, matrices = [1.0, 2.5], [GENERATOR, 40 * GENERATOR, 0 * GENERATOR]
    model = paper_model(generator=rs.PiecewiseGenerator(knots, matrices))

    def matrix_at(t):
        return system_matrix({**PAPER, "generator": matrices[np.searchsorted(knots, t)]})

    for at in (0.0, 1.0, 1.7):
        dates = [0.5, 1.0, 2.5, 9.0]
        right = [ode_price(matrix_at, np.ones(3), t, at, knots=knots) * (t >= at) for t in dates]
        np.testing.assert_allclose(rs.price(model, rs.ZeroBond(dates), at=at), right, atol=1e-11)


def test_a_seasonal_generator_has_its_known_price():
    model = paper_model(generator=rs.SmoothGenerator(seasonal, (GENERATOR, 0.5)))
    right = [0.8127276533235476, 0.8033214981668253, 0.6303646750782693]  # SciPy's DOP853.
    np.testing.assert_allclose(rs.price(model, rs.ZeroBond(5.0)), right, atol=1e-11)


def blend(params, t):
    """Two generators that do not commute, mixed by a wave or, if it is steep, by a jump."""
    speed, frequency, steepness = params
    weight = jnp.clip(0.5 + steepness * jnp.sin(frequency * t + 1), 0, 1)
    return speed * (weight * GENERATOR + (1 - weight) * GENERATOR[::-1, ::-1])


@pytest.mark.parametrize(
    "params", [(1.0, 2.0, 0.5), (300.0, 1.0, 0.5), (2.0, 90.0, 0.5), (3.0, 1.0, 1e15)]
)
def test_a_smooth_generator_meets_tol_when_fast_oscillating_or_not_smooth_at_all(params):
    model, at = paper_model(generator=rs.SmoothGenerator(blend, params)), 0.25
    speed, frequency, steepness = params

    def matrix_at(t):
        weight = np.clip(0.5 + steepness * np.sin(frequency * t + 1), 0, 1)
        generator = speed * (weight * GENERATOR + (1 - weight) * GENERATOR[::-1, ::-1])
        return system_matrix({**PAPER, "generator": generator})

    right = [ode_price(matrix_at, np.ones(3), t, at, knots=[np.pi - 1]) for t in (4.0, at, 1.0)]
    prices = rs.price(model, rs.ZeroBond([4.0, at, 1.0]), at=at)
    np.testing.assert_allclose(prices, right, rtol=0, atol=1e-10)


def test_a_smooth_generators_gradient_matches_bumping_an_ode_solution():
    def right(amplitude, maturity):
        def matrix_at(t):
            generator = GENERATOR * (1 + amplitude * np.sin(2 * np.pi * t))
            return system_matrix({**PAPER, "generator": generator})

        return ode_price(matrix_at, np.ones(3), maturity)[2]

    def value(amplitude, maturity):
        model = paper_model(generator=rs.SmoothGenerator(seasonal, (GENERATOR, amplitude)))
        return rs.price(model, rs.ZeroBond(maturity))[2]

    gradient = jax.jit(jax.grad(value, (0, 1)))
    for amplitude in (0.0, 0.5):
        bumped = [
            (right(amplitude + a, 3.3 + t) - right(amplitude - a, 3.3 - t)) / 2e-4
            for a, t in ((1e-4, 0), (0, 1e-4))
        ]
        np.testing.assert_allclose(gradient(amplitude, 3.3), bumped, atol=1e-8)
