"""Read timed columns with names and units from a table."""
