"""Large batches of models, in chunks that fit the cache or the memory, on every core or device."""
