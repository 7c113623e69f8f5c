"""Lyapunov equations for batches of linear systems, solved by doubling.

SciPy's solvers take one system at a time, and serve wherever there is only one.
"""

import numpy as np

from ...common.validation import Floats

MAX_DOUBLING_COUNT = 40  # The series is summed to at most 2⁴⁰ terms.


def solve_discrete_lyapunov(transitions: Floats, diagonals: Floats) -> Floats:
    """Solve X = A X Aᵀ + diag(q) by Smith's doubling, which is insensitive to the states' units.

    Args:
        transitions: The stable matrices A, shape (..., n, n).
        diagonals: The vectors q, shape (..., n).
    """
    total = diagonals[..., None] * np.eye(diagonals.shape[-1])
    for _ in range(MAX_DOUBLING_COUNT):
        increment = transitions @ total @ transitions.mT
        total, transitions = total + increment, transitions @ transitions
        if not (np.linalg.diagonal(increment) > 1e-12 * np.linalg.diagonal(total)).any():
            break
    return (total + total.mT) / 2


def compute_cost_matrices(system_matrices: Floats, weights: Floats, duration: float) -> Floats:
    """Return the S with ∫ xᵀ Q x dt = x₀ᵀ S x₀ over ``duration``, for dx/dt = A x.

    S tends to the solution of Aᵀ S + S A + Q = 0, but stays finite for a marginally stable mode.

    Args:
        system_matrices: The matrices A, shape (batch, n, n).
        weights: The matrices Q, shape (batch, n, n).
        duration: The horizon, in the plant's time unit.
    """
    max_rate = np.abs(system_matrices).sum(axis=2).max(initial=0.0)
    doubling_count = int(np.ceil(np.log2(1 + 20 * max_rate * duration)))
    step, identity = duration / 2**doubling_count, np.eye(system_matrices.shape[1])
    scaled = step * system_matrices
    # The matrix exponential to fourth order, by Horner's rule.
    transition = identity + scaled / 4
    for order in (3, 2, 1):
        transition = identity + scaled @ transition / order
    costs = step / 2 * (weights + transition.mT @ weights @ transition)
    for _ in range(doubling_count):
        costs, transition = costs + transition.mT @ costs @ transition, transition @ transition
    return costs
