"""Backward induction in SciPy, which shares no code with rsjax."""

import functools
import itertools

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.signal import czt
from scipy.special import logsumexp
from scipy.stats import norm

import rsjax as rs

EARLY = np.array([[-0.4, 0.3, 0.1], [0.5, -0.8, 0.3], [0.1, 0.6, -0.7]])
LATE = np.array([[-0.1, 0.1, 0.0], [1.5, -1.7, 0.2], [0.4, 0.9, -1.3]])
SWITCH = 2.6
RATE = np.array([0.01, 0.0, -0.005])
HAZARD = np.array([0.008, 0.03, 0.1])
LOSS = np.array([0.5, 0.6, 0.7])
KNOTS = np.array([1.0, 3.3, 7.0])
FORWARDS = np.array([0.025, 0.035, 0.04])
STEPS, FACTORS = np.array([0.8, 4.1]), np.array([0.6, 1.7, 1.1])
YEARS = np.arange(1.0, 101.0)


def model(piecewise=True, **changes):
    growth = np.cumsum(FORWARDS * np.diff(KNOTS, prepend=0))
    generator = rs.PiecewiseGenerator([SWITCH], [EARLY, LATE]) if piecewise else EARLY
    fields = {
        "rate": RATE,
        "hazard": HAZARD,
        "loss": LOSS,
        "curve": rs.Curve(KNOTS, growth / KNOTS),
    }
    return rs.Model(generator, **fields | changes)


def coefficients(time, piecewise=True):
    """The generator and each regime's short rate."""
    forward = FORWARDS[min(np.searchsorted(KNOTS, time), len(KNOTS) - 1)]
    return LATE if piecewise and time > SWITCH else EARLY, RATE + forward


def bond_matrix(time, recovery, outstanding, piecewise=True, spread=0.0, profile=False, scale=1.0):
    """For the state (bond, default-free bond, 1). `scale` is on the switches and the hazards."""
    generator, rate = coefficients(time, piecewise)
    generator = scale * generator
    hazard = scale * HAZARD * (FACTORS[np.searchsorted(STEPS, time)] if profile else 1)
    recovered = hazard * (1 - LOSS)
    matrix = np.zeros((7, 7))
    matrix[:3, :3] = generator - np.diag(
        rate + spread + hazard - recovered * (recovery == "market")
    )
    matrix[3:6, 3:6] = generator - np.diag(rate + spread)
    matrix[:3, 3:6] = np.diag(recovered) * (recovery == "treasury")
    matrix[:3, 6] = recovered * outstanding * (recovery == "face")
    return matrix


def pieces(start, end):
    inside = (t for t in (*KNOTS, *STEPS, SWITCH) if start < t < end)
    return list(itertools.pairwise(sorted({start, end, *inside})))


def back(matrix_at, value, start, end):
    for earlier, later in reversed(pieces(start, end)):
        value = expm((later - earlier) * matrix_at((later + earlier) / 2)) @ value
    return value


def induction(payments, principal, recovery, calls=None, puts=None, at=0.0, **options):
    """Price a bond from dictionaries of times and amounts."""
    calls = calls or {}
    puts = puts or {}
    dates = sorted({at, *(t for t in (*payments, *calls, *puts) if t >= at)}, reverse=True)
    value = np.append(np.zeros(6), 1.0)
    for time, earlier in zip(dates, [*dates[1:], at], strict=True):
        if time < max(payments):
            value[:3] = np.clip(value[:3], puts.get(time, -np.inf), calls.get(time, np.inf))
        value[:6] += payments.get(time, 0.0)
        left = sum(amount for date, amount in principal.items() if date >= time)
        matrix = functools.partial(bond_matrix, recovery=recovery, outstanding=left, **options)
        value = back(matrix, value, earlier, time)
    return value[:3]


def floater(dates, margin, recovery, accrued=0.0, calls=None, **options):
    """Price a floating bond, callable on coupon dates. `dates` begin with the first start."""
    matrix = functools.partial(bond_matrix, recovery=recovery, outstanding=1.0, **options)

    def on_deposit(time):
        rate = coefficients(time)[1]
        return matrix(time) + np.diag([*rate, *rate, 0])

    ones = np.append(np.ones(6), 0.0)
    value = np.ones(7)
    for end, start in itertools.pairwise(dates[::-1]):
        value[:3] = np.minimum(value[:3], (calls or {}).get(end, np.inf))
        value = back(matrix, value + (margin * (end - start) - 1) * ones, max(start, 0), end)
        value += back(on_deposit, ones, max(start, 0), end) * (1 + accrued * (start < 0))
    return back(matrix, value, 0, max(dates[0], 0))[:3]


def fine_grid(
    coupon, maturity, recovery, speed, volatility, calls=None, puts=None, points=601, **options
):
    """Price a semiannual bond by finite differences in the factor, under the spot measure.

    The chain and the factor commute, so each half year is one exponential of each.
    """

    def duration(years, speed=speed):
        return -np.expm1(-speed * years) / speed if speed else years

    def mean_growth(years):
        times = np.linspace(0, years, 2001)
        return np.trapezoid((volatility * duration(times)) ** 2 / 2, times)

    x, step = np.linspace(-1, 1, points, retstep=True)
    width = 6.5 * volatility * np.sqrt(duration(maturity, 2 * speed))
    x = x * width
    step *= width
    diffusion = volatility**2 / 2 / step**2
    drift = -speed * x / 2 / step
    operator = np.diag((diffusion + drift)[:-1], 1) + np.diag((diffusion - drift)[1:], -1)
    half_year = expm((operator - np.diag(operator.sum(axis=1) + x)) / 2)

    matrix = functools.partial(bond_matrix, recovery=recovery, outstanding=0.0, **options)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    value = np.ones((3, points))
    for end in np.arange(maturity, 0, -0.5):
        start = end - 0.5
        value = np.clip(value, (puts or {}).get(end, -np.inf), (calls or {}).get(end, np.inf))
        chain = back(matrix, np.eye(7), start, end)[:3, :3]
        value = chain @ (value + coupon / 2) @ half_year.T
        value *= np.exp(mean_growth(start) - mean_growth(end))
        for low, high in pieces(start, end) if recovery == "face" else ():
            for node, weight in zip(nodes, weights * (high - low) / 2, strict=True):
                time = low + (high - low) * (1 + node) / 2
                drifts = mean_growth(start) - mean_growth(time) + mean_growth(time - start)
                zero = np.exp(drifts - duration(time - start) * x)
                recovered = bond_matrix(time, "face", 1.0, **options)[:3, 6]
                paid = back(matrix, np.eye(7), start, time)[:3, :3] @ recovered
                value += weight * np.outer(paid, zero)
    return value[:, points // 2]


def annuity_factor(speed, years):
    return -np.expm1(-speed * np.asarray(years)) / speed if speed else np.asarray(years, float)


def jamshidian(values, times, exercise, strike_value, speed, volatility):
    """Price a European call on positive payments, given each one's value today and the strike's."""
    deviations = volatility * np.sqrt(annuity_factor(2 * speed, exercise))
    betas = deviations * annuity_factor(speed, np.asarray(times) - exercise)

    def excess(y):
        return logsumexp(-betas * y - betas**2 / 2, b=values) - np.log(strike_value)

    root = brentq(excess, -1e7, 1e7, xtol=1e-13)
    return values @ norm.cdf(root + betas) - strike_value * norm.cdf(root)


def called_century(year, speed=0.0, volatility=0.01, rate=0.05):
    """Price a 5 % annual bond of a hundred years with one call at par, by Jamshidian's formula."""
    values = (0.05 + (YEARS == 100)) * np.exp(-rate * YEARS)
    later = year < YEARS
    strike = np.exp(-rate * year)
    return values.sum() - jamshidian(values[later], YEARS[later], year, strike, speed, volatility)


def by_density(generator, discount, times, amounts, calls, puts, speed, volatility, step=0.004):
    """Price a bond with rights on its payment dates, by Fourier transforms on a very fine grid.

    What goes back is the value times the factor's density, under the last date's forward measure.
    """
    deviations = volatility * np.sqrt(annuity_factor(2 * speed, times))
    tilts = deviations * annuity_factor(speed, times[-1] - times)
    y = np.arange(-9, tilts.max() + 9, step)
    period = step * len(y)
    frequencies = 2 * np.pi / period * np.arange(int(period / step / 8))
    matrix = generator - np.diag(discount)
    mass = np.zeros((len(matrix), len(y)))
    for k in reversed(range(len(times))):
        unit = norm.pdf(y - tilts[k])
        if k < len(times) - 1:
            mass = np.minimum(mass, calls[k] * unit) if np.isfinite(calls[k]) else mass
            mass = np.maximum(mass, puts[k] * unit) if np.isfinite(puts[k]) else mass
        length = times[k] - (times[k - 1] if k else 0)
        mass = expm(length * matrix) @ (mass + amounts[k] * unit)
        if k:
            rho = np.exp(-speed * length) * deviations[k - 1] / deviations[k]
            turn = np.exp(-1j * rho * frequencies[1] * step)
            spectrum = czt(mass, len(frequencies), turn)
            spectrum *= np.exp(1j * frequencies * y[0] * (1 - rho))
            mass = np.fft.irfft(spectrum * np.exp((rho**2 - 1) * frequencies**2 / 2), len(y))
    return step * mass.sum(axis=1)
