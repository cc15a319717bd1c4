"""1,000 calls in three regimes, beside regimelib and NumPy.

The NumPy pricers are given the same contour and as few nodes as rsjax takes, and share each
maturity's transform among its strikes. Errors are per unit of spot, against a far finer rule.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import regimelib
import scipy.linalg

import rsjax as rs
from benchmarks.timing import compare, seconds

GENERATOR = 0.5 - 1.5 * np.eye(3)
RATE = 0.05
VOLATILITY = np.array([0.15, 0.25, 0.35])
SPOT = 100.0
TOL = 1e-8
STRIKES = np.linspace(60, 160, 100)
MATURITIES = np.linspace(0.25, 5, 10)

Exponential = Callable[[np.ndarray], np.ndarray]


def by_expm(matrices: np.ndarray) -> np.ndarray:
    """Return the row sums of each matrix's exponential."""
    return scipy.linalg.expm(matrices).sum(axis=-1)


def by_eigenvectors(matrices: np.ndarray) -> np.ndarray:
    """The same, in a way that is quicker but fails on a defective generator."""
    values, vectors = np.linalg.eig(matrices)
    weights = np.linalg.solve(vectors, np.ones((*values.shape, 1)))
    return (vectors @ (np.exp(values)[..., None] * weights))[..., 0]


def numpy_calls(exponential: Exponential, deviations: float = 6.1, nodes: int = 32) -> np.ndarray:
    """Return maturities x strikes x regimes, by the midpoint rule on Lewis's contour."""
    times = MATURITIES[:, None]
    variance = VOLATILITY.max() ** 2 * times
    discount = np.exp(-RATE * times)
    period = 2 * deviations * np.sqrt(variance) + variance
    u = 2 * np.pi / period * (np.arange(nodes) + 0.5)
    decay = (u**2 + 0.25)[..., None, None] * np.diag(VOLATILITY**2 / 2)
    transform = exponential((GENERATOR - decay) * times[..., None, None])
    cash = STRIKES * discount
    phases = np.exp(1j * np.log(SPOT / cash)[..., None] * u[:, None])
    series = (phases @ (transform * (2 / period / (u**2 + 0.25))[..., None])).real
    copies = (SPOT + cash) / (1 + np.exp(period / 2))
    return SPOT - np.sqrt(SPOT * cash)[..., None] * series - copies[..., None]


def regimelib_calls(maturities: np.ndarray) -> np.ndarray:
    """Return maturities x strikes from the first regime, with one engine so that it can memoise."""
    chain = regimelib.RegimeChain(GENERATOR.tolist())
    model = regimelib.SwitchingBlackScholesProcess(chain, SPOT, RATE, 0.0, VOLATILITY.tolist())
    engine = regimelib.NumericalSwitchingEngine(model, regime=0)

    def call(strike: float, maturity: float) -> float:
        option = regimelib.VanillaOption(("call", strike), maturity=maturity)
        option.setPricingEngine(engine)
        return option.NPV()

    return np.array([[call(strike, maturity) for strike in STRIKES] for maturity in maturities])


def calls(share: float) -> list[dict[str, Any]]:
    """Compare them all. regimelib runs once, on a share of the maturities."""
    exact = numpy_calls(by_expm, deviations=12, nodes=256)
    model = rs.Model(GENERATOR, rate=RATE, volatility=VOLATILITY)
    options = rs.EuropeanOption("call", SPOT, STRIKES, MATURITIES[:, None])
    report = compare(
        "1,000 calls, 3 regimes",
        lambda: rs.price(model, options, rs.Fourier(TOL)),
        {
            "NumPy, SciPy expm": (lambda: numpy_calls(by_expm), 3),
            "NumPy eigenvectors": (lambda: numpy_calls(by_eigenvectors), 3),
        },
        lambda prices: float(np.abs(prices - exact).max() / SPOT),
        TOL,
    )
    if sample := round(share * len(MATURITIES)):
        chosen = ((np.arange(sample) + 0.5) * len(MATURITIES) / sample).astype(int)
        taken, prices = seconds(lambda: regimelib_calls(MATURITIES[chosen]))
        taken *= len(MATURITIES) / sample
        report["peers"].append(
            {
                "name": "regimelib, one starting regime",
                "seconds": taken,
                "compile_seconds": 0.0,
                "error": float(np.abs(prices - exact[chosen, :, 0]).max() / SPOT),
                "ratio": taken / report["seconds"],
                "target": 500,
            }
        )
    return [report]
