"""Loan tapes, read a block of loans at a time."""
