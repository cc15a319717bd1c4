import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import PAPER, SWAP, seasonal

import rsjax as rs

KAPPA = np.array([[9.0, 0.5], [-0.2, -9.0]])
SCALED = np.array([[-1.5, 1.5], [0.8, -0.8]])


def at(generator, time):
    return jax.jit(rs.Model.generator_at)(rs.Model(generator), time)


@pytest.mark.parametrize(
    ("historical", "factor"),
    [
        (SWAP, 1.0),
        (rs.PiecewiseGenerator([0.1], [SWAP, 3 * SWAP]), 3.0),
        (rs.SmoothGenerator(seasonal, (SWAP, 0.5)), 1.5),
    ],
    ids=["constant", "piecewise", "smooth"],
)
def test_kappa_scales_each_rate_and_can_be_undone(historical, factor):
    risk_neutral = rs.risk_neutral_generator(historical, KAPPA)
    assert_allclose(at(risk_neutral, 0.25), factor * SCALED)
    assert_allclose(at(rs.historical_generator(risk_neutral, KAPPA), 0.25), factor * SWAP)
    kappa = rs.switching_premia(risk_neutral, historical, at=0.25)
    assert_allclose(kappa, KAPPA * (1 - np.eye(2)))


def test_kappa_may_change_with_time():
    assert_allclose(at(rs.risk_neutral_generator(SWAP, lambda t: t * KAPPA), 1.0), SCALED)


def test_a_switch_that_neither_measure_has_carries_no_premium():
    kappa = rs.switching_premia(2 * PAPER["generator"], PAPER["generator"])
    assert_allclose(kappa, PAPER["generator"] > 0)


@pytest.mark.parametrize(
    ("function", "second", "message"),
    [
        (rs.risk_neutral_generator, -1.0, "more than -1"),
        (rs.historical_generator, [0.1, 0.2], "square matrix"),
        (rs.historical_generator, np.zeros((3, 3)), "kappa has axes"),
        (rs.switching_premia, [[-1, 1], [0, 0]], r"historical\[1, 0\] .* one measure only"),
    ],
)
def test_measures_that_are_not_equivalent_are_refused(function, second, message):
    with pytest.raises(rs.InputError, match=message):
        function(SWAP, second)
