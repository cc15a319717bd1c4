"""The routes by which `FactoredSeries` sums its series, and the work that they share."""
