"""Price bonds by rating, from a table of one-year rating transitions."""

import numpy as np

import rsjax as rs

rs.enable_x64()

# Made-up counts of issuers: the rating at the start of a year (rows) and at its end.
ratings = ["A", "BBB", "BB", "B", "default"]
counts = [
    [1850, 135, 10, 3, 2],
    [70, 1500, 75, 12, 5],
    [4, 55, 850, 80, 12],
    [1, 6, 50, 760, 58],
]

generator = rs.generator_from_transitions(counts)
model = rs.model_from_ratings(generator, names=ratings, rate=0.03, loss=0.6)

# These are historical rates. Market spreads are wider, by the premium for bearing the risk.
maturities = np.array([1.0, 5.0, 10.0])
zeros = np.asarray(rs.price(model, rs.ZeroBond(maturities)))
spreads_bp = 1e4 * (-np.log(zeros) / maturities[:, None] - 0.03)
coupon_bond = rs.price(model, rs.CouponBond.regular(coupon=0.05, maturity=10.0))

print(f"{'':4}{'hazard':>8}{'1Y bp':>8}{'5Y bp':>8}{'10Y bp':>8}{'5 % 10Y':>10}")
for regime, name in enumerate(model.names):
    spreads = "".join(f"{spread:8.0f}" for spread in spreads_bp[:, regime])
    print(f"{name:4}{model.hazard[regime]:8.4f}{spreads}{100 * coupon_bond[regime]:10.2f}")
