import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import PAPER, SWAP, expm_prices, paper_model, random_generator

import rsjax as rs

HISTORICAL = random_generator(np.random.default_rng(3), 3)
TIMES, AMOUNTS = np.array([1.0, 2.0]), np.array([0.05, 1.05])


def test_a_bond_has_the_papers_drifts_and_jumps():
    terms = rs.dynamics(paper_model(), rs.ZeroBond(5.0), historical=HISTORICAL, at=1.0)
    prices = expm_prices(PAPER, 4.0)[0]
    drift = PAPER["rate"] + PAPER["hazard"] * (PAPER["loss"] - 1)
    premium = (HISTORICAL - PAPER["generator"]) @ prices / prices
    assert_allclose(terms.drift_q, drift)
    assert_allclose(terms.premium, premium)
    assert_allclose(terms.drift_p, drift + premium)
    assert_allclose(terms.jump, prices[None] / prices[:, None] - 1, atol=1e-12)
    assert_allclose(terms.default, -PAPER["loss"])
    assert_allclose(terms.diffusion, 0)


@pytest.mark.parametrize(
    "claim",
    [
        rs.CouponBond(TIMES, AMOUNTS, "face"),
        rs.CouponBond(TIMES, AMOUNTS, "treasury"),
        rs.CDS(TIMES, 0.03, accruals=[1.01, 1.02], start=[-0.1, 0.6]),
        rs.RegimeAccrual([1.0, 0.0, 2.0], 2.0),
    ],
    ids=["face", "treasury", "swap", "accrual"],
)
def test_the_drift_is_that_of_itos_formula_whatever_the_claim_pays(claim):
    model, step = paper_model(), 1e-4
    before, terms, after = (
        rs.dynamics(model, claim, historical=HISTORICAL, at=0.4 + shift)
        for shift in (-step, 0, step)
    )
    price, theta = np.asarray(terms.price), np.subtract(after.price, before.price) / (2 * step)
    for drift, generator in ((terms.drift_q, PAPER["generator"]), (terms.drift_p, HISTORICAL)):
        change = theta + price @ generator.T - PAPER["hazard"] * price
        assert_allclose(price * np.asarray(drift), change, atol=1e-8)


def test_a_knock_in_that_has_been_hit_jumps_like_the_plain_claim():
    claim = rs.RegimeBarrier(1.0, 5.0, [False, False, True], knock="in")
    terms = rs.dynamics(paper_model(), claim, historical=HISTORICAL)
    plain, price = expm_prices(PAPER, 5.0)[0], np.asarray(terms.price)
    assert_allclose(np.asarray(terms.jump)[2], plain / plain[2] - 1, atol=1e-12)
    assert_allclose(np.asarray(terms.jump)[0], price / price[0] - 1, atol=1e-12)


def test_a_claim_on_the_number_of_switches_gains_a_bond_at_each():
    claim = rs.DecomposableClaim(lambda _, jumps: jumps, lambda s: s, lambda _: 1, 2.0)
    terms = rs.dynamics(rs.Model(3 * SWAP, rate=0.1), claim, historical=SWAP)
    assert_allclose(terms.jump, (1 - np.eye(2)) / 6, atol=1e-6)


def test_an_american_put_held_past_its_exercise_drifts_with_its_payout():
    model = rs.Model([[0.0]], rate=0.05, hazard=0.1, loss=0.4, volatility=0.2)
    puts, grid = rs.AmericanOption("put", 100.0, [100.0, 200.0], 1.0), rs.FiniteDifference(20, 200)
    terms = rs.dynamics(model, puts, grid, historical=[[0.0]])
    assert_allclose(terms.drift_q, [[0.05 - 0.06], [-0.05 - 0.1]])


def test_a_worthless_claim_has_no_return():
    terms = rs.dynamics(paper_model(), rs.ZeroBond(5.0), historical=HISTORICAL, at=6.0)
    assert np.isnan(terms.drift_p).all() and np.isnan(terms.jump).all()


def test_the_premium_is_differentiable_in_the_historical_rates_of_each_model():
    models = paper_model(rate=np.array([[0.03], [0.05]]))

    def premium(kappa):
        historical = rs.historical_generator(PAPER["generator"], kappa)
        return rs.dynamics(models, rs.ZeroBond(5.0), historical=historical).premium

    prices = expm_prices(PAPER, 5.0)[0]
    expected = -PAPER["generator"] @ prices / prices / 1.5**2
    assert_allclose(jax.jit(jax.jacrev(premium))(jnp.array(0.5)), [expected, expected])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"historical": [[-1, 1], [1, -1]]}, "historical has 2 regimes"),
        ({"historical": np.eye(3)}, "historical .* transition matrix"),
        ({"historical": np.zeros((2, 3, 3))}, "historical has axes"),
        ({"historical": HISTORICAL, "stock_drift": [0.1, 0.2]}, "stock_drift has axes"),
    ],
)
def test_a_historical_measure_that_does_not_fit_is_refused(given, message):
    with pytest.raises(rs.InputError, match=message):
        rs.dynamics(paper_model(), rs.ZeroBond(5.0), **given)
