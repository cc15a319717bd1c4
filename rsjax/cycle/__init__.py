"""Ratings through the economic cycle: default curves, credit losses and migration risk."""
