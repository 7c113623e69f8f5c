"""The finite-difference stencils, against exact Jacobians."""

import numpy as np
import pytest

from qcodesign.envs.analysis.differences import (
    CENTRAL,
    FORWARD,
    KINK_DETECTING,
    THREE_POINT,
    compute_differences,
)

POINTS = np.array([[0.3, -1.2], [2.0, 0.5]])


def evaluate_smooth_function(probes):
    x, y = probes[..., 0], probes[..., 1]
    return np.stack([np.exp(x) * y, np.sin(y), x**3], axis=-1)


@pytest.mark.parametrize(
    ("stencil", "order"), [(FORWARD, 1), (CENTRAL, 2), (THREE_POINT, 2), (KINK_DETECTING, 2)]
)
def test_jacobian_convergence_order(stencil, order):
    exact = [[[np.exp(x) * y, np.exp(x)], [0, np.cos(y)], [3 * x**2, 0]] for x, y in POINTS]
    errors = []
    for step in (2e-3, 1e-3):
        steps = step * np.array([[1.0, 2.0], [0.5, 1.0]])
        result = compute_differences(
            evaluate_smooth_function, POINTS, steps, steps[:, None], stencil
        )
        np.testing.assert_allclose(result.value, evaluate_smooth_function(POINTS), atol=1e-4)
        errors.append(np.abs(result.jacobian - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize(
    ("function", "is_smooth"), [(np.sin, True), (np.abs, False), (np.sign, False), (np.cbrt, False)]
)
def test_one_sided_slopes_differ_at_kink_jump_and_root(function, is_smooth):
    step = 1e-6
    result = compute_differences(function, np.zeros((1, 1)), np.array([step]), step, KINK_DETECTING)
    assert np.allclose(result.forward, result.backward, rtol=1e-3) == is_smooth
