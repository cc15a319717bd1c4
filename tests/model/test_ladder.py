import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import binom

import rsjax as rs
from rsjax.model.ladder import ladder_rates

NUMBERS = {"low": 0.006, "high": 0.15, "up": 0.2, "down": 0.7}


def test_the_rung_reverts_to_the_mean_of_a_binomial_law():
    model = rs.ladder(9, **NUMBERS, rate=0.03)
    rungs = np.arange(9)
    mean = 8 * 0.2 / 0.9
    assert_allclose(model.hazard, np.geomspace(0.006, 0.15, 9))
    assert_allclose(expm(2 * model.generator) @ rungs, mean + (rungs - mean) * np.exp(-1.8))
    assert_allclose(binom.pmf(rungs, 8, 0.2 / 0.9) @ model.generator, 0, atol=1e-14)


def test_arrays_of_the_numbers_make_a_batch():
    batch = rs.ladder(4, [[0.01], [0.02]], 0.1, [0.1, 0.2, 0.3], 0.5)
    one = rs.ladder(4, 0.02, 0.1, 0.3, 0.5)
    assert batch.batch_shape == (2, 3)
    assert_allclose(batch.generator[1, 2], one.generator)
    assert_allclose(batch.hazard[1, 2], one.hazard)


def test_a_price_has_the_gradient_of_scipys_in_the_four_numbers():
    def by_scipy(numbers):
        model = rs.ladder(4, *numbers)
        return expm(5 * (model.generator - np.diag(model.hazard))).sum(axis=1)[1]

    def price(numbers):
        return rs.price(rs.ladder(4, *numbers), rs.ZeroBond(5.0))[1]

    numbers = np.array([*NUMBERS.values()])
    slopes = [(by_scipy(numbers + h) - by_scipy(numbers - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert_allclose(jax.jit(jax.grad(price))(numbers), slopes, rtol=1e-6)


def test_a_ladder_is_told_from_other_chains():
    model = rs.ladder(5, **NUMBERS)
    assert ladder_rates(model) == pytest.approx((0.2, 0.7))
    assert ladder_rates(model.replace(generator=np.ones((5, 5)) - 5 * np.eye(5))) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 1}, "size"),
        ({"low": 0.0}, "low .* not above 0"),
        ({"high": 0.001}, "swapped"),
        ({"up": -0.1}, "up .* negative"),
        ({"hazard": 0.1}, "Leave hazard out"),
    ],
)
def test_bad_numbers_are_refused(change, message):
    with pytest.raises(rs.InputError, match=message):
        rs.ladder(**{"size": 5, **NUMBERS, **change})
