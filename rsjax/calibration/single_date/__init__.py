"""Fitting a model to one day's quotes."""
