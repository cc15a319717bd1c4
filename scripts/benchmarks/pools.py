"""Pools of issuers: tranches, each issuer's delta, and the tail of a large portfolio's loss."""

from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.stats import binom, norm

import rsjax as rs
from benchmarks.report import Rows
from benchmarks.timing import peak_megabytes, seconds, warm_seconds

GENERATOR = np.array([[-0.12, 0.1, 0.02], [0.4, -0.5, 0.1], [0.1, 0.5, -0.6]])
HAZARD = np.array([0.003, 0.015, 0.06])
SHOCK = np.array([[0, 0.01, 0.08], [0, 0, 0.04], [0, 0, 0]])
RATE, LOSS, SPREAD, YEARS, NAMES = 0.03, 0.6, 0.01, 5.0, 125
POINTS = np.array([0, 0.03, 0.06, 0.09, 0.12, 0.22])
TENORS = np.array([0.5, 1, 2, 3, 4, 5, 7, 10, 20])
COPULA_NODES, CORRELATION = 32, 0.3


def _tranches() -> rs.Tranche:
    return rs.Tranche.regular(POINTS[:-1], POINTS[1:], SPREAD, YEARS)


def _paid() -> np.ndarray:
    """Return the share of each tranche that each count of defaults takes. None is amortised."""
    lost = LOSS * np.arange(NAMES + 1) / NAMES
    return np.clip((lost[:, None] - POINTS[:-1]) / np.diff(POINTS), 0, 1)


def _chain(hazard: np.ndarray, shock: np.ndarray) -> np.ndarray:
    """Return the generator on the count of defaults and the regime."""
    counts = np.arange(NAMES + 1)
    rates = np.zeros((NAMES + 1, 3, NAMES + 1, 3))
    for i, j in np.ndindex(3, 3):
        if i == j:
            rates[counts[:-1], i, counts[1:], i] = hazard[i] * (NAMES - counts[:-1])
        else:
            hit = binom.pmf(
                counts - counts[:, None], NAMES - counts[:, None], -np.expm1(-shock[i, j])
            )
            rates[:, i, :, j] = GENERATOR[i, j] * hit
    rates = rates.reshape(3 * (NAMES + 1), -1)
    return rates - np.diag(rates.sum(axis=1))


def _dense_prices(chain: np.ndarray) -> np.ndarray:
    """Step back a quarter at a time. Van Loan's blocks give the integrals over one."""
    size = len(chain)
    paid = np.repeat(_paid(), 3, axis=0)
    blocks = np.zeros((size + 10, size + 10))
    blocks[:size, :size] = chain - RATE * np.eye(size)
    blocks[:size, size : size + 5] = chain @ paid
    blocks[size : size + 5, size + 5 :] = np.eye(5)
    step, once, twice = np.split(expm(blocks / 4)[:size], [size, size + 5], axis=1)
    value = np.zeros(paid.shape)
    for _ in range(round(4 * YEARS)):
        value = step @ (value - SPREAD / 4 * (1 - paid)) + once - SPREAD * (once / 4 - twice)
    return value[:3].T


def like_tranches(share: float) -> Rows:
    """Price five tranches in 64 scenarios, beside one dense exponential for each scenario."""
    count = max(round(64 * share), 2)
    hazards = HAZARD * np.random.default_rng(0).uniform(0.5, 1.5, (count, 3))
    models = rs.Model(GENERATOR, RATE, hazards, LOSS)

    def row(shock: np.ndarray | None, target: float) -> dict[str, Any]:
        pools = rs.Portfolio(models, size=NAMES, shock=shock)
        tranches = _tranches()
        chain = _chain(hazards[0], 0 * SHOCK if shock is None else shock)
        first, prices = seconds(lambda: rs.price_batch(pools, tranches))
        peers = [(lambda: expm(chain / 4), threads) for threads in (1, None)]
        own, *dense = warm_seconds((lambda: rs.price_batch(pools, tranches), None), *peers)
        peer = {"name": "SciPy expm", "seconds": count * min(dense), "target": target}
        return {
            "work": f"5 tranches, {count} scenarios{'' if shock is None else ', with shocks'}",
            "seconds": own,
            "compile_seconds": first - own,
            "error": float(abs(prices[0] - _dense_prices(chain)).max()),
            "tol": 1e-9,
            "peers": [peer | {"ratio": peer["seconds"] / own}],
        }

    return [row(None, 30), row(SHOCK, 5)]


def _copula_prices(hazards: np.ndarray) -> np.ndarray:
    """Price in the one-factor Gaussian copula, by Andersen, Sidenius and Basu's recursion."""
    times = np.arange(1, 4 * YEARS + 1) / 4
    nodes, weights = np.polynomial.hermite_e.hermegauss(COPULA_NODES)
    thresholds = norm.ppf(-np.expm1(-hazards[:, None] * times))
    chances = norm.cdf(
        (thresholds[..., None] - CORRELATION**0.5 * nodes) / (1 - CORRELATION) ** 0.5
    )
    last = int(np.ceil(POINTS[-1] * NAMES / LOSS))
    counts = np.zeros((last, len(times), COPULA_NODES))
    counts[0] = 1
    for chance in chances:
        hit = counts * chance
        counts -= hit
        counts[1:] += hit[:-1]
    left = (counts @ weights / weights.sum()).T @ (1 - _paid()[:last])
    return np.exp(-RATE * times) @ (-np.diff(left, axis=0, prepend=1) - SPREAD / 4 * left)


def scaled_deltas(share: float) -> Rows:
    """Differentiate a book of five tranches in each of 125 issuers' scales."""
    scales = np.random.default_rng(0).lognormal(-0.3, 0.7, NAMES)
    pool = rs.Portfolio(rs.Model(GENERATOR, RATE, HAZARD, LOSS), scale=scales)
    tranches = _tranches()
    weights = np.array([[1.0, 0, 0]])

    def deltas() -> Any:
        return rs.gradient_batch(pool, tranches, weights=weights)[1].scale

    def bumped() -> list[np.ndarray]:
        bumps = 1e-6 * np.eye(NAMES + 1, NAMES)
        return [_copula_prices(0.01 * scales + bump) for bump in bumps]

    first, slopes = seconds(deltas)
    step = 1e-4 * np.eye(NAMES)[0]
    up, down = (
        rs.price(pool.replace(scale=scales + h), tranches)[:, 0].sum() for h in (step, -step)
    )
    works = (deltas, lambda: rs.price(pool, tranches), bumped)
    own, pricing, copula = warm_seconds(*((work, None) for work in works))
    return [
        {
            "work": "125 scaled issuers, every delta",
            "seconds": own,
            "compile_seconds": first - own,
            "times_own_pricing": own / pricing,
            "error": float(abs(slopes[0] - (up - down) / 2e-4)),
            "tol": 1e-7,
            "peers": [
                {"name": "Copula, bumped", "seconds": copula, "ratio": copula / own, "target": 1}
            ],
        }
    ]


def curve_deltas(share: float) -> Rows:
    """Find each of five tranches' risk to each of 125 issuers, whose curves have ten tenors."""
    random = np.random.default_rng(0)
    shapes = np.linspace(0.5, 1.5, len(TENORS) + 1) ** random.uniform(-0.5, 2, (NAMES, 1))
    factors = random.lognormal(-0.3, 0.7, (NAMES, 1)) * shapes
    pool = rs.Portfolio(
        rs.Model(GENERATOR, RATE, HAZARD, LOSS), profile=rs.Profile(TENORS, factors)
    )
    tranches = _tranches()

    def risk() -> Any:
        return rs.book_risk(pool, tranches, regime=0)

    def prices(shift: Any = 0.0) -> Any:
        return rs.price(pool.replace(profile=rs.Profile(TENORS, factors + shift)), tranches)[:, 0]

    first, found = seconds(risk)
    step = 1e-5 * np.eye(len(TENORS) + 1)[3]
    bumped = (prices(step) - prices(-step)) / 2e-5
    own, pricing = warm_seconds((risk, None), (prices, None))
    return [
        {
            "work": "125 issuers with full curves, each tranche's every delta",
            "seconds": own,
            "compile_seconds": first - own,
            "times_own_pricing": own / pricing,
            "error": float(abs(found.hazard_profile[:, 3] - bumped).max()),
            "tol": 1e-7,
        }
    ]


def loan_book(share: float) -> Rows:
    """Find the 99.9 % loss in a year. The error is the stated one, as a share of that loss."""

    def row(count: int) -> dict[str, Any]:
        random = np.random.default_rng(0)
        pool = rs.Portfolio(
            rs.Model(GENERATOR, RATE, HAZARD, LOSS),
            hazard=HAZARD
            * random.lognormal(0, 0.7, (count, 1))
            * random.uniform(0.7, 1.3, (count, 3)),
            loss=random.uniform(0.3, 0.8, count),
            notional=random.lognormal(0, 0.8, count),
            shock=SHOCK,
        )
        taken, loss = seconds(lambda: rs.portfolio_loss(pool, 1.0))
        return {
            "work": f"The 99.9 % loss of {count:,} unlike issuers, with compilation",
            "seconds": taken,
            "paths": loss.paths,
            "error": float(loss.errors(0.999).value_at_risk / loss.value_at_risk(0.999)),
            "tol": 0.01,
            "peak_megabytes": peak_megabytes(),
        }

    return [row(max(round(count * share), 20)) for count in (1000, 10_000)]
