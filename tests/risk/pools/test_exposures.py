import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pool_support import GENERATOR, HAZARD, RATE, SHOCK, Chain

import rsjax as rs
from rsjax.methods.pools import conditional, method

MODEL = rs.Model(GENERATOR, RATE, HAZARD, 0.6)
TRANCHE = rs.Tranche.regular(0.1, 0.35, 0.03, 3.0)
STEP = 1e-6


def worth(scales, spreads=0.0, **past):
    hazards = scales[:, None] * HAZARD + np.reshape(spreads, (-1, 1)) / 0.6
    return Chain(hazards, 0.6, shock=SHOCK, scales=scales).tranche(0.1, 0.35, **past)


@pytest.mark.parametrize(
    "engine",
    [pytest.param(name, marks=pytest.mark.thorough) for name in ("counts", "subsets")]
    + ["poisson_events"],
)
def test_each_issuers_cs01_and_jump_to_default_are_the_full_chains(engine, monkeypatch):
    monkeypatch.setattr(method, "MOST_IN_SUBSETS", 10 * (engine == "subsets"))
    scales = np.ones(4) if engine == "counts" else np.array([0.3, 1.0, 2.5, 1.4])
    terms = {"size": 4} if engine == "counts" else {"scale": scales}
    pool = rs.Portfolio(MODEL, **terms, shock=SHOCK)
    risk = rs.book_risk(pool, TRANCHE, 100.0, regime=1)
    today = worth(scales)[1]
    slopes = [(worth(scales, h) - worth(scales, -h))[1] / (2 * STEP) for h in STEP * np.eye(4)]
    assert_allclose(risk.issuer_cs01[0], 100e-4 * np.array(slopes), rtol=1e-6)
    after = [worth(np.delete(scales, n), lost=0.6, recovered=0.4)[1] for n in range(4)]
    paid = (0.15 - 0.1) / 0.25
    assert_allclose(risk.issuer_jump_to_default[0], 100 * (np.array(after) + paid - today))
    # Theta comes from the jumps, so this checks those at a switch too.
    prices = [rs.price(pool, TRANCHE, at=at)[1] for at in (0.0, 1e-4, 2e-4)]
    assert_allclose(risk.theta[0], 100 * np.dot([-3, 4, -1], prices) / 2e-4, rtol=1e-6)


@pytest.mark.thorough
def test_sampled_sensitivities_are_near_the_exact_ones():
    pool = rs.Portfolio(MODEL, hazard=HAZARD * np.array([[1.0], [2.0], [0.5]]), shock=SHOCK)
    exact = rs.sensitivities(pool, TRANCHE)
    sampled = rs.sensitivities(pool, TRANCHE, rs.PoolSolver(paths=1024))
    for name in ("generator", "hazard", "shock", "theta", "issuer_spread", "issuer_default"):
        wanted = getattr(exact, name)
        assert_allclose(getattr(sampled, name), wanted, atol=0.02 * abs(wanted).max(), err_msg=name)


@pytest.mark.parametrize(
    ("terms", "claim"),
    [
        ({"size": 6}, TRANCHE),
        pytest.param({"notional": [1.0, 2.0, 3.0]}, TRANCHE, marks=pytest.mark.thorough),
        pytest.param(
            {"scale": [1.0, 2.0, 3.0]},
            rs.NthToDefault.regular(2, 0.03, 3.0),
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_along_simulated_paths_a_claims_gains_are_a_martingale(terms, claim):
    pool = rs.Portfolio(MODEL, **terms, shock=SHOCK)
    paths = rs.simulate(pool, [0.0, 0.2], claim, paths=400_000, regime=1)
    gains = paths.discount * paths.price + paths.recovery
    assert_allclose(gains[:, 0], rs.price(pool, claim)[1])
    assert abs(gains[:, 1].mean() - gains[0, 0]) < 4 * gains[:, 1].std() / 400_000**0.5
    expected = rs.portfolio_loss(pool, 0.2, regime=1).expected
    assert abs(paths.loss[:, 1].mean() - expected) < 4 * paths.loss[:, 1].std() / 400_000**0.5


@pytest.mark.thorough
def test_single_names_beside_a_tranche_have_the_derivative_in_the_shocks():
    pool = rs.Portfolio(MODEL, scale=[0.5, 2.0], shock=SHOCK)
    bonds = rs.ZeroBond([2.0, 5.0])
    risk = rs.book_risk(pool, [TRANCHE, bonds], issuer=[None, [1, 0]], regime=0)
    for i, j in ((0, 1), (1, 0)):
        bump = STEP * np.outer(np.eye(2)[i], np.eye(2)[j])
        moved = (pool.replace(shock=SHOCK + side * bump) for side in (1, -1))
        up, down = (rs.price(each, bonds, issuer=[1, 0])[:, 0] for each in moved)
        assert_allclose(risk.shock[1:, i, j], (up - down) / (2 * STEP), rtol=1e-6)


def curves(size, knots=(0.5, 2.0, 4.0)):
    """A pool in which each issuer has a hazard profile of its own."""
    values = np.random.default_rng(size).lognormal(-0.5, 0.6, (size, 4))
    return rs.Portfolio(MODEL, profile=rs.Profile(knots, values))


def with_values(pool, values):
    return pool.replace(profile=rs.Profile(pool.profile.times, values))


@pytest.mark.parametrize("regimes", [1, 2])
def test_the_derivatives_of_a_cosine_series_are_those_of_its_product(regimes):
    random = np.random.default_rng(0)
    chances, amounts = random.uniform(0, 0.5, (5, 3, regimes)), random.random((5, regimes))
    # The first issuer's factor is 0 at the second frequency.
    chances[0], amounts[0] = 0.5 / regimes, 1.0
    frequencies, weights = np.pi * np.arange(6), random.normal(size=(2, 6))

    def product(chances, amounts, weights):
        changes = np.exp(1j * amounts[:, None, :, None] * frequencies) - 1
        return (1 + (chances[..., None] * changes).sum(axis=2)).prod(axis=0).real @ weights.T

    point = (chances, amounts, weights)
    steps = tuple(random.normal(size=x.shape) for x in point)
    up, down = ([x + h * step for x, step in zip(point, steps, strict=True)] for h in (STEP, -STEP))
    series = jax.jit(lambda p, a, w: conditional._series(p, a, frequencies, w))
    value, slope = jax.jvp(series, point, steps)
    assert_allclose(value, product(*point))
    assert_allclose(slope, (product(*up) - product(*down)) / (2 * STEP), rtol=1e-6)


@pytest.mark.thorough
def test_each_issuers_delta_on_its_own_curve_is_the_change_in_the_prices():
    pool = curves(14).replace(shock=SHOCK, loss=np.linspace(0.4, 0.8, 14))
    tranches = rs.Tranche.regular([0, 0.1, 0.5], [0.1, 0.3, 1], 0.03, 3.0)
    solver = rs.PoolSolver(paths=256)
    slopes = rs.sensitivities(pool, tranches, solver)
    values = np.asarray(pool.profile.values)

    def change(moved):
        up, down = (rs.price(moved(h), tranches, solver) for h in (STEP, -STEP))
        return (up - down) / (2 * STEP)

    assert_allclose(slopes.price, rs.price(pool, tranches, solver), atol=1e-12)
    for issuer, step in ((0, 0), (5, 1), (13, 2)):
        bump = np.outer(np.eye(14)[issuer], np.eye(4)[step])
        found = change(lambda h, bump=bump: with_values(pool, values + h * bump))
        assert_allclose(slopes.hazard_profile[..., issuer, step], found, atol=1e-8)
    assert not np.any(slopes.hazard_profile[..., 3])  # That step begins after the tranches end.
    # The cosine series' range is not differentiated, so the total of the losses is kept.
    transfer = np.eye(14)[3] - np.eye(14)[9]
    found = change(lambda h: pool.replace(loss=pool.loss[:, 0] + h * transfer))
    assert_allclose(slopes.loss[..., 0] @ transfer, found, atol=1e-8)


@pytest.mark.thorough
def test_sampled_risk_is_near_the_exact_if_the_issuers_curves_have_different_tenors():
    pool = curves(3, [[0.5, 2.0, 4.0], [0.3, 1.1, 1.1], [0.6, 2.0, 2.6]]).replace(shock=SHOCK)
    solver = rs.PoolSolver(paths=1024)
    exact = rs.sensitivities(pool, TRANCHE)
    sampled = rs.sensitivities(pool, TRANCHE, solver)
    assert (abs(sampled.price - exact.price) < rs.error_bound(pool, TRANCHE, solver)).all()
    for name in ("hazard_profile", "theta", "issuer_spread", "issuer_default"):
        wanted = getattr(exact, name)
        assert_allclose(getattr(sampled, name), wanted, atol=0.02 * abs(wanted).max(), err_msg=name)


@pytest.mark.thorough
def test_tranches_beside_single_names_have_the_derivative_in_the_profiles():
    pool = curves(3)
    swaps = rs.CDS.regular(0.01, [2.0, 5.0])
    risk = rs.book_risk(pool, [TRANCHE, swaps], issuer=[None, [0, 2]], regime=1)

    def prices(shift):
        moved = with_values(pool, np.asarray(pool.profile.values) + shift)
        return np.append(rs.price(moved, TRANCHE)[1], rs.price(moved, swaps, issuer=[0, 2])[:, 1])

    slopes = [(prices(shift) - prices(-shift)) / (2 * STEP) for shift in STEP * np.eye(4)]
    assert_allclose(risk.hazard_profile, np.transpose(slopes), atol=1e-8)
    assert (risk.hazard_profile[0, :3] > 1e-3).all()
