"""`rsjax explain`, and its report."""
