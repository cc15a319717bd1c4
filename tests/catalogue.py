"""One of every claim, method and kind of generator, with prices from solvers written here.

One number, `x`, moves the generator, the hazards and the volatilities together.
"""

import functools

import jax.numpy as jnp
import numpy as np
from support import ode_price

import rsjax as rs

BASE, OTHER = np.array([[-0.8, 0.8], [0.3, -0.3]]), np.array([[-0.2, 0.2], [1.5, -1.5]])
RATE, HAZARD, LOSS = np.array([0.01, 0.03]), np.array([0.02, 0.2]), np.array([0.4, 0.7])
VOLATILITY, DIVIDEND, PAYOFF = np.array([0.15, 0.3]), 0.01, np.array([1.0, 2.0])
SWITCH, KNOT, FORWARDS = 0.25, 0.5, (0.01, 0.03)
BARRIER = 100 * np.exp(-0.2)


# JAX remembers the precision in which it first met a NumPy array, so tracers meet only copies.
def blend(scale, t):
    return scale * (BASE.copy() * (1 - t**2) + OTHER.copy() * t**2)


GENERATORS = {
    "constant": lambda scale: scale * BASE.copy(),
    "piecewise": lambda scale: rs.PiecewiseGenerator([SWITCH], scale * np.stack([BASE, OTHER])),
    "smooth": lambda scale: rs.SmoothGenerator(blend, scale),
}


def model(kind, x):
    curve = rs.Curve([KNOT, 1.0], [FORWARDS[0], np.mean(FORWARDS)])
    fields = (RATE, HAZARD.copy() * (1 + x), LOSS, VOLATILITY.copy() * (1 + x), DIVIDEND, curve)
    return rs.Model(GENERATORS[kind](1 + x), *fields)


def jumps(regimes, count):
    return count


def same(value):
    return value


def one(value):
    return 1


def straddle(stock):
    return jnp.abs(stock - 100)


DATES, COUPONS = [0.5, 1.0], [0.05, 1.05]
FIXED_RATE = 0.052  # Between the regimes' par rates in the second half-year.
CHAIN_CLAIMS = {
    "zero": lambda: rs.ZeroBond(1.0),
    "regime": lambda: rs.RegimeClaim(PAYOFF, 1.0),
    "accrual": lambda: rs.RegimeAccrual(PAYOFF, 1.0),
    "knock-in": lambda: rs.RegimeBarrier(PAYOFF, 1.0, [False, True], "in"),
    "market": lambda: rs.CouponBond(DATES, COUPONS),
    "face": lambda: rs.CouponBond(DATES, COUPONS, "face"),
    "treasury": lambda: rs.CouponBond(DATES, COUPONS, "treasury"),
    "swap": lambda: rs.CDS(DATES, 0.005),
    "switches": lambda: rs.DecomposableClaim(jumps, same, one, 1.0),
}
STOCK_CLAIMS = {
    "european": lambda: rs.EuropeanOption("put", 100.0, 100.0, 1.0),
    "straddle": lambda: rs.StockClaim(straddle, 100.0, 1.0),
    "american": lambda: rs.AmericanOption("put", 100.0, 100.0, 1.0),
    "bermudan": lambda: rs.BermudanOption("put", 100.0, 100.0, DATES),
    "barrier": lambda: rs.StockBarrier("call", 100.0, 100.0, 1.0, BARRIER, "down", "out"),
}
RATE_CLAIMS = {
    "rate swap": lambda: rs.InterestRateSwap(DATES, FIXED_RATE),
    "swaption": lambda: rs.ClaimOption("call", rs.InterestRateSwap(DATES, FIXED_RATE), 0.0, 0.5),
}
CLAIMS = CHAIN_CLAIMS | STOCK_CLAIMS | RATE_CLAIMS
METHODS = {
    "FactoredSeries": rs.FactoredSeries,
    "PathSeries": lambda: rs.PathSeries(terms=3, steps=2000),
    "MatrixExponential": rs.MatrixExponential,
    "RungeKutta": lambda: rs.RungeKutta(1e-8),
    "MonteCarlo": lambda: rs.MonteCarlo(100_000, 0),
    "Fourier": rs.Fourier,
    "FiniteDifference": rs.FiniteDifference,
    "Lattice": lambda: rs.Lattice(steps=200),
    "BackwardSweep": rs.BackwardSweep,
}


def generator_at(kind, x, t):
    matrices = {"constant": BASE, "piecewise": BASE if t < SWITCH else OTHER, "smooth": blend(1, t)}
    return (1 + x) * matrices[kind]


def short_rate(t):
    return RATE + FORWARDS[int(t >= KNOT)]


@functools.cache
def right_price(claim, kind, x):
    if claim in RATE_CLAIMS:
        return rate_swap_price(claim, kind, x)
    return (chain_price if claim in CHAIN_CLAIMS else stock_price)(claim, kind, x)


def chain_price(claim, kind, x):
    """Solve for the claim and one companion, which feeds it, over the two half-years."""
    hazard, zero = HAZARD * (1 + x), np.zeros((2, 2))
    credit = hazard if claim in ("face", "treasury", "swap") else hazard * LOSS

    def matrix_at(t):
        riskless = generator_at(kind, x, t) - np.diag(short_rate(t))
        own = riskless - np.diag(credit)
        switches = own - np.diag(np.diag(own))
        blocks = {
            "treasury": [[own, np.diag(hazard * (1 - LOSS))], [zero, riskless]],
            "switches": [[own, switches], [zero, own]],
            "knock-in": [[own - switches, switches], [zero, own]],
        }
        return np.block(blocks.get(claim, [[own, zero], [zero, zero]]))

    def running(t):
        accrued = 0.005 * (t % 0.5)
        rates = {"accrual": PAYOFF, "face": hazard * (1 - LOSS), "swap": hazard * (LOSS - accrued)}
        return np.append(rates.get(claim, [0, 0]), [0, 0])

    early, final = {
        "zero": (0, 1),
        "regime": (0, [*PAYOFF, 0, 0]),
        "accrual": (0, 0),
        "knock-in": (0, [0, 0, *PAYOFF]),
        "swap": (-0.0025, -0.0025),
        "switches": (0, [0, 0, 1, 1]),
    }.get(claim, COUPONS)
    value = ode_price(matrix_at, np.zeros(4) + final, 1.0, 0.5, running)
    value = ode_price(matrix_at, value + early, 0.5, 0.0, running, [SWITCH])
    return value[[0, 3]] if claim == "knock-in" else value[:2]


def rate_swap_price(claim, kind, x):
    """Each floating period is worth 1 at its start, less 1 at its end."""

    def matrix_at(t):
        return generator_at(kind, x, t) - np.diag(short_rate(t))

    payment = np.full(2, 1 + FIXED_RATE / 2)
    rest = 1 - ode_price(matrix_at, payment, 1.0, 0.5)
    if claim == "swaption":
        return ode_price(matrix_at, np.maximum(rest, 0), 0.5, 0.0, knots=[SWITCH])
    return 1 + ode_price(matrix_at, rest - payment, 0.5, 0.0, knots=[SWITCH])


def mean_positive_part(gain):
    """Average over each cell, or the price would wobble as the corner moves between nodes."""
    rise = abs(np.gradient(gain, axis=1)) + 1e-12
    return np.where(abs(gain) < rise / 2, (gain + rise / 2) ** 2 / (2 * rise), np.maximum(gain, 0))


def stock_price(claim, kind, x, spacing=0.005, steps=6000):
    """Step the coupled PDE in the logarithm of the stock, explicitly, on a fine grid."""
    stock = 100 * np.exp(spacing * np.arange(-400, 401))
    payoffs = {"straddle": abs(stock - 100), "barrier": np.maximum(stock - 100, 0)}
    payoff = payoffs.get(claim, np.maximum(100 - stock, 0))
    value, half_variance = np.tile(payoff, (2, 1)), (VOLATILITY * (1 + x))[:, None] ** 2 / 2
    for step in reversed(range(steps)):
        t = (step + 0.5) / steps
        rate, inner = short_rate(t)[:, None], value[:, 1:-1]
        change = (
            generator_at(kind, x, t) @ inner - (rate + (HAZARD * (1 + x) * LOSS)[:, None]) * inner
        )
        change += (rate - DIVIDEND - half_variance) * (value[:, 2:] - value[:, :-2]) / (2 * spacing)
        inner += (change + half_variance * np.diff(value, 2) / spacing**2) / steps
        if claim == "barrier":
            value[:, stock < BARRIER + 1e-9] = 0
        if claim == "american":
            value = np.maximum(value, payoff)
        if claim == "bermudan" and 2 * step == steps:
            value = payoff + mean_positive_part(value - payoff)
    return value[:, 400]
