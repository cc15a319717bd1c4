"""Ways to compute exp(∫ (A - diag c) dt), the discounted transition matrix of a chain."""
