"""The prediction horizon of a decision.

Compute time is estimated from operation counts and never read from a clock, so the same seed gives
the same run on a loaded machine.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ....common.validation import Floats
from ....envs.simulation.integrators.interface import STEP_LIMIT_REACHED, SUCCESS
from ....envs.simulation.simulator import Conditions, Simulator
from .sampling import PREDICTION_ACCURACY

MIN_STEPS = 400
MIN_HORIZON_FRACTION = 0.1  # of the episode
# The fraction of an interval by which the horizon exceeds its last redesign time. References often
# have breakpoints there, and the following transient depends on the preceding design.
OVERLAP = 0.1
SETTLING_TIME_FACTOR = 1.5
SETTLING_THRESHOLD = 0.1  # as a fraction of each error's peak response to the noise
POINTS_PER_INTERVAL = 16  # at which that response is sampled


def get_max_horizon(simulator: Simulator, time: float) -> float:
    """Return the time (s) to the episode's end, but at least half an episode.

    The minimum keeps the agent from relaxing its control as the episode ends.
    """
    return max(simulator.plant.duration - time, simulator.plant.duration / 2)


def compute_budget_horizon(simulator: Simulator, probes: Conditions, seconds: float) -> float:
    """Return the horizon (s) that 75% of the ``probes`` reach in nominal ``seconds`` each."""
    plant, time = simulator.plant, float(np.asarray(probes.time))
    max_steps = max(int(seconds / simulator.estimate_step_seconds(PREDICTION_ACCURACY)), MIN_STEPS)
    horizon = get_max_horizon(simulator, time)
    accuracy = replace(PREDICTION_ACCURACY, max_steps=max_steps, counts_samples=True)
    rollout = simulator.integrate_until(probes, time + horizon, accuracy)
    # Diverging designs are cheap to reject, so they do not shorten the horizon.
    end_times = rollout.end_time[np.isin(rollout.status, (SUCCESS, STEP_LIMIT_REACHED))]
    if len(end_times):
        horizon = np.quantile(end_times, 0.25) - time
    min_intervals = max(1, round(MIN_HORIZON_FRACTION * plant.duration / plant.interval))
    interval_count = max(min_intervals, int(horizon / plant.interval + 1e-6))
    return plant.interval * (interval_count + OVERLAP)


def compute_settling_horizon(
    simulator: Simulator, noisy: Conditions, max_horizon: float
) -> float | None:
    """Return a horizon (s) that covers one interval and the settling of its noise response.

    ``noisy`` holds one design and one interval's noise. Later noise is left to later redesigns. The
    result is None if the errors do not settle within ``max_horizon`` (s).
    """
    interval, time = simulator.plant.interval, float(np.asarray(noisy.time))
    point_count = int(POINTS_PER_INTERVAL * max_horizon / interval)
    times = time + interval * np.arange(point_count + 1) / POINTS_PER_INTERVAL

    def add_noiseless_row(noise: ArrayLike | None) -> Floats | None:
        return None if noise is None else np.vstack([noise, np.zeros_like(noise)])

    pair = noisy._replace(
        sensor_noise=add_noiseless_row(noisy.sensor_noise),
        process_noise=add_noiseless_row(noisy.process_noise),
    )
    traces = simulator.integrate_until(pair, times[-1], PREDICTION_ACCURACY, len(times)).trace
    conditions = Conditions(np.tile(times, 2), np.concatenate(traces), noisy.params, noisy.physical)
    noisy_errors, noiseless_errors = np.split(simulator.evaluate_signals(conditions).error, 2)
    responses = np.abs(noisy_errors - noiseless_errors)
    is_settled = (responses <= SETTLING_THRESHOLD * responses.max(axis=0)).all(axis=1)
    last_unsettled = np.flatnonzero(~is_settled).max(initial=0)
    if last_unsettled > point_count - POINTS_PER_INTERVAL / 2:
        return None
    settling_intervals = max(last_unsettled / POINTS_PER_INTERVAL - 1, 0)
    return min(interval * (1 + OVERLAP + SETTLING_TIME_FACTOR * settling_intervals), max_horizon)
