"""The multi-loop disk margin, for simultaneous perturbations at all actuators.

It is the balanced disk margin of Seiler, Packard and Gahinet, "An Introduction to Disk Margins":
the inverse of the peak of the structured singular value μ(S − I/2). μ is bounded from above by
diagonal (D) scaling, which is exact for up to three actuators and conservative for more.
"""

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats

Complexes = NDArray[np.complex128]
MAX_SCALINGS = 20  # frequencies at which D is optimized
MAX_LOG_SCALE = 25.0
OSBORNE_SWEEP_COUNT = 6


def _apply_scaling(matrices: Complexes, log_scales: Floats) -> Complexes:
    """Return D·M·D⁻¹ with D = diag(exp(``log_scales``))."""
    return np.asarray(matrices * np.exp(log_scales[..., :, None] - log_scales[..., None, :]))


def _compute_scaled_norms(matrices: Complexes, log_scales: Floats) -> Floats:
    """Return the spectral norm of each D·M·D⁻¹, which is an upper bound on μ(M)."""
    return np.asarray(np.linalg.norm(_apply_scaling(matrices, log_scales), 2, axis=(-2, -1)))


def _compute_osborne_scaling(matrices: Complexes) -> Floats:
    """Return the log scales that minimize each Frobenius norm, by Osborne's iteration."""
    size, log_scales = matrices.shape[-1], np.zeros(matrices.shape[:-1])
    off_diagonal_squares = np.abs(matrices) ** 2 * (1 - np.eye(size))
    for _ in range(OSBORNE_SWEEP_COUNT):
        for index in range(size):
            squared_scales = np.exp(2 * log_scales)
            column_sum = (off_diagonal_squares[..., index] * squared_scales).sum(axis=1)
            row_sum = (off_diagonal_squares[:, index] / squared_scales).sum(axis=1)
            log_scale = np.log((column_sum + 1e-300) / (row_sum + 1e-300)) / 4
            log_scales[:, index] = log_scale.clip(-MAX_LOG_SCALE, MAX_LOG_SCALE)
    return log_scales


def _optimize_scaling(matrix: Complexes, initial_log_scales: Floats) -> Floats:
    """Return the log scales that minimize the spectral norm of D·M·D⁻¹."""
    from scipy.optimize import minimize

    def compute_log_norm_and_gradient(log_scales: Floats) -> tuple[float, Floats]:
        left, singular_values, right = np.linalg.svd(_apply_scaling(matrix, log_scales))
        return np.log(singular_values[0]), np.abs(left[:, 0]) ** 2 - np.abs(right[0]) ** 2

    bounds = [(-MAX_LOG_SCALE, MAX_LOG_SCALE)] * len(initial_log_scales)
    result = minimize(compute_log_norm_and_gradient, initial_log_scales, jac=True, bounds=bounds)
    return np.asarray(result.x)


def compute_disk_margin(sensitivities: Complexes) -> float:
    """Return the disk margin α of a stable loop.

    Args:
        sensitivities: S at each frequency, shape (frequency_count, actuator_count, actuator_count).
    """
    matrices = sensitivities - np.eye(sensitivities.shape[-1]) / 2
    log_scales = _compute_osborne_scaling(matrices)
    mu_bounds, optimized = _compute_scaled_norms(matrices, log_scales), set[int]()
    # Optimize D at the peak frequency, and apply it at all frequencies, until the peak stays.
    while (peak := int(mu_bounds.argmax())) not in optimized and len(optimized) < MAX_SCALINGS:
        optimized.add(peak)
        peak_log_scales = _optimize_scaling(matrices[peak], log_scales[peak])
        mu_bounds = np.minimum(mu_bounds, _compute_scaled_norms(matrices, peak_log_scales))
    return float(1 / mu_bounds.max())
