"""The closed loop to first order and V to second order, by finite differences of the simulator.

All matrices refer to the states divided by `LocalLinearization.scale`, so they are independent of
the states' units.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ...simulation.simulator import Conditions, Simulator
from ..differences import KINK_DETECTING, THREE_POINT, compute_differences
from .continuous_equivalent import SampleMap, apply_bilinear_transform
from .dead_zone import find_dead_bands
from .definiteness import evaluate_pairs

# Finite-difference steps, as fractions of each state's scale.
JACOBIAN_STEP, HESSIAN_STEP, SECANT_STEP = 1e-6, 1e-4, 0.05
NEWTON_STEPS = 5
MAX_SAMPLED_STATES = 64  # states plus memory entries; a larger loop is only simulated
# A mode that grows by less than this fraction over an episode is neutral, like the mean of a
# consensus protocol.
NEUTRAL_GROWTH = 1e-3


class LinearizedLoops(NamedTuple):
    """One linear loop for each design.

    Attributes:
        matrix: The closed-loop system matrix A, shape (design, n, n).
        error: The Jacobian of the error, shape (design, error, n).
        inputs: The Jacobian of the inputs, shape (design, input, n).
        exists: Whether the linearization exists. Where it does not, the matrices are zero.
        growth: For a sampled or delayed loop, whose ``matrix`` is a bilinear transform, the growth
            rate of its least stable mode.
    """

    matrix: Floats
    error: Floats
    inputs: Floats
    exists: NDArray[np.bool_]
    growth: Floats | None = None

    def select_rows(self, rows: NDArray[Any]) -> "LinearizedLoops":
        """Return the loops that the indices or the mask ``rows`` select."""
        growth = None if self.growth is None else self.growth[rows]
        return LinearizedLoops(
            self.matrix[rows], self.error[rows], self.inputs[rows], self.exists[rows], growth
        )


class LocalLinearization:
    """Linearizes a plant near its equilibrium, at one time and one set of physical parameters.

    Attributes:
        size: The number of states and memory entries.
        equilibrium: The declared equilibrium at that time.
        offset: The initial state minus ``equilibrium``.
        scale: The typical deviation of each state.
        neutral_rate: The growth rate (1/s) within which a mode is neutral.
        max_growth_rate: The largest growth rate (1/s) of a loop that counts as stable.
    """

    def __init__(self, simulator: Simulator, at: Conditions) -> None:
        self.simulator, self.plant = simulator, simulator.plant
        self._at = Conditions(at.time, at.state, at.params, at.physical)
        self.size = len(self.plant.states) + simulator.memory_size
        self.equilibrium = simulator.evaluate_signals(self._at).equilibrium[0]
        self.offset = np.nan_to_num(self.plant.initial_state - self.equilibrium)
        magnitude = np.fmax(np.abs(self.offset), 0.01 * np.abs(self.equilibrium))
        min_scale, max_scale = simulator.scale_bounds
        is_informative = (magnitude > 1e-6 * magnitude.max()) | (magnitude > 1e-6 * max_scale)
        default = np.median(magnitude[is_informative]) if is_informative.any() else 1.0
        self.scale = np.where(is_informative, magnitude, np.clip(default, min_scale, max_scale))
        self.neutral_rate = self.max_growth_rate = NEUTRAL_GROWTH / self.plant.duration

    def is_valid_for(self, designs: Floats) -> bool:
        """Return True if eigenvalues decide stability: time-invariant, and with no dead band."""
        if not self.is_time_invariant(designs):
            return False
        points, loops = self._linearize_at_equilibria(designs)
        first = loops.exists.argmax()
        equilibrium = self._at._replace(state=points[first], params=designs[first])
        return not (find_dead_bands(self.simulator, equilibrium, self.scale) <= 1).any()

    def find_equilibria(self, designs: Floats) -> Floats:
        """Return each design's closed-loop equilibrium, which may differ from the declared one."""
        return self._linearize_at_equilibria(designs)[0]

    def is_time_invariant(self, designs: Floats) -> bool:
        """Return True if some design has a smooth equilibrium and a Jacobian that stays constant.

        The Jacobian is compared at two later times within one interval.
        """
        if self.simulator.memory_size and self.size > MAX_SAMPLED_STATES:
            return False
        loops = self.linearize_ideal(designs)
        is_constant = loops.exists
        for fraction in (0.37, 0.91):
            if not is_constant.any():
                break
            time = float(np.asarray(self._at.time)) + fraction * self.plant.interval
            later = LocalLinearization(self.simulator, self._at._replace(time=time))
            later.scale = self.scale
            later_loops = later.linearize_ideal(designs)
            is_close = self._are_jacobians_close(loops.matrix, later_loops.matrix)
            is_constant = is_constant & later_loops.exists & is_close
        return bool(is_constant.any())

    def require_decay_if_possible(self, designs: Floats) -> None:
        """Disallow neutral modes, which may be slow divergence, if one of ``designs`` has none."""
        growth_rates = self.compute_growth_rates(self.linearize_implemented(designs))
        if (growth_rates <= -self.neutral_rate).any():
            self.max_growth_rate = -self.neutral_rate

    def linearize_ideal(self, designs: Floats) -> LinearizedLoops:
        """Linearize the loops without sampling and delays, each at its own equilibrium."""
        return self._linearize_at_equilibria(designs)[1]

    def linearize_implemented(self, designs: Floats) -> LinearizedLoops:
        """Linearize the loops with their sampling and delays. The memory follows the states."""
        if (period := self.simulator.cycle) is None:
            return self.linearize_ideal(designs)
        if self.plant.closed_loop.uses_past_commands:
            sample_map, ideal = self._linearize_at_fixed_points(designs)
        else:
            points, ideal = self._linearize_at_equilibria(designs)
            points = np.where(ideal.exists[:, None], points, self.equilibrium)
            sample_map = self._build_sample_map(designs, points)
        transitions, state_count = sample_map.compute_jacobian()[1], len(self.equilibrium)
        exists = ideal.exists & (np.abs(transitions) < 1e100).all(axis=(1, 2))
        transitions[~exists] = 0.0
        matrix, output_factor = apply_bilinear_transform(transitions, period)
        error = ideal.error @ output_factor[:, :state_count]
        inputs = ideal.inputs @ output_factor[:, :state_count]
        if self.simulator.source.command_slot_count:
            newest = slice(state_count, state_count + len(self.plant.control))
            inputs = sample_map.units[:, newest, None] * transitions[:, newest] @ output_factor
        spectral_radius = np.abs(np.linalg.eigvals(transitions)).max(axis=1)
        growth_rates = np.log(np.maximum(spectral_radius, 1e-300)) / period
        return LinearizedLoops(matrix, error, inputs, exists, growth_rates)

    def _build_sample_map(self, designs: Floats, points: Floats) -> SampleMap:
        at = self._at._replace(state=points, params=designs)
        return SampleMap(self.simulator, at, self.scale)

    def _linearize_at_fixed_points(self, designs: Floats) -> tuple[SampleMap, LinearizedLoops]:
        """Linearize an incremental law, whose equilibrium only the sample map determines."""
        sample_map = self._build_sample_map(designs, np.tile(self.equilibrium, (len(designs), 1)))
        is_converged = sample_map.find_fixed_points(NEWTON_STEPS)
        points = sample_map.points[:, : len(self.equilibrium)]
        _, ideal = self._compute_differences(designs, points, JACOBIAN_STEP, need_smooth=True)
        return sample_map, ideal._replace(exists=ideal.exists & is_converged)

    def _linearize_at_equilibria(self, designs: Floats) -> tuple[Floats, LinearizedLoops]:
        """Return the equilibria from Newton's method, and the ideal loops there."""
        if self.plant.closed_loop.uses_past_commands:
            sample_map, loops = self._linearize_at_fixed_points(designs)
            return sample_map.points[:, : len(self.equilibrium)], loops
        points = np.tile(self.equilibrium, (len(designs), 1))
        for _ in range(NEWTON_STEPS + 1):
            rates, loops = self._compute_differences(
                designs, points, JACOBIAN_STEP, need_smooth=True
            )
            tolerance = 1e-5 * (np.abs(loops.matrix).sum(axis=2) + self.neutral_rate)
            is_converged = (np.abs(rates) <= tolerance).all(axis=1)
            is_active = loops.exists & ~is_converged
            if not is_active.any():
                break
            step = np.linalg.pinv(loops.matrix[is_active], rcond=1e-9) @ rates[is_active, :, None]
            points[is_active] -= self.scale * step[..., 0]
        return points, loops._replace(exists=loops.exists & is_converged)

    def linearize_by_secants(self, designs: Floats) -> LinearizedLoops:
        """Return secant approximations, a heuristic for loops without a smooth equilibrium."""
        points = np.tile(self.equilibrium, (len(designs), 1))
        return self._compute_differences(designs, points, SECANT_STEP, need_smooth=False)[1]

    def compute_growth_rates(self, loops: LinearizedLoops) -> Floats:
        """Return each loop's spectral abscissa (1/s); infinity where it has no linearization."""
        growth_rates = loops.growth
        if growth_rates is None:
            growth_rates = np.linalg.eigvals(loops.matrix).real.max(axis=1)
        return np.where(loops.exists, growth_rates, np.inf)

    def compute_quadratic_form(self, designs: Floats) -> Floats:
        """Return the P with V ≈ xᵀPx at the equilibrium, shape (design, state, state)."""
        state_count = len(self.equilibrium)
        rows, columns = np.triu_indices(state_count)
        identity = np.eye(state_count)
        steps = HESSIAN_STEP * self.scale * (identity[rows] + identity[columns])
        points = self.equilibrium + np.vstack([np.zeros(state_count), steps, -steps])
        values = evaluate_pairs(self.simulator, self._at, designs, points).lyapunov
        with np.errstate(all="ignore"):
            increases = (values[:, 1:] - values[:, :1]).reshape(len(designs), 2, -1).mean(axis=1)
            # The polarization identity gives P from (eᵢ + eⱼ)ᵀP(eᵢ + eⱼ).
            forms = np.empty((len(designs), state_count, state_count))
            forms[:, rows, columns] = forms[:, columns, rows] = increases / HESSIAN_STEP**2
            diagonal = forms.diagonal(axis1=1, axis2=2) / 4
            matrices = (forms - diagonal[:, None] - diagonal[:, :, None]) / 2
        return np.where(np.isfinite(matrices), matrices, 0.0)

    def _compute_differences(
        self, designs: Floats, points: Floats, step: float, need_smooth: bool
    ) -> tuple[Floats, LinearizedLoops]:
        """Return the scaled dx/dt at ``points``, and the ideal loops linearized there.

        With ``need_smooth``, a loop whose one-sided Jacobians differ has no linearization.
        """
        state_count = len(self.equilibrium)

        def evaluate_probes(probes: Floats) -> Floats:
            signals = evaluate_pairs(self.simulator, self._at, designs, probes)
            with np.errstate(all="ignore"):
                scaled_rates = signals.rate / self.scale
            return np.concatenate([scaled_rates, signals.error, signals.deviation], axis=2)

        stencil = KINK_DETECTING if need_smooth else THREE_POINT
        values, jacobian, forward, backward = compute_differences(
            evaluate_probes, points, step * self.scale, step, stencil
        )
        with np.errstate(all="ignore"):
            exists = (np.abs(jacobian) < 1e100).all(axis=(1, 2))
            if need_smooth:
                exists &= self._are_jacobians_close(
                    forward[:, :state_count], backward[:, :state_count]
                )
        jacobian[~exists] = 0.0
        boundaries = [state_count, state_count + len(self.plant.error)]
        matrix, error, inputs = np.split(jacobian, boundaries, axis=1)
        return values[:, :state_count], LinearizedLoops(matrix, error, inputs, np.asarray(exists))

    def _are_jacobians_close(self, first: Floats, second: Floats) -> NDArray[np.bool_]:
        tolerance = 1e-3 * np.abs(first).max(axis=2, keepdims=True) + self.neutral_rate
        return (np.abs(first - second) <= tolerance).all(axis=(1, 2))
