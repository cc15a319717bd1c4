import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pool_support import GENERATOR, HAZARD, RATE, SHOCK, Chain

import rsjax as rs
from rsjax.methods.pools import method

MODEL = rs.Model(GENERATOR, RATE, HAZARD, 0.6)
LOW, HIGH = np.array([0, 0.1, 0.25, 0.7]), np.array([0.1, 0.25, 0.7, 1])
TRANCHES = rs.Tranche.regular(LOW, HIGH, 0.03, 3.0)
BASKETS = rs.NthToDefault.regular([1, 2, 4], 0.03, 3.0)
SCALES = np.array([0.3, 1.0, 0.0, 2.5, 1.4])
OWN = {
    "hazard": HAZARD * np.array([[1, 2], [0.5, 0.3], [3, 1], [1, 1]]),
    "notional": [1.0, 2.3, 0.7, 1.5],
}


def tranches(chain, **past):
    return [chain.tranche(*points, **past) for points in zip(LOW, HIGH, strict=True)]


def baskets(chain):
    return [chain.basket(n) for n in (1, 2, 4)]


@pytest.mark.parametrize("shock", [None, SHOCK])
def test_like_issuers_are_the_full_chain(shock):
    pool = rs.Portfolio(MODEL, size=5, shock=shock, lost=0.3, recovered=0.7)
    chain = Chain([HAZARD] * 5, 0.6, shock=0 * SHOCK if shock is None else shock)
    assert_allclose(rs.price(pool, TRANCHES), tranches(chain, lost=0.3, recovered=0.7), atol=1e-11)
    assert_allclose(rs.price(pool, BASKETS), baskets(chain), atol=1e-11)


@pytest.mark.parametrize("most_in_subsets", [10, 0])
def test_scaled_issuers_are_the_full_chain_by_subsets_and_by_poisson_events(
    most_in_subsets, monkeypatch
):
    monkeypatch.setattr(method, "MOST_IN_SUBSETS", most_in_subsets)
    pool = rs.Portfolio(MODEL, scale=SCALES, shock=SHOCK)
    chain = Chain(SCALES[:, None] * HAZARD, 0.6, shock=SHOCK, scales=SCALES)
    assert_allclose(rs.price(pool, TRANCHES), tranches(chain), atol=1e-10)


def test_a_few_unlike_issuers_are_exact_too():
    losses = np.array([0.4, 0.9, 0.55, 0.7])
    pool = rs.Portfolio(MODEL, **OWN, loss=losses, shock=SHOCK)
    chain = Chain(OWN["hazard"], losses[:, None], OWN["notional"], SHOCK)
    assert_allclose(rs.price(pool, TRANCHES), tranches(chain), atol=1e-11)


@pytest.mark.thorough
def test_losses_that_depend_on_the_regime_are_sampled_to_the_stated_error():
    pool = rs.Portfolio(MODEL.replace(loss=[0.3, 0.8]), **OWN, shock=SHOCK)
    expected = tranches(Chain(OWN["hazard"], [0.3, 0.8], OWN["notional"], SHOCK))
    error = abs(rs.price(pool, TRANCHES) - np.array(expected))
    bound = rs.error_bound(pool, TRANCHES)
    assert (error < bound).all() and bound.max() < 2e-3


@pytest.mark.thorough
def test_a_basket_pays_the_nth_defaulters_own_loss_with_ties_in_random_order():
    losses = np.array([0.2, 0.9, 0.55, 0.7])
    pool = rs.Portfolio(MODEL, hazard=OWN["hazard"], loss=losses, shock=3 * SHOCK)
    expected = baskets(Chain(OWN["hazard"], losses[:, None], shock=3 * SHOCK))
    assert_allclose(rs.price(pool, BASKETS), expected, atol=2e-4, rtol=0)


def test_hull_and_whites_basket():
    pool = rs.Portfolio(rs.Model([[0.0]], 0.05, 0.01, 0.6), size=10)
    spreads = rs.par_spread(pool, rs.NthToDefault.regular([1, 2, 3, 4], 0.01, 5.0))
    assert_allclose(1e4 * spreads[:, 0], [603, 98, 12, 1], atol=1)


@pytest.mark.parametrize(
    ("terms", "tol"),
    [
        ({"size": 125}, 1e-11),
        ({"scale": np.linspace(0.2, 2, 30)}, 1e-10),
        pytest.param({"notional": np.linspace(1, 2, 30)}, 2e-4, marks=pytest.mark.thorough),
    ],
)
def test_tranches_that_tile_the_pool_add_up_to_the_mean_of_its_swaps(terms, tol):
    curved = MODEL.replace(hazard=HAZARD / 3, curve=rs.Curve([1.1, 2.0, 9.0], [0.01, 0.02, 0.01]))
    pool = rs.Portfolio(curved, **terms, shock=SHOCK / 4)
    schedule = {"times": [0.2, 1.0, 2.6, 4.0], "spread": 0.02, "start": -0.1}
    schedule["accruals"] = [0.31, 0.82, 1.6, 1.45]
    points = np.array([0, 0.03, 0.07, 0.15, 1])
    for at in (0.0, 1.0, 1.3):
        prices = rs.price(pool, rs.Tranche(points[:-1], points[1:], **schedule), at=at)
        swaps = rs.price(pool.issuers, rs.CDS(**schedule), at=at)
        assert_allclose(
            np.diff(points) @ prices, np.average(swaps, 0, terms.get("notional")), atol=tol
        )


@pytest.mark.parametrize("seed", range(8))
def test_in_random_pools_tranches_tile_the_index_and_contributions_add_up(seed):
    random = np.random.default_rng(seed)
    rates = random.exponential(0.5, (2, 2)) * (1 - np.eye(2))
    generator = rates - np.diag(rates.sum(axis=1))
    model = rs.Model(generator, random.uniform(-0.01, 0.08, 2), random.uniform(0, 0.2, 2), 0.6)
    notionals = random.uniform(0.5, 3, 4)
    own = {"scale": random.uniform(0, 3, 4), "loss": random.uniform(0, 1, 4), "notional": notionals}
    pool = rs.Portfolio(model, **own, shock=random.uniform(0, 0.5, (2, 2)) * (1 - np.eye(2)))
    points = np.sort([0, *random.uniform(size=3), 1])
    prices = rs.price(pool, rs.Tranche.regular(points[:-1], points[1:], 0.03, 3.0))
    swaps = rs.price(pool.issuers, rs.CDS.regular(0.03, 3.0))
    assert_allclose(np.diff(points) @ prices, np.average(swaps, 0, notionals), atol=1e-10)
    loss = rs.portfolio_loss(pool, 1.0)
    chances = rs.default_probability(pool.issuers, 1.0)[:, 0]
    assert_allclose(loss.contributions(0.0), chances * own["loss"] * notionals, atol=1e-10)
    level = random.uniform(0.5, 0.999)
    assert_allclose(loss.contributions(level).sum(), loss.expected_shortfall(level))


def test_a_piecewise_generator_and_profiles_reach_every_issuer():
    knots = [[0.7, 2.0], [0.3, 1.1], [0.7, 2.6]]
    profiles = rs.Profile(knots, [[1, 2, 0.5], [3, 1, 1], [0.2, 0.2, 4]])
    generator = rs.PiecewiseGenerator([1.4], [GENERATOR, 3 * GENERATOR.T[::-1, ::-1].T])
    issuers = MODEL.replace(generator=generator, hazard=OWN["hazard"][:3], hazard_profile=profiles)
    pool = rs.Portfolio.from_issuers(issuers)
    swaps = rs.price(issuers, rs.CDS.regular(0.03, 3.0))
    assert_allclose(
        rs.price(pool, rs.Tranche.regular(0, 1, 0.03, 3.0)), swaps.mean(axis=0), atol=1e-11
    )
    with pytest.raises(rs.InputError, match="the same times"):
        rs.portfolio_loss(pool, 3.0, method=rs.PoolSolver(paths=16))


@pytest.mark.thorough
def test_series_paths_and_simulation_agree_where_everything_changes_with_time():
    model = MODEL.replace(
        generator=rs.PiecewiseGenerator([1.4], [GENERATOR, 3 * GENERATOR]),
        curve=rs.Curve([1.1, 9.0], [0.01, 0.03]),
        hazard_profile=rs.Profile([0.6], [2.0, 0.7]),
    )
    pool = rs.Portfolio(model, **OWN, shock=SHOCK)
    method = rs.PoolSolver(paths=512)
    error = abs(rs.price(pool, TRANCHES, method) - rs.price(pool, TRANCHES))
    assert (error < rs.error_bound(pool, TRANCHES, method)).all()
    lost = rs.simulate(pool, [3.0], paths=200_000, regime=[0.3, 0.7]).loss
    exact, sampled = (
        rs.portfolio_loss(pool, 3.0, regime=[0.3, 0.7], method=how) for how in (None, method)
    )
    assert abs(lost.mean() - exact.expected) < 4 * lost.std() / 200_000**0.5
    error = abs(sampled.expected_shortfall(0.9) - exact.expected_shortfall(0.9))
    assert error < sampled.errors(0.9).expected_shortfall


@pytest.mark.thorough
def test_a_batchs_sensitivities_are_differences_of_its_prices():
    def pools(step):
        return rs.Portfolio(MODEL.replace(hazard=HAZARD * [[1], [2]] + [step, 0]), size=12)

    slopes = rs.sensitivities_batch(pools(0.0), TRANCHES)
    up, down = (jax.vmap(rs.price, (0, None))(pools(step), TRANCHES) for step in (1e-6, -1e-6))
    assert_allclose(slopes.hazard[..., 0], (up - down) / 2e-6, atol=1e-6)


@pytest.mark.thorough
def test_a_batch_of_pools_under_jit_and_its_gradient_are_those_of_each_alone():
    models = MODEL.replace(hazard=HAZARD * np.array([[0.2], [0.4], [0.1]]))
    pools = rs.Portfolio(models, size=60, shock=SHOCK / 5)
    tranche = rs.Tranche.regular(0.03, 0.09, 0.02, 3.0)
    prices = rs.price_batch(pools, tranche)
    assert_allclose(jax.jit(rs.price)(pools, tranche), prices, atol=1e-11)

    def price(size):
        return rs.price(rs.Portfolio(MODEL, size=60, shock=size * SHOCK.copy()), tranche)[0]

    slope = (4 * price(1e-5) - price(2e-5) - 3 * price(0.0)) / 2e-5
    assert_allclose(jax.grad(price)(0.0), slope, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("terms", [{"size": 60}, {"scale": np.linspace(0.2, 2, 20)}])
def test_a_pool_is_priced_in_float32_and_lowers_for_cuda(terms):
    def problem():
        pool = rs.Portfolio(rs.Model(GENERATOR, RATE, HAZARD, 0.6), **terms, shock=SHOCK / 4)
        return pool, rs.Tranche.regular(LOW, HIGH, 0.03, 3.0)

    expected = np.asarray(rs.price(*problem()))
    lowered = jax.jit(rs.price).trace(*problem()).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        assert_allclose(rs.price(*problem()), expected, atol=1e-4)


def test_what_cannot_be_priced_says_what_to_do():
    pool = rs.Portfolio(MODEL, size=3)
    for call, message in (
        (lambda: rs.Portfolio(MODEL), "Give size"),
        (lambda: rs.Portfolio(MODEL, size=3, scale=[1, 2]), "scale has 2, size has 3"),
        (lambda: rs.Portfolio(MODEL, size=10**6), "from 1 to 100,000"),
        (lambda: rs.Portfolio(MODEL, size=3, shock=np.eye(2)), "diagonal"),
        (lambda: rs.Portfolio(MODEL, loss=[40, 60]), "0.4 for 40"),
        (lambda: rs.Portfolio.from_issuers(MODEL.replace(rate=[[0.0], [0.1]])), "shared="),
        (lambda: rs.Tranche.regular(3, 6, 0.01, 5.0), "0.03 for 3"),
        (lambda: rs.hedge(pool, TRANCHES, [TRANCHES]), "for one issuer"),
        (lambda: rs.dynamics(pool, TRANCHES, historical=GENERATOR), "for one issuer"),
        (lambda: rs.calibrate_panel(pool, TRANCHES, np.zeros((2, 4)), [0, 1]), "date by date"),
        (lambda: rs.ClaimOption(TRANCHES, "call", strike=0.0, times=1.0), "Tranche"),
        (lambda: rs.price(MODEL, TRANCHES), "Give Portfolio"),
        (lambda: rs.price(pool, rs.ZeroBond(1.0)), "pool.issuers"),
        (lambda: rs.price(pool, BASKETS), "above the pool's size"),
        (lambda: rs.price(rs.Portfolio(MODEL, **OWN), BASKETS), "one notional"),
    ):
        with pytest.raises(rs.InputError, match=message):
            call()
