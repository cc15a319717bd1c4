"""`rsjax ecl`, and its report."""
