"""Logged runs as arrays, and their model-free preprocessing."""
