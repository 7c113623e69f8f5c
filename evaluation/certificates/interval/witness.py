"""Confirm rigorously that a candidate state lies in the region and violates a condition."""

from typing import NamedTuple

import numpy as np
import sympy
from scipy.optimize import minimize

from ....common.validation import Floats
from ..exact.numbers import ExactSubstitution, evaluate_precisely
from .claim import SublevelRegion, compute_midpoints
from .intervals import Interval

MAX_PATH_SEGMENTS = 20_000
MAX_BISECTIONS = 60


class Counterexample(NamedTuple):
    """A confirmed violation.

    Attributes:
        lyapunov: V at ``state`` and ``time``.
        violation: A description of the violated condition.
        on_target: True if V and the plant's error are both exactly zero at ``state``.
    """

    state: Floats
    time: float
    lyapunov: float
    violation: str
    on_target: bool = False


def confirm_counterexample(region: SublevelRegion, state: Floats) -> Counterexample | None:
    """Return the violation at ``state`` if both it and membership of ``region`` are proved."""
    claim, states = region.claim, state[None]
    point = region.append_time_variables(states)
    lyapunov, psi = claim.lyapunov.enclose_points(point), claim.psi.enclose_points(point)
    _, is_outside_ball = region.locate_in_inner_ball(Interval(states, states))
    if not (lyapunov.high[0] <= region.level and is_outside_ball[0]):
        return None
    substitute = ExactSubstitution(dict(zip(claim.variables, point[0], strict=True)))
    exact_lyapunov = evaluate_precisely(substitute(claim.lyapunov.expression))
    if exact_lyapunov is sympy.nan:
        return None

    # A high-precision value is no proof: it must be rational, or its enclosure must agree.
    on_target = False
    if (constraint_violation := claim.constraint_violation.enclose_points(point).low[0]) > 0:
        violation = f"a constraint is exceeded by {constraint_violation:.6g}"
    elif exact_lyapunov <= 0 and (exact_lyapunov.is_Rational or lyapunov.high[0] <= 0):
        violation = f"positivity fails: V = {float(exact_lyapunov):.6g}"
        on_target = exact_lyapunov == 0 and all(
            substitute(error) == 0 for error in claim.loop.error
        )
    else:
        exact_psi = evaluate_precisely(substitute(claim.psi.expression))
        is_rigorous = exact_psi.is_Rational or not claim.satisfies_decay(psi.low[0])
        if exact_psi is sympy.nan or not is_rigorous or claim.satisfies_decay(exact_psi):
            return None
        violation = f"decay fails: Ψ = {float(exact_psi):.6g} and V = {float(exact_lyapunov):.6g}"

    is_connected = _is_path_in_sublevel_set(region, states) or _is_path_in_sublevel_set(
        region, _find_descent_path(region, state)
    )
    if not is_connected:
        return None
    return Counterexample(state.copy(), region.time, float(exact_lyapunov), violation, on_target)


def _is_path_in_sublevel_set(region: SublevelRegion, waypoints: Floats) -> bool:
    """Prove V ≤ level along the polyline through ``waypoints`` to the equilibrium, by bisection."""
    equilibrium = Interval(*map(region.append_time_variables, region.equilibrium))
    if not region.claim.lyapunov.enclose_boxes(equilibrium).box.high[0] <= region.level:
        return False
    path = region.append_time_variables(np.vstack([waypoints, region.center]))
    starts, ends = path[:-1], path[1:]
    for _ in range(MAX_BISECTIONS):
        boxes = Interval(np.minimum(starts, ends), np.maximum(starts, ends))
        lyapunov = region.claim.lyapunov.enclose_boxes(boxes)
        is_undecided = ~(lyapunov.box.high <= region.level)
        if not is_undecided.any():
            return True
        if (lyapunov.midpoint.high > region.level).any() or is_undecided.sum() > MAX_PATH_SEGMENTS:
            break
        midpoints = compute_midpoints(boxes)[is_undecided]
        starts = np.vstack([starts[is_undecided], midpoints])
        ends = np.vstack([midpoints, ends[is_undecided]])
    return False


def _find_descent_path(region: SublevelRegion, state: Floats) -> Floats:
    """Return the L-BFGS iterates that minimize V from ``state``.

    They give a path to the equilibrium in a region that is not star-shaped.
    """
    step = 1e-7 * np.abs(state - region.center).max()
    perturbations = step * np.vstack([np.zeros(len(state)), np.eye(len(state))])

    def compute_value_and_gradient(point: Floats) -> tuple[float, Floats]:
        points = region.append_time_variables(point + perturbations)
        values = region.claim.lyapunov.enclose_points(points).high / region.level
        return values[0], np.nan_to_num((values[1:] - values[0]) / step)

    path = [state]
    minimize(
        compute_value_and_gradient,
        state,
        jac=True,
        method="L-BFGS-B",
        callback=path.append,
        options={"maxiter": 60, "maxfun": 120},
    )
    return np.array(path)
