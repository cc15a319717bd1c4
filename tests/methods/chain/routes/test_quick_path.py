"""What a batch shares is done once: the work on each further model ignores dates and knots."""

import math

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from support import random_fields

import rsjax as rs
from rsjax.methods.base import Request
from rsjax.methods.chain.routes.tabulation import choose_rate
from rsjax.pricing.evaluation import evaluate

MODELS = 83
"""A prime, so that an array's size tells whether it has an axis of models."""

PAYOFF = np.array([1.0, 2.0, 0.5])


def times(count):
    return np.sort(np.random.default_rng(0).uniform(0.1, 10, (2, count)))


def dated(frequency):
    bonds = rs.dated_bonds(
        coupon=0.05,
        maturity=["2055-03-17", "2041-09-02"],
        settlement="2026-02-10",
        frequency=frequency,
        recovery="face",
    )
    return bonds.claim


SCHEDULES = {
    "swaps": lambda more: rs.CDS(times(600 * more), 0.01),
    "forward swaps": lambda more: rs.CDS(1 + times(600 * more), 0.01, accruals=0.01, start=1.0),
    "face": lambda more: rs.CouponBond(times(600 * more), 0.01, "face"),
    "market": lambda more: rs.CouponBond(times(600 * more), 0.01),
    "treasury": lambda more: rs.CouponBond(times(600 * more), 0.01, "treasury"),
    "dated": lambda more: dated(2 * more),
}
SINGLE_DATES = {
    "zero": lambda: rs.ZeroBond([0.3, 7.7]),
    "regime": lambda: rs.RegimeClaim(PAYOFF, [0.3, 7.7]),
    "accrual": lambda: rs.RegimeAccrual(PAYOFF, [0.3, 7.7]),
    "barrier": lambda: rs.RegimeBarrier(PAYOFF, [0.3, 7.7], [False, False, True], "in"),
}


def models(knots):
    curve = rs.Curve(np.linspace(1, 30, knots), np.linspace(0.01, 0.04, knots))
    return rs.Model(**random_fields(np.random.default_rng(0), 3, batch=(MODELS,)), curve=curve)


def numbers_of_models(program):
    """Count the numbers with an axis of models that a program computes, each loop taken once."""
    total = 0
    for equation in program.eqns:
        sizes = (math.prod(variable.aval.shape) for variable in equation.outvars)
        total += sum(size for size in sizes if size % MODELS == 0)
        total += sum(map(numbers_of_models, jaxprs_in_params(equation.params)))
    return total


def work_in_a_block(models, claim):
    request = Request(models, claim, 0.0)
    models, method = rs.FactoredSeries().routes(request)[0].method.for_batch(request, False)
    assert np.isfinite(evaluate(models, claim, method, 0.0)).all()  # Every model is covered.
    return numbers_of_models(jax.make_jaxpr(evaluate)(models, claim, method, 0.0).jaxpr)


def work_inside_jit(models, claim):
    return numbers_of_models(jax.make_jaxpr(rs.price)(models, claim).jaxpr)


@pytest.mark.parametrize("kind", SCHEDULES)
def test_twice_the_dates_and_knots_cost_a_model_next_to_nothing(kind):
    small, large = (work_in_a_block(models(5 * more), SCHEDULES[kind](more)) for more in (1, 2))
    assert large < 1.05 * small


@pytest.mark.parametrize("kind", SINGLE_DATES)
def test_twice_the_knots_cost_a_model_next_to_nothing(kind):
    small, large = (work_in_a_block(models(knots), SINGLE_DATES[kind]()) for knots in (5, 10))
    assert large < 1.05 * small


@pytest.mark.parametrize("kind", ["swaps", "face", "treasury"])
def test_inside_jit_twice_the_dates_cost_a_model_next_to_nothing(kind):
    small, large = (work_inside_jit(models(5), SCHEDULES[kind](more)) for more in (1, 2))
    assert large < 1.05 * small


@pytest.mark.parametrize("count", [1024, 10**6, 10**8])
def test_the_table_of_any_number_of_like_models_leaves_none_out(count):
    speeds = np.random.default_rng(0).uniform(0.5, 0.6, 1024)
    assert jax.jit(choose_rate)(speeds, 0 * speeds, count, 30.0).rate >= speeds.max()
