"""The desk's peer: the Poisson series in NumPy, with its weights shared by all the models.

The weights are made beforehand and not timed, which favours the peer. It needs concrete, slow
chains with one generator each, on one curve.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.stats import poisson

import rsjax as rs

MODELS_AT_ONCE = 1024
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
Payments = tuple[np.ndarray, np.ndarray]


def while_alive(dates: np.ndarray, knots: np.ndarray) -> Payments:
    """Return Gauss's times and amounts for a running payment of 1 a year, until the last date."""
    edges = np.union1d(np.append(0, dates), knots[knots < dates.max()])
    middles = (edges[1:] + edges[:-1])[:, None] / 2
    halves = np.diff(edges)[:, None] / 2
    return (middles + halves * NODES).ravel(), (halves * WEIGHTS).ravel()


def swap_payments(dates: np.ndarray, spread: float, knots: np.ndarray) -> list[Payments]:
    edges = np.union1d(0, dates)
    times, amounts = while_alive(dates, knots)
    accrued = times - edges[np.searchsorted(edges, times) - 1]
    premiums = (edges[1:], -spread * np.diff(edges))
    return [premiums, (times, amounts), (times, -spread * accrued * amounts)]


def payments(book: rs.CDS | rs.CouponBond, knots: np.ndarray) -> list[list[Payments]]:
    """Return each leg of each claim, in the order of `system`'s payoffs."""
    if isinstance(book, rs.CDS):
        swaps = zip(np.asarray(book.times), np.asarray(book.spread), strict=True)
        return [swap_payments(dates, spread, knots) for dates, spread in swaps]
    bonds = zip(np.asarray(book.times), np.asarray(book.amounts), strict=True)
    if book.recovery != "face":
        return [[bond] for bond in bonds]
    return [[(dates, paid), while_alive(dates[paid != 0], knots)] for dates, paid in bonds]


def system(fields: dict[str, np.ndarray], kind: str) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the models' matrices, and what each leg pays in each state."""
    hazard = fields["hazard"]
    loss = fields["loss"]
    eye = np.eye(hazard.shape[1])
    ones = np.ones_like(hazard)
    credit = hazard * loss if kind == "market" else hazard
    risky = fields["generator"] - eye * (fields["rate"] + credit)[..., None]
    if kind == "treasury":
        converted = eye * (hazard * (1 - loss))[..., None]
        matrices = np.block([[risky, converted], [0 * risky, risky + eye * hazard[..., None]]])
        return matrices, [np.hstack([ones, ones])]
    on_default = {"market": [], "face": [hazard * (1 - loss)], "swap": [hazard * loss, hazard]}
    return risky, [ones, *on_default[kind]]


def pricer(
    fields: dict[str, np.ndarray], curve: rs.Curve, book: rs.CDS | rs.CouponBond
) -> Callable[[], np.ndarray]:
    """Make the weights, and return the work that is left: models x claims x regimes."""
    kind = "swap" if isinstance(book, rs.CDS) else book.recovery
    count, regimes = fields["hazard"].shape
    clock = -np.diagonal(system(fields, kind)[0], axis1=1, axis2=2).min()
    ticks = np.arange(poisson.isf(1e-13, clock * np.max(np.asarray(book.times))) + 1)
    knots = np.append(0, curve.times)
    growth = knots * np.append(0, curve.zero_rates)

    def weigh(times: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        discounted = amounts * np.exp(-np.interp(times, knots, growth))
        return discounted @ poisson.pmf(ticks, clock * times[:, None])

    table = np.array([[weigh(*leg) for leg in claim] for claim in payments(book, knots)])
    table = np.ascontiguousarray(table.swapaxes(1, 2)).reshape(len(table), -1)

    def price() -> np.ndarray:
        prices = np.empty((count, len(table), regimes))
        for start in range(0, count, MODELS_AT_ONCE):
            rows = slice(start, start + MODELS_AT_ONCE)
            matrices, payoffs = system({name: x[rows] for name, x in fields.items()}, kind)
            tick = (np.eye(matrices.shape[1]) + matrices / clock).transpose(1, 2, 0).copy()
            terms = np.empty((len(ticks), len(payoffs), *tick.shape[1:]))
            terms[0] = np.transpose(payoffs, (0, 2, 1))
            for before, after in itertools.pairwise(terms):
                np.einsum("ijm,pjm->pim", tick, before, out=after)
            sums = table @ terms[:, :, :regimes].reshape(table.shape[1], -1)
            prices[rows] = sums.reshape(len(table), regimes, -1).transpose(2, 0, 1)
        return prices

    return price
