"""The CVA of 1,000 swaps to 30 years in one netting set, on three regimes with a rate factor.

The swaps pay on any day, yearly against quarterly. The peer is a simulation in NumPy, in monthly
steps with antithetic paths and the default integrated out. It nets the cash flows by month, values
them once on a grid of the factor, and interpolates. It draws until two standard errors are 0.3 %.
Errors are measured from rsjax on eight times as many intervals.
"""

from typing import Any

import jax
import numpy as np
from scipy.linalg import expm

import rsjax as rs
from benchmarks.chain import Rows
from benchmarks.timing import compare, seconds, warm_seconds

COUNT = 1000
TOL = 3e-3
GENERATOR = np.array([[-0.3, 0.25, 0.05], [0.6, -0.9, 0.3], [0.2, 0.8, -1.0]])
RATE = np.array([0.003, -0.002, -0.015])
HAZARD = np.array([0.005, 0.02, 0.08])
LOSS = 0.6
KNOTS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])
ZERO_RATES = 0.028 + 0.01 * KNOTS / (KNOTS + 5)
SPEED = 0.03
VOLATILITY = 0.01

STEP = 1 / 12
GRID = np.linspace(-5, 5, 201)
PATHS_AT_ONCE = 8192


def duration(time: Any) -> Any:
    return -np.expm1(-SPEED * time) / SPEED


def variance(time: Any) -> Any:
    return VOLATILITY**2 * -np.expm1(-2 * SPEED * time) / (2 * SPEED)


def discount(time: Any) -> Any:
    return np.exp(-np.interp(time, np.append(0, KNOTS), np.append(0, KNOTS * ZERO_RATES)))


def netted_by_month(swaps: Any, positions: np.ndarray, months: int) -> tuple[np.ndarray, ...]:
    """Return the present values of the fixed payments, and of the deposits by end and start."""
    fixed, ends = np.asarray(swaps.times), np.asarray(swaps.floating_times)
    starts = np.pad(ends[:, :-1], ((0, 0), (1, 0)))
    notionals = np.asarray(swaps.notionals) * positions[:, None]
    coupons = np.asarray(swaps.annuity) * (positions * np.asarray(swaps.rate))[:, None]

    def month(times: np.ndarray) -> np.ndarray:
        return np.rint(times / STEP).astype(int).ravel()

    def total(places: np.ndarray, amounts: np.ndarray, times: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(places, (amounts * discount(times)).ravel(), size)

    size = months + 1
    lumps = total(month(starts), notionals, starts, size)
    lumps -= total(month(ends), notionals, ends, size) + total(month(fixed), coupons, fixed, size)
    deposits = total(month(ends) * size + month(starts), notionals, starts, size**2)
    return lumps, deposits.reshape(size, size)


def by_numpy(swaps: Any, positions: np.ndarray) -> float:
    months = round(float(np.max(swaps.times)) / STEP)
    lumps, deposits = netted_by_month(swaps, positions, months)
    times = STEP * (np.arange(months) + 0.5)
    bonds = np.array([expm((GENERATOR - np.diag(RATE)) * time).sum(axis=1) for time in times])
    deviations = np.sqrt(variance(times))
    tables = []
    for month, deviation in enumerate(deviations):
        loadings = deviation * duration(times[: months - month, None])
        on_grid = np.exp(-loadings * GRID - loadings**2 / 2)
        tables.append(((bonds[: months - month] * lumps[month + 1 :, None]).T @ on_grid).ravel())
    under_way = np.tril(deposits[::-1].cumsum(axis=0)[::-1][1:, :-1])
    bounds = [expm(GENERATOR * length).cumsum(axis=1).T[:-1] for length in (STEP / 2, STEP)]
    random = np.random.default_rng(0)

    def losses() -> np.ndarray:
        regime = np.zeros(PATHS_AT_ONCE, int)
        centred, interest, hazard, total = np.zeros((4, PATHS_AT_ONCE))
        short_rate = RATE[regime]
        discounts = np.ones((months, PATHS_AT_ONCE))
        for month, time in enumerate(times):
            length = STEP if month else STEP / 2
            uniform = random.random(PATHS_AT_ONCE)
            before = regime
            regime = sum(uniform > bound[before] for bound in bounds[month > 0])
            normals = np.sqrt(variance(length)) * random.standard_normal(PATHS_AT_ONCE // 2)
            centred = centred * np.exp(-SPEED * length) + np.concatenate([normals, -normals])
            factor = centred + (VOLATILITY * duration(time)) ** 2 / 2
            earlier, short_rate = short_rate, RATE[regime] + factor
            earned = length * (earlier + short_rate) / 2
            if month:
                discounts[month] = np.exp(-interest - earned / 2)
            interest += earned
            hazard += length * (HAZARD[before] + HAZARD[regime]) / 2
            place = (factor / deviations[month] - GRID[0]) / (GRID[1] - GRID[0])
            left = np.clip(place.astype(int), 0, len(GRID) - 2)
            index = regime * len(GRID) + left
            low = tables[month][index]
            value = (low + (place - left) * (tables[month][index + 1] - low)) * np.exp(-interest)
            recent = slice(max(month - 4, 0), month + 1)
            value += under_way[month, recent] @ discounts[recent]
            total += np.maximum(value, 0) * HAZARD[regime] * np.exp(-hazard)
        return LOSS * STEP * total.reshape(2, -1).mean(axis=0)

    drawn = losses()
    while 2 * drawn.std() / np.sqrt(len(drawn)) > TOL * drawn.mean():
        drawn = np.append(drawn, losses())
    return drawn.mean()


def netting_set(share: float) -> Rows:
    rng = np.random.default_rng(0)
    count = max(round(share * COUNT), 10)
    maturities = np.append(rng.integers(200, 30 * 365, count - 1) / 365, 30.0)
    rates = rng.normal(0.034, 0.005, count)
    swaps = rs.InterestRateSwap.regular(rates, maturities, floating_frequency=4)
    positions = rng.choice([-1, 1], count) * rng.lognormal(16, 1, count)
    curve = rs.Curve(KNOTS, ZERO_RATES)
    model = rs.Model(GENERATOR, rate=RATE, curve=curve, rate_factor=rs.HullWhite(SPEED, VOLATILITY))
    dealer = rs.Counterparty(HAZARD, LOSS)

    def result(**settings: Any) -> Any:
        return rs.cva(model, swaps, positions, dealer, **settings)

    found: list[float] = []

    def error(value: Any) -> float:
        found[:] = found or [float(result(steps=2048).cva)]
        return abs(float(value) / found[0] - 1)

    peers = {"NumPy simulation": (lambda: by_numpy(swaps, positions), 20)}
    row = compare(f"CVA of {count:,} swaps", lambda: result().cva, peers, error, TOL)
    slopes = jax.jit(jax.grad(lambda *market: rs.cva(market[0], swaps, *market[1:]).cva, (0, 1, 2)))
    works = (lambda: slopes(model, positions, dealer), lambda: result().sensitivities())
    first = [seconds(work)[0] for work in works]
    gradient, with_jumps = warm_seconds(*((work, None) for work in works))
    return [
        row
        | {
            "derivatives_over_value": gradient / row["seconds"],
            "derivatives_compile_seconds": first[0] - gradient,
            "value_derivatives_and_jumps_over_value": with_jumps / row["seconds"],
        }
    ]
