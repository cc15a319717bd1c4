"""Backward induction over dates, for claims with floating coupons or exercise rights."""
