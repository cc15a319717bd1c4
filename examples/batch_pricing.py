"""A bond curve under 100,000 scenarios, on every core or device."""

import numpy as np

import rsjax as rs

rs.enable_x64()

rng = np.random.default_rng(0)
count = 100_000
generator = np.array([[-0.38, 0.34, 0.04], [0.25, -0.25, 0.0], [0.21, 0.0, -0.21]])

# Axes before the regime's are the batch. Whatever has none is shared by all scenarios.
scenarios = rs.Model(
    generator=generator * rng.lognormal(0, 0.3, (count, 1, 1)),
    rate=rng.normal(0.03, 0.005, (count, 1)),
    hazard=rng.lognormal(0, 0.4, (count, 1)) * [0.007, 0.043, 0.111],
    loss=[0.1, 0.4, 0.9],
)
maturities = np.arange(1, 41) / 4
prices = np.asarray(rs.price_batch(scenarios, rs.ZeroBond(maturities)))  # Scenario, bond, regime

yields = -100 * np.log(prices[:, :, 0]) / maturities
print("Yields from regime 0, in percent")
print("years     1 %  median    99 %")
for bond in (3, 19, 39):
    low, median, high = np.percentile(yields[:, bond], [1, 50, 99])
    print(f"{maturities[bond]:5g} {low:7.2f} {median:7.2f} {high:7.2f}")
