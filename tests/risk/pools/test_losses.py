import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pool_support import GENERATOR, HAZARD, RATE, SHOCK, Chain
from scipy.stats import binom

import rsjax as rs
from rsjax.methods.pools import method

MODEL = rs.Model(GENERATOR, RATE, HAZARD, 0.6)
SCALES = np.array([0.3, 1.0, 0.1, 2.5, 1.4])
HAZARDS = HAZARD * np.array([[1, 2], [0.5, 0.3], [3, 1], [1, 1]])
NOTIONALS = np.array([1.0, 2.3, 0.7, 1.5])


def tail_of(chain, horizon, level, odds=(1, 0)):
    """The value at risk, and each issuer's mean loss in the worst outcomes."""
    chances = np.dot(odds, chain.chances(horizon))
    parts = np.array(
        [[chain.losses[n, x - 1] * (x > 0) for n, x in enumerate(fate)] for fate in chain.fates]
    )
    parts *= chain.notionals
    totals = parts.sum(axis=1).round(10)
    edge = min(x for x in totals if chances[totals <= x].sum() >= level)
    share = (1 - level - chances[totals > edge].sum()) / chances[totals == edge].sum()
    return edge, chances * ((totals > edge) + share * (totals == edge)) @ parts / (1 - level)


def counts_of(chain, horizon):
    counts = np.count_nonzero(chain.fates, axis=1)
    return np.transpose([np.bincount(counts, row) for row in chain.chances(horizon)])


def test_one_regime_without_shocks_is_binomial_far_into_the_tail():
    counts = rs.default_counts(rs.Portfolio(rs.Model([[0.0]], 0.03, 0.02), size=1000), [1.0, 5.0])
    expected = binom.pmf(np.arange(1001), 1000, -np.expm1(-0.02 * np.array([[1.0], [5.0]])))
    assert counts.min() >= 0
    assert_allclose(counts[..., 0], expected, rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("most_in_subsets", [10, 0])
def test_scaled_issuers_counts_and_tail_are_the_full_chains(most_in_subsets, monkeypatch):
    monkeypatch.setattr(method, "MOST_IN_SUBSETS", most_in_subsets)
    pool = rs.Portfolio(MODEL, scale=SCALES, shock=SHOCK)
    chain = Chain(SCALES[:, None] * HAZARD, 0.6, shock=SHOCK, scales=SCALES)
    assert_allclose(rs.default_counts(pool, 2.0), counts_of(chain, 2.0), atol=1e-10)
    loss = rs.portfolio_loss(pool, 2.0, regime=[0.7, 0.3])
    edge, parts = tail_of(chain, 2.0, 0.99, (0.7, 0.3))
    assert_allclose(loss.value_at_risk(0.99), edge)
    assert_allclose(loss.contributions(0.99), parts, atol=1e-8)
    assert_allclose(loss.expected_shortfall(0.99), parts.sum(), atol=1e-8)
    assert loss.errors(0.99) == (0, 0)


@pytest.mark.thorough
def test_sampled_losses_that_depend_on_the_regime_are_within_their_stated_error():
    pool = rs.Portfolio(
        MODEL.replace(loss=[0.3, 0.8]), hazard=HAZARDS, notional=NOTIONALS, shock=SHOCK
    )
    chain = Chain(HAZARDS, [0.3, 0.8], NOTIONALS, SHOCK)
    loss = rs.portfolio_loss(pool, 1.0)
    edge, parts = tail_of(chain, 1.0, 0.999)
    errors = loss.errors(0.999)
    assert loss.probabilities.min() >= 0 and abs(loss.probabilities.sum() - 1) < 1e-6
    assert abs(loss.value_at_risk(0.999) - edge) <= errors.value_at_risk < 0.02 * edge
    assert abs(loss.expected_shortfall(0.999) - parts.sum()) < errors.expected_shortfall
    assert_allclose(loss.contributions(0.999), parts, rtol=0.01)
    assert_allclose(loss.expected, tail_of(chain, 1.0, 0.0)[1].sum(), rtol=2e-3)


@pytest.mark.thorough
def test_sampled_counts_are_the_exact_ones():
    pool = rs.Portfolio(MODEL, scale=np.linspace(0.2, 2, 30), shock=SHOCK)
    sampled = rs.default_counts(pool, 1.0, method=rs.PoolSolver(paths=2**15))
    assert_allclose(sampled, rs.default_counts(pool, 1.0), atol=2e-4)


def test_a_stiff_chain_has_no_negative_chance_and_history_replaces_the_generator():
    pool = rs.Portfolio(MODEL, size=20, shock=SHOCK / 1000)
    loss = rs.portfolio_loss(pool, 1.0, historical=1000 * GENERATOR)
    issuers = pool.replace(model=MODEL.replace(generator=1000 * GENERATOR)).issuers
    assert loss.probabilities.min() >= 0
    assert_allclose(loss.expected, 0.6 * rs.default_probability(issuers, 1.0)[:, 0].sum())
    assert_allclose(loss.contributions(0.9), loss.expected_shortfall(0.9) / 20)
    with pytest.raises(rs.InputError, match="is not below 1"):
        loss.value_at_risk(99)


def bars_of(loss):
    axes = loss.plot(Figure().subplots())
    return axes.get_title("left") or axes.get_title(), [bar.get_height() for bar in axes.patches]


def test_the_chance_of_no_loss_leaves_out_losses_too_small_for_the_grid():
    notionals = np.array([0, *np.geomspace(1e-6, 1, 11)])
    loss = rs.portfolio_loss(rs.Portfolio(rs.Model([[0.0]], hazard=0.2), notional=notionals), 1.0)
    assert loss.paths and loss.losses[0] == 0
    assert_allclose(loss.probabilities[0], np.exp(-11 * 0.2))
    assert_allclose(loss.probabilities.sum(), 1, atol=1e-7)
    title, heights = bars_of(loss)
    assert "11.1 % of no loss" in title
    assert_allclose(sum(heights), 1 - np.exp(-11 * 0.2), atol=1e-4)


@pytest.mark.parametrize("solver", [None, rs.PoolSolver(paths=16)])
def test_each_bar_holds_as_many_counts_of_defaults_as_the_next(solver):
    pool = rs.Portfolio(rs.Model([[0.0]], hazard=0.2, loss=0.6), size=450)
    heights = bars_of(rs.portfolio_loss(pool, 1.0, method=solver))[1]
    counts = binom.pmf(1 + np.arange(2 * len(heights)), 450, -np.expm1(-0.2))
    assert_allclose(heights, counts.reshape(-1, 2).sum(axis=1), atol=1e-4)


def test_simulated_issuers_default_together_as_often_as_the_full_chain_says():
    pool = rs.Portfolio(MODEL, scale=[0.9, 1.1])
    with pytest.raises(rs.InputError, match="issuer="):
        rs.simulate(pool, [2.0], rs.ZeroBond(5.0))
    defaulted = np.asarray(rs.simulate(pool, [2.0], paths=100_000).default_time) <= 2
    both = Chain(np.outer([0.9, 1.1], HAZARD), 0.6).chances(2.0)[0, -1]
    assert abs(defaulted.all(axis=1).mean() - both) < 4 * (both / 100_000) ** 0.5
