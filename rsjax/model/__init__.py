"""How the market moves: the regime chain, its rates and the risk-free curve."""
