"""The sweep's error bound holds on random claims, from ordinary terms to absurd ones."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import random_generator
from sweep_support import by_density

import rsjax as rs


def seeds(quick, thorough):
    slow = (pytest.param(seed, marks=pytest.mark.thorough) for seed in range(quick, thorough))
    return [*range(quick), *slow]


def random_factors(rng, count):
    speeds = 10 ** rng.uniform(-3, 0, count) * (np.arange(count) % 3 > 0)
    return speeds, 10 ** rng.uniform(-3, -1.5, count)


@pytest.mark.parametrize("seed", seeds(1, 12))
def test_it_holds_for_calls_and_puts_on_bonds_of_any_length(seed):
    rng = np.random.default_rng(seed)
    dates = (12, 12, 40, 100)[seed % 4]
    generators = random_generator(rng, 2, batch=(4,)) * 10 ** rng.uniform(-2, 2, (4, 1, 1))
    rates = rng.uniform(-0.01, 0.1, (4, 2))
    speeds, volatilities = random_factors(rng, 4)
    # The quick case has no bond that needs the wide grid, which is slow to compile.
    maturities = np.array([2, 10, 40, 150] if seed else [1, 5, 10, 15]) * rng.uniform(0.5, 1, 4)
    lengths = rng.uniform(0.2, 1, (4, dates))
    lengths *= (maturities / lengths.sum(axis=1))[:, None]
    times = lengths.cumsum(axis=1)
    amounts = lengths * rng.uniform(0.01, 0.09, (4, 1)) + (np.arange(dates) == dates - 1)
    # An infinite price stands for no right on that date.
    calls = np.where(rng.random((4, dates)) < 0.6, rng.uniform(1, 1.05, (4, dates)), np.inf)
    puts = np.where(rng.random((4, dates)) < 0.15, rng.uniform(0.8, 1, (4, dates)), np.inf)
    rights = []
    for prices in (calls, puts):
        held = np.isfinite(prices)
        rights += [np.where(held, times, times[:, -1:]), np.where(held, prices, 1)]

    models = rs.Model(generators, rates, rate_factor=rs.HullWhite(speeds, volatilities))
    bonds = rs.CallableBond(rs.CouponBond(times, amounts), *rights)
    exact = [
        [
            by_density(generator, rate, *terms, speed, volatility)
            for terms in zip(times, amounts, calls, puts, strict=True)
        ]
        for generator, rate, speed, volatility in zip(
            generators, rates, speeds, volatilities, strict=True
        )
    ]
    errors = abs(rs.price(models, bonds) - np.array(exact))
    bounds = rs.error_bound(models, bonds)
    size = np.maximum(np.max(exact, axis=-1, keepdims=True), 1)
    assert (errors <= bounds).all()
    assert (errors <= 1e-5 * size).all()
    assert (bounds <= 1e-5 * size).all()


def dirty_calls(coupon, maturity, listed, prices, steps):
    """Return even times from the first step on, the payments on them, and the call prices."""
    ticks = np.arange(1, round(maturity * steps) + 1)
    times = ticks / steps
    accrued = coupon * (ticks % (steps // 2)) / steps
    amounts = coupon / 2 * (accrued == 0) + (ticks == ticks[-1])
    clean = np.append(np.inf, prices)[np.searchsorted(listed, times, side="right")]
    return times, amounts, clean + accrued


def on_close_dates(generators, rates, *terms):
    times, amounts, calls = dirty_calls(*terms)
    matrices = generators - rates[:, None] * np.eye(rates.shape[-1])
    step = expm(times[0] * matrices)
    value = np.zeros((*rates.shape, 1))
    for amount, call in zip(amounts[::-1], calls[::-1], strict=True):
        value = step @ (np.minimum(value, call) + amount)
    return value[..., 0]


@pytest.mark.parametrize("seed", seeds(1, 12))
def test_it_holds_for_a_call_at_any_time_on_chains_of_any_speed(seed):
    rng = np.random.default_rng(seed)
    regimes = 2 + seed % 2
    generators = random_generator(rng, regimes, batch=(48,)) * 10 ** rng.uniform(
        -1, 2.5, (48, 1, 1)
    )
    generators[0, :2] = np.pad([[-8, 8], [4, -4]], ((0, 0), (0, regimes - 2)))
    rates = rng.uniform(0, 0.06, (48, regimes))
    rates[:, 1] += 10 ** rng.uniform(-2, -0.5, 48)
    coupon = rng.uniform(0.05, 0.12)
    maturity = (4, 4, 10, 30)[seed % 4]
    listed = np.sort(rng.choice(4 * maturity - 1, 2, replace=False) + 1) / 4
    prices = 1 + rng.uniform(0, 0.02, 2) * [1, seed % 3]

    terms = (generators, rates, coupon, maturity, listed, prices)
    exact = 2 * on_close_dates(*terms, 8192) - on_close_dates(*terms, 4096)
    models = rs.Model(generators, rates)
    bond = rs.CallableBond(rs.CouponBond.regular(coupon, maturity), listed, prices, any_time=True)
    errors = abs(rs.price(models, bond) - exact)
    bounds = rs.error_bound(models, bond)
    assert (errors <= bounds).all()
    assert bounds.max() < 100 * errors.max()


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4))
def test_it_holds_for_a_call_at_any_time_with_a_rate_factor(seed):
    rng = np.random.default_rng(seed)
    generators = random_generator(rng, 2, batch=(4,)) * 10 ** rng.uniform(-1, 1.2, (4, 1, 1))
    rates = rng.uniform(0.02, 0.1, (4, 2))
    speeds, volatilities = random_factors(rng, 4)
    terms = (rng.uniform(0.04, 0.09), 4.0, [rng.integers(1, 8) / 4], [rng.uniform(1, 1.02)])

    def on_dates(steps):
        times, amounts, calls = dirty_calls(*terms, steps)
        bond = (times, amounts, calls, np.full_like(calls, np.inf))
        members = zip(generators, rates, speeds, volatilities, strict=True)
        return np.array([by_density(*each[:2], *bond, *each[2:]) for each in members])

    models = rs.Model(generators, rates, rate_factor=rs.HullWhite(speeds, volatilities))
    bond = rs.CallableBond(rs.CouponBond.regular(*terms[:2]), *terms[2:], any_time=True)
    errors = abs(rs.price(models, bond) - (2 * on_dates(256) - on_dates(128)))
    bounds = rs.error_bound(models, bond)
    assert (errors <= bounds).all()
