"""The expected credit loss of a million monthly annuities, each with its own rate and term.

The peer is NumPy, on chunks of loans of like terms that fit the cache, with SciPy's default curves.
It takes whole months only, so it prices the same loans when rsjax has terms that end on any day.
"""

from typing import Any

import jax
import numpy as np
from scipy.linalg import block_diag, expm

import rsjax as rs
from benchmarks.chain import Rows
from benchmarks.timing import compare, warm_seconds

COUNT = 1_000_000
CHUNK = 256
CHECKED = 20
RATINGS = 7
ECONOMY = np.array([[-0.25, 0.25], [0.9, -0.9]])
LOSS = np.array([0.35, 0.55])


def generators() -> np.ndarray:
    """Return ratings that move one step at a time, and fall and default faster in a recession."""
    upgrades = 0.06 * np.eye(RATINGS + 1, k=-1)
    downgrades = 0.07 * np.eye(RATINGS + 1, k=1)
    downgrades[:-1, -1] = np.geomspace(5e-5, 0.2, RATINGS)
    rates = np.array([upgrades + factor * downgrades for factor in (0.7, 2.5)])
    rates[:, -1] = 0
    return rates - rates.sum(axis=2, keepdims=True) * np.eye(RATINGS + 1)


def losses_by(first: float, months: int) -> np.ndarray:
    """Return each rating's expected loss on a balance of 1, by `first` and by each later month."""
    alive = np.append(np.ones(RATINGS), 0)
    joint = np.kron(ECONOMY, np.diag(alive)) + block_diag(*generators())
    month = expm(joint / 12)
    means = [expm(first * joint) @ np.kron(LOSS, 1 - alive)]
    for _ in range(months - 1):
        means.append(month @ means[-1])
    return np.array(means).T[:RATINGS]


def by_numpy(rating: Any, balance: Any, rate: Any, months: Any) -> np.ndarray:
    steps = np.diff(losses_by(1 / 12, months.max()), prepend=0)
    order = months.astype(np.uint16).argsort(kind="stable")
    losses = np.empty((2, len(order)))
    for start in range(0, len(order), CHUNK):
        rows = order[start : start + CHUNK]
        count = months[rows][:, None]
        periods = np.arange(count.max())
        interest = np.log1p(rate[rows] / 12)[:, None]
        # The opening balance, discounted, is (vʲ⁺¹ - vⁿ⁺¹) / (1 - vⁿ) until the last payment.
        weights = np.exp(-interest * (periods + 1))
        weights -= np.exp(-interest * (count + 1))
        np.maximum(weights, 0, out=weights)
        weights *= steps[rating[rows], : len(periods)]
        scale = balance[rows] / -np.expm1(-interest * count)[:, 0]
        losses[:, rows] = scale * weights[:, :12].sum(axis=1), scale * weights.sum(axis=1)
    return losses


def lifetime_loss(rating: int, balance: float, rate: float, term: float) -> float:
    """Return one loan's loss, from its payment dates."""
    dates = np.arange(term, 1e-9, -1 / 12)[::-1]
    steps = np.diff(losses_by(dates[0], len(dates))[rating], prepend=0)
    growth = 1 + rate / 12
    opening = 1 - growth ** (np.arange(len(dates)) - len(dates))
    return balance * (steps * opening / opening[0] / growth ** (12 * dates)).sum()


def credit_losses(share: float) -> Rows:
    rng = np.random.default_rng(0)
    count = max(round(share * COUNT), CHECKED)
    tape = (rng.integers(RATINGS, size=count), rng.lognormal(11, 1, count))
    tape += (rng.uniform(0.02, 0.15, count),)
    months = rng.integers(1, 361, count)
    cycle = rs.Migration(ECONOMY, generators())
    peers = {"NumPy in chunks": (lambda: by_numpy(*tape, months), 2)}

    @jax.jit
    @jax.grad
    def slopes(parameters: tuple[Any, ...], loans: rs.Loans) -> jax.Array:
        cycle, loss, today = parameters
        return rs.expected_credit_loss(cycle, loans, loss, regime=today).lifetime.sum()

    def row(title: str, terms: np.ndarray) -> dict[str, Any]:
        def work() -> Any:
            found = rs.expected_credit_loss(cycle, rs.Loans(*tape, terms), LOSS)
            return found.twelve_month, found.lifetime

        right = [*map(lifetime_loss, *(column[:CHECKED] for column in (*tape, terms)))]

        def error(found: Any) -> float:
            # NumPy's loans have whole months, so its error is taken on those alone.
            is_comparable = isinstance(found, tuple) or terms is whole
            return float(abs(found[1][:CHECKED] / np.array(right) - 1).max()) * is_comparable

        found = compare(f"{count:,} loans, {title}", work, peers, error, 1e-9)
        loans = rs.Loans(*tape, terms)
        point = (cycle, LOSS, np.array([0.9, 0.1]))
        jax.block_until_ready(slopes(point, loans))
        (taken,) = warm_seconds((lambda: slopes(point, loans), None))
        return found | {"derivatives_over_losses": taken / found["seconds"]}

    whole = months / 12
    days = whole - rng.uniform(0, 0.08, count)
    return [row("in whole months", whole), row("that end on any day", days)]
