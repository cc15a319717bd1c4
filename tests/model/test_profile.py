import itertools

import catalogue
import jax
import numpy as np
import pytest
import sweep_support
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import rsjax as rs
from rsjax.methods.base import Request

GENERATOR = sweep_support.EARLY
HAZARD = sweep_support.HAZARD
LOSS = sweep_support.LOSS
STEPS = np.array([0.7, 2.0, 2.6, 4.1])
VALUES = np.array([2.0, 0.5, 0.0, 3.0, 1.2])
PROFILE = rs.Profile(STEPS, VALUES)
DATES = np.arange(1, 21) / 4


def swap_and_bond(values=VALUES, shift=0.0, piecewise=False, at=0.0):
    """Integrate forwards the discounted survival in each regime, and what default pays."""

    def hazard(time):
        return HAZARD * values[np.searchsorted(STEPS, time)] + shift

    state = np.eye(3)
    swap = np.zeros(3)
    bond = np.zeros(3)
    stops = np.unique([at, *DATES, *STEPS, *sweep_support.KNOTS[:2]])
    stops = stops[stops >= at]
    for start, end in itertools.pairwise(stops):
        generator, rate = sweep_support.coefficients((start + end) / 2, piecewise)
        h = hazard((start + end) / 2)
        matrix = generator - np.diag(rate + h)
        for node, weight in zip(*np.polynomial.legendre.leggauss(8), strict=True):
            time = start + (end - start) * (1 + node) / 2
            density = state @ expm((time - start) * matrix) * h * weight * (end - start) / 2
            swap += density @ (LOSS - 0.02 * (time % 0.25))
            bond += density @ (1 - LOSS)
        state = state @ expm((end - start) * matrix)
        if end in DATES:
            swap -= state.sum(axis=1) * 0.02 / 4
            bond += state.sum(axis=1) * (0.06 / 4 + (end == 5))
    return swap, bond


CLAIMS = rs.CDS.regular(0.02, 5.0), rs.CouponBond.regular(0.06, 5.0, 4, "face")


@pytest.mark.parametrize("piecewise", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        None,
        rs.BackwardSweep(),
        pytest.param(rs.MatrixExponential(), marks=pytest.mark.thorough),
        pytest.param(rs.RungeKutta(1e-11), marks=pytest.mark.thorough),
    ],
)
def test_a_swap_and_a_bond_are_scipys(method, piecewise):
    model = sweep_support.model(piecewise, hazard_profile=PROFILE)
    for at in (0.0, 2.1):
        found = [rs.price(model, claim, method, at=at) for claim in CLAIMS]
        assert_allclose(found, swap_and_bond(piecewise=piecewise, at=at), atol=1e-10, rtol=0)


@pytest.mark.thorough
def test_many_models_with_profiles_of_their_own_share_the_table_and_its_gradients():
    values = VALUES * np.random.default_rng(0).uniform(0.5, 2, (80, 5))
    models = sweep_support.model(False, hazard_profile=rs.Profile(STEPS, values))
    route = rs.FactoredSeries().routes(Request(models, CLAIMS[0], 0.0))[0]
    assert "share" in route.method.description
    found = rs.price_batch(models, CLAIMS[0])
    assert_allclose(found[::40], [swap_and_bond(row)[0] for row in values[::40]], atol=1e-11)
    slopes = rs.gradient_batch(models, CLAIMS[0])[1].hazard_profile.values[7]
    up, down = (
        [swap_and_bond(values[7] + h * e)[0].sum() for e in np.eye(5)] for h in (1e-5, -1e-5)
    )
    assert_allclose(slopes, np.subtract(up, down) / 2e-5, atol=1e-9)


def test_cs01_is_for_a_parallel_shift_and_probabilities_give_the_mean():
    model = sweep_support.model(False, hazard_profile=PROFILE)
    weights = np.array([0.7, 0.2, 0.1])
    risk = rs.book_risk(model, CLAIMS[0], regime=weights)
    price, up, down = (swap_and_bond(shift=h / LOSS)[0] for h in (0, 1e-6, -1e-6))
    assert_allclose(risk.value, price @ weights)
    assert_allclose(risk.cs01, 50 * (up - down) @ weights, rtol=1e-7)
    assert_allclose(risk.jump_to_regime[0], price - price @ weights, atol=1e-11)
    assert_allclose(risk.jump_to_default, (LOSS - price) @ weights)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", catalogue.GENERATORS)
@pytest.mark.parametrize("name", catalogue.CHAIN_CLAIMS | catalogue.STOCK_CLAIMS)
def test_every_claim_and_method_agree_with_a_chain_that_steps_by_itself(name, kind):
    """A flat profile is a higher hazard. One that steps at 0.5 is checked across the methods."""
    base = catalogue.model(kind, 0.0)
    claim = catalogue.CLAIMS[name]()
    flat = base.replace(hazard_profile=rs.Profile([0.4], [3.0, 3.0]))
    higher = rs.price(base.replace(hazard=3 * catalogue.HAZARD), claim)
    assert_allclose(
        rs.price(flat, claim), higher, rtol=2e-4 if name in catalogue.STOCK_CLAIMS else 1e-8
    )
    stepped = base.replace(hazard_profile=rs.Profile([0.4], [3.0, 0.5]))
    method = rs.MonteCarlo(20_000)
    if method.accepts(claim):
        error = abs(rs.price(stepped, claim, method) - rs.price(stepped, claim))
        assert (error < 4.5 * rs.standard_error(stepped, claim, method) + 1e-9).all()


@pytest.mark.parametrize("method", [None, rs.FiniteDifference(), rs.Lattice(50)])
def test_an_option_in_one_regime_is_discounted_by_the_integrated_hazard(method):
    model = rs.Model([[0.0]], 0.03, 0.05, 0.6, 0.2)
    call = rs.EuropeanOption("call", 100.0, 100.0, 1.5)
    expected = rs.price(model, call) * np.exp(-0.03 * (0.7 * 2 + 0.8 * 0.5 - 1.5))
    assert_allclose(rs.price(model.replace(hazard_profile=PROFILE), call, method), expected, 2e-4)


def test_paths_default_and_start_as_the_profile_and_the_probabilities_say():
    model = rs.Model(GENERATOR, hazard=5 * HAZARD, hazard_profile=PROFILE)
    weights = np.array([0.2, 0.3, 0.5])
    paths = rs.simulate(model, [0.0, 3.0], paths=20_000, regime=weights)

    def slope(time, row):
        return row @ (GENERATOR - np.diag(5 * HAZARD * VALUES[np.searchsorted(STEPS, time)]))

    alive = solve_ivp(slope, (0, 3), weights, max_step=0.01).y[:, -1].sum()
    times = np.asarray(paths.default_time)
    assert_allclose((times > 3).mean(), alive, atol=0.012)
    assert not ((times > 2) & (times < 2.6)).any()
    assert_allclose(np.bincount(paths.regime[:, 0]) / 20_000, weights, atol=0.012)


def test_what_cannot_be_used_is_refused():
    class PaysItsHazard(rs.ChainClaim):
        maturity: jax.Array

        def legs(self, model):
            return (rs.Leg(1.0, model.risky_rate, model.hazard),)

    model = rs.Model(GENERATOR, hazard=HAZARD, hazard_profile=PROFILE)
    for call, message in (
        (lambda: rs.Profile([1.0, 2.0], [1.0, 2.0]), "K values"),
        (lambda: rs.Profile([2.0, 1.0], [1.0] * 3), "out of order"),
        (lambda: rs.Profile([], [-1.0]), "negative"),
        (lambda: model.replace(hazard_profile=[1.0]), "Give a Profile"),
        (lambda: rs.price(model, PaysItsHazard(jax.numpy.ones(()))), "lump payment"),
        (lambda: rs.book_risk(model, CLAIMS[0], regime=[70.0, 20.0, 10.0]), "is not 1"),
        (lambda: rs.book_risk(model, CLAIMS[0], regime=[0.5, 0.5]), "each of the 3"),
    ):
        with pytest.raises(rs.InputError, match=message):
            call()


@pytest.mark.thorough
def test_a_large_books_gradient_in_the_hazards_matches_bumping():
    """Its streams and its regimes are batched together, and are as many."""
    model = sweep_support.model(False, hazard_profile=PROFILE)
    swaps = rs.CDS.regular(0.01, np.linspace(1, 12, 30))
    plan = rs.plan(model, swaps)
    slopes = jax.jit(jax.grad(lambda model: plan.price(model)[-1, 0]))(model).hazard
    steps = 1e-6 * np.eye(model.regimes)
    up, down = (plan.price(model.replace(hazard=model.hazard[None] + h)) for h in (steps, -steps))
    assert_allclose(slopes, (up - down)[:, -1, 0] / 2e-6, rtol=1e-6)
