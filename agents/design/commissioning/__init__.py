"""Commissioning: find a stabilising design before the first decision."""
