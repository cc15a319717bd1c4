"""Stated errors hold for 99 results in 100, and are not far wider than the errors.

Sampled results are compared with exact ones, and those with the brute force of `pool_support`.
"""

import numpy as np
import pytest
from pool_support import Chain

import rsjax as rs
from rsjax.methods.pools import method

LEVELS = np.array([0.1, 0.5, 0.9, 0.95, 0.99, 0.999, 0.9999])
thorough = pytest.mark.thorough


def random_model(random, regimes=2):
    rates = 10 ** random.uniform(-2, 0.3, (regimes, regimes)) * (1 - np.eye(regimes))
    hazard = np.sort(10 ** random.uniform(-2.7, -0.4, regimes))
    interest = random.uniform(-0.01, 0.1, regimes)
    return rs.Model(rates - np.diag(rates.sum(axis=1)), interest, hazard, random.uniform(0.3, 0.9))


def random_pool(random, kind):
    regimes = {"one regime": 1, "three regimes": 3}.get(kind, 2)
    model = random_model(random, regimes)
    shock = 10 ** random.uniform(-2, 0, (regimes, regimes)) * (1 - np.eye(regimes))
    shock *= random.integers(2)
    if kind == "like":
        return rs.Portfolio(model, size=300, shock=shock / 5)
    if kind == "scaled":
        safer = model.replace(hazard=model.hazard / 5)
        return rs.Portfolio(safer, scale=random.lognormal(-0.5, 0.8, 40), shock=shock / 5)
    hazard = np.asarray(model.hazard) * 10 ** random.uniform(-1, 0.7, (6, regimes))
    if kind == "basket":
        return rs.Portfolio(model, hazard=hazard.clip(max=0.9), shock=shock)
    return rs.Portfolio(
        model,
        hazard=hazard.clip(max=0.9),
        loss=random.uniform(0.1, 1, 6),
        notional=10 ** random.uniform(0, random.choice([0.01, 1, 2.5]), 6),
        shock=shock,
        lost=random.choice([0, 0.3]),
        recovered=random.choice([0, 0.3]),
    )


def random_points(random):
    """Tranches from a thousandth of a percent wide to the whole pool, with one at either end."""
    widths = 10 ** random.uniform(-5, 0, 8)
    low = np.append([0, 1], random.uniform(size=6) ** 3) * (1 - widths)
    return low, np.minimum(low + widths, 1)


def random_claims(random, kind):
    maturity = 10 ** random.uniform(-0.5, 1.3)
    premium = (maturity * np.arange(1, 7) / 6, random.choice([0, 0.01, 0.05, 0.3]))
    start = random.choice([0, -0.1, maturity / 12])
    if kind == "basket":
        return rs.NthToDefault([1, 2, 3, 6], *premium, start=start)
    return rs.Tranche(*random_points(random), *premium, start=start)


def random_chain(random, losses):
    """Return three issuers with these losses, as a pool and by brute force."""
    model = random_model(random)
    hazard = (np.asarray(model.hazard) * 10 ** random.uniform(-1, 0.7, (3, 2))).clip(max=0.9)
    shock = 10 ** random.uniform(-2, 0, (2, 2)) * (1 - np.eye(2)) * random.integers(2)
    market = {"switches": np.asarray(model.generator), "rate": np.asarray(model.rate)}
    pool = rs.Portfolio(model, hazard=hazard, loss=losses, shock=shock)
    return pool, Chain(hazard, losses, shock=shock, **market)


def assert_covered(pairs, widest):
    """Hold the bounds to 1 % of failures, and to a median of `widest` times the larger errors."""
    errors, bounds = (
        np.concatenate([np.ravel(x) for x in side]) for side in zip(*pairs, strict=True)
    )
    large = errors > np.median(errors)
    assert np.mean(errors <= bounds) >= 0.99
    assert np.median(bounds[large] / errors[large]) < widest


@pytest.mark.parametrize(
    ("kind", "paths", "pools"),
    [
        ("one regime", 16, 20),
        pytest.param("two regimes", 16, 80, marks=thorough),
        pytest.param("two regimes", 1024, 30, marks=thorough),
        pytest.param("three regimes", 256, 20, marks=thorough),
        pytest.param("like", 256, 15, marks=thorough),
        pytest.param("scaled", 256, 15, marks=thorough),
        pytest.param("basket", 256, 60, marks=thorough),
    ],
)
def test_sampled_prices_are_within_their_bounds(kind, paths, pools):
    sampling = rs.PoolSolver(paths=paths, room=96)

    def trial(seed):
        random = np.random.default_rng([paths, seed])
        problem = (random_pool(random, kind), random_claims(random, kind))
        error = abs(rs.price(*problem, sampling) - rs.price(*problem))
        return error, rs.error_bound(*problem, sampling)

    assert_covered(map(trial, range(pools)), widest=10)


@thorough
@pytest.mark.parametrize("kind", ["tranche", "basket"])
def test_so_are_those_whose_losses_differ_by_issuer_and_by_regime(kind):
    sampling = rs.PoolSolver(paths=256, room=32)

    def trial(seed):
        random = np.random.default_rng(seed)
        pool, chain = random_chain(random, random.uniform(0.1, 1, (3, 2)))
        if kind == "basket":
            claims = rs.NthToDefault.regular([1, 2, 3], 0.03, 3.0)
            expected = [chain.basket(n) for n in (1, 2, 3)]
        else:
            points = random_points(random)
            claims = rs.Tranche.regular(*points, 0.03, 3.0)
            expected = [chain.tranche(*pair) for pair in zip(*points, strict=True)]
        error = abs(rs.price(pool, claims, sampling) - np.array(expected))
        return error, rs.error_bound(pool, claims, sampling)

    assert_covered(map(trial, range(40)), widest=10)


@thorough
@pytest.mark.parametrize("states", ["counts", "poisson_events", "subsets"])
def test_exact_prices_are_within_their_bounds(states, monkeypatch):
    monkeypatch.setattr(method, "MOST_IN_SUBSETS", 0 if states == "poisson_events" else 10)
    for seed in range(8):
        random = np.random.default_rng(seed)
        model = random_model(random)
        scales = np.ones(4) if states == "counts" else random.uniform(0, 2, 4)
        shock = random.uniform(0, 0.3, (2, 2)) * (1 - np.eye(2))
        own = {"size": 4} if states == "counts" else {"scale": scales}
        pool = rs.Portfolio(model, shock=shock, **own)
        terms = map(np.asarray, (model.generator, model.rate))
        chain = Chain(np.outer(scales, model.hazard), model.loss, None, shock, scales, *terms)
        points = random_points(random)
        premium = (random.choice([0.01, 0.9]), [0.25, 30.0][seed % 2])
        tranches = rs.Tranche.regular(*points, *premium)
        expected = [chain.tranche(*pair, *premium) for pair in zip(*points, strict=True)]
        bound = rs.error_bound(pool, tranches)
        assert (abs(rs.price(pool, tranches) - np.array(expected)) <= bound).all()
        assert bound.max() < 1e-7


def tail_errors(sampled, value_at_risk, shortfall):
    errors = abs(sampled.value_at_risk(LEVELS) - value_at_risk)
    return [errors, abs(sampled.expected_shortfall(LEVELS) - shortfall)], sampled.errors(LEVELS)


@pytest.mark.parametrize(
    ("kind", "paths", "pools"),
    [
        ("two regimes", 64, 30),
        pytest.param("two regimes", 1024, 60, marks=thorough),
        pytest.param("three regimes", 256, 60, marks=thorough),
        pytest.param("like", 256, 60, marks=thorough),
        pytest.param("scaled", 1024, 30, marks=thorough),
    ],
)
def test_a_sampled_tail_is_within_its_errors(kind, paths, pools):
    sampling = rs.PoolSolver(paths=paths, room=48)

    def trial(seed):
        random = np.random.default_rng([paths, seed])
        problem = (random_pool(random, kind), 10 ** random.uniform(-1, 1))
        exact = rs.portfolio_loss(*problem)
        sampled = rs.portfolio_loss(*problem, method=sampling)
        return tail_errors(sampled, exact.value_at_risk(LEVELS), exact.expected_shortfall(LEVELS))

    assert_covered(map(trial, range(pools)), widest=20)


@thorough
def test_so_is_one_whose_losses_differ_by_regime():
    def trial(seed):
        random = np.random.default_rng(seed)
        pool, chain = random_chain(random, random.uniform(0.1, 1, (3, 2)))
        horizon = 10 ** random.uniform(-1, 1.3)
        losses = np.array([chain.lost(fate) for fate in chain.fates])
        chances = chain.chances(horizon)[0]
        edges = np.quantile(losses, LEVELS, weights=chances, method="inverted_cdf")
        shortfalls = edges + np.maximum(losses - edges[:, None], 0) @ chances / (1 - LEVELS)
        sampled = rs.portfolio_loss(pool, horizon, method=rs.PoolSolver(paths=1024, room=96))
        return tail_errors(sampled, edges, shortfalls)

    assert_covered(map(trial, range(60)), widest=20)
