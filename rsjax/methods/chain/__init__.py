"""Methods for claims that depend on the regime and on default alone."""
