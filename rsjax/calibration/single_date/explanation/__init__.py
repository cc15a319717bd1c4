"""What a fit tells its reader: its warnings, and what to try next."""
