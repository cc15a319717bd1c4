"""The work on a claim's dates and on the curve that all models share, done once."""
