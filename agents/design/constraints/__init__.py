"""Constraints on a design: local stability, robustness margins and Lyapunov conditions."""
