"""Fit a cycle to made-up counts of defaults, and find some loans' expected credit losses."""

from pathlib import Path

import numpy as np

import rsjax as rs

rs.enable_x64()
folder = Path(__file__).parent

# The file has a row for each year and each of these ratings.
ratings = ["A", "BBB", "BB", "B", "CCC"]
counts = np.loadtxt(folder / "defaults.csv", delimiter=",", skiprows=1, usecols=(2, 3))
obligors, defaults = counts.T.reshape(2, -1, len(ratings))
matrix = rs.read_transitions(folder / "transitions.csv")
fit = rs.calibrate_cycle(obligors, defaults, transitions=matrix, ratings=ratings)
print(fit)

loans = rs.Loans(ratings, balance=100.0, rate=0.06, maturity=7.0)
print(f"\n{'Lifetime loss, %':18}" + "".join(f"{rating:>7}" for rating in ratings))
for name, regime in (("Today", fit.filtered[-1]), ("In a recession", "recession")):
    losses = rs.expected_credit_loss(fit.model, loans, [0.4, 0.55], regime=regime)
    print(f"{name:18}" + "".join(f"{loss:7.2f}" for loss in losses.lifetime))
