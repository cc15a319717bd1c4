"""How an exposure is found: by quadrature or by sampling, from the same values on a mesh."""
