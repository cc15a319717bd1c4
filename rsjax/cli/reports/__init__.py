"""What each command prints: one set of results, as text, as JSON and as a table."""
