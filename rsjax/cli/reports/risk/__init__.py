"""The report of `rsjax risk`."""
