"""Rise time, overshoot, settling time and load recovery of a single loop."""

from typing import NamedTuple

import numpy as np

from ....agents import Fit
from ....agents.tuning.log_tuning.fitted_loop import FittedLoop
from ....agents.tuning.redesign import convert_references_to_signals
from ....common.validation import Floats
from ....envs.model.signals import Signal
from ....envs.simulation.simulator import Conditions, Simulator

RISE_LEVELS = (0.1, 0.9)
SETTLING_BAND = 0.02  # of the final value
RECOVERY_BAND = 0.05  # of the peak error after a load step
LOAD_FRACTION = 1e-3  # of the input's scale: small enough for the loop to stay linear
HORIZON_TIME_CONSTANTS = 10  # of the slowest closed-loop pole
MAX_SAMPLES, MAX_POINTS = 400_000, 40_000  # that are simulated, and that are recorded


class StepMetrics(NamedTuple):
    """Small-signal figures, in the plant's unit of time. The first three need a reference.

    Attributes:
        rise_time: From 10% to 90% of the final value after a reference step.
        overshoot_percent: Of the final value.
        settling_time: From that step until the output stays within 2% of the final value.
        load_peak: The peak error after a load step at the input, per unit of input.
        load_recovery_time: From that step until the error stays within 5% of its peak; infinite if
            it never does, as without integral action.
    """

    rise_time: float | None
    overshoot_percent: float | None
    settling_time: float | None
    load_peak: float
    load_recovery_time: float


def _interpolate_crossing(time: Floats, values: Floats, index: int, level: float) -> float:
    """Return the time at which ``values`` crosses ``level`` between ``index`` and the next row."""
    fraction = (level - values[index]) / (values[index + 1] - values[index])
    return float(time[index] + fraction * (time[index + 1] - time[index]))


def find_first_crossing(time: Floats, values: Floats, level: float) -> float:
    """Return the time at which ``values`` first reaches ``level`` from below."""
    index = int(np.argmax(values >= level))
    return _interpolate_crossing(time, values, index - 1, level) if index else float(time[0])


def find_settling_time(time: Floats, errors: Floats, band: float) -> float:
    """Return the time from which |errors| ≤ ``band``; infinite if the last row is outside it."""
    outside = np.flatnonzero(np.abs(errors) > band)
    if not len(outside):
        return float(time[0])
    if outside[-1] == len(time) - 1:
        return np.inf
    return _interpolate_crossing(time, np.abs(errors), outside[-1], band)


def compute_step_metrics(fit: Fit, design: Floats) -> StepMetrics | None:
    """Simulate small steps about the operating point at the end of the plant's episode.

    Args:
        fit: The model of a sampled plant. Its logged input sizes the steps.
        design: In the order of the plant's ``param_names``.

    Returns:
        None unless the loop is stable and has one actuator and one error.
    """
    loop = FittedLoop(convert_references_to_signals(fit.plant))
    simulator, plant, cycle = loop.simulator, loop.plant, float(loop.simulator.cycle or 0.0)
    start_time = cycle * np.ceil(plant.duration / cycle)
    linear = loop.close_loops(design[None], np.array([start_time]))
    if len(plant.error) != 1 or len(linear.model.actuators) != 1 or not linear.stable[0]:
        return None
    poles = linear.modes.poles[0, ~linear.modes.is_neutral[0]]
    slowest_rate = -np.log(np.abs(1 + cycle * poles).max(initial=0.5)) / cycle
    (process,) = loop.linearize(design, start_time, plant.physical[None])
    horizon = HORIZON_TIME_CONSTANTS / max(slowest_rate, 1e-300) + 4 * process.delay
    sample_count = int(min(np.ceil(horizon / cycle), MAX_SAMPLES))
    time = np.linspace(0, sample_count * cycle, min(4 * sample_count, MAX_POINTS) + 1)

    rest = Conditions(start_time, linear.points.values[0, : len(plant.states)], design)
    is_signal = [isinstance(item, Signal) for item in plant.exogenous.values()]
    signals = simulator.evaluate_signals(rest).references[:, is_signal]
    rest = rest._replace(memory=simulator.compute_steady_memory(rest))

    def hold(values: Floats) -> Simulator:
        return simulator.with_references(np.zeros(1), values)

    def simulate_error(values: Floats, load: Floats | float = 0.0) -> Floats:
        start = rest._replace(disturbance=load)
        return hold(values).record_signals(start, start_time + time[-1], len(time))[1].error[:, 0]

    logged = np.concatenate([item for log in fit.comparisons for item in log.inputs.values()])
    input_scale = np.nanstd(logged) or np.nanmax(np.abs(logged)) or 1.0
    baseline, load_size = simulate_error(signals), float(LOAD_FRACTION * input_scale)
    load = np.zeros(len(plant.states))
    load[np.logical_not(plant.is_controller_state)] = load_size * process.b.sum(axis=1)
    load_error = simulate_error(signals, load) - baseline
    if not (peak := float(np.abs(load_error).max())) > 0:
        return None
    recovery_time = find_settling_time(time, load_error, RECOVERY_BAND * peak)
    metrics = StepMetrics(None, None, None, peak / load_size, recovery_time)

    # The reference step is as large as the load's peak error, so it is equally small.
    ideal = rest._replace(memory=None)
    for step in peak * np.eye(signals.shape[1])[: len(plant.references)]:
        before, after = (
            hold(signals + part).evaluate_signals(ideal).error[0, 0] for part in (0, step)
        )
        if after == before:
            continue
        response = 1 - (simulate_error(signals + step) - baseline) / (after - before)
        if not abs(response[-1]) > 1e-6:
            break
        response /= response[-1]
        low, high = (find_first_crossing(time, response, level) for level in RISE_LEVELS)
        return metrics._replace(
            rise_time=high - low,
            overshoot_percent=round(100 * (float(response.max()) - 1), 2),
            settling_time=find_settling_time(time, response - 1, SETTLING_BAND),
        )
    return metrics
