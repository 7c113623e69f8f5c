"""Linearize an exact loop numerically, for first estimates of V. No proof trusts the results."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance, solve_continuous_lyapunov
from sympy import Expr

from ....common.validation import Floats
from ....envs.analysis.decay import compute_q_diagonal
from ..exact.loop import TIME_VARYING_REASON, ExactLoop, UnsupportedError
from ..interval.intervals import Interval
from ..interval.tape import IntervalTape
from ..problem import CertificationProblem
from ..sos.checker import Polynomial
from ..sos.frame import CoordinateFrame
from ..sos.polynomials import to_fraction
from ..sos.shaping import PolynomialCandidate

# The real part of an eigenvalue counts as zero below this fraction of the largest matrix entry.
EIGENVALUE_TOLERANCE = 1e-9


def _iterate_linear_forms(loop: ExactLoop) -> Iterator[list[Any]]:
    """Yield the linear forms of the states that the dynamics, errors and constraints depend on."""
    state_indices = {state: index for index, state in enumerate(loop.states)}
    stack, visited = [*loop.dynamics, *loop.error, *loop.constraints], set()
    while stack:
        node = stack.pop()
        if node in visited:
            continue
        visited.add(node)
        form: list[Any] = [0] * len(state_indices)
        for term in node.args if node.is_Add else [node]:
            coefficient, factor = term.as_coeff_Mul() if term.is_Mul else (1, term)
            if factor in state_indices:
                form[state_indices[factor]] += to_fraction(coefficient)
            else:
                stack += term.args
        yield form


def build_reduced_frame(loop: ExactLoop) -> CoordinateFrame:
    """Return a frame whose y omit the directions that affect nothing, such as a common position."""
    forms = list(_iterate_linear_forms(loop.substitute_generic_values()))
    return CoordinateFrame.from_linear_forms(forms, len(loop.states))


def estimate_jacobians(loop: ExactLoop, frame: CoordinateFrame, values: Floats) -> Floats:
    """Estimate the Jacobian in y at the equilibrium by central differences.

    Args:
        values: Values of the symbols of ``loop.ranges``, shape (row_count, symbol_count).

    Returns:
        An array of shape (row_count, frame.size, frame.size).
    """
    size = frame.size
    results = IntervalTape(list(loop.ranges), loop.equilibrium)(Interval(values, values))
    equilibria = np.transpose([result.bounds.low for result in results])
    step = 1e-7 * np.maximum(np.abs(equilibria).max(), 1.0)
    offsets = step * frame.matrix[:, :size].astype(float).T
    states = (equilibria[:, None] + np.vstack([offsets, -offsets])).reshape(-1, len(loop.states))
    points = np.hstack([states, np.repeat(values, 2 * size, axis=0)])
    results = IntervalTape([*loop.states, *loop.ranges], loop.dynamics)(Interval(points, points))
    rates = frame.inverse[:size].astype(float) @ np.array([result.bounds.low for result in results])
    forward, backward = rates.reshape(size, len(values), 2, size).transpose(2, 1, 0, 3)
    return np.nan_to_num((forward - backward) / (2 * step), posinf=0, neginf=0)


def _estimate_midpoint_jacobian(loop: ExactLoop, frame: CoordinateFrame) -> Floats:
    midpoint = np.reshape([np.mean(bounds) for bounds in loop.ranges.values()], (1, -1))
    return estimate_jacobians(loop, frame, midpoint)[0]


def estimate_quadratic_candidate(loop: ExactLoop, frame: CoordinateFrame) -> PolynomialCandidate:
    """Solve the Lyapunov equation of the balanced linearization, for the condition's decay rate."""
    rate = sum(coefficient for coefficient, _ in loop.condition.terms)
    shifted = _estimate_midpoint_jacobian(loop, frame) + rate / 2 * np.eye(frame.size)
    balanced, (scales, _) = matrix_balance(shifted, permute=False, separate=True)
    abscissa = np.linalg.eigvals(balanced).real.max()
    tolerance = EIGENVALUE_TOLERANCE * max(np.abs(balanced).max(), 1e-3)
    if abscissa > tolerance:
        raise UnsupportedError(
            f"the linearised loop is {'too slow' if rate else 'unstable'}: an eigenvalue has the "
            f"real part {abscissa - rate / 2:.4g}"
        )
    matrix = np.eye(frame.size)
    if abscissa < -tolerance:
        matrix = solve_continuous_lyapunov(balanced.T, -matrix)
    matrix /= np.outer(scales, scales)
    pairs = itertools.combinations_with_replacement(range(frame.size), 2)
    polynomial: Polynomial = {(i, j): matrix[i, j] * (1 + (i != j)) for i, j in pairs}
    return PolynomialCandidate.from_polynomial(frame, polynomial)


def with_default_lyapunov(problem: CertificationProblem) -> CertificationProblem:
    """If the plant has no explicit V, return ``problem`` with the V of its Lyapunov equation."""
    plant = problem.plant
    if isinstance(plant.lyapunov, Expr):
        return problem
    loop = problem.build_loop()
    if loop.is_time_varying:
        raise UnsupportedError(TIME_VARYING_REASON)
    size = len(loop.states)
    rate = sum(coefficient for coefficient, power in loop.condition.terms if power == 1)
    frame = CoordinateFrame.from_linear_forms(np.eye(size, dtype=int).tolist(), size)
    basis = frame.matrix.astype(float)
    jacobian = basis @ _estimate_midpoint_jacobian(loop, frame) @ np.linalg.inv(basis)
    shifted = jacobian + rate / 2 * np.eye(size)
    abscissa = np.linalg.eigvals(shifted).real.max()
    if not abscissa < -EIGENVALUE_TOLERANCE * np.abs(shifted).max():
        raise UnsupportedError(
            "the plant has no explicit V, and its Lyapunov equation has no solution: an "
            f"eigenvalue of the linearised loop has the real part {abscissa - rate / 2:.4g}"
        )
    weights = np.diag(compute_q_diagonal(plant, problem.low))
    gramian = solve_continuous_lyapunov(shifted - abscissa / 2 * np.eye(size), -weights)
    matrix = np.linalg.inv(gramian)
    return replace(problem, matrix=(matrix + matrix.T) / 2)
