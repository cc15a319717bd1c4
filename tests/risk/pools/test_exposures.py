import numpy as np
import pytest
from numpy.testing import assert_allclose
from pool_support import GENERATOR, HAZARD, RATE, SHOCK, Chain

import rsjax as rs
from rsjax.methods.pools import method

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
