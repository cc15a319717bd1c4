"""The fit of curves that have the regime, and perhaps some parameters, in common."""
