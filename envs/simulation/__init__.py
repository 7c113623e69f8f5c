"""Code generation, the integrators and the batched simulator."""
