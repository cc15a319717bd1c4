"""One fit for a whole market: a hazard profile for each of many issuers on one chain."""
