"""Semidefinite programs that propose V and its S-procedure multipliers.

They only approximate the flow between samples. `enclosure/decay.py` verifies each proposal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ....common.validation import Floats
from ..exact.loop import ProofBudget
from .enclosure.inclusion import LinearFractionalForm, SampleInclusion
from .semidefinite import solve_sdp

# Each flow is discretized in this many steps, over which each channel is affine in time.
STEP_COUNT = 8
# A new ellipsoid is at most this many times as wide as the previous one, in any direction.
MAX_WIDTH_RATIO = 30.0
MAX_MULTIPLIER = 1e5
SECTOR_MARGIN = 1e-3
PROPAGATION_PASSES = 4  # for estimates through channels that feed other channels
_UNIT_VARIANCE_RAMP = np.linspace(-1, 1, STEP_COUNT) / np.linspace(-1, 1, STEP_COUNT).std()


class LyapunovFit(NamedTuple):
    """The matrix of a proposed V, and the lowest invariant level that contains the targets."""

    matrix: Floats
    level: float


class LiftedSystem(NamedTuple):
    """One sample period as a linear map of the state, the constant 1 and channel coefficients.

    Attributes:
        transition: Gives the next state, shape (state_count, column_count).
        input_energies: The matrix of the mean of z² for each channel, shape
            (channel_count, column_count, column_count).
        channel_columns: 1 where a column is a coefficient of the channel, shape
            (channel_count, column_count).
    """

    transition: Floats
    input_energies: Floats
    channel_columns: Floats

    @classmethod
    def from_inclusion(cls, inclusion: SampleInclusion) -> "LiftedSystem":
        """Lift ``inclusion``, with a mean and a trend in time for each channel of a flow."""
        update = inclusion.update
        update_count, *flow_counts = inclusion.channel_counts
        offset = update.variable_count + update_count
        column_count = offset + 2 * sum(flow_counts)
        basis = np.eye(column_count)
        variables = update.outputs.mid @ basis[:offset]
        inputs = update.channel_inputs.mid @ basis[:offset]
        energies = [inputs[:, None] * inputs[..., None]]
        channel_columns = [basis[update.variable_count : offset]]
        for flow, count in zip(inclusion.flows, flow_counts, strict=True):
            means, trends = basis[offset : offset + 2 * count].reshape(2, count, column_count)
            channels = means + _UNIT_VARIANCE_RAMP[:, None, None] * trends
            variables, energy = _propagate_flow(flow, variables, channels)
            energies.append(energy)
            channel_columns.append(means + trends)
            offset += 2 * count
        transition = inclusion.next_state_map.mid @ variables
        return cls(transition, np.concatenate(energies), np.vstack(channel_columns))

    @property
    def state_matrix(self) -> Floats:
        """The state transition matrix, with each slope at the midpoint of its range."""
        return self.transition[:, : len(self.transition)]

    @property
    def disturbance_matrix(self) -> Floats:
        """Columns that roughly span how far one sample can move the state from the center."""
        size = len(self.transition)
        scales = self._estimate_channel_sizes(np.zeros((size, size))) @ self.channel_columns
        scales[size] = 1.0
        return self.transition * scales

    @property
    def _input_gains(self) -> Floats:
        """The RMS gain from each column to each channel's z."""
        return np.sqrt(self.input_energies.diagonal(axis1=1, axis2=2))

    def _estimate_channel_sizes(self, axes: Floats) -> Floats:
        """Estimate the magnitude of each channel, for the states ``axes`` @ (unit ball)."""
        size = len(axes)
        energies = ((self.input_energies[:, :size, :size] @ axes) * axes).sum(axis=(1, 2))
        sizes = np.sqrt(energies.clip(0))
        gains = self._input_gains
        direct, coupling = sizes + gains[:, size], gains @ self.channel_columns.T
        for _ in range(PROPAGATION_PASSES):
            sizes = direct + coupling @ sizes
        return sizes

    def normalize_to_ellipsoid(self, axes: Floats) -> tuple[Floats, Floats, Floats]:
        """Change to coordinates in which ``axes`` @ (unit ball) is the unit ball.

        Returns:
            The transition, the matrix of z² − w² for each channel, and each multiplier's scale.
        """
        size = len(axes)
        transition = np.linalg.solve(axes, self.transition)
        sizes = self._estimate_channel_sizes(axes) + 1e-30
        coupling = self._input_gains @ self.channel_columns.T
        sensitivities = direct = self.channel_columns @ np.linalg.norm(transition, axis=0)
        for _ in range(PROPAGATION_PASSES):
            sensitivities = direct + sensitivities @ coupling
        scales = (sensitivities + 1e-9 / sizes) / sizes
        column_scales = np.diag(scales**-0.5 @ self.channel_columns[:, size + 1 :])
        transform = scipy.linalg.block_diag(axes, 1.0, column_scales)
        output_energies = self.channel_columns[:, None] * np.eye(len(transform))
        supplies = (1 + SECTOR_MARGIN) * self.input_energies - (1 - SECTOR_MARGIN) * output_energies
        supplies = transform.T @ supplies @ transform
        return transition @ transform, supplies * scales[:, None, None], scales


def _propagate_flow(
    flow: LinearFractionalForm, variables: Floats, channels: Floats
) -> tuple[Floats, Floats]:
    """Return ``variables`` after ``flow`` under each step's ``channels``, and each mean of z²."""
    count = flow.variable_count
    generator = np.zeros((flow.outputs.mid.shape[1],) * 2)
    generator[:count] = flow.outputs.mid
    half_step = scipy.linalg.expm(generator / (2 * STEP_COUNT))
    inputs = []
    for channel_values in channels:
        midpoint = half_step @ np.vstack([variables, channel_values])
        variables = half_step[:count] @ midpoint
        inputs.append(flow.channel_inputs.mid @ midpoint)
    by_channel = np.swapaxes(inputs, 0, 1)
    return variables, by_channel.mT @ by_channel / STEP_COUNT


def _solve_within_budget(
    cost: Floats, blocks: list[Floats], tolerance: float, budget: ProofBudget
) -> Floats | None:
    budget.spend_boxes(
        sum(600 + block.size * (block.shape[2] + len(cost)) // 2500 for block in blocks)
    )
    if not all(np.isfinite(block).all() for block in blocks):
        return None
    return solve_sdp(cost, blocks, tolerance)


def _build_bound_block(unknown_count: int, first_index: int) -> Floats:
    """Return the block that keeps the unknowns from ``first_index`` in (0, `MAX_MULTIPLIER`)."""
    identity = np.eye(unknown_count + 1)
    lower = identity[1 + first_index :]
    upper = identity[0] - lower / MAX_MULTIPLIER
    return np.vstack([lower, upper]).T[..., None, None]


def fit_multipliers(system: LiftedSystem, axes: Floats, budget: ProofBudget) -> Floats | None:
    """Return the multipliers that minimize the next V, from V = 1 on ``axes`` @ (unit sphere).

    The unknowns are the contraction, the ISS offset and the multipliers. None means infeasible.
    """
    channel_count, size = len(system.input_energies), len(axes)
    if not channel_count:
        return np.empty(0)
    transition, supplies, scales = system.normalize_to_ellipsoid(axes)
    columns = np.arange(transition.shape[1])
    terms = [
        -transition.T @ transition,
        np.diag(columns < size),
        np.diag(columns == size),
        *-supplies,
    ]
    blocks = [np.array(terms)[:, None], _build_bound_block(channel_count + 2, 0)]
    cost = np.append([1.0, 1.0], np.zeros(channel_count))
    solution = _solve_within_budget(cost, blocks, 1e-6, budget)
    return None if solution is None else solution[2:] * scales


def _select_distinct_directions(directions: Floats) -> Floats:
    """Normalize the nonzero rows of ``directions``, and drop those parallel to an earlier row."""
    lengths = np.linalg.norm(directions, axis=1)
    unit = directions[lengths > 0] / lengths[lengths > 0, None]
    is_duplicate = np.triu(np.abs(unit @ unit.T) > 1 - 1e-6, 1).any(axis=0)
    return unit[~is_duplicate]


def fit_lyapunov_matrix(
    systems: Sequence[LiftedSystem],
    axes: Floats,
    slope_directions: Floats,
    targets: Sequence[Floats],
    contraction: float,
    maximizes_region: bool,
    budget: ProofBudget,
) -> LyapunovFit | None:
    """Propose a quadratic V for all of ``systems``, or return None if the program is infeasible.

    The unknowns are the upper triangle of V's matrix, the level, and each system's multipliers.

    Args:
        systems: The loop in each cell, with slopes that are valid on ``axes`` @ (unit ball).
        slope_directions: Along these, V ≤ 1 is no wider than that ellipsoid.
        targets: Matrices whose images of a unit ball the region must contain.
        contraction: The maximum ratio of the next V to V.
        maximizes_region: Make V ≤ 1 as large as possible once it contains the targets.
    """
    size, inverse_axes = len(axes), np.linalg.inv(axes)
    rows, columns = np.triu_indices(size)
    entry_count = len(rows)
    basis = np.zeros((entry_count, size, size))
    basis[np.arange(entry_count), rows, columns] = 1.0
    basis[np.arange(entry_count), columns, rows] = 1.0
    level_index = entry_count
    unknown_count = entry_count + 1 + sum(len(system.input_energies) for system in systems)

    def build_block(
        constant: Floats | float, matrix_terms: Floats, level_term: Floats | float = 0.0
    ) -> Floats:
        block = np.zeros((1 + unknown_count, *matrix_terms.shape[1:]))
        block[0] = constant
        block[1 : 1 + entry_count] = matrix_terms
        block[1 + level_index] = level_term
        return block

    directions = _select_distinct_directions(slope_directions @ axes)
    lower_bounds = np.concatenate(
        [directions[:, None] * directions[..., None], np.eye(size)[None] / MAX_WIDTH_RATIO**2]
    )
    width_block = build_block(-lower_bounds, basis[:, None].repeat(len(lower_bounds), axis=1))
    bound_block = _build_bound_block(unknown_count, level_index)
    min_level = 1.0 if maximizes_region else 0.01
    bound_block[0, 0] = -min_level
    blocks = [width_block, bound_block]
    for target in targets:
        scaled = inverse_axes @ target
        values = (scaled.T @ basis @ scaled)[:, None]
        blocks.append(build_block(0.0, -values, np.eye(scaled.shape[1])))
    multiplier_index = level_index + 1
    for system in systems:
        transition, supplies, _ = system.normalize_to_ellipsoid(axes)
        current = np.eye(size, transition.shape[1])
        decrease = contraction * current.T @ basis @ current - transition.T @ basis @ transition
        iss_offset = 0.98 * (1 - contraction) * np.diag(np.arange(current.shape[1]) == size)
        block = build_block(0.0, decrease[:, None], iss_offset)
        block[1 + multiplier_index : 1 + multiplier_index + len(supplies), 0] = -supplies
        blocks.append(block)
        multiplier_index += len(supplies)

    trace_weight, tolerance = (0.1, 1e-3) if maximizes_region else (0.003, 1e-2)
    cost = np.zeros(unknown_count)
    cost[:entry_count] = (rows == columns) / size * trace_weight
    cost[level_index] = 1.0
    solution = _solve_within_budget(cost, blocks, tolerance, budget)
    if solution is None:
        return None
    matrix = inverse_axes.T @ np.tensordot(solution[:entry_count], basis, 1) @ inverse_axes
    return LyapunovFit((matrix + matrix.T) / 2, float(solution[level_index]))
