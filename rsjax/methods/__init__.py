"""How a price is computed: a file for each numerical method, and what they share."""
