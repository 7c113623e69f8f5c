"""The subcommands, run end to end from a command line."""

import io
import re
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from qcodesign.evaluation import Episode
from qcodesign.evaluation.reproduction.report import STUDIES
from qcodesign.scripts.main import SUBCOMMANDS

USER_MODULE = """
import numpy as np
import sympy
from qcodesign.agents import Agent
from qcodesign.envs import Plant

x, k = sympy.symbols("x k")
plant = Plant(states=[x], dynamics=[-k * x], gains={k: (0, 4)}, lyapunov=x**2, error=[x],
              initial_state=[1], interval=0.5, duration=1, name="[bold]mine")

class Three(Agent):
    def design(self, observation):
        return [3.0]

class Zeros:
    def candidates(self, ising, k, rng):
        return np.zeros((1, ising.n))
"""


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", SUBCOMMANDS)
def test_help(qcodesign_command, name):
    code, text = qcodesign_command(f"{name} --help")
    assert code == 0 and f"{name}" in text and "Usage" in text


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_unencodable_characters_are_escaped(qcodesign_command, monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    Path("own.py").write_text(USER_MODULE)
    lines = ["--help", "list", *(f"{name} --help" for name in SUBCOMMANDS)]
    lines.append("certify own.py --params 2 --level 1")
    assert [qcodesign_command(line)[0] for line in lines] == [0] * len(lines)
    assert qcodesign_command("run Ψ₁ж")[0] == 2
    text = stream.buffer.getvalue().decode(encoding)
    assert "V <= LEVEL" in text and "proved" in text and r"'\u03a8\u2081\u0436'" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--seeds 1000000000", "seeds must be at most 1,000,000"),
        ("--training-seeds 1000000000", "training_seeds must be at most 1,000,000"),
        ("--seeds 2000 --training-seeds 2000", "must be at most 1,000,000, not 4,000,000"),
        ("--workers 1000000000", "workers must be at most"),
    ],
)
def test_bench_rejects_excessive_counts_before_writing(qcodesign_command, flags, message):
    code, text = qcodesign_command(f"bench --envs motor --agents ppo --out out {flags}")
    assert code == 2 and message in text
    assert not Path("out").exists()


def test_reproduce_rejects_an_excessive_seed_count(qcodesign_command):
    code, text = qcodesign_command("reproduce --seeds 1000000000")
    assert code == 2 and "--seeds" in text and re.search(r"1000\b", text)


def test_version_and_list(qcodesign_command):
    assert qcodesign_command("--version") == (0, f"qcodesign {version('qcodesign')}\n")
    assert "qcodesign/InductionMotor-v0" in qcodesign_command("list")[1]


def test_run_writes_results_and_requires_overwrite_to_replace_them(qcodesign_command, tmp_path):
    line = "run motor --option duration=0.4 --preset paper --solver milp --seed 2 --out out"
    code, text = qcodesign_command(line)
    assert code == 0 and "decay penalty" in text
    names = {path.stem for path in (tmp_path / "out").glob("*.png")}
    assert {"overview", "states", "controls", "error", "lyapunov"} < names
    assert {"gains", "weights", "horizon_cost"} < names
    episode = Episode.load("out/episode.json")
    assert episode.agent["settings"]["solver"]["type"] == "MilpSolver"
    code, text = qcodesign_command(line)
    assert code == 2 and "--overwrite" in text
    qcodesign_command("run motor --option duration=0.4 --agent out/schedule.json --out replay")
    assert Episode.load("replay/episode.json").totals == pytest.approx(episode.totals)


def test_user_defined_plant_agent_and_solver(qcodesign_command, tmp_path):
    (tmp_path / "own.py").write_text(USER_MODULE)
    code, text = qcodesign_command("run own.py --agent own.py:Three --state 2")
    assert code == 0 and "[bold]mine" in text
    assert Episode.load("runs/bold-mine-1/episode.json").intervals.params.tolist() == [[3], [3]]
    assert qcodesign_command("run own.py:plant --solver own.py:Zeros")[0] == 0
    assert Episode.load("runs/bold-mine-2/episode.json").agent["settings"]["solver"] == "Zeros"


@pytest.mark.parametrize(
    ("agent", "privileged"),
    [("cma", "true current parameters"), ("foresight", "the future"), ("cma-identified", "")],
)
def test_run_reports_privileged_information(qcodesign_command, agent, privileged):
    Path("own.py").write_text(USER_MODULE)
    text = qcodesign_command(f"run own.py --agent {agent} --out out")[1]
    for message in (text, repr(Episode.load("out/episode.json"))):
        assert (" access to " in message) == bool(privileged) and privileged in message
    assert ("--agent cma-identified has only" in text) == (agent == "cma")


def test_plant_failure_exits_with_1(qcodesign_command):
    code, text = qcodesign_command("run consensus1 --agent fixed --agent-option params=[0,0,0,1,1]")
    assert code == 1 and "The plant failed" in text


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run moter", "did you mean 'motor'"),
        ("run motor --solver gurobi", "unknown solver"),
        ("run motor --state 1,2", "shape (5,)"),
        ("run motor --option duration", "KEY=VALUE"),
        ("run motor --option scenario=3", "Scenario"),
        ("run motor --agent nothing.json", "nothing.json"),
        ("run motor --agent math:pi", "must be callable"),
        ("run no_such_module:plant", "No module named"),
        ("speed --only everything", "unknown part"),
    ],
)
def test_usage_error_exits_with_2_without_a_traceback(qcodesign_command, line, cause):
    code, text = qcodesign_command(line)
    assert code == 2 and cause in text and "Traceback" not in text


def test_reproduce_covers_every_study(qcodesign_command, tmp_path):
    code, text = qcodesign_command("reproduce --quick --seeds 1 --out out --markdown")
    assert code == 0 and text.count("\n| quantity | published |") == len(STUDIES)
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(title in report for title in STUDIES)
    assert report.count("<img") == 5 and "48.72" in report and ">nan<" not in report
