"""Reproduce the paper's results section with the paper preset."""

from .report import reproduce

__all__ = ["reproduce"]
