"""Exposure to a counterparty, and what its default is expected to cost."""
