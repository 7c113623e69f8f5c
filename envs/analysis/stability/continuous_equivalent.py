"""Linearize a sampled or delayed loop, and convert it to an equivalent continuous-time loop.

The map over one hyperperiod of its clocks is time-invariant. This is lifting for a multirate loop,
and semi-discretization for a transport delay.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ...model.sampling import find_next_sample_indices
from ...simulation.compiler.programs import MOMENTS
from ...simulation.simulator import Accuracy, Conditions, Simulator
from ..differences import (
    CENTRAL,
    FORWARD,
    apply_sample_map,
    compute_differences,
    expand_conditions,
)

ACCURACY = Accuracy(rtol=1e-9, max_steps=2_000)
RELATIVE_STEP = 1e-6  # of each entry's unit; a rate limit must not be active within it


class SampleMap:
    """The one-cycle map of state and memory, for the design and state in each row of ``at``.

    Attributes:
        points: Each state followed by its steady-state memory under the ideal law, shape (row, n).
        units: The change of each of those entries when the states change by ``scale``.
    """

    def __init__(self, simulator: Simulator, at: Conditions, scale: Floats) -> None:
        cycle, states = simulator.cycle or 0.0, np.asarray(at.state)
        sample_time = cycle * find_next_sample_indices(np.asarray(at.time), cycle)
        at = at._replace(time=sample_time, memory=None)
        self._apply_map = partial(apply_sample_map, simulator, at, accuracy=ACCURACY)

        def compute_memory(probes: Floats) -> Floats:
            memory = simulator.compute_steady_memory(expand_conditions(simulator, at, probes))
            return memory.reshape(*probes.shape[:2], -1)

        memory = compute_differences(compute_memory, states, RELATIVE_STEP * scale, 1.0, FORWARD)
        units = np.abs(memory.jacobian).sum(axis=2) / RELATIVE_STEP
        units = np.where(units > 0, units, np.abs(memory.value))
        history = simulator.source.history_slice
        units[:, history] = units[:, history][:, ::MOMENTS].repeat(MOMENTS, axis=1)
        self.points = np.hstack([states, memory.value])
        self.units = np.hstack(
            [np.broadcast_to(scale, states.shape), np.where(units > 0, units, 1)]
        )

    def compute_jacobian(self) -> tuple[Floats, Floats]:
        """Return the displacement of the ``points`` and the Jacobian there, in ``units``."""
        steps = RELATIVE_STEP * self.units
        differences = compute_differences(
            self._apply_map, self.points, steps, steps[..., None], CENTRAL
        )
        return (differences.value - self.points) / self.units, differences.jacobian

    @np.errstate(all="ignore")
    def find_fixed_points(self, max_iterations: int) -> NDArray[np.bool_]:
        """Move the ``points`` to fixed points by Newton's method, and mark those that converge."""
        for remaining in range(max_iterations, -1, -1):
            residuals, jacobians = self.compute_jacobian()
            is_finite = (np.abs(jacobians) < 1e100).all(axis=(1, 2))
            is_converged = is_finite & (np.abs(residuals) <= 1e-3 * RELATIVE_STEP).all(axis=1)
            is_active = is_finite & ~is_converged
            if not (remaining and is_active.any()):
                break
            inverses = np.linalg.pinv(np.eye(residuals.shape[1]) - jacobians[is_active], rcond=1e-9)
            updates = (inverses @ residuals[is_active, :, None])[..., 0]
            self.points[is_active] += self.units[is_active] * updates
        return np.asarray(is_converged)


def apply_bilinear_transform(transitions: Floats, period: float) -> tuple[Floats, Floats]:
    """Return the continuous-time A for each transition matrix, and a right factor for its C.

    With that factor, the integral of the squared output equals its sum over the samples times
    ``period``.
    """
    identity = np.eye(transitions.shape[1])
    inverse = np.linalg.pinv(transitions + identity)
    return 2 / period * (transitions - identity) @ inverse, 2 * inverse
