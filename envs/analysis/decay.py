"""The quadratic V of a plant's `LyapunovEquation`, and a test of its decay at the samples."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from ...common.validation import Floats
from ..model.plant import Plant
from ..model.sampling import find_next_sample_indices
from ..simulation.simulator import Accuracy, Conditions, Simulator
from .differences import FORWARD, apply_sample_map, compute_differences
from .lyapunov_equation import solve_discrete_lyapunov

# The weight in Q of each pending command and hidden lag, as a fraction of its own variance.
AUXILIARY_WEIGHT = 0.01
ACCURACY = Accuracy(rtol=1e-8, max_steps=2_000)
RELATIVE_STEP = 1e-6  # of the finite differences, as a fraction of each entry's magnitude
NEWTON_ITERATIONS = 2


@functools.lru_cache(maxsize=16)
def _compile_q_diagonal(plant: Plant) -> Callable[..., Any]:
    loop = plant.closed_loop
    diagonal = list(loop.lyapunov_diagonal or [1] * len(loop.states))
    return sympy.lambdify(loop.design, diagonal, dummify=True)


def compute_q_diagonal(plant: Plant, designs: Floats) -> Floats:
    """Return the diagonal of Q, shape (..., state), for ``designs`` of shape (..., parameter).

    Every entry is 1 for a plant without a `LyapunovEquation`.
    """
    entries = _compile_q_diagonal(plant)(*np.moveaxis(designs, -1, 0))
    return np.stack([np.broadcast_to(entry, designs.shape[:-1]) for entry in entries], -1) * 1.0


def _get_diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


@np.errstate(all="ignore")
def compute_ellipsoid_shape(
    transitions: Floats, q_diagonal: Floats, period: float, rate: float = 0.0
) -> Floats:
    """Return P⁻¹ for V = xᵀPx from a discrete Lyapunov equation; NaN for a loop that is too slow.

    V decays at a rate halfway between ``rate`` and that of the square of the slowest mode.

    Args:
        transitions: The Jacobians of the sample map, shape (..., n, n).
        q_diagonal: Q for the leading states, shape (..., state). The remaining entries of the n are
            pending commands and hidden lags.
        period: The sample time.
        rate: The required exponential decay rate of V.
    """
    state_count, size = q_diagonal.shape[-1], transitions.shape[-1]
    max_contraction = math.exp(-rate * period)
    spectral_radius = np.abs(np.linalg.eigvals(transitions)).max(axis=-1)[..., None]
    is_feasible = spectral_radius**2 < max_contraction * (1 - 1e-9)
    contraction = np.maximum(spectral_radius, 0.1 * max_contraction**0.5) * max_contraction**0.5
    scaled = np.where(is_feasible[..., None], transitions / contraction[..., None] ** 0.5, 0.0)
    padding = np.zeros((*q_diagonal.shape[:-1], size - state_count))
    shape = solve_discrete_lyapunov(scaled, np.concatenate([period * q_diagonal, padding], axis=-1))
    if size > state_count:
        diagonal = _get_diagonal(shape)
        variances = diagonal + 1e-12 * diagonal[..., :state_count].min(-1, keepdims=True)
        is_auxiliary = np.arange(size) >= state_count
        weights = AUXILIARY_WEIGHT * (1 - contraction) * variances * is_auxiliary
        shape += solve_discrete_lyapunov(scaled, weights)
    return np.where(is_feasible[..., None], shape, np.nan)


def _find_active_entries(jacobians: Floats, state_count: int) -> NDArray[np.bool_]:
    """Mark the states, and the entries of the memory that affect them directly or indirectly."""
    is_active = np.arange(jacobians.shape[-1]) < state_count
    while True:
        extended = is_active | jacobians[:, is_active].any(axis=(0, 1))
        if extended.sum() == is_active.sum():
            return is_active
        is_active = extended


class SampledDecayCheck:
    """Tests the decay of V on the level set through the current state, for each row of ``at``.

    The nonlinear loop is simulated for one noise-free sample from that state, from the level set's
    extreme point in each state and pending command, and from the negatives of those offsets. This
    is no proof, but it is fast enough to be part of a cost.
    """

    @np.errstate(all="ignore")
    def __init__(self, simulator: Simulator, at: Conditions) -> None:
        plant, self._simulator = simulator.plant, simulator
        self._cycle = float(simulator.cycle or 0)
        self._rate = sum(coefficient for coefficient, power in plant.condition.terms if power == 1)
        equilibrium = simulator.evaluate_signals(at._replace(memory=None)).equilibrium

        def broadcast_rows(values: Any) -> Floats:
            return np.broadcast_to(values, (len(equilibrium), np.shape(values)[-1]))

        state = broadcast_rows(at.state)
        memory = broadcast_rows(
            simulator.compute_initial_memory(at) if at.memory is None else at.memory
        )
        sample_time = self._cycle * find_next_sample_indices(np.asarray(at.time), self._cycle)
        self._conditions = Conditions(sample_time, state, at.params, at.physical)

        center = np.hstack([equilibrium, memory])
        scales = np.append(simulator.scales, np.ones(memory.shape[1]))
        steps = RELATIVE_STEP * (np.abs(center) + scales)
        differences = compute_differences(
            self._apply_sample_map, center, steps, steps[:, None], FORWARD
        )
        jacobians = np.nan_to_num(differences.jacobian, posinf=0, neginf=0)
        self._is_active = is_active = _find_active_entries(jacobians, len(simulator.scales))
        self._transitions = jacobians[:, is_active][:, :, is_active]

        # Newton's method finds the point that the sample map moves as far as the equilibrium moves.
        later = at._replace(time=np.add(at.time, self._cycle), memory=None)
        drift = np.hstack([simulator.evaluate_signals(later).equilibrium - equilibrium, 0 * memory])
        inverse = np.linalg.pinv(np.eye(is_active.sum()) - self._transitions, rcond=1e-12)
        next_center = differences.value
        for _ in range(NEWTON_ITERATIONS):
            residual = next_center - center - drift
            center[:, is_active] += (inverse @ residual[:, is_active, None])[..., 0]
            next_center = self._apply_sample_map(center[:, None])[:, 0]
        self._center, self._next_center = center, next_center[:, None, is_active]
        self._offset = (np.hstack([state, memory]) - center + 10 * steps)[:, is_active]

    def _apply_sample_map(self, points: Floats) -> Floats:
        """Return ``points``, shape (row, point, entry), one sample later."""
        return apply_sample_map(self._simulator, self._conditions, np.nan_to_num(points), ACCURACY)

    @np.errstate(all="ignore")
    def compute_violation(self, q_diagonals: Floats, region_scale: float = 1.0) -> Floats:
        """Return the relative increase of V over an interval, clipped to [0, 1], shape (row, V).

        Args:
            q_diagonals: `compute_q_diagonal` of one or more V for each row, shape (row, V, state).
            region_scale: The factor by which the level set through the current state is enlarged.
        """
        shape = compute_ellipsoid_shape(
            self._transitions[:, None], q_diagonals, self._cycle, self._rate
        )
        size, scales = shape.shape[-1], np.sqrt(_get_diagonal(shape))[..., None]
        is_valid = np.asarray(np.isfinite(shape).all(axis=(2, 3)))
        normalized = np.where(is_valid[..., None, None], shape / scales / scales.mT, 0.0)
        p_matrix = np.linalg.inv(normalized + 1e-13 * np.eye(size)) / scales / scales.mT

        current = np.broadcast_to(self._offset[:, None, None], (*is_valid.shape, 1, size))
        level = (current @ p_matrix) @ current.mT
        extreme_points = np.sqrt(level) * shape / scales
        offsets = region_scale * np.concatenate([current, extreme_points], axis=2)
        offsets = np.concatenate([offsets, -offsets], axis=2)
        offsets = np.where(is_valid[..., None, None], offsets, 0.0)
        points = np.repeat(self._center[:, None], offsets.shape[1] * offsets.shape[2], axis=1)
        points[..., self._is_active] += offsets.reshape(len(offsets), -1, size)

        next_points = self._apply_sample_map(points)[..., self._is_active]
        next_offsets = (next_points - self._next_center).reshape(offsets.shape)
        max_next_level = ((next_offsets @ p_matrix) * next_offsets).sum(axis=3).max(axis=2)
        ratio = max_next_level / level[..., 0, 0] / region_scale**2
        growth_rate = (ratio * math.exp(self._rate * self._cycle) - 1) / self._cycle
        return np.nan_to_num(growth_rate * self._simulator.plant.interval, nan=1.0).clip(0, 1)
