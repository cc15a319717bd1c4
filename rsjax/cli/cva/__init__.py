"""`rsjax cva`, and its report."""
