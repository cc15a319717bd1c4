"""Market prices, and their distance from a model's in yield, spread or volatility."""
