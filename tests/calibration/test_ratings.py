import numpy as np
import pytest
from scipy.linalg import expm, logm
from scipy.optimize import lsq_linear, minimize
from support import PAPER

import rsjax as rs

METHODS = ("diagonal", "weighted", "nearest", "likelihood")
# Nothing goes from the first state to the last, so the logarithm has a negative rate there.
RATINGS = np.array([[0.9, 0.1, 0.0], [0.05, 0.85, 0.1], [0.0, 0.0, 1.0]])


def log_likelihood(generator, counts):
    return np.sum(counts[counts > 0] * np.log(expm(generator)[counts > 0]))


@pytest.mark.parametrize("method", METHODS)
def test_an_embeddable_matrix_gives_its_generator_back(method):
    generator = PAPER["generator"] + 0.01 * (1 - 3 * np.eye(3))
    found = rs.generator_from_transitions(expm(generator / 2), horizon=0.5, method=method)
    np.testing.assert_allclose(found, generator, atol=1e-5 if method == "likelihood" else 1e-13)


def test_the_adjustments_follow_their_definitions():
    stay, down, negative = logm(RATINGS)[0]
    diagonal, weighted = (rs.generator_from_transitions(RATINGS, method=m)[0] for m in METHODS[:2])
    np.testing.assert_allclose(diagonal, [-down, down, 0])
    np.testing.assert_allclose(weighted[1], down + negative * down / (down - stay))


def test_the_nearest_generator_solves_its_least_squares_problem():
    matrix = np.random.default_rng(0).dirichlet(np.full(5, 0.2), 5) * 0.1 + 0.9 * np.eye(5)
    found = rs.generator_from_transitions(matrix)
    for row, (target, rates) in enumerate(zip(logm(matrix), found, strict=True)):
        design = np.delete(np.eye(5) - np.eye(5)[:, [row]], row, axis=1)
        best = lsq_linear(design, target, bounds=(0, np.inf), method="bvls").x
        np.testing.assert_allclose(rates, design @ best, atol=1e-12)


def test_counts_give_the_maximum_of_the_likelihood():
    counts = np.array([[180, 15, 1], [12, 150, 20], [0, 0, 0]])

    def loss(x):
        rates = np.array([[0, x[0], x[1]], [x[2], 0, x[3]], [0, 0, 0]])
        return -log_likelihood(rates - np.diag(rates.sum(axis=1)), counts)

    best = minimize(loss, np.full(4, 0.1), bounds=[(1e-9, 1)] * 4, tol=1e-14)
    assert log_likelihood(rs.generator_from_transitions(counts), counts) >= -best.fun - 1e-6


def test_percentages_and_a_missing_default_row_change_nothing():
    expected = rs.generator_from_transitions(RATINGS)
    np.testing.assert_allclose(rs.generator_from_transitions((100 * RATINGS[:2]).round()), expected)


def test_the_counts_of_2000_reach_the_published_likelihood(market_data):
    path = market_data / "transitions/sp_2000_counts.csv"
    counts = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:]
    assert log_likelihood(rs.generator_from_transitions(counts), counts) >= -3194.26


@pytest.mark.filterwarnings("error", "ignore:numpy.isfortran is deprecated")  # Inside SciPy.
@pytest.mark.parametrize("method", METHODS)
def test_the_matrix_of_jarrow_lando_and_turnbull_is_accepted_with_its_rounding(market_data, method):
    matrix = np.genfromtxt(market_data / "transitions/JLT.csv", delimiter=",", skip_header=1)
    generator = rs.generator_from_transitions(matrix, method=method)
    assert (generator[~np.eye(8, dtype=bool)] >= 0).all()
    np.testing.assert_allclose(expm(generator), matrix, atol=5e-4)


def test_a_model_of_ratings_defaults_as_the_chain_does():
    generator = rs.generator_from_transitions(RATINGS)
    model = rs.model_from_ratings(generator, names=["A", "B", "D"], rate=0.02)
    survival = 1 - expm(5 * generator)[:2, 2]
    assert model.names == ("A", "B")
    np.testing.assert_allclose(rs.price(model, rs.ZeroBond(5.0)), np.exp(-0.1) * survival)


def test_a_last_state_that_can_be_left_is_not_default():
    with pytest.raises(rs.InputError, match="must be default"):
        rs.model_from_ratings(PAPER["generator"])


def test_a_matrix_far_from_any_generator_gets_a_warning():
    with pytest.warns(rs.AccuracyWarning, match="not embeddable"):
        rs.generator_from_transitions([[0.5, 0.5, 0], [0, 0.4, 0.6], [0, 0, 1]])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[0.2, 0.8], [0.8, 0.2]], "not embeddable"),
        ([[0.5, 0.5], [0.5, 0.5]], "too long"),
        (RATINGS.T, "transposed"),
        (RATINGS * [[1], [0.93], [1]], "row 1 sums to 0.93.*withdrawn"),
        (PAPER["generator"], "not a generator"),
        ([0.9, 0.1], "square"),
    ],
)
def test_a_table_that_gives_no_generator_is_refused(table, message):
    with pytest.raises(rs.InputError, match=message):
        rs.generator_from_transitions(table)


def test_a_horizon_that_leaves_no_trace_of_the_start_is_called_too_long():
    generator = np.array([[-0.9, 0.8, 0.1], [0.7, -0.9, 0.2], [0.0, 0.0, 0.0]])
    with pytest.raises(rs.InputError, match="horizon is too long"):
        rs.generator_from_transitions(expm(40 * generator), horizon=40)
