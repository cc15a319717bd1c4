import numpy as np
import pytest
from scipy.linalg import expm, null_space
from support import PAPER, paper_model

import rsjax as rs

GENERATOR = PAPER["generator"]
MODEL = paper_model(curve=rs.Curve([1.0], [0.05]))


def test_transition_probabilities_are_the_generators_exponential():
    right = [expm(GENERATOR * t) for t in (0.0, 4.0)]
    probabilities = rs.transition_probabilities(MODEL, [1.0, 5.0], at=1.0)
    np.testing.assert_allclose(probabilities, right, atol=1e-14)


def test_default_depends_on_the_hazard_alone():
    survival = expm(5 * (GENERATOR - np.diag(PAPER["hazard"]))).sum(axis=1)
    np.testing.assert_allclose(rs.survival_probability(MODEL, 5.0), survival, atol=1e-14)
    np.testing.assert_allclose(rs.default_probability(MODEL, 5.0), 1 - survival, atol=1e-14)


def test_the_stationary_law_is_the_left_null_vector():
    right = null_space(GENERATOR.T)[:, 0]
    np.testing.assert_allclose(rs.stationary_distribution(MODEL), right / right.sum(), atol=1e-14)
    absorbing = rs.Model([[-1e4, 1e4, 0], [0, -1e-6, 1e-6], [0, 0, 0]])
    assert rs.stationary_distribution(absorbing).tolist() == [0, 0, 1]


def test_a_chain_with_two_closed_groups_has_no_one_stationary_law():
    with pytest.raises(rs.InputError, match="closed groups"):
        rs.stationary_distribution(rs.Model([[-1, 0.5, 0.5], [0, 0, 0], [0, 0, 0]]))
