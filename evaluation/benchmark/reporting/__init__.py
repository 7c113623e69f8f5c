"""Statistics, tables, figures and reports of a benchmark's records."""
