"""Files: tables of instruments and quotes, and models."""
