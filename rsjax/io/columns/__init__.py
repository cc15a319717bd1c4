"""From cells to typed columns: what each header means, and its numbers, dates and units."""
