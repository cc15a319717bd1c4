"""A desk's claims on a curve, priced by SciPy's `expm` from one date or knot to the next."""

import itertools

import jax
import numpy as np
from scipy.linalg import expm

import rsjax as rs

KNOTS = np.array([0.25, 1.0, 2.0, 5.0, 12.0])
ZERO_RATES = np.array([0.01, 0.025, 0.02, 0.035, 0.04])
MATURITIES = np.array([0.7, 2.0, 6.3, 14.9])

BOOKS = {
    "swaps": lambda: rs.CDS.regular(0.01, MATURITIES),
    "face": lambda: rs.CouponBond.regular(0.05, MATURITIES, recovery="face"),
    "market": lambda: rs.CouponBond.regular(0.05, MATURITIES),
    "treasury": lambda: rs.CouponBond.regular(0.05, MATURITIES, recovery="treasury"),
}


def curve():
    return rs.Curve(KNOTS, ZERO_RATES)


def row(models, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf, float)[index], models)


def book_prices(model, book, at=0.0):
    """Return claims x regimes, for one model."""
    model = row(model, ...)
    return np.array([_price(model, row(book, index), at) for index in range(len(book.times))])


def _price(model, claim, at):
    if isinstance(claim, rs.CDS):
        return _swap(model, claim, at)
    dates = claim.times[(claim.amounts != 0) & (claim.times >= at)]
    amounts = claim.amounts[(claim.amounts != 0) & (claim.times >= at)]
    total = np.zeros(model.regimes)
    if not len(dates):
        return total
    for end, reached, once, _ in _walk(model, claim.recovery, at, dates):
        total += amounts[dates == end].sum() * reached.sum(axis=1)
        if claim.recovery == "face":
            total += once @ (model.hazard * (1 - model.loss))
    return total


def _swap(model, swap, at):
    edges = np.unique(np.append(swap.start, swap.times))
    total, start = np.zeros(model.regimes), at
    for end, reached, once, weighted in _walk(model, "face", at, edges[edges > at]):
        since = edges[edges < end][-1]
        accrued = (start - since) * once + weighted
        total += once @ (model.hazard * model.loss) - swap.spread * accrued @ model.hazard
        if end in edges:
            total -= swap.spread * (end - since) * reached.sum(axis=1)
        start = end
    return total


def _walk(model, recovery, at, dates):
    """Yield each stretch's end, the propagator P to it, ∫P, and ∫P × (time since its start)."""
    switches = getattr(model.generator, "times", [])
    knots = [] if model.curve is None else model.curve.times
    last = max(dates, default=at)
    stops = sorted({at, *dates, *(k for k in (*switches, *knots) if at < k < last)})
    reached = np.eye(len(_matrix(model, recovery, at)))[: model.regimes]
    for start, end in itertools.pairwise(stops):
        matrix = _matrix(model, recovery, (start + end) / 2)
        one, zero = np.eye(len(matrix)), 0 * matrix
        blocks = np.block([[matrix, one, zero], [zero, zero, one], [zero, zero, zero]])
        step, once, twice = np.hsplit(expm((end - start) * blocks)[: len(matrix)], 3)
        yield end, reached @ step, reached @ once, reached @ ((end - start) * once - twice)
        reached = reached @ step


def _matrix(model, recovery, time):
    generator, forward = model.generator, 0.0
    if isinstance(generator, rs.PiecewiseGenerator):
        generator = generator.matrices[np.searchsorted(generator.times, time)]
    if model.curve is not None:
        knots = np.append(0, model.curve.times)
        forwards = np.diff(knots * np.append(0, model.curve.zero_rates)) / np.diff(knots)
        forward = forwards[np.searchsorted(knots[1:-1], time)]
    riskless = generator - np.diag(model.rate + forward)
    if recovery == "market":
        return riskless - np.diag(model.hazard * model.loss)
    risky = riskless - np.diag(model.hazard)
    if recovery == "face":
        return risky
    return np.block([[risky, np.diag(model.hazard * (1 - model.loss))], [0 * risky, riskless]])
