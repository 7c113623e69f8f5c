"""Synthesis of Lyapunov functions and of safe sets of gains."""
