"""Cycles for the tests, and their answers by SciPy on the joint chain."""

import functools

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, expm
from scipy.sparse.linalg import expm_multiply

import rsjax as rs

ECONOMY = np.array([[-0.3, 0.3], [1.1, -1.1]])
STRESS = np.array([[-3.0, 3.0], [0.0, 0.0]])
GENERATORS = np.array(
    [
        [[-0.0602, 0.05, 0.01, 0.0002], [0.1, -0.17, 0.06, 0.01], [0, 0.2, -0.35, 0.15], [0] * 4],
        [[-0.201, 0.16, 0.04, 0.001], [0.04, -0.28, 0.19, 0.05], [0, 0.1, -0.7, 0.6], [0] * 4],
    ]
)
RATINGS = ("A", "B", "C")
KNOT = 0.7


def cycle(stressed=False):
    economy = rs.PiecewiseGenerator([KNOT], [STRESS, ECONOMY]) if stressed else ECONOMY
    return rs.Migration(economy, GENERATORS, RATINGS, ["growth", "recession"])


def joint(economy, generators, stops=False):
    """The generator of the regime and the state. With `stops`, default keeps its regime."""
    switches = np.eye(generators.shape[-1])
    switches[-1, -1] = not stops
    return np.kron(economy, switches) + block_diag(*generators)


def transitions(time, stressed=False, stops=False, generators=GENERATORS):
    early = min(time, KNOT) if stressed else 0.0
    first, then = (joint(economy, generators, stops) for economy in (STRESS, ECONOMY))
    return expm(early * first) @ expm((time - early) * then)


@functools.cache
def defaults_by(time, stressed, scale=1.0):
    """Today's regime × rating × the regime at default."""
    return transitions(time, stressed, True, scale * GENERATORS).reshape(2, 4, 2, 4)[:, :3, :, 3]


def credit_loss(
    rating, balance, rate, term, repayment, frequency, loss, today, *, cpr, stressed, scale=1.0
):
    """Return a loan's two losses, by running its schedule one payment at a time."""
    dates = np.arange(term, 1e-9, -1 / frequency)[::-1]
    growth = 1 + rate / frequency
    instalment = balance / (growth ** -np.arange(1.0, len(dates) + 1)).sum()
    repaid = balance / len(dates)
    totals = np.zeros(2)
    for start, end in zip([0, *dates], dates, strict=False):
        weight = balance * (1 - cpr) ** start / growth ** (frequency * end)
        for place, limit in enumerate((1.0, np.inf)):
            before, after = (
                defaults_by(min(time, limit), stressed, scale) for time in (start, end)
            )
            totals[place] += weight * today @ (after - before)[:, rating] @ loss
        if repayment != "bullet":
            balance = balance * growth - instalment if repayment == "annuity" else balance - repaid
    return totals


def full_chain(rating, values, horizon, stressed, today, scale=1.0):
    """Return every joint outcome's loss and probability."""
    issuers = len(rating)
    moves = [functools.reduce(sparse.kronsum, [sparse.csr_array(g)] * issuers) for g in GENERATORS]
    states = np.indices((4,) * issuers).reshape(issuers, -1)
    chances = np.outer(today, (rating == states.T).all(axis=1)).ravel()
    early = KNOT * stressed
    for economy, years in ((STRESS, early), (ECONOMY, horizon - early)):
        generator = sparse.kron(economy, sparse.eye(4**issuers))
        generator += scale * sparse.block_diag(moves)
        chances = expm_multiply(years * generator.T.tocsr(), chances)
    worth = sum(values[n][:, states[n]] for n in range(issuers))
    now = sum(np.array(today) @ values[n, :, rating[n]] for n in range(issuers))
    return now - worth.ravel(), chances


def shortfalls(losses, chances, levels):
    order = np.argsort(-losses)
    within = np.minimum(np.cumsum(chances[order]), 1 - levels[:, None])
    return np.diff(within, prepend=0) @ losses[order] / (1 - levels)
