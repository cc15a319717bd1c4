"""Claims with floating coupons or choices, valued backwards from date to date."""
