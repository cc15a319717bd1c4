"""Claims on single issuers, along the paths of their pool."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pool_support import GENERATOR, HAZARD, RATE, SHOCK

import rsjax as rs

MODEL = rs.Model(GENERATOR, RATE, HAZARD, [0.3, 0.8])
TERMS = {"scale": [1.0, 0.5, 3.0], "shock": 4 * SHOCK, "names": ["a", "b", "c"]}
POOL = rs.Portfolio(MODEL, **TERMS)
OWNERS = [2, 0, 2]  # One issuer has two claims, and one has none.
TIMES = np.array([0.0, 0.4, 0.9])
DATES = np.array([[1.0, 2.0], [1.0, 5.0], [1.5, 3.0]])  # Nothing is due by the last time.
thorough = pytest.mark.thorough


def bonds(recovery):
    return rs.CouponBond(DATES, [0.05, 1.05], recovery)


@pytest.fixture(scope="module")
def paths():
    return rs.simulate(POOL, TIMES, bonds("face"), paths=500, issuer=["c", "a", "c"])


def test_each_claim_has_its_own_issuers_price_until_that_issuer_defaults(paths):
    alone = [rs.price(POOL.issuers, bonds("face"), at=float(time)) for time in TIMES]
    for claim, owner in enumerate(OWNERS):
        prices = np.array(alone)[np.arange(3), owner, claim, np.asarray(paths.regime)]
        alive = np.asarray(paths.default_time)[:, [owner]] > TIMES
        assert 0 < alive[:, -1].mean() < 1
        assert_allclose(paths.price[claim], prices * alive, atol=1e-10)
        assert_array_equal(paths.recovery[claim] == 0, alive)


def test_the_market_is_that_of_the_pool_without_claims(paths):
    market = rs.simulate(POOL, TIMES, paths=500)
    assert_array_equal(paths.default_time, market.default_time)
    assert_array_equal(paths.regime, market.regime)


def test_a_default_at_a_shock_recovers_at_the_loss_of_the_regime_entered():
    shocks_alone = rs.Model([[-1.0, 1.0], [0.0, 0.0]], 0.03, 0.0, [0.3, 0.8])
    pool = rs.Portfolio(shocks_alone, **TERMS)
    paths = rs.simulate(pool, TIMES, bonds("face"), paths=500, issuer=OWNERS)
    times = np.asarray(paths.default_time).T[OWNERS]
    assert np.isfinite(times).any()
    assert_allclose(paths.recovery[..., -1], 0.2 * np.exp(-0.03 * times), atol=1e-12)


@pytest.mark.parametrize(
    "claim",
    [
        bonds("face"),
        pytest.param(bonds("market"), marks=thorough),
        pytest.param(bonds("treasury"), marks=thorough),
        pytest.param(rs.CDS(DATES, 0.05), marks=thorough),
        pytest.param(rs.RegimeClaim([[1, 2], [3, 1], [0, 1]], [1, 2, 3]), marks=thorough),
    ],
)
def test_the_discounted_price_plus_the_recovery_is_a_martingale(claim):
    count = 40_000
    paths = rs.simulate(POOL, TIMES, claim, paths=count, issuer=OWNERS)
    wealth = np.asarray(paths.price) * np.asarray(paths.discount) + np.asarray(paths.recovery)
    gains = wealth[..., 1:] - wealth[..., :1]
    assert (abs(gains.mean(axis=1)) < 4 * gains.std(axis=1) / count**0.5).all()


@thorough
@pytest.mark.parametrize(
    ("bond", "factor"),
    [
        (rs.CouponBond(DATES, [0.3, 1.3], "face"), rs.HullWhite(0.03, 0.03)),
        (rs.FloatingBond(DATES, 0.2), None),
    ],
)
def test_callable_bonds_keep_their_value_with_what_is_paid_at_a_call_or_a_default(bond, factor):
    pool = POOL.replace(model=MODEL.replace(rate_factor=factor))
    strikes = np.asarray(rs.price(pool, bond, issuer=OWNERS)).mean(axis=1, keepdims=True)
    claim = rs.CallableBond(bond, [0.55], strikes)
    count = 20_000
    paths = rs.simulate(pool, [0.0, 0.55, 0.9], claim, paths=count, issuer=OWNERS)
    price, discount, recovery = map(np.asarray, (paths.price, paths.discount, paths.recovery))
    assert_allclose(price[:, 0, 0], rs.price(pool, claim, issuer=OWNERS)[:, 0], atol=1e-5)
    is_called = np.isfinite(paths.exercise_time)
    assert 0.1 < is_called.mean() < 0.9
    # A floating bond that is called also pays what the short rate has earned.
    called = strikes * discount[:, 1] + isinstance(bond, rs.FloatingBond) * (1 - discount[:, 1])
    wealth = (price * discount + recovery)[..., -1] + is_called * called
    assert (abs(wealth.mean(axis=1) - price[:, 0, 0]) < 4 * wealth.std(axis=1) / count**0.5).all()
    assert_array_equal(discount, rs.simulate(pool, paths.times, paths=count).discount)


@thorough
def test_a_batch_of_models_is_the_pool_of_its_issuers():
    profiles = rs.Profile([[0.2], [0.5], [0.7]], [[1, 4], [2, 1], [0.5, 6]])
    models = MODEL.replace(hazard=np.outer([1, 0.5, 3], HAZARD), hazard_profile=profiles)
    count = 40_000
    paths = rs.simulate(models, TIMES, bonds("market"), paths=count, regime=1, issuer=OWNERS)
    wealth = np.asarray(paths.price) * np.asarray(paths.discount) + np.asarray(paths.recovery)
    today = np.asarray(rs.price(models, bonds("market")))[OWNERS, np.arange(3), 1]
    last = wealth[..., -1]
    assert (abs(last.mean(axis=1) - today) < 4 * last.std(axis=1) / count**0.5).all()


@pytest.mark.parametrize(
    ("model", "claim", "issuer", "complaint"),
    [
        (POOL, None, 0, "Give the issuers' claims"),
        (POOL, bonds("face"), "d", "not one of the portfolio's names"),
        (POOL, bonds("face"), [0, 1], "issuer"),
        (MODEL, bonds("face"), 0, "has no issuers"),
        (MODEL.replace(rate=[[0.01], [0.02]]), bonds("face"), 0, "differ in their generator"),
        (POOL, rs.RegimeBarrier(1.0, 2.0, [False, True]), 0, "Leave issuer out"),
    ],
)
def test_what_the_paths_cannot_price_is_refused(model, claim, issuer, complaint):
    with pytest.raises(rs.InputError, match=complaint):
        rs.simulate(model, TIMES, claim, paths=10, issuer=issuer)


def test_tracing_is_refused():
    with pytest.raises(rs.InputError, match="outside jit"):
        jax.jit(lambda pool: rs.simulate(pool, TIMES, bonds("face"), issuer=0))(POOL)
