"""The loss from changes of rating, against a published example and the full chain."""

import numpy as np
import pytest
from cycle_support import cycle, full_chain, shortfalls
from numpy.testing import assert_allclose

import rsjax as rs

LEVELS = np.array([0.95, 0.99, 0.999])
TODAY = np.array([0.8, 0.2])


def book(issuers):
    rng = np.random.default_rng(issuers)
    values = np.array([[100, 94, 80, 45], [97, 88, 70, 30]]) * rng.uniform(0.5, 2, (issuers, 1, 1))
    values[-1] *= -0.5  # A hedge.
    return rng.integers(3, size=issuers), values


def test_creditmetrics_bbb_bond_has_its_published_mean_and_deviation():
    chances = np.array([0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18]) / 100
    values = np.array([109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13])
    generator = np.zeros((8, 8))
    generator[3] = (chances - np.eye(8)[3]) * -np.log(chances[3]) / (1 - chances[3])
    loss = rs.migration_loss(rs.Migration([[0.0]], [generator]), 1.0, [3], [values])
    deviation = np.sqrt(loss.probabilities @ (loss.losses - loss.expected) ** 2)
    assert (round(107.55 - loss.expected, 2), round(deviation, 2)) == (107.09, 2.99)
    assert_allclose(loss.value_at_risk(0.99), 107.55 - 98.10)


@pytest.mark.parametrize(
    ("issuers", "stressed"),
    [(6, True), *(pytest.param(*x, marks=pytest.mark.thorough) for x in [(3, True), (7, False)])],
)
def test_a_small_book_has_the_shortfall_of_the_full_chain(issuers, stressed):
    rating, values = book(issuers)
    loss = rs.migration_loss(cycle(stressed), 2.0, rating, values, regime=TODAY)
    losses, chances = full_chain(rating, values, 2.0, stressed, TODAY)
    misses = abs(loss.expected_shortfall(LEVELS) - shortfalls(losses, chances, LEVELS))
    assert (misses <= loss.errors(LEVELS).expected_shortfall + 1e-7).all()
    assert (misses <= 0.01 * shortfalls(losses, chances, LEVELS)).all()
    assert_allclose(loss.expected, chances @ losses, rtol=1e-8)

    parts = loss.attribution(0.99)
    assert list(parts.causes) == ["regime", "migration", "default"]
    assert_allclose([sum(parts.causes.values()), parts.issuers.sum()], parts.total)


@pytest.mark.parametrize(
    ("rating", "values", "message"),
    [
        (["A"], [[1.0, 2, 3]], "in each of the 3 ratings and then in default"),
        (["A", "B"], [[1.0, 2, 3, 4]], "one for each row of values"),
        (["D"], [[1.0, 2, 3, 4]], "cycle's ratings are A, B, C"),
    ],
)
def test_a_book_that_does_not_fit_the_cycle_is_refused(rating, values, message):
    with pytest.raises(rs.InputError, match=message):
        rs.migration_loss(cycle(), 1.0, rating, values)
