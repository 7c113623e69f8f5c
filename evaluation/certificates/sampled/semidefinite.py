"""A primal-dual interior-point solver for small dense semidefinite programs.

It uses the HKM direction with Mehrotra's predictor-corrector. A run needs dozens of programs with
few unknowns and a large matrix. Clarabel factors a system in the entries of that matrix, whereas
this solver factors the Schur complement in the unknowns. No result is trusted without verification.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats

MAX_ITERATIONS = 50
FRACTION_TO_BOUNDARY = 0.95
# A dual entry of this magnitude is taken as evidence that the program is infeasible.
MAX_DUAL_MAGNITUDE = 1e9


class _InteriorPointStep(NamedTuple):
    """One iteration: its primal step length, the change of the unknowns, and the new matrices."""

    length: float
    increment: Floats
    slacks: list[Floats]
    duals: list[Floats]


def _invert_cholesky_factors(matrices: Sequence[Floats]) -> list[Floats]:
    return [np.linalg.inv(np.linalg.cholesky(matrix)) for matrix in matrices]


def _compute_step_length(inverse_factors: Sequence[Floats], directions: Sequence[Floats]) -> float:
    """Return a step in (0, 1] that keeps positive the matrices with these ``inverse_factors``."""
    min_eigenvalue = min(
        np.linalg.eigvalsh(factor @ direction @ factor.mT).min()
        for factor, direction in zip(inverse_factors, directions, strict=True)
    )
    return float(FRACTION_TO_BOUNDARY / max(-min_eigenvalue, FRACTION_TO_BOUNDARY))


def _compute_duality_gap(slacks: Sequence[Floats], duals: Sequence[Floats]) -> float:
    return float(sum(map(np.vdot, slacks, duals)))


def _add_scaled(
    matrices: Sequence[Floats], scale: float, directions: Sequence[Floats]
) -> list[Floats]:
    return [matrix + scale * item for matrix, item in zip(matrices, directions, strict=True)]


def _take_step(
    cost: Floats,
    blocks: Sequence[Floats],
    residuals: list[Floats],
    slacks: list[Floats],
    duals: list[Floats],
) -> _InteriorPointStep:
    """Take one predictor-corrector step. Each list has an entry for each of ``blocks``."""
    indices = range(len(blocks))
    slack_factors, dual_factors = _invert_cholesky_factors(slacks), _invert_cholesky_factors(duals)
    inverses = [factor.mT @ factor for factor in slack_factors]
    coefficients = [block[1:].reshape(len(cost), -1) for block in blocks]
    schur_complement = sum(
        coefficients[i] @ (duals[i] @ blocks[i][1:] @ inverses[i]).reshape(len(cost), -1).T
        for i in indices
    )
    total_order = sum(slack.shape[0] * slack.shape[1] for slack in slacks)
    targets = [0 * dual for dual in duals]
    for is_corrector in (False, True):
        right_side = sum(
            coefficients[i] @ (targets[i] - duals[i] @ residuals[i] @ inverses[i]).ravel()
            for i in indices
        )
        direction = np.linalg.solve(schur_complement, right_side - cost)
        slack_steps = [
            residuals[i] + (direction @ coefficients[i]).reshape(residuals[i].shape)
            for i in indices
        ]
        dual_steps = [
            targets[i] - duals[i] - duals[i] @ slack_steps[i] @ inverses[i] for i in indices
        ]
        dual_steps = [(step + step.mT) / 2 for step in dual_steps]
        length = _compute_step_length(slack_factors, slack_steps)
        new_slacks = _add_scaled(slacks, length, slack_steps)
        new_duals = _add_scaled(duals, _compute_step_length(dual_factors, dual_steps), dual_steps)
        if not is_corrector:
            gap = _compute_duality_gap(slacks, duals)
            centering = max((_compute_duality_gap(new_slacks, new_duals) / gap) ** 2, 0.01)
            barrier = centering * gap / total_order
            targets = [
                barrier * inverses[i] - dual_steps[i] @ slack_steps[i] @ inverses[i]
                for i in indices
            ]
    return _InteriorPointStep(length, length * direction, new_slacks, new_duals)


def solve_sdp(cost: Floats, blocks: Sequence[Floats], tolerance: float) -> Floats | None:
    """Minimize ``cost`` @ y subject to block[0] + Σ yᵢ·block[i + 1] ≻ 0 for each block.

    Args:
        blocks: Each has the shape (1 + unknown_count, matrix_count, size, size).
        tolerance: The duality gap at which to stop; relative where the cost exceeds 1.

    Returns:
        The last feasible y, or None if no feasible point was reached.
    """
    point, solution = np.zeros(len(cost)), None
    residual_fraction = 1.0
    slacks = [np.broadcast_to(10 * np.eye(block.shape[2]), block.shape[1:]) for block in blocks]
    duals = list(slacks)
    for _ in range(MAX_ITERATIONS):
        values = [np.tensordot(np.append(1.0, point), block, 1) for block in blocks]
        try:
            step = _take_step(cost, blocks, _add_scaled(values, -1, slacks), slacks, duals)
        except np.linalg.LinAlgError:
            break
        point, slacks, duals = point + step.increment, step.slacks, step.duals
        residual_fraction *= 1 - step.length
        if residual_fraction < 1e-10 and np.isfinite(point).all():
            solution = point
            if _compute_duality_gap(slacks, duals) < tolerance * max(1.0, abs(float(cost @ point))):
                break
        elif not max(np.abs(dual).max() for dual in duals) < MAX_DUAL_MAGNITUDE:
            break
    return solution
