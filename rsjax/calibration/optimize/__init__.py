"""Minimising inside a box, from many starts at once. Nothing here knows any finance."""
