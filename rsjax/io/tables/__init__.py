"""Bytes to cells of text, and back."""
