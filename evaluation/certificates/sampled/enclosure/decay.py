"""Verify that V decreases over one sample period, without a solver.

With a multiplier λ > 0 for each channel, λ(z² − w²) ≥ 0 (the S-procedure). Adding these terms to
the next V and maximizing over w at each instant gives a Riccati differential equation. It is
integrated backward over the sample period, and each step is rounded up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .....common.validation import Floats
from ...exact.loop import UnsupportedError
from .inclusion import MAX_STEP_COUNT, LinearFractionalForm, SampleInclusion, choose_step_count
from .midpoint_radius import (
    ROUND_UP,
    IntervalArray,
    bound_quadratic_form,
    enclose_inverse,
    enclose_reciprocal,
    enclose_transition,
    find_contraction_weights,
    is_positive_definite,
)

UNBOUNDED_GROWTH_REASON = "V may rise between two samples by more than can be bounded"


class DecayBound(NamedTuple):
    """The claim V(next sample) ≤ ``contraction`` · V + ``iss_offset``."""

    contraction: float
    iss_offset: float


def _build_supply_rate(form: LinearFractionalForm, multipliers: Floats) -> IntervalArray:
    """Return the matrix of Σ λ(z² − w²), as a quadratic form of the variables and channels."""
    channel_weights = np.diag(np.append(np.zeros(form.variable_count), multipliers))
    return (form.channel_inputs.T * multipliers) @ form.channel_inputs - channel_weights


def _build_hamiltonian(flow: LinearFractionalForm, multipliers: Floats) -> IntervalArray:
    """Return H such that d[X; Y]/dτ = H·[X; Y] in reversed time τ gives the solution Y·X⁻¹.

    The flow is dx/dt = A·x + B·w, and the supply rate is x'Qx + 2w'Sx − w'Rw.
    """
    count = flow.variable_count
    supply = _build_supply_rate(flow, multipliers)
    a, b = flow.outputs[:, :count], flow.outputs[:, count:]
    q, s, r = supply[:count, :count], supply[count:, :count], -supply[count:, count:]
    if not is_positive_definite(r):
        raise UnsupportedError(UNBOUNDED_GROWTH_REASON)
    r_inverse = enclose_inverse(r)
    a += b @ r_inverse @ s
    upper = IntervalArray.from_parts(np.hstack, [-a, -(b @ r_inverse @ b.T)])
    lower = IntervalArray.from_parts(np.hstack, [q + s.T @ r_inverse @ s, a.T])
    return IntervalArray.from_parts(np.vstack, [upper, lower])


def integrate_riccati(flow: LinearFractionalForm, multipliers: Floats, terminal: Floats) -> Floats:
    """Return a quadratic form at the start of ``flow`` that bounds ``terminal`` at its end."""
    count = flow.variable_count
    hamiltonian = _build_hamiltonian(flow, multipliers)
    step_count = choose_step_count(hamiltonian)
    while step_count <= 2 * MAX_STEP_COUNT:
        step_matrix = hamiltonian * enclose_reciprocal(step_count)
        transition, remainder = enclose_transition(step_matrix)
        x_change_bound = (step_matrix.magnitude + remainder)[:count]
        solution = terminal
        for _ in range(step_count):
            initial = IntervalArray.from_value(np.vstack([np.eye(count), solution]))
            # The solution exists for as long as X stays invertible.
            if find_contraction_weights(x_change_bound @ initial.magnitude * ROUND_UP) is None:
                break
            final = transition @ initial
            solution = bound_quadratic_form(final[count:] @ enclose_inverse(final[:count]))
        else:
            return solution
        step_count *= 3
    raise UnsupportedError(UNBOUNDED_GROWTH_REASON)


@np.errstate(all="ignore")
def bound_next_value(
    inclusion: SampleInclusion, matrix: Floats, multipliers: Floats
) -> IntervalArray:
    """Bound V at the next sample by a quadratic form of the state, 1 and the update's channels.

    Args:
        matrix: The matrix of V.
        multipliers: One positive multiplier for each channel of ``inclusion``.
    """
    channel_counts = inclusion.channel_counts
    if len(multipliers) != sum(channel_counts) or not (multipliers > 0).all():
        raise UnsupportedError(
            f"the equations need {sum(channel_counts)} positive multipliers, and the proof has "
            f"{(multipliers > 0).sum()} among {len(multipliers)}"
        )
    update_multipliers, *flow_multipliers = np.split(multipliers, np.cumsum(channel_counts)[:-1])
    form = bound_quadratic_form(inclusion.next_state_map.T @ matrix @ inclusion.next_state_map)
    for index in reversed(range(len(inclusion.flows))):
        form = integrate_riccati(inclusion.flows[index], flow_multipliers[index], form)
    update = inclusion.update
    return update.outputs.T @ form @ update.outputs + _build_supply_rate(update, update_multipliers)


@np.errstate(all="ignore")
def satisfies_decay(
    next_value: IntervalArray, is_unforced: bool, matrix: Floats, claim: DecayBound
) -> bool:
    """Return True if ``next_value``, from `bound_next_value`, proves ``claim`` for V's ``matrix``.

    If ``is_unforced``, the constant 1 enters nothing, so its row and column are left out.
    """
    size, total_size = len(matrix), len(next_value)
    is_constant = np.arange(total_size) == size
    padded = scipy.linalg.block_diag(matrix, np.zeros((total_size - size,) * 2))
    contracted = IntervalArray.from_value(padded) * claim.contraction
    slack = contracted + np.diag(claim.iss_offset * is_constant) - next_value
    indices = np.flatnonzero(~is_constant | (not is_unforced))
    return is_positive_definite(slack[indices][:, indices])


class _DiagonalForm(NamedTuple):
    """A bound Σ (eigenvaluesᵢ·yᵢ² + 2·linearᵢ·yᵢ) + constant on the next V, where V = |y|²."""

    eigenvalues: Floats
    linear: Floats
    constant: float

    def compute_iss_offsets(self, contractions: Floats) -> Floats:
        """Return the maximum over y of this bound minus c·V, for each c in ``contractions``."""
        gaps = contractions[:, None] - self.eigenvalues
        return self.constant + (self.linear**2 / gaps).sum(axis=1)


def _diagonalize_next_value(next_value: IntervalArray, axes: Floats) -> _DiagonalForm:
    """Maximize over the channels by a Schur complement, and diagonalize relative to V."""
    size = len(axes)
    form, count = bound_quadratic_form(next_value), size + 1
    channel_block, cross = form[count:, count:], form[count:, :count]
    is_finite = np.isfinite(form).all()
    if not (is_finite and is_positive_definite(IntervalArray.from_value(-channel_block))):
        raise UnsupportedError(UNBOUNDED_GROWTH_REASON)
    form = form[:count, :count] - cross.T @ np.linalg.solve(channel_block, cross)
    eigenvalues, eigenvectors = np.linalg.eigh(axes.T @ form[:size, :size] @ axes)
    linear = eigenvectors.T @ axes.T @ form[:size, size]
    return _DiagonalForm(eigenvalues, linear, form[size, size])


def choose_decay_bound(
    next_values: Sequence[IntervalArray], is_unforced: bool, matrix: Floats, scale: float
) -> DecayBound:
    """Propose a claim with nearly the lowest ultimate level, and then the fastest contraction.

    Args:
        next_values: The result of `bound_next_value` for each cell.
        scale: A typical value of V, relative to which an offset counts as negligible.
    """
    axes = np.linalg.inv(np.linalg.cholesky(matrix)).T
    forms = [_diagonalize_next_value(next_value, axes) for next_value in next_values]
    min_contraction = max(max(form.eigenvalues[-1] for form in forms), 0.0)
    if not min_contraction < 1:
        raise UnsupportedError(f"V may grow by the factor {min_contraction:.6g} in one sample")
    contractions = min_contraction + (1 - min_contraction) * np.geomspace(0.002, 0.95, 80)
    if is_unforced:
        return DecayBound(float(contractions[0]), 0.0)
    offsets = np.max([form.compute_iss_offsets(contractions) for form in forms], axis=0)
    offsets = 1.001 * offsets.clip(1e-20 * scale)
    ultimate_levels = offsets / (1 - contractions)
    best = np.argmax(ultimate_levels <= max(1.01 * ultimate_levels.min(), 1e-10 * scale))
    return DecayBound(float(contractions[best]), float(offsets[best]))
