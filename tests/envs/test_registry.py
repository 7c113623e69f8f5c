"""Versioned environment names, and the scenario defined beside a custom plant."""

from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import pytest

from qcodesign.envs import Scenario, make_env
from qcodesign.envs.plants.catalogue import CATALOGUE
from qcodesign.envs.registry import resolve_env_id
from qcodesign.evaluation import Episode
from qcodesign.evaluation.benchmark import EnvEntry

PLANT = """
import sympy
from qcodesign.envs import Change, Plant, Scenario, Uncertain

def plant(size=1.0):
    x, k, a = sympy.symbols("x k a")
    return Plant(states=[x], dynamics=[-a * k * x], gains={k: (0, 4)}, lyapunov=x**2, error=[x],
                 parameters={a: Uncertain(1.0, (0, 2))}, initial_state=[size], interval=0.5,
                 duration=1)
"""


@pytest.fixture
def plant_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda text: Path("own.py").write_text(PLANT + text) and "own.py"


def test_short_name_accepts_version(monkeypatch):
    newer = replace(CATALOGUE["motor"], id="qcodesign/InductionMotor-v12")
    monkeypatch.setitem(CATALOGUE, "motor-v12", newer)
    for name in ("motor", "Motor-v0", "inductionmotor-v0", "qcodesign/InductionMotor-v0"):
        assert resolve_env_id(name)[0] == "qcodesign/InductionMotor-v0"
    assert resolve_env_id("MOTOR-v12")[0] == newer.id
    assert resolve_env_id("Pendulum-v0")[0] == "qcodesign/Pendulum-v0"
    assert EnvEntry("Motor-v12").name == "motor-v12"
    assert EnvEntry("servo-v0").name == "qcodesign/Servo-v0"
    with pytest.raises(ValueError, match=r"'servo-v7'; did you mean .[Ss]ervo-v"):
        resolve_env_id("servo-v7")


def test_each_short_name_resolves_to_its_id():
    assert all(resolve_env_id(name)[0] == entry.id for name, entry in CATALOGUE.items())


@pytest.mark.parametrize(
    "text",
    [
        "scenario = Scenario(start=0.5, noise=0.1)",
        "scenario = {'start': 0.5, 'noise': 0.1}",
        "def scenario(): return Scenario(start=0.5, noise=0.1)",
        "def scenario(built, size=9): return Scenario(built.interval, noise=size / 20)",
    ],
)
def test_file_scenario_is_loaded_and_overridden_by_options(plant_file, text):
    name = plant_file(text)
    assert make_env(name, size=2).scenario == Scenario(start=0.5, noise=0.1)
    changed = make_env(f"{name}:plant", size=2, scenario={"noise": 0.3})
    assert changed.scenario == Scenario(start=0.5, noise=0.3)
    assert make_env(name, scenario=Scenario()).scenario == Scenario()
    envs = gym.make_vec("qcodesign/Plant-v0", 2, plant=name, size=2)
    assert len({*envs.reset(seed=0)[0][:, 0]}) == 2


def test_invalid_file_scenario_is_reported(plant_file):
    with pytest.warns(UserWarning, match="scenario of own.py is a str"):
        make_env(plant_file("scenario = 'windy'"))
    with pytest.raises(ValueError, match=r"scenario of own\.py: unknown Scenario field 'nose'"):
        make_env(plant_file("scenario = {'nose': 1}"))


def test_run_command_uses_file_scenario(plant_file, qcodesign_command, monkeypatch):
    monkeypatch.setattr("qcodesign.scripts.run.save_figures", lambda *_, **__: None)
    name = plant_file("scenario = Scenario(changes=[Change(0.5, {'a': 0.0})])")
    assert qcodesign_command(f"run {name} --agent fixed --out out")[0] == 0
    assert Episode.load("out/episode.json").samples.state[-1, 0] == pytest.approx(0.36788, 1e-4)
