"""Simulate 25 years of monthly yields, and recover the model and the regimes from them alone."""

import numpy as np

import rsjax as rs

rs.enable_x64()

truth = rs.Model([[-0.3, 0.3], [0.5, -0.5]], rate=0.03, hazard=[0.01, 0.05], loss=0.6)
historical = np.array([[-0.25, 0.25], [1.0, -1.0]])
tenors, times = np.array([1.0, 3.0, 5.0, 10.0]), np.arange(300) / 12
bonds = rs.ZeroBond(tenors)

rng, regimes = np.random.default_rng(1), [0]
monthly = np.asarray(rs.transition_probabilities(rs.Model(historical), 1 / 12))
for _ in times[1:]:
    regimes.append(rng.choice(2, p=monthly[regimes[-1]]))
prices = np.asarray(rs.price(truth, bonds)).T[regimes]
prices *= np.exp(-rng.normal(0, 20e-4, prices.shape) * tenors)  # 20 bp of noise in each yield
prices[rng.random(prices.shape) < 0.1] = np.nan  # and a tenth of the quotes missing

start = truth.replace(generator=[[-1, 1], [1, -1]], hazard=[0.02, 0.03])
panel = rs.calibrate_panel(start, bonds, prices, times)

print(panel, *panel.warnings, sep="\n- ")
print(f"The regime is right on {np.mean(panel.regimes == regimes):.0%} of dates.\n")
true_values = [0.3, 0.5, 0.01, 0.05, 0.25, 1.0, 20]
print(f"{'':16}{'true':>8}{'fitted':>9}   95 % interval")
rows = zip(panel.parameters, true_values, panel.values, panel.intervals(), strict=True)
for name, true, value, (low, high) in rows:
    print(f"{name:16}{true:8.4f}{value:9.4f}   {low:.4f} to {high:.4f}")
print("\nPremia on the switching rates, kappa:", panel.kappa.round(2).tolist())
print("The premium D of a 10-year bond, by regime:", panel.premium(rs.ZeroBond(10.0)))
