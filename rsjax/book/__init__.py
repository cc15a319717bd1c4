"""A book of positions: its value, its risk and its losses, for one issuer or for many."""
