"""Every month of the HQM corporate curve, beside a loop over SciPy's least squares.

RSJAX_MARKET_DATA names a folder with hqm/spot_monthly_1984_2016.csv and
treasury/par_monthly_1984_2016.csv. The loop runs on 20 months times the share, so a share of 20
runs it on all, and its time is scaled to all months.
"""

import os
import sys
from pathlib import Path

import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import rsjax as rs
from benchmarks.timing import peak_megabytes, seconds

TENORS = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])
SCIPY_STARTS = 18
CLOSE_BP = 0.1
# Capponi, Figueroa-López and Nisen, Table 1.
GENERATOR = [[-0.380313, 0.33687, 0.043443], [0.254397, -0.254397, 0], [0.208683, 6e-06, -0.208689]]
HAZARD = np.array([0.00741, 0.04261, 0.11137])
LOSS = np.array([0.1, 0.4, 0.9])


def spreads_bp(points, regime):
    """Return each tenor's spread at each point, from one exponential and eight products."""
    matrices = np.zeros((len(points), 3, 3))
    matrices[:, ~np.eye(3, dtype=bool)] = points[:, :6]
    matrices[:, range(3), range(3)] = -matrices.sum(axis=2) - points[:, 6:] * LOSS
    powers = {0.5: expm(matrices / 2)}
    for tenor, part in zip(TENORS[1:], (0.5, 1, 1, 2, 2, 5, 10, 10), strict=True):
        powers[tenor] = powers[tenor - part] @ powers[part]
    prices = np.array(list(powers.values()))[:, :, regime].sum(axis=-1)
    return -1e4 * np.log(np.maximum(prices, 1e-300)) / TENORS[:, None]


def scipy_rmse_bp(market_bp):
    """Return the best of SciPy's fits, with the Jacobian's differences taken as one batch."""

    def errors(point, regime):
        return spreads_bp(point[None], regime)[:, 0] - market_bp

    def jacobian(point, regime):
        steps = 1e-7 * np.maximum(point, 0.1)
        spreads = spreads_bp(np.vstack([point, point + np.diag(steps)]), regime)
        return (spreads[:, 1:] - spreads[:, :1]) / steps

    rng = np.random.default_rng(0)
    rates = rng.uniform(np.log(0.01), np.log(2), (SCIPY_STARTS, 6))
    hazards = rng.uniform(np.log(0.003), np.log(0.3), (SCIPY_STARTS, 3))
    costs = [
        least_squares(errors, start, jacobian, (0, np.inf), max_nfev=300, args=(i % 3,)).cost
        for i, start in enumerate(np.exp(np.hstack([rates, hazards])))
    ]
    return np.sqrt(2 * min(costs) / len(TENORS))


def real_history(part):
    """Return the HQM history and each month's Treasury curve, or None if they are not at hand."""
    if not os.environ.get("RSJAX_MARKET_DATA"):
        print(f"{part} is skipped: RSJAX_MARKET_DATA is not set.", file=sys.stderr)
        return None
    folder = Path(os.environ["RSJAX_MARKET_DATA"])
    settings = rs.ReadSettings(quote="zero_yield", curve_quote="par_yield")
    history = rs.read_history(folder / "hqm/spot_monthly_1984_2016.csv", settings)
    treasury = folder / "treasury/par_monthly_1984_2016.csv"
    return history, rs.read_curves(treasury, settings, history.dates)[0]


def months(share):
    if not (found := real_history("Calibration")):
        return []
    history, curves = found
    prices = np.asarray(history.prices)
    count = len(history.dates)
    sample = np.unique(np.linspace(0, count - 1, max(round(20 * share), 1)).astype(int))

    def fit():
        start = rs.Model(GENERATOR, hazard=HAZARD, loss=LOSS, curve=curves)
        return rs.calibrate(start, rs.ZeroBond(TENORS), prices, free=("generator", "hazard"))

    first, _ = seconds(fit)
    warm, fits = seconds(fit)
    market_bp = 1e4 * (np.asarray(curves.log_discount(TENORS)) - np.log(prices)) / TENORS
    with threadpool_limits(1):
        taken, rmse_bp = seconds(lambda: np.array([scipy_rmse_bp(market_bp[i]) for i in sample]))
    taken *= count / len(sample)
    peer = {"name": "SciPy least_squares", "seconds": taken, "target": 20}
    row = {
        "work": f"Calibrating {count} months",
        "seconds": warm,
        "compile_seconds": max(first - warm, 0.0),
        "peak_megabytes": peak_megabytes(),
        "converged": int(fits.converged.sum()),
        "months_compared": len(sample),
        "error": float(np.mean(fits.rmse_bp[sample] - rmse_bp > CLOSE_BP)),  # The share behind.
        "tol": 0.05,
    }
    return [row | {"peers": [peer | {"ratio": taken / warm}]}]
