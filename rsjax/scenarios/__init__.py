"""Pricing a file of scenarios of any length, resumably, on one host or many."""
