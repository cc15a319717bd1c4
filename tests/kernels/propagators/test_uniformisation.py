import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet
from support import expm_prices, random_fields, system_matrix

import rsjax as rs
from rsjax.kernels.propagators.uniformisation import FEWEST_STATES, uniformise_or

REGIMES = FEWEST_STATES
DATES = np.array([7.3, 0.0, 1e-6, 10.0, 0.4])


def chain(exit_rate):
    fields = random_fields(np.random.default_rng(0), REGIMES)
    fields["generator"] *= exit_rate / -np.diag(fields["generator"]).min()
    return fields


@jax.jit
def series_or_nan(switches, discount, payoff):
    def declined():
        return jnp.full((REGIMES, len(DATES), 1), jnp.nan)

    arrays = (switches[..., None], discount[:, None], payoff[:, None])
    return uniformise_or(declined, *arrays, jnp.asarray(DATES))[..., 0].T


@pytest.mark.parametrize(
    ("exit_rate", "discount", "taken"),
    [
        (0, 0, True),
        (3.9, 0.05, True),
        (4.0, 0.05, False),
        (0.01, 3.9, True),
        (0.01, 4.1, False),
        (0.5, -0.99, True),
        (0.5, -1.01, False),
    ],
)
def test_the_series_is_exact_to_rounding_up_to_where_it_declines(exit_rate, discount, taken):
    generator, payoff = chain(exit_rate)["generator"], np.linspace(0.5, 2, REGIMES)
    switches = generator * (1 - np.eye(REGIMES))
    values = series_or_nan(switches, np.full(REGIMES, float(discount)), payoff)
    right = [np.exp(-discount * t) * expm(t * generator) @ payoff for t in DATES]
    np.testing.assert_allclose(values, right if taken else np.nan, rtol=1e-12)


@pytest.mark.parametrize("dates", [DATES, np.arange(1, 41) / 4], ids=["irregular", "even"])
@pytest.mark.filterwarnings("ignore:float64 is off")
def test_slow_and_fast_chains_match_scipy_in_both_precisions(dates):
    for fields in (chain(1), chain(3.5), chain(300)):
        right = expm_prices(fields, dates)
        np.testing.assert_allclose(rs.price(rs.Model(**fields), rs.ZeroBond(dates)), right, 1e-11)
        with jax.enable_x64(False):
            single = rs.price(rs.Model(**fields), rs.ZeroBond(dates))
        np.testing.assert_allclose(single, right, atol=3e-6)


def test_gradients_are_right_when_slow_and_very_fast_chains_share_a_vmap():
    cases = [chain(0), chain(1), chain(1e4)]
    models = rs.Model(**jax.tree.map(lambda *parts: np.stack(parts), *cases))
    slopes = jax.grad(lambda m: jax.vmap(lambda m: rs.price(m, rs.ZeroBond(8.0))[0])(m).sum())
    for found, fields in zip(jax.jit(slopes)(models).generator, cases, strict=True):
        weights = np.outer(np.eye(REGIMES)[0], np.ones(REGIMES))
        right = expm_frechet(8 * system_matrix(fields).T, 8 * weights)[1]
        np.testing.assert_allclose(found, right - np.diag(right)[:, None], atol=1e-10)


def test_the_hessian_in_maturity_is_the_matrix_squared():
    fields = chain(1)
    matrix, model = system_matrix(fields), rs.Model(**fields)
    curvature = jax.jit(jax.hessian(lambda maturity: rs.price(model, rs.ZeroBond(maturity))))
    for maturity in (0.0, 8.0):
        right = matrix @ matrix @ expm(maturity * matrix).sum(axis=1)
        np.testing.assert_allclose(curvature(maturity), right, atol=1e-11)
