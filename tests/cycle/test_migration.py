"""A migration's probabilities are those of the joint chain of the regime and the rating."""

import jax
import numpy as np
import pytest
from cycle_support import ECONOMY, GENERATORS, RATINGS, cycle, transitions
from numpy.testing import assert_allclose

import rsjax as rs

thorough = pytest.mark.thorough


@pytest.mark.parametrize("stressed", [pytest.param(False, marks=thorough), True])
def test_default_curves_and_transitions_are_scipys(stressed):
    times = [0.0, 0.1, 1.0, 30.0]
    right = np.array([transitions(time, stressed).reshape(2, 4, 2, 4) for time in times])
    right = right.sum(axis=3)[:, :, :3].transpose(0, 2, 3, 1)
    assert_allclose(cycle(stressed).transition_probabilities(times), right, rtol=1e-9, atol=1e-15)
    assert_allclose(cycle(stressed).default_probability(times), right[:, :, 3], rtol=1e-9)


def test_as_a_model_its_regime_is_the_economys_and_then_the_rating():
    model = cycle().model(rate=0.03, loss=[0.4, 0.7])
    assert model.names[4] == "recession, B"
    assert_allclose(model.loss, [0.4] * 3 + [0.7] * 3)
    right = transitions(5.0).reshape(2, 4, 2, 4)[:, :3, :, 3].sum(axis=2)
    assert_allclose(rs.default_probability(model, 5.0), right.ravel(), atol=1e-9)


@thorough
def test_derivatives_in_the_rates_match_bumping():
    slopes = jax.jit(jax.grad(lambda own: own.default_probability(5.0)[0, 1]))(cycle())
    bump = np.zeros_like(GENERATORS)
    bump[1, 0, [0, 2]] = [-1e-6, 1e-6]
    up, down = (
        transitions(5.0, generators=GENERATORS + s * bump)[4, [3, 7]].sum() for s in (1, -1)
    )
    assert_allclose(slopes.generators[1, 0, 2], (up - down) / 2e-6, rtol=1e-6)
    assert not slopes.generators[:, -1].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ECONOMY, GENERATORS[0]), "one for each of the economy's 2 regimes"),
        ((ECONOMY, GENERATORS[:, ::-1, ::-1]), "last state must be default"),
        ((ECONOMY, GENERATORS, RATINGS[:2]), "Give 3 different names"),
        (([ECONOMY] * 3, GENERATORS), "batch"),
        (([[0.9, 0.1], [0.5, 0.5]], GENERATORS), "looks like a transition matrix"),
    ],
)
def test_what_is_no_migration_is_refused(arguments, message):
    with pytest.raises(rs.InputError, match=message):
        rs.Migration(*arguments)
