"""Fit every month of the HQM corporate curve, beside a loop over SciPy's least squares.

    RSJAX_MARKET_DATA=folder python scripts/benchmark_calibration.py [--sample 20] [--lbfgs]

The folder holds hqm/spot_monthly_1984_2016.csv and treasury/par_monthly_1984_2016.csv. The loop is
timed on a sample of the months, and `--sample 395` runs it on all. The result is printed as JSON.
"""

import argparse
import json
import os
import time
from pathlib import Path

import numpy as np
import optax
from scipy.linalg import expm
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import rsjax as rs
from rsjax.market.history import read_curves, read_history
from rsjax.market.settings import ReadSettings

TENORS = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])
SCIPY_STARTS = 18
CLOSE_BP = 0.1
# Capponi, Figueroa-López and Nisen, Table 1.
GENERATOR = [[-0.380313, 0.33687, 0.043443], [0.254397, -0.254397, 0], [0.208683, 6e-06, -0.208689]]
HAZARD, LOSS = np.array([0.00741, 0.04261, 0.11137]), np.array([0.1, 0.4, 0.9])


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


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sample", type=int, default=20, help="months that SciPy fits")
    parser.add_argument("--lbfgs", action="store_true", help="also fit them with optax.lbfgs")
    options = parser.parse_args()
    if not os.environ.get("RSJAX_MARKET_DATA"):
        parser.error("set RSJAX_MARKET_DATA to the folder of market files")
    folder = Path(os.environ["RSJAX_MARKET_DATA"])

    rs.enable_x64()
    settings = ReadSettings(quote="zero_yield")
    history = read_history(folder / "hqm/spot_monthly_1984_2016.csv", settings)
    curves, _ = read_curves(folder / "treasury/par_monthly_1984_2016.csv", settings, history.dates)
    prices, months = np.asarray(history.prices), len(history.dates)
    sample = np.unique(np.linspace(0, months - 1, options.sample).astype(int))

    def fit(rows, optimizer=None):
        curve = rs.Curve(np.asarray(curves.times)[rows], np.asarray(curves.zero_rates)[rows])
        start = rs.Model(GENERATOR, hazard=HAZARD, loss=LOSS, curve=curve)
        bonds, free = rs.ZeroBond(TENORS), ("generator", "hazard")
        return rs.calibrate(start, bonds, prices[rows], free=free, optimizer=optimizer)

    _, cold = timed(lambda: fit(slice(None)))
    fits, warm = timed(lambda: fit(slice(None)))
    market_bp = 1e4 * (np.asarray(curves.log_discount(TENORS)) - np.log(prices)) / TENORS
    with threadpool_limits(1):
        peer, peer_seconds = timed(lambda: np.array([scipy_rmse_bp(market_bp[i]) for i in sample]))
    excess = fits.rmse_bp[sample] - peer
    result = {
        "months": months,
        "seconds": warm,
        "compile_seconds": cold - warm,
        "converged": int(fits.converged.sum()),
        "scipy_months": len(sample),
        "scipy_seconds_for_all_months": peer_seconds / len(sample) * months,
        "speedup": peer_seconds / len(sample) * months / warm,
        "share_within_0.1_bp_or_better": float(np.mean(excess <= CLOSE_BP)),
        "share_better_by_0.1_bp": float(np.mean(excess < -CLOSE_BP)),
        "worst_excess_bp": float(excess.max()),
    }
    if options.lbfgs:
        optimizer = optax.lbfgs()
        fit(sample, optimizer)
        others, seconds = timed(lambda: fit(sample, optimizer))
        result["lbfgs_seconds_for_all_months"] = seconds / len(sample) * months
        result["lbfgs_share_within_0.1_bp_or_better"] = np.mean(others.rmse_bp - peer <= CLOSE_BP)
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
