"""A closed loop in exact rational numbers."""
