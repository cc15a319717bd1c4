"""Fit an issuer's real quotes, then price and differentiate its book under 100,000 scenarios.

RSJAX_MARKET_DATA names a folder with cds/unicredit_2017-01-23.csv, and in bonds/ the files
deutsche_telekom_2005-11-15.csv and germany_zero_2005-11-15.csv.
"""

import functools
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

import rsjax as rs
from benchmarks.chain import Rows, error_from
from benchmarks.desk import first_few
from benchmarks.desk_files import GENERATOR
from benchmarks.timing import seconds


def fit_and_stress(name: str, quotes: Any, curve: rs.Curve, share: float) -> Rows:
    [book] = quotes.claims
    start = rs.Model(GENERATOR, hazard=[0.005, 0.02, 0.08], loss=0.6, curve=curve)
    fitting, fit = seconds(
        lambda: rs.calibrate(start, book, quotes.prices, free=("generator", "hazard"))
    )
    rng = np.random.default_rng(0)
    count = round(100_000 * share)
    models = fit.model.replace(
        generator=np.asarray(fit.model.generator) * rng.lognormal(0, 0.2, (count, 1, 1)),
        hazard=np.asarray(fit.model.hazard) * rng.lognormal(0, 0.2, (count, 3)),
    )
    right = np.asarray(rs.price(first_few(models), book, rs.MatrixExponential()))
    totals = right.sum(axis=(1, 2))
    rows = [{"work": f"{name}, fit", "seconds": fitting, "rmse_bp": float(fit.rmse_bp)}]
    for title, work, error in (
        ("prices", rs.price_batch, error_from(right)),
        (
            "gradients",
            rs.gradient_batch,
            lambda found: error_from(totals)(found[0]),
        ),
    ):
        first, found = seconds(functools.partial(work, models, book))
        warm, _ = seconds(functools.partial(work, models, book))
        row = {"work": f"{name}, {title} in {count:,} scenarios", "seconds": warm}
        rows.append(row | {"compile_seconds": first - warm, "error": error(found), "tol": 1e-10})
    return rows


def real_books(share: float) -> Rows:
    if not os.environ.get("RSJAX_MARKET_DATA"):
        print("The real books are skipped: RSJAX_MARKET_DATA is not set.", file=sys.stderr)
        return []
    folder = Path(os.environ["RSJAX_MARKET_DATA"])
    files = {
        "UniCredit's CDS": ("cds/unicredit_2017-01-23.csv",) * 2,
        "Deutsche Telekom's bonds": (
            "bonds/deutsche_telekom_2005-11-15.csv",
            "bonds/germany_zero_2005-11-15.csv",
        ),
    }
    settings = rs.ReadSettings(units="decimal", recovery="face", curve_compounding="continuous")
    rows = []
    for name, (quotes, curve) in files.items():
        market = rs.read_quotes(folder / quotes, settings), rs.read_curve(folder / curve, settings)
        rows += fit_and_stress(name, market[0], market[1].curve, share)
    return rows
