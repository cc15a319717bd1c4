"""`rsjax cycle`: its flags and its report."""
