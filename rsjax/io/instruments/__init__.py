"""From typed columns to books, quotes, curves and transition matrices."""
