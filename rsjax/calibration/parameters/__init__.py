"""Which of a model's numbers are fitted, and the coordinates of the search."""
