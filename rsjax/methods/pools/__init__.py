"""Claims on a pool of issuers, by an exact chain of defaults or by sampled paths of the regime."""
