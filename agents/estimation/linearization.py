"""Finite-difference linearisation along a trajectory, for the EKF and for identification."""

from collections.abc import Callable

import numpy as np

from ...common.validation import Floats


def linearize_along_trajectory(
    function: Callable[[Floats], Floats], points: Floats, steps: Floats, indices: np.ndarray
) -> tuple[Floats, Floats]:
    """Evaluate `function` and its forward-difference Jacobian at every point, in one batch.

    Args:
        function: Maps shape (variant_count, point_count, size) to (variant_count, point_count,
            value_count). Variant 0 is unperturbed, and variant i + 1 perturbs ``indices[i]``.
        points: The trajectory, shape (point_count, size).
        steps: The signed finite-difference step of each coordinate, shape (size,).
        indices: The coordinates to differentiate by. Their steps must be nonzero.

    Returns:
        The values, shape (point_count, value_count), and the Jacobians, shape (point_count,
        value_count, len(indices)). Non-finite values of `function` propagate to both.
    """
    offsets = np.vstack([np.zeros_like(steps), np.diag(steps)[indices]])
    values = function(points + offsets[:, None])
    differences = (values[1:] - values[0]).transpose(1, 2, 0)
    return values[0], differences / steps[indices]


def invert_output_jacobian(scaled_jacobian: Floats, state_scales: Floats) -> Floats:
    """Return the matrix that maps an output residual to the minimum-norm state correction.

    The pseudoinverse is taken with scaled states and equilibrated rows, so it is unit-invariant.

    Args:
        scaled_jacobian: ∂y/∂x times `state_scales`, shape (output_count, state_count).
        state_scales: The magnitude of each state, shape (state_count,).
    """
    row_norms = np.abs(scaled_jacobian).max(axis=1, keepdims=True) + 1e-300
    inverse = np.linalg.pinv(scaled_jacobian / row_norms, rcond=1e-6)
    return inverse / row_norms.T * state_scales[:, None]
