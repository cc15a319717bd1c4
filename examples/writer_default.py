"""What the writer's default costs the holder of a three-year option."""

import numpy as np

import rsjax as rs

rs.enable_x64()

# The second model is the same market with a writer who cannot default.
hazard = np.array([0.007, 0.043, 0.111])
models = rs.Model(
    generator=[[-0.38, 0.34, 0.04], [0.25, -0.25, 0.0], [0.21, 0.0, -0.21]],
    rate=0.03,
    hazard=[hazard, 0 * hazard],
    loss=[0.1, 0.4, 0.9],
    volatility=[0.05, 0.1, 0.2],
)
strikes = [80, 100, 120]


def show(label, vulnerable, safe):
    print(f"{label:<20}" + "".join(f"{cost:>12.1%}" for cost in 1 - np.divide(vulnerable, safe)))


print(f"{'Share of value lost':<20}{'calm':>12}{'stressed':>12}{'distressed':>12}")
show("zero bond", *rs.price(models, rs.ZeroBond(3.0)))
for style, option in [("European", rs.EuropeanOption), ("American", rs.AmericanOption)]:
    prices = np.asarray(rs.price(models, option("call", spot=100, strike=strikes, maturity=3.0)))
    for strike, pair in zip(strikes, prices.swapaxes(0, 1), strict=True):
        show(f"{style} call {strike}", *pair)

print(
    "\nA call far out of the money loses more than the bond: it pays on the volatile paths, where"
    "\nthe writer is weak. An American holder can exercise before default, and so loses less."
)
