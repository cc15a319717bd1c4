"""Files of any format as headers and rows of text, and the writing of tables."""
