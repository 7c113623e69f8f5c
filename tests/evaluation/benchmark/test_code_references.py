"""The code that an experiment file may name."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import pytest

from qcodesign.envs import make_env
from qcodesign.evaluation.benchmark import load_experiment

HELPERS = """
from json import dumps
from string import *
from user_code import plant, make_fixed_agent as renamed, Path
from qcodesign.agents.solvers import QiteSolver

solver = QiteSolver(steps=2)
"""


@pytest.fixture(autouse=True)
def study_directory(user_file):
    """Create study/ with a user's files, below a working directory that has user_code.py."""
    (directory := user_file.parent / "study").mkdir()
    (directory / "nested").mkdir()
    for name in ("user_code.py", ".hidden.py", "nested/user_code.py"):
        shutil.copy(user_file, directory / name)
    shutil.copy(user_file, "outside.py")
    (directory / "helpers.py").write_text(HELPERS)
    (directory / "model.zip").touch()
    (directory / "link.py").symlink_to(user_file)
    (directory / "policy.json").symlink_to(user_file)
    (directory / "model.json").symlink_to(directory / "model.zip")


def write_experiment(env='"consensus1"', agent='"fixed"'):
    Path("study/plan.toml").write_text(f"seeds = 1\nenvs = [{env}]\nagents = [{agent}]")
    return "study/plan.toml"


@pytest.mark.parametrize(
    ("reference", "cause"),
    [
        ("json:dumps", "installed module"),
        ("user_code:plant", "installed module"),
        ("gymnasium.envs.classic_control:Pendulum-v1", "installed module"),
        ("../user_code.py:plant", "not a visible file"),
        ("nested/user_code.py:plant", "not a visible file"),
        ("outside.py:plant", "not a visible file"),
        (".hidden.py:plant", "not a visible file"),
        ("link.py:plant", "not a visible file"),
        (f"{json.__file__}:dumps", "not a visible file"),
        ("helpers.py:dumps", "does not define"),
        ("helpers.py:capwords", "does not define"),
        ("helpers.py:Path", "does not define"),
        ("helpers.py:__loader__", "does not define"),
    ],
)
def test_reference_is_rejected_in_every_position(reference, cause):
    text = json.dumps(reference)
    for entries in [
        {"env": text},
        {"agent": text},
        {"env": f'{{ name = "motor", options.plant = {text} }}'},
        {"agent": f'{{ name = "quantum", options." Solver" = {text} }}'},
        {"agent": f'{{ name = "helpers.py:renamed", options.inner = [{{ solver = {text} }}] }}'},
    ]:
        with pytest.raises(ValueError, match=f"{cause}.*--trust"):
            load_experiment(write_experiment(**entries))
        assert load_experiment(write_experiment(**entries), trusted=True).seeds == 1


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"agent": '"model.zip"'}, "pickle"),
        ({"agent": '"model.json"'}, "pickle"),
        ({"agent": '"policy.json"'}, "not a visible file"),
        (
            {"agent": '{ name = "user_code.py:make_fixed_agent", options.statistics = "a.pkl" }'},
            "pickle",
        ),
        ({"env": '{ name = "motor", options.plant = "json" }'}, "installed module"),
        ({"env": '{ name = "motor", options.cost.__type__ = "pstats:StatsProfile" }'}, "settings"),
        ({"env": '"other/Env-v0"'}, "another package"),
    ],
)
def test_indirect_code_is_rejected(entries, cause, monkeypatch):
    spec = gym.envs.registration.EnvSpec("other/Env-v0", "json:dumps")
    monkeypatch.setitem(gym.registry, spec.id, spec)
    with pytest.raises(ValueError, match=cause):
        load_experiment(write_experiment(**entries))


@pytest.mark.slow
def test_definitions_beside_experiment_file_are_run(run_in_process):
    agents = '"helpers.py:renamed", { name = "quantum", options.solver = "helpers.py" }'
    results, _ = run_in_process(load_experiment(write_experiment('"./helpers.py"', agents)))
    assert [row.failure for row in results.rows] == ["", ""]


def test_command_trusts_its_arguments_and_file_only_with_flag(qcodesign_command):
    file = write_experiment('"../user_code.py"', '"../user_code.py:absent"')
    assert "--trust" in qcodesign_command(f"bench {file} --out out")[1]
    assert "defines no 'absent'" in qcodesign_command(f"bench {file} --trust --out out")[1]
    line = f"bench {write_experiment()} --agents outside.py:absent --out out"
    assert "defines no 'absent'" in qcodesign_command(line)[1]


@pytest.mark.parametrize(
    "option",
    ["delay", "sample_time", "interval", "duration", "tolerance", "initial_state", "speed"],
)
def test_option_text_is_not_evaluated(option):
    text = "__import__('pathlib').Path('marker').touch() or 1"
    for value in (text, [text], {"u": text}):
        with pytest.raises((ValueError, OSError)):
            make_env("servo", **{option: value})
    assert not Path("marker").exists()
