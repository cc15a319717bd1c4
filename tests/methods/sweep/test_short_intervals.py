"""A bond's short intervals, solved from tables of powers, are those of SciPy and of doubling."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import rsjax as rs
from rsjax.methods.sweep.short_intervals import MOST_EVENTS, propagators, terms_for

LADDER = rs.ladder(6, 0.005, 0.3, 0.2, 0.4, rate=0.03, loss=0.6)


@pytest.mark.parametrize("terms", MOST_EVENTS)
def test_propagators_are_scipys_up_to_the_longest_interval_and_nan_past_it(terms):
    rng = np.random.default_rng(terms)
    switches = rng.uniform(0, 1, (2, 3, 3)) * (1 - np.eye(3))
    discount = rng.uniform(-0.05, 1, (2, 3))
    exits = switches.sum(axis=-1) + discount
    lengths = np.array([0, 0.3, 0.999, 0.999, 1.01]) * MOST_EVENTS[terms] / exits.max()
    piece = np.array([0, 1, 0, 1, 0])
    solve = jax.jit(propagators, static_argnums=4)
    found = solve(switches.transpose(1, 2, 0), discount.T, piece, lengths, terms)
    pairs = zip(piece, lengths, strict=True)
    expected = [expm(length * (switches[k] - np.diag(exits[k]))) for k, length in pairs]
    assert_allclose(found[:-1], expected[:-1], rtol=0, atol=2e-13)
    assert np.isnan(found[-1]).all()


def test_fast_chains_long_intervals_and_running_payments_are_left_to_doubling():
    bond = rs.CouponBond.regular(0.05, 10.0)
    assert terms_for(LADDER, rs.CallableBond(bond, [5.0])) == 20
    assert terms_for(LADDER.replace(hazard=9.0), bond) == 40
    assert not terms_for(LADDER.replace(generator=100 * LADDER.generator), bond)
    assert not terms_for(LADDER, rs.CouponBond([30.0], 1.0))
    assert not terms_for(LADDER, rs.CouponBond.regular(0.05, 10.0, recovery="face"))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "bond",
    [
        rs.CouponBond.regular(0.07, [6.0, 9.3], recovery="treasury"),
        rs.FloatingBond.regular(0.02, 7.1),
    ],
)
def test_the_risk_at_market_is_that_of_a_traced_model(bond):
    generator = rs.PiecewiseGenerator([2.2], [LADDER.generator, 2 * LADDER.generator])
    model = LADDER.replace(
        generator=generator,
        hazard_profile=rs.Profile([1.0, 4.0], [0.5, 1.0, 1.5]),
        curve=rs.Curve([1.0, 10.0], [0.0, 0.01]),
        rate_factor=rs.HullWhite(0.03, 0.01),
    )
    claim = rs.CallableBond(bond, [3.0, 4.5])
    assert terms_for(model, claim)

    def risk(model):
        return rs.book_risk(model, claim, regime=1, at=0.7, prices=0.9)

    quick, traced = risk(model).table(), jax.jit(risk)(model).table()
    for name, column in traced.items():
        assert_allclose(quick[name], column, rtol=1e-9, atol=1e-10, err_msg=name)
