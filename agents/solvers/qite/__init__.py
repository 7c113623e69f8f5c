"""Quantum imaginary-time evolution (QITE) as a QUBO solver, and its three engines."""
