"""Interval arithmetic: branch-and-bound proofs and confirmed counterexamples."""
