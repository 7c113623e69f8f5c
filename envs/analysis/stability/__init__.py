"""Local stability of a design, and whether its V is a Lyapunov function."""
