"""Values of CVA found with SciPy and NumPy alone, for one swap or one CDS."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import norm

import rsjax as rs


def approx(expected, **tolerances):
    """`pytest.approx`, which does not take a JAX array."""
    return pytest.approx(float(expected), **tolerances)


class Market(NamedTuple):
    """A chain that starts in regime 0, a counterparty on it, and a Hull-White factor."""

    generator: np.ndarray
    rate: np.ndarray
    hazard: np.ndarray
    loss: float = 0.6
    speed: float = 0.03
    volatility: float = 0.0

    def model(self, **fields):
        factor = rs.HullWhite(self.speed, self.volatility) if self.volatility else None
        return rs.Model(self.generator, rate=self.rate, rate_factor=factor, **fields)

    @property
    def counterparty(self):
        return rs.Counterparty(self.hazard, self.loss)

    def propagator(self, discount, time):
        return expm((self.generator - np.diag(discount)) * time)

    def duration(self, time):
        return -np.expm1(-self.speed * time) / self.speed

    def variance(self, time):
        return self.volatility**2 * -np.expm1(-2 * self.speed * time) / (2 * self.speed)

    def bond(self, now, maturity, regime, factor):
        """The default-free bond, where the factor has the mean 0 under the forward measure."""
        duration = self.duration(maturity - now)
        on_chain = self.propagator(self.rate, maturity - now).sum(axis=1)[regime]
        return on_chain * np.exp(-duration * factor - duration**2 * self.variance(now) / 2)

    def fixed_leg(self, now, dates, rate, regime, factor):
        """The fixed coupons that remain, and the notional."""
        coupons = rate * np.diff(dates, prepend=0.0) + (dates == dates[-1])
        pairs = zip(dates[dates > now], coupons[dates > now], strict=True)
        return sum(paid * self.bond(now, date, regime, factor) for date, paid in pairs)


def gauss_nodes(dates, count):
    """Nodes and weights in each period, as t = start + u², since exposure starts as a root."""
    points, weights = np.polynomial.legendre.leggauss(count)
    shares = (points + 1) / 2
    for start, end in pairwise([0.0, *dates]):
        for share, weight in zip(shares, weights, strict=True):
            yield start, start + (end - start) * share**2, (end - start) * share * weight


def cds_by_quadrature(market, hazard, loss, dates, spread, position=1.0, nodes=24):
    """The CVA of protection on an issuer with these hazards."""
    discount = market.rate + hazard

    def period_value(now, start, end):
        def on_default(time):
            paid = hazard * (loss - spread * (time - start))
            return market.propagator(discount, time - now) @ paid

        premium = spread * (end - start) * market.propagator(discount, end - now).sum(axis=1)
        return quad_vec(on_default, now, end, epsrel=1e-9, quadrature="gk15")[0] - premium

    after = {dates[-1]: np.zeros(len(hazard))}
    for start, end in reversed(list(pairwise([0.0, *dates]))):
        later = market.propagator(discount, end - start) @ after[end]
        after[start] = period_value(start, start, end) + later
    total = 0.0
    for start, now, weight in gauss_nodes(dates, nodes):
        end = dates[dates > now][0]
        value = period_value(now, start, end) + market.propagator(discount, end - now) @ after[end]
        law = market.propagator(discount + market.hazard, now)[0]
        total += weight * (law * market.hazard * market.loss) @ np.maximum(position * value, 0)
    return total


def swap_by_quadrature(market, dates, rate, position=1.0, nodes=8):
    """The CVA of a payer swap, with its accrued interest at the mean given regime and factor."""
    standard = np.linspace(-7, 7, 1401)[None]
    density = norm.pdf(standard) * (standard[0, 1] - standard[0, 0])
    regimes = np.arange(len(market.rate))[:, None]
    discount = market.rate + market.hazard
    total = 0.0
    for start, now, weight in gauss_nodes(dates, nodes):
        law = market.propagator(discount, now)[0]
        with_interest = market.propagator(discount, start) @ market.propagator(
            market.hazard, now - start
        )
        decay = np.exp(-market.speed * (now - start))
        covariance = market.duration(now) ** 2 - decay * market.duration(start) ** 2
        deviation = np.sqrt(market.variance(now))
        loading = market.volatility**2 * covariance / 2 / deviation
        growth = (with_interest[0] / law)[:, None] * np.exp(loading * standard - loading**2 / 2)
        value = growth - market.fixed_leg(now, dates, rate, regimes, deviation * standard)
        exposed = (np.maximum(position * value, 0) * density).sum(axis=1)
        total += weight * (law * market.hazard * market.loss) @ exposed
    return total


def swap_by_simulation(
    market, dates, rate, position=1.0, *, paths, per_year=24, lag=0, threshold=None, seed=0
):
    """The same from paths of the short rate, and its standard error.

    Default is tried in the middle of each step. Collateral is called `lag` steps before.
    """
    random = np.random.default_rng(seed)
    half = 0.5 / per_year
    bounds = market.propagator(0 * market.rate, half).cumsum(axis=1)
    regime = np.zeros(paths, int)
    centred = np.zeros(paths)
    interest, survival, total, at_fixing = np.zeros((4, paths))
    short_rate = market.rate[regime]
    history = [position * (1 - market.fixed_leg(0.0, dates, rate, regime, centred))] * (lag + 1)
    for step in range(1, 2 * round(dates[-1] * per_year + lag) + 1):
        now = step * half
        before = regime
        regime = (random.random(paths)[:, None] > bounds[regime, :-1]).sum(axis=1)
        normals = random.standard_normal(paths // 2)
        centred *= np.exp(-market.speed * half)
        centred += np.sqrt(market.variance(half)) * np.concatenate([normals, -normals])
        factor = centred + (market.volatility * market.duration(now)) ** 2 / 2
        earlier_rate, short_rate = short_rate, market.rate[regime] + factor
        interest = interest + half * (earlier_rate + short_rate) / 2
        survival = survival + half * (market.hazard[before] + market.hazard[regime]) / 2
        if np.isclose(dates, now).any():
            at_fixing = interest
        if step % 2:
            fixed = market.fixed_leg(now, dates, rate, regime, factor)
            value = position * (np.exp(interest - at_fixing) - fixed) * (now < dates[-1])
            history = [*history[1:], value]
            if threshold is not None:
                value = value - history[0] + np.clip(history[0], -threshold, threshold)
            lost = market.hazard[regime] * market.loss * np.maximum(value, 0)
            total = total + 2 * half * lost * np.exp(-interest - survival)
    pairs = total.reshape(2, -1).mean(axis=0)
    return pairs.mean(), pairs.std() / np.sqrt(len(pairs))
