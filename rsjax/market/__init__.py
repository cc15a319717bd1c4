"""Tables, quotes, dates and model files: the code that touches files."""
