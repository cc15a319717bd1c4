"""The rows of a table that are interest rate swaps."""
