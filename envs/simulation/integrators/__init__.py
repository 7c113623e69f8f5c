"""Writes the integrator, with one plant inside it, as LLVM code over vector lanes."""
