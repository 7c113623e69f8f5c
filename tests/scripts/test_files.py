"""User files, usage errors and interrupts on the command line."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer.main

from qcodesign.evaluation import Episode
from qcodesign.scripts.main import app

TRACKER_MODULE = """
import sympy
from qcodesign.agents import Agent
from qcodesign.envs import Plant
from settings import DURATION

def plant(start=1.0):
    x, k, r = sympy.symbols("x k r")
    return Plant(states=[x], dynamics=[-k * x], gains={k: (0, 4)}, lyapunov=x**2,
                 error=[x], references={r: 0}, initial_state=[1 / start],
                 interval=0.5, duration=DURATION)

class Broken(Agent):
    def design(self, observation):
        return {}["gain"]
"""
# SIGINT arrives during an import that converts KeyboardInterrupt to ImportError.
INTERRUPT_SCRIPT = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupter:
    def find_spec(self, name, *_):
        if name == "typer":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("the library failed to load")
sys.meta_path.insert(0, Interrupter())
from qcodesign.scripts.main import main
main()
"""


@pytest.fixture(autouse=True)
def write_user_plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine").mkdir()
    Path("mine/tracker.py").write_text(TRACKER_MODULE, encoding="utf-16")
    Path("mine/settings.py").write_text("DURATION = 1\n")


def test_episode_loads_after_its_profile_is_deleted(qcodesign_command, monkeypatch):
    monkeypatch.setattr("qcodesign.scripts.run.save_figures", lambda *_, **__: None)
    Path("cycle.csv").write_text("t;r\n0;0\n1;2,5\n")
    options = "--option r=cycle.csv --option start=1/4"
    assert qcodesign_command(f"run mine/tracker.py --agent random {options} --out out")[0] == 0
    Path("cycle.csv").unlink()
    samples = Episode.load("out/episode.json").samples
    np.testing.assert_allclose(samples.references[:, 0], 2.5 * samples.time)
    assert samples.state[0, 0] == 4


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run motor --agent-option seed=3", "--seed sets it"),
        ("run motor --agent-option env=motor", "ENV sets it"),
        ("run motor --option plant=drive", "plant is not an option"),
        ("run mine/tracker.py --option render_mode=1", "render_mode must be"),
        ("run mine/tracker.py --option 'scenario={changes: [Change(0, 3)]}'", "must map names"),
        ("run motor --agent SAC", "qcodesign train motor --algo sac"),
        ("run motor --option speed=cycle.csv", "there is no file cycle.csv"),
        ("run motor --option 'speed={type: spline}'", "Choose from: ramps, steps"),
        ("run mine/tracker.py --option start=0", "tracker.py, line 10: ZeroDivisionError"),
        ("run mine/tracker.py --agent mine/tracker.py:Broken", "tracker.py, line 15: KeyError"),
        ("run nowhere --out mine/settings.py/out", "cannot write in"),
        ("train nowhere --out mine/settings.py/out", "cannot write in"),
        ("certify nowhere --save mine/settings.py/proof.json", "cannot write in"),
        ("reproduce --out mine/settings.py", "cannot write in"),
    ],
)
def test_user_error_exits_with_2_and_names_the_cause(qcodesign_command, line, cause):
    code, text = qcodesign_command(line)
    assert code == 2 and cause in text


def test_interrupt_during_imports_exits_silently():
    process = subprocess.run([sys.executable, "-c", INTERRUPT_SCRIPT, "list"], capture_output=True)
    assert (process.returncode, process.stderr) == (130, b"")


def test_every_command_and_flag_has_help():
    for name, command in typer.main.get_command(app).commands.items():
        assert [item.name for item in (command, *command.params) if not item.help] == [], name
