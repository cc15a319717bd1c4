"""All drawing. A figure takes arrays or a model, and each result's `plot` calls its figure."""
