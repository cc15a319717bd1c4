"""Fitting one model to a history of quotes whose regimes are hidden."""
