"""Classify a loop's asymptotic behavior as converged, bounded or diverging.

Each error and each state is compared with its own history, so the result is independent of units.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ...model.building.equilibrium import generate_golden_fractions
from ...simulation.integrators.interface import COST_CUTOFF_REACHED, DIVERGED
from ...simulation.simulator import Accuracy, Conditions, Simulator
from .dead_zone import find_dead_bands
from .finite_differences import LocalLinearization

CONVERGED, BOUNDED, DIVERGING = "converged", "bounded", "diverging or unstable"
UNKNOWN = "unknown"
ACCURACY = Accuracy(max_steps=200_000)
SAMPLE_COUNT = 400
# Fractions of an error's peak. A converged loop ends below the first, and then reaches the second.
SETTLED_FRACTION, CONVERGED_FRACTION = 0.05, 0.01
INTEGRATION_TOLERANCE = 1e-6  # relative to each state
ROUNDING_TOLERANCE = 1e-13  # relative to the error with the largest cost
PERTURBATION = 1e-3  # relative to each state's scale
MAX_DEAD_BANDS = 20  # Motion within this many dead-band widths is a limit cycle, not divergence.


class ResponseSamples(NamedTuple):
    """A loop's states, shape (sample, state), and errors, shape (sample, error)."""

    states: Floats
    errors: Floats


@np.errstate(all="ignore")
def simulate_fixed_design(
    simulator: Simulator, start: Conditions
) -> tuple[ResponseSamples, Conditions, bool]:
    """Simulate one design for an episode's duration.

    Returns:
        The finite samples of the response, the final conditions, and whether the state diverged.
    """
    time, duration = float(np.asarray(start.time)), simulator.plant.duration
    rollout = simulator.integrate_until(start, time + duration, ACCURACY, samples=SAMPLE_COUNT)
    trace, status = rollout.trace[0], rollout.status[0]
    times = time + np.linspace(0, duration, SAMPLE_COUNT)
    errors = simulator.evaluate_signals(start.with_state(times, trace)).error
    is_finite = np.isfinite(errors.sum(axis=1) + trace.sum(axis=1))
    states = trace[is_finite]
    end = start._replace(time=rollout.end_time[0], state=rollout.state[0], memory=rollout.memory[0])
    # A cost in large units can reach the ceiling without any growth of the state.
    early_peaks = _compute_peaks(np.vstack([start.state, states[: len(states) // 2]]))
    has_grown = (np.abs(rollout.state[0]) > 2 * early_peaks).any()
    has_diverged = status == DIVERGED or (status == COST_CUTOFF_REACHED and has_grown)
    return ResponseSamples(states, errors[is_finite]), end, bool(has_diverged)


def _compute_peaks(rows: Floats) -> Floats:
    return np.abs(np.nan_to_num(rows)).max(axis=0, initial=0.0)


def _compute_quarter_peaks(rows: Floats) -> list[Floats]:
    return [_compute_peaks(quarter) for quarter in np.array_split(rows, 4)]


def _classify_equilibrium(simulator: Simulator, at: Conditions, states: Floats) -> str | None:
    """Classify a loop whose linearization has an unstable mode; return None for any other.

    The result is `BOUNDED` if the response stays near a dead band, and `DIVERGING` otherwise.
    """
    linear, design = LocalLinearization(simulator, at), np.atleast_2d(at.params)
    excursion = _compute_peaks(states - linear.equilibrium)
    excursion = np.fmax(excursion, 0.01 * np.abs(linear.equilibrium))
    # A state's excursion is the best estimate of its scale, unless it is only rounding error. For a
    # state that has not moved, decreasing scales are tried until the loop is smooth.
    candidates = [np.where(excursion > 0, excursion, unit) for unit in (1, 1e-4, 1e-8, 1e-12)]
    for scale in dict.fromkeys(map(tuple, [*candidates, linear.scale])):
        linear.scale = np.array(scale)
        if linear.is_time_invariant(design):
            break
    else:
        return None
    if linear.compute_growth_rates(linear.linearize_implemented(design))[0] <= linear.neutral_rate:
        return None
    # The trajectory may lie exactly on the stable manifold.
    perturbation = PERTURBATION * linear.scale * generate_golden_fractions(len(linear.scale))
    perturbed = at._replace(state=np.add(at.state, perturbation))
    response, _, has_diverged = simulate_fixed_design(simulator, perturbed)
    point = linear.find_equilibria(design)[0]
    amplitude = _compute_peaks(response.states[len(response.states) // 2 :] - point)
    if has_diverged:
        return DIVERGING
    equilibrium = Conditions(at.time, point, design[0], at.physical)
    relative_widths = find_dead_bands(simulator, equilibrium, amplitude)
    return BOUNDED if (relative_widths >= 1 / MAX_DEAD_BANDS).any() else DIVERGING


def _compute_error_floors(simulator: Simulator, at: Conditions, peaks: Floats) -> Floats:
    """Return for each error the magnitude up to which it counts as zero."""
    plant, state = simulator.plant, np.asarray(at.state)
    steps = INTEGRATION_TOLERANCE * np.diag(state)
    probes = at.with_state(at.time, np.vstack([state, state + steps, state - steps]))
    errors = simulator.evaluate_signals(probes).error
    changes = np.abs(errors[1:] - errors[0]).reshape(2, len(state), -1)
    # The smaller side counts, since an error such as a wrapped angle may be discontinuous.
    integration_floor = changes.min(axis=0).sum(axis=0)
    weights = np.sqrt(plant.error_weights.diagonal())
    divisors = np.where(weights > 0, weights, np.inf)
    rounding_floor = ROUNDING_TOLERANCE * (weights * peaks).max() / divisors
    return np.fmax(np.fmax(integration_floor, rounding_floor), plant.tolerance or 0.0)


def _find_growing_errors(
    future: ResponseSamples, peaks: Floats, floors: Floats
) -> NDArray[np.bool_]:
    """Mark the large errors that grow at an undiminished rate, or far beyond their ``peaks``."""
    _, second, third, last = _compute_quarter_peaks(future.errors)
    is_sustained = (
        (last > 1.1 * second) & (third > second) & (last - third >= 0.9 * (third - second))
    )
    exceeds_peak = (last > 2 * peaks) & (last > 1.05 * third)
    return (last > np.maximum(SETTLED_FRACTION * peaks, floors)) & (is_sustained | exceeds_peak)


@np.errstate(all="ignore")
def classify_behavior(simulator: Simulator, end: Conditions, past: ResponseSamples) -> str:
    """Classify a run with the response ``past``, by simulating its last design onward from ``end``.

    The past alone cannot distinguish a late state jump or set-point change from a divergence.
    """
    future, future_end, has_diverged = simulate_fixed_design(simulator, end)
    if has_diverged:
        return DIVERGING
    local_class = _classify_equilibrium(simulator, end, np.vstack([past.states, future.states]))
    if local_class == DIVERGING:
        return DIVERGING
    if len(future.errors) < 4:
        return BOUNDED
    peaks = _compute_peaks(past.errors)
    floors = _compute_error_floors(simulator, end, peaks)
    quarter_peaks = _compute_quarter_peaks(future.errors)
    # Noise alone keeps a minor error near its peak, so the final errors are weighted by the cost.
    final_errors = np.where(np.abs(future.errors[0]) > floors, future.errors[0], 0.0)
    weights = simulator.plant.error_weights.diagonal()
    is_settled = weights @ final_errors**2 <= SETTLED_FRACTION**2 * weights @ peaks**2
    # An unstable equilibrium inside a dead band leaves an error, however small beside the peak.
    limits = floors if local_class == BOUNDED else np.maximum(CONVERGED_FRACTION * peaks, floors)
    if is_settled and (quarter_peaks[-1] <= limits).all():
        return CONVERGED
    is_growing = _find_growing_errors(future, peaks, floors)
    if not is_growing.any():
        return BOUNDED
    # An irregular or slow limit cycle can grow temporarily, so the growth must persist.
    extension, _, has_diverged = simulate_fixed_design(simulator, future_end)
    early, late = map(_compute_peaks, np.array_split(extension.errors, 2))
    persists = (late > 1.1 * np.max(quarter_peaks[1:], axis=0)) & (late > early)
    ended_early = len(extension.errors) < SAMPLE_COUNT
    return DIVERGING if has_diverged or ended_early or (is_growing & persists).any() else BOUNDED
