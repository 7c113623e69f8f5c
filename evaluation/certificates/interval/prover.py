"""Prove the Lyapunov conditions on a sublevel set by interval branch and bound."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ....common.validation import Floats
from ..exact.loop import ProofBudget
from .claim import FunctionBounds, SublevelRegion, compute_midpoints
from .cover import BATCH_SIZE, GridCover, find_cover
from .intervals import Interval, round_outward
from .witness import Counterexample, confirm_counterexample

# The narrowest box that is bisected, relative to the larger of |midpoint| and the inner radius.
MIN_RELATIVE_WIDTH = 2.0**-50


class ProofObstacle(NamedTuple):
    """Why the proof failed, and at which state if it failed at one."""

    reason: str
    state: Floats | None = None


class _BoxClassification(NamedTuple):
    """The result of testing a batch of boxes.

    Attributes:
        is_undecided: True for the boxes that must be bisected, shape (box_count,).
        split_scores: Each axis's priority for bisection, shape (box_count, state_count). A row
            with NaN selects the relatively widest axis.
        failure: What ends the proof, if anything.
    """

    is_undecided: Any
    split_scores: Floats
    failure: Counterexample | ProofObstacle | None = None


def _branch_and_bound(
    region: SublevelRegion,
    boxes: Interval,
    classify: Callable[[Interval], _BoxClassification],
    budget: ProofBudget,
) -> Counterexample | ProofObstacle | None:
    """Bisect ``boxes`` until ``classify`` verifies them all; return the failure, if any.

    The search is depth-first, to reach a narrow violation early. A box that is too narrow to
    bisect gives an obstacle with an empty reason, for the caller to diagnose.
    """
    stack_low, stack_high = boxes
    initial_widths = (stack_high - stack_low).max(axis=0)
    state_count = len(initial_widths)
    while len(stack_low):
        batch = Interval(stack_low[-BATCH_SIZE:], stack_high[-BATCH_SIZE:])
        budget.spend_boxes(len(batch.low))
        is_undecided, scores, failure = classify(batch)
        if failure:
            return failure

        low, high, scores = batch.low[is_undecided], batch.high[is_undecided], scores[is_undecided]
        midpoints, widths = compute_midpoints(Interval(low, high)), high - low
        min_widths = MIN_RELATIVE_WIDTH * np.maximum(np.abs(midpoints), region.inner_radius)
        can_split = widths > min_widths
        has_scores = np.isfinite(scores).all(axis=1)[:, None]
        scores = np.where(has_scores, scores, widths / initial_widths)
        is_significant = scores > 1e-6 * scores.max(axis=1)[:, None]
        if (is_stalled := ~(can_split & is_significant).any(axis=1)).any():
            return ProofObstacle("", midpoints[is_stalled][0])

        split_axes = np.argmax(np.where(can_split, scores, -1), axis=1)
        is_split = np.arange(state_count) == split_axes[:, None]
        child_low = np.stack([low, np.where(is_split, midpoints, low)], axis=1)
        child_high = np.stack([np.where(is_split, midpoints, high), high], axis=1)
        stack_low = np.vstack([stack_low[:-BATCH_SIZE], child_low.reshape(-1, state_count)])
        stack_high = np.vstack([stack_high[:-BATCH_SIZE], child_high.reshape(-1, state_count)])
    return None


def _compute_width_fractions(bounds: FunctionBounds, mask: Any) -> Floats:
    """Return each state's fraction of the bounds' width, for the boxes in ``mask``.

    Other rows are 0. A row is NaN if the gradient is unbounded or zero.
    """
    contributions = bounds.width_contributions
    fractions = contributions / contributions.sum(axis=1, keepdims=True)
    is_informative = bounds.is_lipschitz & (contributions.max(axis=1) > 1e-290)
    return np.where(mask[:, None], np.where(is_informative[:, None], fractions, np.nan), 0.0)


def _contains_inner_ball(region: SublevelRegion, budget: ProofBudget) -> bool:
    """Prove V ≤ level on the inner ball. Otherwise a solution could leave through the ball."""

    def classify_boxes(boxes: Interval) -> _BoxClassification:
        lyapunov, midpoints = region.claim.lyapunov.enclose_boxes(boxes), compute_midpoints(boxes)
        _, is_outside_ball = region.locate_in_inner_ball(boxes)
        is_undecided = ~(lyapunov.box.high <= region.level) & ~is_outside_ball
        is_midpoint_in_ball, _ = region.locate_in_inner_ball(Interval(midpoints, midpoints))
        exceeds_level = (lyapunov.midpoint.high > region.level) & is_midpoint_in_ball
        failure = ProofObstacle("") if exceeds_level.any() else None
        return _BoxClassification(is_undecided, boxes.high - boxes.low, failure)

    low, high = region.equilibrium
    bounding_box = round_outward(low - region.inner_radius, high + region.inner_radius)
    return _branch_and_bound(region, bounding_box, classify_boxes, budget) is None


def _classify_boxes(region: SublevelRegion, boxes: Interval) -> _BoxClassification:
    """Test positivity, decay and the constraints on ``boxes``, and for violations at midpoints."""
    claim = region.claim
    lyapunov, psi = claim.lyapunov.enclose_boxes(boxes), claim.psi.enclose_boxes(boxes)
    violation = claim.constraint_violation.enclose_boxes(boxes)
    is_inside_ball, is_outside_ball = region.locate_in_inner_ball(boxes)
    is_positive, is_decaying = lyapunov.box.low > 0, claim.satisfies_decay(psi.box.high)
    # Solutions enter the inner ball, so the dynamics and the constraints are checked there too.
    is_admissible = (violation.box.high <= 0) & claim.are_dynamics_defined(boxes)
    satisfies_conditions = lyapunov.is_lipschitz & is_positive & is_decaying
    is_verified = is_admissible & (is_inside_ball | satisfies_conditions)
    is_undecided = ~(is_verified | (lyapunov.box.low > region.level))

    needs_tighter_lyapunov = ~is_positive | (lyapunov.box.high > region.level)
    scores = _compute_width_fractions(psi, ~is_decaying)
    scores += _compute_width_fractions(lyapunov, needs_tighter_lyapunov)
    widths = boxes.high - boxes.low
    scores += ~is_outside_ball[:, None] * widths / widths.sum(axis=1, keepdims=True)
    scores[~(lyapunov.is_lipschitz & is_admissible)] = np.nan

    midpoints = compute_midpoints(boxes)
    _, is_midpoint_outside_ball = region.locate_in_inner_ball(Interval(midpoints, midpoints))
    is_violated = (
        (lyapunov.midpoint.high <= 0)
        | ~claim.satisfies_decay(psi.midpoint.low)
        | (violation.midpoint.low > 0)
    )
    is_violated &= (lyapunov.midpoint.high <= region.level) & is_midpoint_outside_ball
    if not is_violated.any():
        return _BoxClassification(is_undecided, scores)
    failure = _confirm_violation(
        region, midpoints[is_violated], lyapunov.midpoint.high[is_violated]
    )
    return _BoxClassification(is_undecided, scores, failure)


def _confirm_violation(
    region: SublevelRegion, candidates: Floats, lyapunov_values: Floats
) -> Counterexample | ProofObstacle:
    """Try to confirm the candidate nearest to the equilibrium, then the one with the lowest V."""
    distances = np.linalg.norm(candidates - region.center, axis=1)
    for index in dict.fromkeys([distances.argmin(), lyapunov_values.argmin()]):
        counterexample = confirm_counterexample(region, candidates[index])
        if counterexample and not counterexample.on_target:
            return counterexample
    reason = "a condition fails at a state that is proved neither inside nor outside the region"
    return ProofObstacle(reason, candidates[index])


def _diagnose_obstacle(region: SublevelRegion, state: Floats) -> str:
    """Return why the narrowest boxes around ``state`` remain undecided."""
    claim = region.claim
    half_widths = 4 * MIN_RELATIVE_WIDTH * np.maximum(np.abs(state), region.inner_radius)
    box = Interval((state - half_widths)[None], (state + half_widths)[None])
    if not claim.are_dynamics_defined(box)[0]:
        return "the dynamics may be undefined"
    if not claim.lyapunov.enclose_boxes(box).is_lipschitz[0]:
        return "V may be undefined, discontinuous or not Lipschitz"
    if not claim.constraint_violation.enclose_boxes(box).box.high[0] <= 0:
        return "a constraint may be violated"
    return "V or Ψ is too close to zero to determine its sign, or Ψ jumps across zero"


def _check_cover(cover: GridCover, budget: ProofBudget) -> Counterexample | ProofObstacle | None:
    """Verify the conditions on ``cover`` or a refinement of it; return the failure, if any."""
    region, refinements = cover.region, cover.iterate_refinements(budget)
    while True:
        failure = _branch_and_bound(
            region, cover.boxes, lambda boxes: _classify_boxes(region, boxes), budget
        )
        if not isinstance(failure, ProofObstacle) or failure.state is None:
            return failure
        # The obstacle may lie in another component of V ≤ level, which a finer cover excludes.
        point = Interval(failure.state, failure.state)
        finer = next((item for item in refinements if not item.intersect_box(point).any()), None)
        if finer is None:
            reason = failure.reason or _diagnose_obstacle(region, failure.state)
            return ProofObstacle(reason, failure.state)
        cover = finer


def prove_by_intervals(
    region: SublevelRegion, budget: ProofBudget
) -> GridCover | Counterexample | ProofObstacle:
    """Return the cover on which the claim is proved, a counterexample, or why neither is found."""
    if not _contains_inner_ball(region, budget):
        return ProofObstacle(
            "V may exceed the level, or be undefined, on the inner ball; try a higher level or a "
            "smaller inner_radius"
        )
    cover = find_cover(region, budget)
    if cover is None:
        return ProofObstacle("the region could not be shown to be bounded")
    return _check_cover(cover, budget) or cover
