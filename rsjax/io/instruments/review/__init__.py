"""Warnings of what a table holds that its reading leaves out or contradicts."""
