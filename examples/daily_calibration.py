"""Fit a corporate curve, go on from that fit the next day, and see which
quotes a bond's price depends on.

The first day's figures are November 2016 averages, in percent and compounded semiannually: the US
Treasury's HQM corporate zero yields, and the Federal Reserve's H.15 Treasury par yields.
"""

import jax
import numpy as np

import rsjax as rs

rs.enable_x64()

tenors = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])
corporate = np.array([0.97, 1.24, 1.67, 1.94, 2.36, 2.87, 3.58, 4.45, 4.63]) / 100
treasury = np.array([0.58, 0.74, 0.98, 1.22, 1.60, 1.93, 2.14, 2.54, 2.86]) / 100

start = rs.Model(
    generator=[[-0.4, 0.3, 0.1], [0.3, -0.4, 0.1], [0.1, 0.3, -0.4]],
    hazard=[0.005, 0.02, 0.08],
    loss=0.6,
    curve=rs.Curve.from_par_yields(tenors, treasury),
)


def fit(yields, **settings):
    prices = (1 + yields / 2) ** (-2 * tenors)
    return rs.calibrate(start, rs.ZeroBond(tenors), prices, **settings)


monday = fit(corporate, free=("generator", "hazard"), prior=rs.Prior(start))
print(monday, *monday.warnings, sep="\n- ")

# Suppose that the long end widens by up to 5 bp. The earlier fit keeps the parameters steady.
widened = corporate + 5e-4 * tenors / 30
tuesday = fit(widened, previous=monday)
print(f"\n{'':16}{'Monday':>8}{'Tuesday':>9}")
for name, before, after in zip(monday.parameters, monday.values, tuesday.values, strict=True):
    print(f"{name:16}{before:8.4f}{after:9.4f}")


def twelve_year_bond(yields):
    refit = fit(yields, previous=monday)
    return rs.price(refit.model, rs.ZeroBond(12.0))[refit.regime]


print("\nGain on 1,000,000 of a 12-year zero bond, if one quote rises by 1 bp:")
for tenor, slope in zip(tenors, jax.grad(twelve_year_bond)(widened), strict=True):
    print(f"{tenor:4g} years {1e6 * 1e-4 * slope:8.1f}")
