"""The risk of a pool of issuers: its losses, its exposures and its simulated paths."""
