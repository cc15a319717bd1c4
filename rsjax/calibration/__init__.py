"""Fitting models to quotes, to histories of quotes and to rating transitions."""
