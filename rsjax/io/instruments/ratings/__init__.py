"""Tables by rating: counts of defaults, and matrices of transitions."""
