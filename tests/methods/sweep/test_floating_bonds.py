import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import random_fields
from sweep_support import HAZARD, LOSS, floater, model

import rsjax as rs
from rsjax.methods.base import Request
from rsjax.methods.sweep.factor import powers
from rsjax.methods.sweep.floating_streams import FloatingAsStreams

DATES = np.array([-0.1, 0.15, 0.41, 0.9, 1.4, 2.5, 3.0, 3.5])


@pytest.mark.parametrize("recovery", ["market", "face", "treasury"])
def test_a_period_under_way_is_priced_as_scipy_does(recovery):
    bond = rs.FloatingBond(DATES[1:], 0.012, recovery, start=DATES[0], accrued=0.003)
    assert_allclose(rs.price(model(), bond), floater(DATES, 0.012, recovery, 0.003), atol=1e-11)


def test_with_no_hazard_and_no_margin_it_is_worth_one():
    rng = np.random.default_rng(0)
    fields = random_fields(rng, 3, 3.0, (5,)) | {"hazard": 0.0}
    models = rs.Model(**fields, curve=model().curve, rate_factor=rs.HullWhite(0.03, 0.01))
    assert_allclose(
        rs.price(models, rs.FloatingBond.regular(0.0, rng.uniform(0.1, 9, 6))), 1, 1e-12
    )


def test_a_call_on_coupon_dates_is_scipys_and_owes_little_to_the_rate_factor():
    calls = {0.9: 1.0, 1.4: 1.0, 2.5: 1.0}
    bond = rs.CallableBond(rs.FloatingBond(DATES[1:], 0.02, start=DATES[0]), [*calls])
    expected = floater(DATES, 0.02, "market", calls=calls)
    assert (expected < floater(DATES, 0.02, "market") - 1e-3).all()
    assert_allclose(rs.price(model(), bond), expected, atol=1e-11)
    moving = model(rate_factor=rs.HullWhite(0.03, 0.01))
    assert_allclose(rs.price(moving, bond), expected, atol=1e-5)


def test_a_call_between_coupon_dates_pays_the_interest_accrued():
    flat = rs.Model([[0.0]], rate=0.04, hazard=0.02, loss=0.5)
    bond = rs.CallableBond(rs.FloatingBond([1.0, 2.0, 3.0], 0.05), [1.25], clean=True)
    first = (np.expm1(0.04) + 0.05) * np.exp(-0.05)
    on_call = (np.exp(0.01) + 0.0125) * np.exp(-0.05 * 1.25)
    assert_allclose(rs.price(flat, bond), first + on_call, rtol=1e-12)


def test_fixed_to_floating_is_its_fixed_coupons_and_a_forward_floater():
    times = np.arange(1.0, 7.0)
    whole = rs.FloatingBond(times, 0.02, coupon=0.06, reset=3.0)
    parts = rs.CouponBond(times[:3], 0.06), rs.FloatingBond(times[3:], 0.02, start=3.0)
    assert_allclose(rs.price(model(), whole), sum(rs.price(model(), p) for p in parts), 1e-12)


@pytest.mark.parametrize("recovery", ["market", "face"])
def test_an_amortising_bond_is_the_sum_of_its_bullets(recovery):
    shares = np.random.default_rng(1).dirichlet(np.ones(4))
    times = np.arange(1.0, 5.0)
    outstanding = shares[::-1].cumsum()[::-1]
    fixed = rs.CouponBond(times, 0.05 * outstanding + shares, recovery, shares)
    bullets = rs.CouponBond.regular(0.05, times, 1, recovery)
    assert_allclose(rs.price(model(), fixed), shares @ rs.price(model(), bullets), 1e-11)
    floating = rs.FloatingBond(times, 0.01, recovery, principal=shares)
    bullets = rs.FloatingBond.regular(0.01, times, 1, recovery)
    assert_allclose(rs.price(model(), floating), shares @ rs.price(model(), bullets), 1e-11)


@pytest.mark.thorough
def test_theta_and_the_jump_to_default_follow_from_the_holder_earning_the_short_rate():
    bond = rs.FloatingBond(DATES[1:], 0.012, "face", start=DATES[0], accrued=0.003)
    risk = rs.book_risk(model(), bond, regime=1)
    assert_allclose(risk.jump_to_default, 1 - LOSS[1] - risk.value)
    switching = risk.jump_to_regime[0] @ model().generator_at()[1]
    drift = risk.theta + switching + HAZARD[1] * risk.jump_to_default
    assert_allclose(drift, 0.025 * risk.value, atol=1e-11)


def dated_book(recovery):
    rng = np.random.default_rng(2)
    days = rng.integers(88, 95, (24, 20))
    days[12:] *= 2
    starts = -rng.integers(0, 88, 24)
    times = (starts[:, None] + days.cumsum(axis=1)) / 365
    times = np.minimum(times, times[np.arange(24), rng.integers(0, 20, 24), None])
    return rs.FloatingBond(times, 0.01, recovery, start=starts / 365, accrued=0.002)


def many_models():
    fields = random_fields(np.random.default_rng(0), 3, 2.0, (70,))
    fields["generator"][5] *= 3000
    return rs.Model(**fields, curve=model().curve)


@pytest.mark.parametrize("recovery", ["market", pytest.param("face", marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_many_models_take_the_path_of_fixed_bonds_and_get_the_sweeps_prices(recovery):
    models = many_models()
    bonds = dated_book(recovery)
    route = rs.BackwardSweep().routes(Request(models, bonds, 0.0))[0]
    assert isinstance(route.claim, FloatingAsStreams)
    swept = jax.jit(rs.price)(models, bonds)
    assert_allclose(rs.price_batch(models, bonds), swept, atol=1e-10, rtol=0)


@pytest.mark.thorough
def test_and_its_derivatives():
    models = many_models()
    bonds = dated_book("face")
    for at in (0.0, float(bonds.times[0, 1])):
        quick = rs.sensitivities(models, bonds, at=at)
        swept = jax.jit(rs.sensitivities)(models, bonds, at=at)
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=2e-7), quick, swept)
    totals, slopes = rs.gradient_batch(models, bonds, weights=[1.0, 0.0, 2.0])
    swept = jax.jit(rs.sensitivities)(models, bonds)
    assert_allclose(totals, swept.price.sum(axis=1) @ np.array([1, 0, 2]), atol=1e-9)
    for found, each in ((slopes.rate, swept.rate), (slopes.curve.zero_rates, swept.curve)):
        assert_allclose(found, np.einsum("mcrk,r->mk", each, [1, 0, 2]), atol=1e-7)


def test_bad_terms_are_refused():
    with pytest.raises(rs.InputError, match="out of order"):
        rs.FloatingBond([1.0, 0.5], 0.01)
    with pytest.raises(rs.InputError, match="both its coupon and its reset"):
        rs.FloatingBond([1.0, 2.0], 0.01, coupon=0.05)
    with pytest.raises(rs.InputError, match="Use oas"):
        rs.bond_yield(rs.FloatingBond.regular(0.01, 5.0), 1.0)
    with pytest.warns(rs.InputWarning, match="percent"):
        rs.FloatingBond.regular(1.5, 5.0)


@pytest.mark.parametrize("count", [1, 4])
def test_the_factors_powers_can_be_mapped_and_compiled_before_they_are_differentiated(count):
    bases = np.array([0.5, 2.0, 3.0])
    mapped = jax.jit(jax.vmap(lambda base: powers(base, count)))
    slopes = jax.jacfwd(lambda shift: mapped(bases + shift))(0.0)
    exponents = np.arange(count)
    assert_allclose(slopes, exponents * bases[:, None] ** (exponents - 1))
