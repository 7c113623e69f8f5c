"""The margins that an episode records, and ``qcodesign margins``."""

import numpy as np
import pytest
import sympy
from typer.testing import CliRunner

from qcodesign.agents import FixedAgent, ScheduleAgent
from qcodesign.envs import Plant, make_env
from qcodesign.evaluation import Episode, margins, plot_episode, run_episode
from qcodesign.scripts.app import build_app

x, u, k = sympy.symbols("x u k")
FIELDS = {"states": [x], "gains": {k: (1, 25)}, "lyapunov": x**2, "error": [x]}
FIELDS |= {"initial_state": [1.0], "interval": 1.0, "duration": 3.0}


def test_interval_margins_round_trip_through_json(tmp_path):
    plant = Plant(**FIELDS, dynamics=[u], control={u: -k * x}, sample_time=0.1, margins={"gain": 2})
    env = make_env(plant)
    episode = run_episode(env, ScheduleAgent(env, [[5], [21], [15]]))
    episode.save(tmp_path / "episode.json")
    for record in (episode, Episode.load(tmp_path / "episode.json")):
        frame = record.to_frame("intervals")
        assert list(frame["gain_margin"]) == pytest.approx([4, 1, 4 / 3], rel=1e-3)
        assert list(frame["peak_sensitivity"]) == pytest.approx([4 / 3, np.inf, 4], rel=1e-3)
        assert record.margins == {"sensitivity": np.inf, "gain": 1, "phase": 0, "delay": 0}
        assert "In 2 of 3 intervals the true loop did not have a gain margin of" in repr(record)
    actual, limit = plot_episode(episode, "Gain margin").axes[0].lines[:2]
    assert actual.get_ydata()[:3] == pytest.approx([4, 1, 4 / 3], rel=1e-3)
    assert set(limit.get_ydata()) == {2}


def test_margins_are_recorded_without_requirement_but_not_without_actuator():
    env = make_env(Plant(**FIELDS, dynamics=[x + u], control={u: -k * x}))
    assert run_episode(env, FixedAgent(env, [3])).margins["gain"] == pytest.approx(3, rel=1e-3)
    env = make_env(Plant(**FIELDS, dynamics=[-k * x]))
    assert run_episode(env, FixedAgent(env, [3])).margins == {}


def test_margins_command_prints_plots_and_sets_exit_code(tmp_path):
    def run_command(*arguments):
        return CliRunner().invoke(build_app(["margins"]), ["margins", "pendulum", *arguments])

    result = run_command(
        "--params", "kp=40,kd=10", "--robust", "--plot", str(tmp_path / "loops.png")
    )
    expected = margins("pendulum", [40, 10], over="uncertain")
    assert result.exit_code == 0 and f"{expected.phase:.4g}" in result.output
    assert (tmp_path / "loops.png").read_bytes().startswith(b"\x89PNG")
    result = run_command("--params", "9,10")
    assert result.exit_code == 1 and "unstable" in result.output
    result = run_command("--option", 'margins={"phase": 80}')
    assert result.exit_code == 1 and "does not have a phase margin of at least 80°" in result.output
