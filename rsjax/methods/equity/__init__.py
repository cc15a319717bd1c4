"""Methods for claims on the stock."""
