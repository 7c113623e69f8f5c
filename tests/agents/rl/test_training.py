import dataclasses
import json
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import filelock
import numpy as np
import pytest
import stable_baselines3
import sympy
import torch
from gymnasium.utils import seeding
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor
from typer.testing import CliRunner

from qcodesign.agents.rl import ALGORITHMS, PolicyAgent, make_sb3_env, train
from qcodesign.agents.rl.network import evaluate_network
from qcodesign.common.progress import ProgressState
from qcodesign.envs import CoDesignEnv, Plant, make_env
from qcodesign.envs.wrappers.scaling import Scaler
from qcodesign.evaluation.episodes.runner import run_episode
from qcodesign.scripts.main import app

POLICY_PATH = Path(__file__).parents[2] / "formats" / "policy-1.json"
ENV_NAME = "consensus1-random"
# Most runs here are too short to improve on the first network.
pytestmark = pytest.mark.filterwarnings("ignore:.*untrained")


@pytest.fixture(scope="module")
def env():
    return make_env(ENV_NAME)


@pytest.fixture(scope="module")
def finished_run(env, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return out, train(env, out=out, steps=2048)


def make_interrupting_callback(steps):
    def raise_interrupt(training):
        if training["steps"] >= steps:
            raise KeyboardInterrupt

    return raise_interrupt


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 20_000), ("sac", 16_000), ("td3", 16_000)])
def test_training_finds_lqr_gain_of_custom_plant(algo, steps, tmp_path):
    x, u, k = sympy.symbols("x u k")
    plant = Plant(
        **{"states": [x], "dynamics": [x + u], "control": {u: -k * x}, "gains": {k: (0, 100)}},
        **{"lyapunov": x**2, "error": [x], "initial_state": [1], "interval": 0.5, "duration": 2},
    )
    optimum = 0.1 * (1 + np.sqrt(1 + 1 / 0.1))
    curve = train(CoDesignEnv(plant), algo, out=tmp_path, steps=steps).training["curve"]
    assert curve[0][1] > 2 * optimum
    # Seeds end 3% to 7% above the optimum; a learner that does not learn stays at three times it.
    assert 0.999 * optimum < curve[-1][1] < 1.2 * optimum


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3"])
def test_resumed_run_matches_uninterrupted_run_and_sb3_actor(algo, env, tmp_path, monkeypatch):
    monkeypatch.setattr("qcodesign.agents.rl.training.STAGE_COUNT", 3)
    settings = ALGORITHMS[algo]
    if algo != "ppo":
        short_warmup = dataclasses.replace(
            settings, options={**settings.options, "learning_starts": 64}
        )
        monkeypatch.setitem(ALGORITHMS, algo, short_warmup)
    steps = settings.batch * (3 if algo == "ppo" else 21)
    uninterrupted = train(env, algo, out=tmp_path / "a", steps=steps)
    with pytest.raises(KeyboardInterrupt):
        train(env, algo, out=tmp_path / "b", steps=steps, on_progress=make_interrupting_callback(1))
    reports = []
    resumed = train(env, algo, out=tmp_path / "b", steps=steps, on_progress=reports.append)
    assert len(reports) == 2
    assert resumed.training["curve"] == uninterrupted.training["curve"]
    assert len({cost for _, cost in resumed.training["curve"]}) == 4

    # Keep the last network, which is the one in the checkpoint.
    costs = iter(range(9, 0, -1))
    monkeypatch.setattr(
        "qcodesign.agents.rl.training.compute_validation_cost", lambda *_: (next(costs), 0)
    )
    agent = train(env, algo, out=tmp_path / "c", steps=steps)
    (checkpoint,) = (tmp_path / "c").glob("*.zip")
    model = getattr(stable_baselines3, algo.upper()).load(checkpoint)
    features = np.random.default_rng(0).normal(size=(5, agent.history.size))
    expected = model.predict(features, deterministic=True)[0]
    np.testing.assert_allclose(evaluate_network(agent.layers, features), expected, atol=1e-5)


def test_training_does_not_use_held_out_seeds_or_global_generators(
    env, finished_run, tmp_path, monkeypatch
):
    seeds, make = [], seeding.np_random
    monkeypatch.setattr(seeding, "np_random", lambda seed=None: seeds.append(seed) or make(seed))
    before = torch.get_rng_state()
    other = train(env, out=tmp_path, seed=1, steps=2048)
    assert min(seed for seed in seeds if seed is not None) == 1000
    assert torch.equal(before, torch.get_rng_state())
    assert other.training["curve"] != finished_run[1].training["curve"]


def test_selected_policy_has_lowest_validation_cost(env, finished_run):
    agent = PolicyAgent.load(finished_run[0], env)
    costs = [run_episode(env, agent, seed, samples=1).totals["cost"] for seed in range(1000, 1016)]
    assert np.mean(costs) == pytest.approx(min(cost for _, cost in agent.training["curve"]))
    envs = VecMonitor(make_sb3_env(env, 16))
    envs.seed(1000)
    assert evaluate_policy(agent, envs, 16)[0] == pytest.approx(-np.mean(costs), rel=1e-5)


def test_inference_needs_no_torch_and_training_names_missing_extra(env, finished_run, tmp_path):
    out, agent = finished_run
    script = f"""
import sys
class WithoutTheExtra:
    def find_spec(self, name, *_):
        if name in ("torch", "stable_baselines3"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, WithoutTheExtra())
from qcodesign.agents import train
from qcodesign.envs import make_env
from qcodesign.scripts.main import main
env = make_env({ENV_NAME!r})
print(train(env, out={str(out)!r}, steps=2048).act(env.reset(seed=3)[0]).tolist())
sys.argv[1:] = ["train", "consensus1"]
main()
"""
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)
    assert json.loads(result.stdout) == agent.act(env.reset(seed=3)[0]).tolist()
    assert result.returncode == 2
    assert "qcodesign[rl]" in result.stderr and "Traceback" not in result.stderr
    assert not list(tmp_path.iterdir())


def test_different_environment_is_rejected_by_name(finished_run):
    out, _ = finished_run
    with pytest.raises(ValueError, match=r"FirstOrderConsensusRandom-v0.*SecondOrderConsensus-v0"):
        PolicyAgent.load(out, make_env("consensus2"), transfer=True)
    with pytest.raises(ValueError, match="equations"):
        PolicyAgent.load(out, make_env(ENV_NAME, graph=1 - np.eye(5)))
    with pytest.raises(ValueError, match=r"FirstOrderConsensusFault-v0.*scenario"):
        PolicyAgent.load(out, make_env("consensus1-fault"))
    assert PolicyAgent.load(out, make_env("consensus1-fault"), transfer=True).layers


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed 0, not 1"),
        ({"algo": "SAC"}, "algorithm ppo, not sac"),
        ({"steps": 4096}, "budget 2048, not 4096"),
        ({"steps": 0}, "steps must be"),
        ({"algo": "ppo2"}, "did you mean 'ppo'"),
    ],
)
def test_different_run_in_output_directory_is_rejected(env, finished_run, change, message):
    with pytest.raises(ValueError, match=message):
        train(env, out=finished_run[0], **{"steps": 2048} | change)


def test_locked_directory_and_truncated_checkpoint_are_rejected(env, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train(env, out=tmp_path, steps=2048, on_progress=make_interrupting_callback(1))
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="another process"):
        train(env, out=tmp_path, steps=2048)
    checkpoint = tmp_path / "checkpoint-1024.zip"
    checkpoint.write_bytes(checkpoint.read_bytes()[:5000])
    with pytest.raises(ValueError, match=r"checkpoint-1024\.zip is a truncated"):
        train(env, out=tmp_path, steps=2048)


@pytest.mark.parametrize(
    ("corrupt_text", "message"),
    [
        (lambda text: text[:-99], "truncated"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 4'), "newer"),
        (lambda text: text.replace('"bias"', '"b"'), "lacks 'bias'"),
        (lambda text: text.replace('"harmonics": 4', '"harmonics": 3'), "shape"),
    ],
)
def test_corrupt_policy_file_is_rejected_by_name(
    env, finished_run, tmp_path, corrupt_text, message
):
    path = tmp_path / "broken.json"
    path.write_text(corrupt_text((finished_run[0] / "policy.json").read_text()))
    with pytest.raises(ValueError, match=rf"broken\.json.*{message}"):
        PolicyAgent.load(path, env)


def test_format_1_policy_reproduces_recorded_cost():
    env = make_env("consensus1")
    agent = PolicyAgent.load(POLICY_PATH, env)
    cost = run_episode(env, agent).totals["cost"]
    assert cost == pytest.approx(agent.training["best"][1], rel=1e-4)


def test_train_command_trains_plots_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments, out = ["train", "consensus2", "--steps", "1000"], Path("runs/consensus2-ppo-0")
    first = CliRunner().invoke(app, arguments)
    assert first.exit_code == 0 and "1024/1024 steps" in first.output
    assert "tuning" in first.output and "validation" in first.output
    assert (out / "learning_curve.png").read_bytes().startswith(b"\x89PNG")
    shutil.copy(out / "policy.json", "first.json")
    second = CliRunner().invoke(app, arguments)
    assert second.exit_code == 0 and "1024/1024 steps" not in second.output
    assert (out / "policy.json").read_bytes() == Path("first.json").read_bytes()


def test_unimproved_policy_gives_warning(tmp_path, monkeypatch, recwarn):
    env, costs = make_env("consensus2"), iter([2.0, 1.0, 2.0, 3.0])
    monkeypatch.setattr(
        "qcodesign.agents.rl.training.compute_validation_cost", lambda *_: (next(costs), 0)
    )
    train(env, out=tmp_path / "better", steps=1)
    assert not [entry for entry in recwarn if "untrained" in str(entry.message)]
    with pytest.warns(UserWarning, match="PPO kept the untrained policy.*worse.*1,024 steps"):
        train(env, out=tmp_path / "worse", steps=1)
    with pytest.warns(UserWarning, match="kept the untrained policy"):
        arguments = ["train", "consensus2", "--steps", "1", "--out", str(tmp_path / "worse")]
        assert CliRunner().invoke(app, arguments).exit_code == 0


def test_progress_bar_advances_with_stages(env, tmp_path, monkeypatch):
    bar, step_counts = ProgressState(""), []
    monkeypatch.setattr("qcodesign.agents.rl.training.track_progress", lambda *_: nullcontext(bar))
    train(env, out=tmp_path, steps=2048, on_progress=lambda _: step_counts.append(bar.done))
    assert step_counts == [0, 1024] and bar.note.startswith("best cost")


def test_reward_scale_ignores_majority_of_unstable_designs():
    x, u, k = sympy.symbols("x u k")
    # Gains below 85 are unstable, but the limit on the rate keeps them from failing.
    plant = Plant(
        **{"states": [x], "dynamics": [1000 * sympy.tanh((85 * x + u) / 1000)]},
        **{"control": {u: -k * x}, "gains": {k: (0, 100)}, "lyapunov": x**2, "error": [x]},
        **{"initial_state": [1], "interval": 0.5, "duration": 2},
    )
    min_cost = (1 + 0.1 * 100**2) / (2 * (100 - 85))
    assert min_cost < Scaler(CoDesignEnv(plant)).cost_scale < 100 * min_cost
