"""An episode's asymptotic behavior and its late decisions, in records and commands."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import sympy

from qcodesign.agents import FixedAgent
from qcodesign.envs import Change, CoDesignEnv
from qcodesign.evaluation import Episode, Experiment, run_benchmark, run_episode
from qcodesign.evaluation.benchmark import AgentEntry, read_csv

pytestmark = pytest.mark.filterwarnings("ignore:.*not a steady state")
x, k, t, disturbance = sympy.symbols("x k t disturbance")
FORMATS = Path(__file__).parents[2] / "formats"
DIVERGING = "diverging or unstable"


@pytest.fixture(scope="module")
def plant(make_decay):
    """A nonzero disturbance makes the loop time-varying, so only simulation can classify it."""
    rate = -k * x * (1 + disturbance * sympy.sin(9 * t)) + disturbance
    return make_decay(dynamics=[rate], time=t, parameters={disturbance: 0.0})


def run_fixed_gain(plant, gain, amplitude=0.0, **options):
    env = CoDesignEnv(plant.with_parameters({"disturbance": amplitude}), **options)
    return run_episode(env, FixedAgent(env, [gain]))


@pytest.mark.parametrize(
    ("gain", "amplitude", "behaviour"),
    [
        (3, 0, "converged"),
        (0.3, 0, "bounded"),
        (3, 0.5, "bounded"),
        (-0.01, 0, DIVERGING),
        (-0.5, 0.5, DIVERGING),
        (0, 0.5, DIVERGING),
    ],
)
def test_completed_episodes_are_classified_by_behavior(plant, gain, amplitude, behaviour):
    episode = run_fixed_gain(plant, gain, amplitude)
    assert (episode.outcome, episode.behaviour) == ("completed", behaviour)
    assert any("diverging" in text for text in episode.cautions) == (behaviour == DIVERGING)


def test_late_state_jump_is_not_divergence(plant):
    assert (
        run_fixed_gain(plant, 3, scenario={"changes": [Change(2.0, kick=1e3)]}).behaviour
        == "bounded"
    )


def test_blow_up_is_divergence(plant):
    episode = run_fixed_gain(plant, -10)
    assert (episode.outcome, episode.behaviour) == ("failed", DIVERGING)


def test_late_decisions_are_counted(plant):
    episode = run_fixed_gain(plant, 3)
    intervals = dataclasses.replace(episode.intervals, decision_seconds=np.array([0.6, 0, 0.4, 0]))
    threaded = [None, None, None, {"seconds": {"solver": 0.3, "screening": 0.3}}]
    late = dataclasses.replace(episode, intervals=intervals, decisions=threaded)
    assert late.late_decisions == 2 and "2 of 4 decisions took longer" in late.cautions[0]


def test_files_without_behavior_load_as_unknown():
    assert Episode.load(FORMATS / "episode-1.json").behaviour == "unknown"
    assert read_csv(FORMATS / "benchmark-1" / "results.csv")[0].behaviour == "unknown"


def test_benchmark_reports_divergence_and_commissioning(plant, tmp_path):
    agents = ["evolution", AgentEntry("fixed", options={"params": [-0.1]})]
    results = run_benchmark(Experiment([plant], agents, seeds=1), tmp_path, workers=1)
    assert [row.behaviour for row in read_csv(tmp_path / "results.csv")] == ["converged", DIVERGING]
    commissioning = next(
        filter(None, (item["commissioning"] for item in results.episodes.values()))
    )
    summary = (tmp_path / "summary.md").read_text(encoding="utf-8")
    assert f"{commissioning['evaluations']:,} evaluations" in summary and DIVERGING in summary


PLANT_SOURCE = """
import sympy
from qcodesign.envs import Plant
x, k = sympy.symbols("x k")
plant = Plant(states=[x], dynamics=[-k * x], gains={k: RANGE}, lyapunov=x**2, error=[x],
              initial_state=[1], interval=0.5, duration=2)
"""


def test_run_command_reports_no_stabilizing_design(qcodesign_command, tmp_path):
    (tmp_path / "own.py").write_text(PLANT_SOURCE.replace("RANGE", "(-2, -1)"))
    code, text = qcodesign_command(f"run {tmp_path}/own.py --out {tmp_path}/out")
    assert code == 0 and "commissioning" in text and DIVERGING in text
    assert text.count("No stabilising design was found in the ranges") == 1


def test_run_command_accepts_start_and_delay(qcodesign_command, tmp_path):
    (tmp_path / "own.py").write_text(PLANT_SOURCE.replace("RANGE", "(0, 4)"))
    arguments = f"run {tmp_path}/own.py --start 3 --delay 0.5 --out {tmp_path}/out"
    assert qcodesign_command(arguments)[0] == 0
    settings = Episode.load(tmp_path / "out" / "episode.json").agent["settings"]
    assert settings["start"] == [3] and settings["mode"] == {"type": "Parallel", "delay": 0.5}
    code, text = qcodesign_command(f"{arguments} --overwrite --mode periodic")
    assert code == 2 and "--delay belongs to --mode parallel" in text
