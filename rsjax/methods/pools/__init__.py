"""Claims on a pool of issuers: exact chains of defaults, and sampled paths of the regime."""
