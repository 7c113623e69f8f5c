"""Measure the latency and memory of `Tuner.step` at 1 kHz, while its searches run in parallel."""

import gc
import logging
import sys
import time
from collections import deque
from collections.abc import Iterator

import numpy as np
import sympy

from ...agents import Parallel, Tuner
from ...envs import Cost, Plant, Uncertain
from .simulation import TimingRow

SAMPLE_TIME = 1e-3  # seconds
PACED_SAMPLE_COUNT, UNPACED_SAMPLE_COUNT = 20_000, 1_000_000


def _build_drive() -> Plant:
    """Return a speed loop with an uncertain inertia, and a PI controller with anti-windup."""
    w, z, v, u, r, inertia, kp, ki = sympy.symbols("w z v u r J kp ki")
    return Plant(
        name="drive",
        states=[w, z],
        dynamics=[u / inertia, ki * (r - w) + (u - v) / 0.01],
        controller_states=[z],
        parameters={inertia: Uncertain(0.01, (0.005, 0.03))},
        references={r: 1.0},
        control={v: kp * (r - w) + z, u: v},
        input_limits={u: (-20, 20)},
        gains={kp: (0.05, 50), ki: (1, 5000)},
        lyapunov=(r - w) ** 2,
        error=[r - w],
        equilibrium=[r, 0],
        initial_state=[0, 0],
        sample_time=SAMPLE_TIME,
        interval=0.05,
        duration=0.5,
        cost=Cost(error=1, effort=(0, 1e-3), decay=0, positivity=0),
    )


def _time_steps(tuner: Tuner, sample_count: int, is_paced: bool) -> Iterator[float]:
    """Yield the seconds of each step, on a drive with extra inertia and a three-sample delay."""
    rng, speed, delay_line = np.random.default_rng(0), 0.0, deque([0.0] * 3)
    tuner.restart()
    run_start = time.perf_counter()
    for index in range(sample_count):
        signals = {"w": speed + rng.normal(0, 0.02), "r": 1.0 + index // 250 % 2}
        while is_paced and time.perf_counter() < run_start + index * SAMPLE_TIME:
            pass
        step_start = time.perf_counter()
        delay_line.append(tuner.step(index * SAMPLE_TIME, signals)["u"])
        yield time.perf_counter() - step_start
        speed += SAMPLE_TIME * (delay_line.popleft() - 0.5) / 0.015


def measure_tuner_speed() -> Iterator[TimingRow]:
    """Yield one row for a loop paced at 1 kHz, and one for a million unpaced samples."""
    logging.getLogger("qcodesign").setLevel(logging.ERROR)
    with Tuner(_build_drive(), [1, 20], sensor_noise=0.02, seed=0, mode=Parallel()) as tuner:
        for sample_count, is_paced in ((PACED_SAMPLE_COUNT, True), (UNPACED_SAMPLE_COUNT, False)):
            microseconds = np.empty(sample_count)
            gc.collect()
            initial_blocks = sys.getallocatedblocks()
            for index, seconds in enumerate(_time_steps(tuner, sample_count, is_paced)):
                microseconds[index] = 1e6 * seconds
            gc.collect()
            yield {
                "loop": "at 1 kHz" if is_paced else "unpaced",
                "samples": sample_count,
                "searches": sum(turn.decision is not None for turn in tuner.turns),
                "median (µs)": float(np.median(microseconds)),
                "99.9% (µs)": float(np.percentile(microseconds, 99.9)),
                "worst (µs)": float(microseconds.max()),
                "new objects": sys.getallocatedblocks() - initial_blocks,
            }
