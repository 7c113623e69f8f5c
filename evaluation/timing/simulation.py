"""Measure the speed of simulations and decisions, and an episode's time and memory."""

import os
import re
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...agents import QuantumCoDesignAgent, make_agent
from ...common.validation import Floats
from ...envs import CoDesignEnv, make_env
from ...envs.plants.catalogue import CATALOGUE, PAPER_PLANTS
from ...envs.vector import CoDesignVectorEnv
from ..episodes.runner import run_episode
from .scipy_baseline import ScipyBaseline

TimingRow = dict[str, Any]  # the cells of a table row, by column name
HORIZON_BATCH, ENV_BATCH = 256, 64
SCIPY_DESIGNS = 8  # SciPy integrates one design at a time, so a few suffice to measure its rate.
STEP_COUNT = 4


def measure_min_seconds(function: Callable[[], object], repeat_count: int) -> float:
    """Return the shortest wall-clock time of ``repeat_count`` calls of ``function``."""
    return min(timeit.repeat(function, number=1, repeat=repeat_count))


def sample_stabilizing_designs(env: CoDesignEnv, count: int, rng: np.random.Generator) -> Floats:
    """Sample designs from the upper 85% of the action range, where SciPy meets no blow-up."""
    return env.to_params(rng.uniform(-0.7, 1.0, (count, len(env.plant.param_names))))


def measure_horizon_speed(seed: int = 0) -> Iterator[TimingRow]:
    """Time a batch of horizon costs from each plant's initial state, against ``solve_ivp``."""
    rng = np.random.default_rng(seed)
    for name in PAPER_PLANTS:
        yield {"plant": name} | _time_horizon_costs(make_env(name), rng)


def _time_horizon_costs(env: CoDesignEnv, rng: np.random.Generator) -> TimingRow:
    state, baseline = np.array(env.plant.initial_state), ScipyBaseline(env.plant)
    designs = sample_stabilizing_designs(env, SCIPY_DESIGNS, rng)
    batch = np.tile(designs, (HORIZON_BATCH // len(designs), 1))

    def run_baseline() -> list[float]:
        return [baseline.compute_horizon_cost(0.0, state, design) for design in designs]

    difference = np.abs(env.horizon_cost(0.0, state, designs) / run_baseline() - 1).max()
    seconds = measure_min_seconds(lambda: env.horizon_cost(0.0, state, batch), 5) / len(batch)
    baseline_seconds = measure_min_seconds(run_baseline, 3) / len(designs)
    return {
        "ours (µs a design)": 1e6 * seconds,
        "solve_ivp (µs)": 1e6 * baseline_seconds,
        "speed-up": baseline_seconds / seconds,
        "relative difference": float(difference),
    }


def measure_vector_speed(seed: int = 0) -> Iterator[TimingRow]:
    """Time the first steps of 64 environments, against ``solve_ivp`` on the same designs."""
    rng = np.random.default_rng(seed)
    for name in PAPER_PLANTS:
        yield {"plant": name} | _time_vector_steps(make_env(name, tolerance=None), rng)


def _time_vector_steps(env: CoDesignEnv, rng: np.random.Generator) -> TimingRow:
    vector_env, baseline = CoDesignVectorEnv(env, ENV_BATCH), ScipyBaseline(env.plant)
    designs = sample_stabilizing_designs(env, SCIPY_DESIGNS, rng)
    actions = env.to_action(np.tile(designs, (ENV_BATCH // len(designs), 1)))

    def run_vector_env() -> None:
        vector_env.reset()
        for _ in range(STEP_COUNT):
            vector_env.step(actions)

    def run_baseline() -> None:
        for design in designs:
            state = np.array(env.plant.initial_state)
            for start_time in env.plant.times[:STEP_COUNT]:
                state, _ = baseline.step(start_time, state, design)

    rate = STEP_COUNT * ENV_BATCH / measure_min_seconds(run_vector_env, 7)
    baseline_rate = STEP_COUNT * len(designs) / measure_min_seconds(run_baseline, 2)
    return {
        "ours (steps/s)": rate,
        "solve_ivp (steps/s)": baseline_rate,
        "speed-up": rate / baseline_rate,
    }


def measure_decision_speed() -> Iterator[TimingRow]:
    """Time ``act`` over entire episodes, for both presets and for the identified model."""
    runs = [(name, agent, 5) for name in PAPER_PLANTS for agent in ("quantum", "quantum-paper")]
    tasks = [name for name in CATALOGUE if name.endswith("-v1")]
    runs += [(name, "quantum-identified", 3) for name in ("motor", "drive-fault", *tasks)]
    for env_name, agent_name, seed_count in runs:
        env = make_env(env_name)
        agent = make_agent(agent_name, env)
        episodes = [run_episode(env, agent, seed, samples=1) for seed in range(seed_count)]
        milliseconds = 1e3 * np.concatenate([item.intervals.decision_seconds for item in episodes])
        yield {
            "environment": env_name,
            "agent": agent_name,
            "seeds": seed_count,
            "median (ms)": float(np.median(milliseconds)),
            "95th percentile (ms)": float(np.quantile(milliseconds, 0.95)),
            "interval (ms)": 1e3 * episodes[0].interval_seconds,
        }


def _run_in_subprocess(env_name: str, node_count: int, cache_directory: str) -> TimingRow:
    code = f"import {__name__} as timing; timing._report_episode({env_name!r}, {node_count})"
    start_time = time.perf_counter()
    process = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"QCODESIGN_CACHE": cache_directory},
        capture_output=True,
        text=True,
        check=False,
    )
    if process.returncode:
        raise RuntimeError(f"the episode on {env_name} failed in a subprocess:\n{process.stderr}")
    median_milliseconds, peak_megabytes = map(float, process.stdout.split())
    return {
        "whole process (s)": time.perf_counter() - start_time,
        "decision, median (ms)": median_milliseconds,
        "peak memory (MB)": peak_megabytes or None,
    }


def _report_episode(env_name: str, node_count: int) -> None:
    """Run one episode; print the median decision time (ms) and the peak memory (MB, or 0).

    A positive ``node_count`` sets the size of a consensus plant's ring graph.
    """
    ring = [(node, (node + 1) % node_count) for node in range(node_count)]
    env = make_env(env_name, graph=ring) if ring else make_env(env_name)
    episode = run_episode(env, QuantumCoDesignAgent(env))
    # getrusage would include the parent's peak. Only Linux has this file.
    status = Path("/proc/self/status")
    match = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    print(1e3 * np.median(episode.intervals.decision_seconds), int(match[1]) / 1e3 if match else 0)


def measure_episode_footprint() -> Iterator[TimingRow]:
    """Measure episodes of the default agent in new processes, starting from an empty cache."""
    runs = [("motor", 0, "empty"), ("motor", 0, "warm")]
    runs += [
        (name, node_count, "plant not yet compiled")
        for name in ("consensus1", "consensus2")
        for node_count in (5, 50)
    ]
    with tempfile.TemporaryDirectory() as cache_directory:
        for name, node_count, cache_state in runs:
            labels = {"plant": name, "agents": node_count or None, "cache": cache_state}
            yield labels | _run_in_subprocess(name, node_count, cache_directory)


def measure_first_command() -> Iterator[TimingRow]:
    """Time the README's first command, with figures and proofs, on an empty and a warm cache."""
    code = "from qcodesign.scripts.main import main; main()"
    command = [sys.executable, "-c", code, "run", "servo-v1", "--agent", "quantum-identified"]
    with tempfile.TemporaryDirectory() as directory:
        environment = os.environ | {"QCODESIGN_CACHE": str(Path(directory, "cache"))}
        for cache_state in ("empty", "warm"):
            start_time = time.perf_counter()
            subprocess.run(command, cwd=directory, env=environment, capture_output=True, check=True)
            yield {"cache": cache_state, "whole command (s)": time.perf_counter() - start_time}
