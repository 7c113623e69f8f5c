"""Logs of random dead-time processes, simulated with SciPy, with the faults of real loggers."""

from typing import NamedTuple

import numpy as np
from scipy.signal import cont2discrete, tf2ss

EXPERIMENTS = ("step", "prbs", "pi", "relay")
ROW_COUNT = 600


class RandomLog(NamedTuple):
    columns: dict
    gain: float


def simulate_random_log(seed, experiment, has_faults=True):
    """Simulate a stable process of order 1 or 2; closed-loop experiments have process noise."""
    rng = np.random.default_rng(seed)
    gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    lag, delay = rng.uniform(8, 50), rng.integers(0, 12)
    denominator = np.polymul([lag, 1], [lag * rng.uniform(0.1, 0.5), 1][rng.integers(2) :])
    a, b, c, *_ = cont2discrete(tf2ss([gain], denominator), 1.0)
    levels = rng.choice([-1.0, 1.0], ROW_COUNT).repeat(rng.integers(15, 50))
    set_points = gain * rng.uniform(-1, 1, 6).repeat(ROW_COUNT // 6)
    kp = 0.3 * lag / (delay + 0.3 * lag) / gain
    noise = abs(gain) * rng.uniform(0.002, 0.02) * rng.standard_normal(ROW_COUNT)
    process_noise = 0.1 * (experiment in ("pi", "relay")) * rng.standard_normal(ROW_COUNT)
    state, integral, command = np.zeros(len(a)), 0.0, 1.0
    inputs, outputs = np.zeros((2, ROW_COUNT))
    for row in range(ROW_COUNT):
        outputs[row] = c[0] @ state + noise[row]
        if experiment == "pi":
            integral += (error := set_points[row] - outputs[row]) / lag
            command = kp * (error + integral)
        elif experiment == "relay":
            command = -np.sign(outputs[row] / gain) if abs(outputs[row] / gain) > 0.3 else command
        else:
            command = levels[row] if experiment == "prbs" else float(row >= 40)
        inputs[row] = command
        state = a @ state + b[:, 0] * (inputs[row - delay] * (row >= delay) + process_noise[row])
    inputs, outputs, is_kept = 30 + inputs, 20 + outputs, np.ones(ROW_COUNT, bool)
    if has_faults:
        rows = rng.choice(ROW_COUNT, ROW_COUNT // 100, replace=False)
        outputs[rows[:3]] += np.ptp(outputs) * rng.uniform(-2, 2, 3)
        outputs[rows[3:]] = rng.choice([-127.0, 85.0, 9999.0], 3)
        outputs[rng.integers(ROW_COUNT) :][:15] = np.nan
        is_kept[rng.integers(100, ROW_COUNT) :][:25] = False
    time = np.arange(float(ROW_COUNT))
    columns = {"time": time[is_kept], "u": inputs[is_kept], "y": outputs[is_kept]}
    return RandomLog(columns, gain)
