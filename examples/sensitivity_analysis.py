"""What moves a bond's price, what that means for a book, and how to hedge it."""

import numpy as np

import rsjax as rs

rs.enable_x64()

model = rs.Model(
    generator=[[-0.38, 0.34, 0.04], [0.25, -0.30, 0.05], [0.20, 0.10, -0.30]],
    rate=0.03,
    hazard=[0.007, 0.04, 0.11],
    loss=[0.4, 0.6, 0.9],
    names=["calm", "tense", "crisis"],
)
bonds = rs.CouponBond.regular(coupon=0.05, maturity=[2.0, 5.0, 10.0])

# Each derivative has the price's axes (bond, starting regime), and then its parameter's.
slopes = rs.sensitivities(model, bonds)
print(f"The ten-year bond is worth {slopes.price[2, 0]:.4f} in the calm regime.")
print("Its derivative in each regime's hazard:", np.round(slopes.hazard[2, 0], 3))
print("Its derivative in each switching rate:", np.round(slopes.generator[2, 0], 3), sep="\n")

book = rs.book_risk(model, bonds, positions=[5e6, -2e6, 3e6], regime="calm").total()
print(f"The book is worth {book.value:,.0f}, and gains")
print(f"  {book.cs01:12,.0f} if credit spreads rise by a basis point")
print(f"  {book.jump_to_regime[2]:12,.0f} on a switch to the crisis")
print(f"  {book.jump_to_default:12,.0f} on default")

# Three regimes take three instruments: one for each switch, and one for default.
hedge = rs.hedge(model, rs.ZeroBond(7.0), bonds)
print("To hedge a seven-year zero, buy", np.round(hedge.holdings[0], 3), "of the three bonds.")
print(f"The risk that is left is {hedge.risk[0]:.1e} a year.")
