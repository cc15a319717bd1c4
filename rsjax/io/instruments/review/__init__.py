"""Warnings about what a table holds that was not used, or that contradicts how it was read."""
