"""The numerical methods, a file each."""
