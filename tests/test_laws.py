"""Laws that prices obey in any model, on seeded random ones with a curve and changing rates."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from support import random_fields, random_generator

import rsjax as rs

CURVE = rs.Curve([1.0, 5.0], [0.01, 0.03])
draws = given(st.integers(0, 2**32), st.sampled_from([0.0, 0.1, 3.0, 1e3]), st.floats(0, 40))
quick = settings(max_examples=25)


def draw(seed, scale, regimes=3):
    rng = np.random.default_rng(seed)
    fields = random_fields(rng, regimes)
    fields["generator"] = random_generator(rng, regimes, scale, batch=(2,))
    return rng, fields


def value(fields, payoff, maturity, at=0.0):
    generator = rs.PiecewiseGenerator([2.0], fields["generator"])
    model = rs.Model(**{**fields, "generator": generator}, curve=CURVE)
    return np.asarray(rs.price(model, rs.RegimeClaim(payoff, maturity), at=at))


@quick
@draws
def test_prices_are_linear_in_the_payoff(seed, scale, maturity):
    rng, fields = draw(seed, scale)
    first, second = rng.normal(size=(2, 3))
    parts = 2 * value(fields, first, maturity) - 3 * value(fields, second, maturity)
    np.testing.assert_allclose(value(fields, 2 * first - 3 * second, maturity), parts, atol=1e-12)


@quick
@draws
def test_more_hazard_never_raises_a_price(seed, scale, maturity):
    rng, fields = draw(seed, scale)
    payoff, riskier = rng.random(3), {**fields, "hazard": fields["hazard"] + [0, 0.01, 0]}
    assert (value(riskier, payoff, maturity) <= value(fields, payoff, maturity) + 1e-13).all()


@quick
@draws
def test_relabelling_the_regimes_relabels_the_prices(seed, scale, maturity):
    rng, fields = draw(seed, scale)
    payoff, order = rng.random(3), rng.permutation(3)
    relabelled = {name: values[..., order] for name, values in fields.items()}
    relabelled["generator"] = relabelled["generator"][:, order]
    right = value(fields, payoff, maturity)[order]
    np.testing.assert_allclose(value(relabelled, payoff[order], maturity), right, atol=1e-12)


@quick
@draws
def test_splitting_a_regime_in_two_changes_nothing(seed, scale, maturity):
    rng, fields = draw(seed, scale, regimes=2)
    payoff, share, twins = rng.random(2), rng.random(), [0, 1, 1]
    split = {name: values[..., twins] for name, values in fields.items()}
    rates = split["generator"][:, twins] * [1, share, 1 - share] * (1 - np.eye(3))
    rates[:, 1, 2], rates[:, 2, 1] = rng.random(2)
    split["generator"] = rates - np.eye(3) * rates.sum(axis=-1, keepdims=True)
    right = value(fields, payoff, maturity)[twins]
    np.testing.assert_allclose(value(split, payoff[twins], maturity), right, atol=1e-12)


@quick
@draws
def test_a_later_price_is_a_payoff_with_the_same_value_today(seed, scale, maturity):
    rng, fields = draw(seed, scale)
    payoff, middle = rng.random(3), rng.random() * maturity
    later = value(fields, payoff, maturity, at=middle)
    right = value(fields, payoff, maturity)
    np.testing.assert_allclose(value(fields, later, middle), right, atol=1e-12)
