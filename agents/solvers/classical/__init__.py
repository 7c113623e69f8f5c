"""Classical QUBO solvers."""
