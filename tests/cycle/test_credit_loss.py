"""Expected credit losses against a loan's schedule, run payment by payment with SciPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
from cycle_support import RATINGS, credit_loss, cycle
from numpy.testing import assert_allclose

import rsjax as rs

thorough = pytest.mark.thorough
TODAY = np.array([0.7, 0.3])
BY_REGIME = np.array([0.3, 0.55])


def tape(frequency, whole=False, count=9):
    rng = np.random.default_rng(count)
    terms = np.append([0.03, 1.0, 1.02], rng.uniform(0.5, 7, count - 3))
    return {
        "rating": rng.integers(3, size=count),
        "balance": rng.uniform(1e3, 1e6, count),
        "rate": np.append(rng.uniform(0.01, 0.3, count - 3), [0.0, 1e-9, -0.005]),
        "maturity": np.ceil(terms * frequency) / frequency if whole else terms,
        "repayment": np.resize(["annuity", "linear", "bullet", "annuity"], count),
        "prepayment": np.resize([0.0, 0.15], count),
    }


def test_loans_print_their_ratings_and_how_they_are_repaid():
    loans = rs.Loans(["BBB", "B"], 100.0, 0.05, 2.0, repayment=["linear", "bullet"])
    assert "rating=['BBB', 'B']" in repr(loans)
    assert "repayment=['linear', 'bullet']" in repr(loans)
    assert "repayment='annuity'" in repr(rs.Loans(0, 100.0, 0.05, 2.0))
    assert "balance=(2,)" in repr(jax.tree.map(np.shape, loans))


def by_schedule(fields, frequency, loss, stressed, today=TODAY):
    rows = zip(*fields.values(), np.broadcast_to(loss, (len(fields["rate"]), 2)), strict=True)
    return np.array(
        [
            credit_loss(*terms, frequency, own, today, cpr=cpr, stressed=stressed)
            for *terms, cpr, own in rows
        ]
    ).T


@pytest.mark.parametrize(
    ("frequency", "whole", "stressed"),
    [
        (12, False, True),
        pytest.param(12, True, True, marks=thorough),
        pytest.param(1, False, True, marks=thorough),
        pytest.param(4, False, False, marks=thorough),
        pytest.param(1, True, False, marks=thorough),
    ],
)
def test_each_loans_losses_are_those_of_its_schedule(frequency, whole, stressed):
    fields = tape(frequency, whole)
    named = fields | {"rating": [RATINGS[number] for number in fields["rating"]]}
    loans = rs.Loans(**named, frequency=frequency)
    found = rs.expected_credit_loss(cycle(stressed), loans, BY_REGIME, regime=TODAY)
    right = by_schedule(fields, frequency, BY_REGIME, stressed)
    assert_allclose([found.twelve_month, found.lifetime], right, rtol=1e-9)


@pytest.mark.parametrize("shape", [(9,), pytest.param((9, 2), marks=thorough)])
def test_a_loan_may_have_its_own_loss(shape):
    fields = tape(12)
    loss = np.random.default_rng(0).uniform(0, 1, shape)
    found = rs.expected_credit_loss(cycle(True), rs.Loans(**fields), loss, regime="recession")
    right = by_schedule(fields, 12, loss.reshape(9, -1), True, today=np.array([0, 1]))
    assert_allclose([found.twelve_month, found.lifetime], right, rtol=1e-9)


@thorough
def test_a_tape_of_many_blocks_keeps_its_order_inside_jit_too():
    fields = tape(12, count=70_000)
    loans = rs.Loans(**fields)
    some = np.arange(0, 70_000, 4999)
    right = by_schedule({name: x[some] for name, x in fields.items()}, 12, BY_REGIME, True)
    for function in (rs.expected_credit_loss, jax.jit(rs.expected_credit_loss)):
        found = function(cycle(True), loans, BY_REGIME, regime=TODAY)
        assert_allclose([found.twelve_month[some], found.lifetime[some]], right, rtol=1e-9)


@thorough
def test_derivatives_in_the_cycle_the_loss_and_the_rates_match_bumping():
    def total(own, loans, loss):
        return rs.expected_credit_loss(own, loans, loss, regime=TODAY).lifetime.sum()

    point = (cycle(), rs.Loans(**tape(12)), BY_REGIME)
    slopes = eqx.filter_jit(eqx.filter_grad(lambda point: total(*point)))(point)
    places = [
        (lambda p: p[0].economy, (0, 1)),
        (lambda p: p[0].generators, (1, 2, 3)),
        (lambda p: p[1].rate, 7),
        (lambda p: p[2], 1),
    ]
    for part, index in places:
        bump = np.zeros(part(point).shape)
        bump[index] = 1e-5
        up, down = (total(*eqx.tree_at(part, point, part(point) + s * bump)) for s in (1, -1))
        assert_allclose(part(slopes)[index], (up - down) / 2e-5, rtol=1e-6)


def test_a_term_that_was_rounded_has_its_whole_number_of_payments():
    assert rs.Loans(0, 1.0, 0.05, [0.4167, 0.4166, 0.42]).payments.tolist() == [5, 5, 6]


@pytest.mark.parametrize(
    ("changes", "loss", "message"),
    [
        ({"rating": "BB"}, 0.4, "cycle's ratings are A, B, C"),
        ({"rating": 3}, 0.4, "Give 0 to 2"),
        ({"rating": 1.5}, 0.4, "Give names, or whole numbers"),
        ({"maturity": 360}, 0.4, "not in months"),
        ({"maturity": 0}, 0.4, "not positive"),
        ({"balance": -1.0}, 0.4, "negative"),
        ({"repayment": ["bullet", "anuity"]}, 0.4, "Did you mean 'annuity'"),
        ({"prepayment": 10}, 0.4, "0.1 for 10 %"),
        ({}, 45, "not percent"),
        ({"balance": [1.0, 2.0]}, [0.4, 0.5], "as many loans as regimes"),
        ({"balance": [1.0] * 4}, [0.4] * 3, "one for each of the 2 regimes"),
    ],
)
def test_bad_loans_are_refused(changes, loss, message):
    fields = {"rating": "A", "balance": 1.0, "rate": 0.05, "maturity": 3.0} | changes
    with pytest.raises(rs.InputError, match=message):
        rs.expected_credit_loss(cycle(), rs.Loans(**fields), loss)
