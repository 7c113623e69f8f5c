"""State and parameter estimation from timed measurements. No module here chooses gains."""
