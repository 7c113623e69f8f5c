"""Minimise a function over a box. Nothing here sees a plant."""
