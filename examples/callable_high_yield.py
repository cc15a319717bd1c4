"""A high-yield issuer calls its bond when its credit improves, more than when rates fall."""

import rsjax as rs

rs.enable_x64()

# The issuer is weak today. It may recover, or fall into distress.
generator = [[-0.15, 0.15, 0.0], [0.25, -0.4, 0.15], [0.0, 0.4, -0.4]]
model = rs.Model(generator, rate=0.04, hazard=[0.01, 0.06, 0.2], loss=0.6)
factor = rs.HullWhite(speed=0.03, volatility=0.008)
today = 1

# Eight years, not callable for three, and then at a premium that steps down.
bullet = rs.CouponBond.regular(0.08, 8.0)
bond = rs.CallableBond(bullet, [3.0, 4.0, 5.0], [1.04, 1.02, 1.0], any_time=True)

# One regime at the spread that gives the bullet the same price: all that a tree in rates sees.
price = rs.price(model, bullet)[today]
one_regime = rs.Model([[0.0]], rate=rs.bond_yield(bullet, price), rate_factor=factor)

values = {
    "rates alone": rs.option_value(one_regime, bond)[0],
    "regimes alone": rs.option_value(model, bond)[today],
    "both": rs.option_value(model.replace(rate_factor=factor), bond)[today],
}
print(f"The bullet is worth {100 * price:.2f}. Per 100, the call is worth, from")
for source, value in values.items():
    print(f"  {source:14} {100 * value:.2f}")
