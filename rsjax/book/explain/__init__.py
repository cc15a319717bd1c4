"""The change in a book's value between two days, by cause."""
