"""Prove decay on a ball around the equilibrium from derivative bounds, in coordinates scaled by V.

By the mean value theorem, on a box around the equilibrium dy/dt = J y, ∇V = H y and V = y'Gy/2. J
lies in the enclosure of the Jacobian on that box, and H and G in that of V's Hessian. The claim
therefore follows from the definiteness of two interval matrices.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from ....common.validation import Floats
from ....envs.model.symbolic.calculus import Differentiator
from ....envs.model.symbolic.rewriting import Rewriter
from ..exact.loop import ExactLoop, UnsupportedError
from ..interval import intervals
from ..interval.claim import LyapunovClaim, SublevelRegion
from ..interval.intervals import Interval
from ..interval.tape import IntervalTape
from ..sos.frame import CoordinateFrame, compute_whitening

CANDIDATE_RADII = 0.5 ** np.arange(1, 60)


def _differentiate_by_states(loop: ExactLoop, expressions: Sequence[Expr]) -> list[Expr]:
    """Return the Jacobian of ``expressions``, row by row."""
    differentiators = [Differentiator({state: sympy.S.One}) for state in loop.states]
    return [differentiate(item) for item in expressions for differentiate in differentiators]


def _enclose_jacobian(loop: ExactLoop, expressions: Sequence[Expr], boxes: Interval) -> Interval:
    """Enclose the Jacobian on each box; NaN where an expression may be undefined or jump."""
    size = len(loop.states)
    tape = IntervalTape(loop.states, [*expressions, *_differentiate_by_states(loop, expressions)])
    results = tape(boxes)
    values, derivatives = results[:size], results[size:]
    is_irregular = np.any(
        [value.undefined | (value.discontinuity_mask != 0) for value in values], axis=0
    )
    endpoints = np.array([derivative.bounds for derivative in derivatives]).transpose(1, 2, 0)
    return Interval(*np.where(is_irregular[:, None], np.nan, endpoints).reshape(2, -1, size, size))


def _multiply_transposed(a: Interval, b: Interval) -> Interval:
    """Enclose A'B for stacks of matrices of shape (box_count, size, size)."""
    outer_products = (
        intervals.enclose_product(
            Interval(a.low[:, row, :, None], a.high[:, row, :, None]),
            Interval(b.low[:, row, None], b.high[:, row, None]),
        )
        for row in range(a.low.shape[1])
    )
    return functools.reduce(intervals.enclose_sum, outer_products)


def _is_positive_definite(matrices: Interval) -> Any:
    """Test y'My > 0 for all members of each matrix, by Gershgorin's discs after a congruence."""
    transposed = Interval(matrices.low.swapaxes(1, 2), matrices.high.swapaxes(1, 2))
    symmetric = intervals.enclose_sum(matrices, transposed)
    whitening = compute_whitening(np.nan_to_num(symmetric.low[-1] / 2 + symmetric.high[-1] / 2))
    if whitening is None or not np.isfinite(whitening).all():
        return np.zeros(len(symmetric.low), bool)
    transform = Interval(whitening[None], whitening[None])
    congruent = _multiply_transposed(transform, _multiply_transposed(symmetric, transform))
    off_diagonal = intervals.enclose_abs(congruent).high * (1 - np.eye(len(whitening)))
    disc_radii = off_diagonal.sum(axis=2) * (1 + 1e-9)
    return (congruent.low.diagonal(axis1=1, axis2=2) > disc_radii).all(axis=1)


def _scale_coordinates(region: SublevelRegion) -> tuple[ExactLoop, Floats]:
    """Return the loop in y and the matrix T of state = equilibrium + T·y.

    The symbols of the states stand for y.
    """
    loop, size = region.claim.loop, len(region.center)
    gradient = _differentiate_by_states(loop, [loop.lyapunov])
    hessian = _enclose_jacobian(loop, gradient, region.equilibrium).low[0]
    is_finite = np.isfinite(hessian).all()
    whitening = compute_whitening(hessian / (2 * region.level)) if is_finite else None
    if whitening is None:
        raise UnsupportedError("V has no positive definite Hessian at the equilibrium")
    identity = CoordinateFrame(np.eye(size, dtype=object) * Fraction(1), np.eye(size))
    frame = identity.apply_scaling(whitening)
    states = sympy.Matrix(loop.equilibrium) + sympy.Matrix(frame.matrix) * sympy.Matrix(loop.states)
    transform = Rewriter(dict(zip(loop.states, states, strict=True)), {})
    lyapunov = transform(loop.lyapunov)
    dynamics = sympy.Matrix(frame.inverse) * sympy.Matrix(list(map(transform, loop.dynamics)))
    scaled = replace(
        loop,
        dynamics=list(dynamics),
        lyapunov=sympy.expand(lyapunov) if lyapunov.is_polynomial() else lyapunov,
        equilibrium=[sympy.S.Zero] * size,
        error=list(map(transform, loop.error)),
        constraints=list(map(transform, loop.constraints)),
    )
    return scaled, frame.matrix.astype(float)


def prove_inner_ball(region: SublevelRegion) -> tuple[SublevelRegion, Floats]:
    """Return ``region`` in scaled coordinates with a proved inner ball, and the scaling matrix."""
    if any(power != 1 for _, power in region.claim.condition.terms):
        raise UnsupportedError("finite-time decay is proved only outside an inner_radius above 0")
    loop, matrix = _scale_coordinates(region)
    gradient = _differentiate_by_states(loop, [loop.lyapunov])
    at_origin = Rewriter(dict.fromkeys(loop.states, sympy.S.Zero), {})
    residuals = (loop.lyapunov, *gradient, *loop.dynamics)
    if any(sympy.expand(at_origin(residual)) != 0 for residual in residuals):
        raise UnsupportedError("the equilibrium is not an exact steady state and zero of V")
    half_widths = np.outer(CANDIDATE_RADII, np.ones(len(matrix)))
    boxes = Interval(-half_widths, half_widths)
    hessian = _enclose_jacobian(loop, gradient, boxes)
    psi = _multiply_transposed(hessian, _enclose_jacobian(loop, loop.dynamics, boxes))
    for rate, _ in loop.condition.terms:
        half_rate = intervals.round_outward(np.float64(rate / 2), np.float64(rate / 2))
        psi = intervals.enclose_sum(psi, intervals.enclose_product(half_rate, hessian))
    claim = LyapunovClaim(loop)
    value = claim.lyapunov.enclose_boxes(boxes)
    is_proved = _is_positive_definite(hessian)
    is_proved &= _is_positive_definite(intervals.enclose_negation(psi))
    is_proved &= value.is_lipschitz & (value.box.high <= region.level)
    if not is_proved.any():
        raise UnsupportedError("the linearised loop does not show that V decays at the equilibrium")
    return SublevelRegion(claim, region.level, float(CANDIDATE_RADII[is_proved][0])), matrix
