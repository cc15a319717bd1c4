"""The fit of an economic cycle to counts of obligors and defaults."""
