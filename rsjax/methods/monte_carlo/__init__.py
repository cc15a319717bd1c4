"""Prices as averages over paths of the regime."""
