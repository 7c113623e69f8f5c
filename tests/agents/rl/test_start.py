"""Training with a warm start, and by imitation of a teacher."""

import json

import numpy as np
import pytest
import sympy

from qcodesign.agents import Agent, PolicyAgent, rl, train, tune_constant
from qcodesign.envs import CoDesignEnv, Plant
from qcodesign.envs.episode_state import EpisodeBatch
from qcodesign.evaluation import run_episode

pytestmark = pytest.mark.filterwarnings("ignore:.*untrained")
OPTIMAL_GAIN = 1 + np.sqrt(1 + 1 / 0.1)  # the LQR gain; the optimal cost is a tenth of it


@pytest.fixture(scope="module")
def env():
    x, u, k = sympy.symbols("x u k")
    plant = Plant(
        **{"states": [x], "dynamics": [x + u], "control": {u: -k * x}, "gains": {k: (0, 100)}},
        **{"lyapunov": x**2, "error": [x], "initial_state": [1], "interval": 0.5, "duration": 2},
    )
    return CoDesignEnv(plant)


class Teacher(Agent):
    def design(self, observation):
        return np.array([OPTIMAL_GAIN + 4 * observation.time])


def raise_interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3"])
def test_training_begins_at_warm_start_improves_and_resumes(algo, env, tmp_path, monkeypatch):
    monkeypatch.setattr("qcodesign.agents.rl.training.STAGE_COUNT", 2)
    settings = {"start": [15.0], "steps": 6144, "seed": 100}
    curve = train(env, algo, out=tmp_path / "a", **settings).training["curve"]
    assert curve[0][1] == pytest.approx((1 + 0.1 * 15**2) / (2 * 14), rel=1e-3)
    assert curve[-1][1] < 0.7 * curve[0][1]
    with pytest.raises(KeyboardInterrupt):
        train(env, algo, out=tmp_path / "b", on_progress=raise_interrupt, **settings)
    assert train(env, algo, out=tmp_path / "b", **settings).training["curve"] == curve
    with pytest.raises(ValueError, match=r"the start \(15.0,\), not \(16.0,\)"):
        train(env, algo, out=tmp_path / "a", **settings | {"start": [16.0]})


def test_default_warm_start_is_tuned_once_and_kept_if_unimproved(env, tmp_path, monkeypatch):
    costs, tuned = iter([1.0, 2.0, 3.0]), tune_constant(env)
    monkeypatch.setattr(
        "qcodesign.agents.rl.training.compute_validation_cost", lambda *_: (next(costs), 0)
    )
    with pytest.raises(KeyboardInterrupt):
        train(env, out=tmp_path, steps=1024, on_progress=raise_interrupt)
    monkeypatch.setattr("qcodesign.agents.rl.warm_start.tune_constant", None)
    with pytest.warns(
        UserWarning, match="kept the untrained policy, which outputs the initial design"
    ):
        agent = train(env, out=tmp_path, steps=1024)
    assert agent.training["used"]["tuning"]["steps"] == 4 * tuned.evaluations
    assert run_episode(env, agent).totals["cost"] == pytest.approx(tuned.cost, rel=1e-3)


def test_clone_matches_teacher_and_all_steps_are_counted(env, tmp_path, monkeypatch):
    counts, step = [], EpisodeBatch.step
    monkeypatch.setattr(
        EpisodeBatch,
        "step",
        lambda self, rows, *rest: counts.append(len(rows)) or step(self, rows, *rest),
    )
    monkeypatch.setattr("qcodesign.agents.rl.sb3.learner.Learner.learn_until", lambda *_: None)
    agent = rl.train(
        env, "imitation", out=tmp_path, steps=1, start=[30], teacher=lambda: Teacher(env)
    )
    training = PolicyAgent.load(tmp_path, env).training
    assert training["total_steps"] - training["steps"] == sum(counts)
    assert training["seconds"] == sum(part["seconds"] for part in training["used"].values())
    assert all(episode["seed"] >= 2**32 for episode in training["demonstrations"])
    observation, info = env.reset()
    for expected in OPTIMAL_GAIN + 2 * np.arange(4):
        observation, *_, info = env.step(agent.act(observation, info))
        assert info["params"] == pytest.approx([expected], rel=0.1)


@pytest.mark.slow
def test_imitation_resumes_between_demonstrations(env, tmp_path, monkeypatch):
    settings = {"start": [30.0], "steps": 1024, "seed": 100}
    uninterrupted = train(env, "imitation", out=tmp_path / "a", **settings).training
    assert uninterrupted["curve"][1] == [0, pytest.approx(OPTIMAL_GAIN / 10, rel=0.1)]
    remaining_calls = [rl.training.record_demonstration]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            rl.training,
            "record_demonstration",
            lambda *a: (remaining_calls.pop() if remaining_calls else raise_interrupt)(*a),
        )
        train(env, "imitation", out=tmp_path / "b", **settings)
    assert len(PolicyAgent.load(tmp_path / "b", env).training["demonstrations"]) == 1
    resumed = train(env, "imitation", out=tmp_path / "b", **settings).training
    for key in ("demonstrations", "curve", "total_steps"):
        assert resumed[key] == uninterrupted[key]


def test_format_2_run_resumes_without_warm_start_or_history(env, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(rl.training, "calibrate_history_encoder", lambda *_: (None, 0))
        rl.train(env, out=tmp_path, steps=2048, on_progress=raise_interrupt)
    content = json.loads((tmp_path / "policy.json").read_text()) | {"format_version": 2}
    del content["history"], content["scaling"]["centre"]
    for key in ("used", "total_steps", "demonstrations"):
        del content["training"][key]
    (tmp_path / "policy.json").write_text(json.dumps(content))
    agent = train(env, out=tmp_path, steps=2048)
    assert agent.history is None and agent.scaler.measured.centre is None
    assert agent.training["used"]["exploration"]["steps"] == 2048


def test_invalid_arguments_are_rejected_before_writing_files(env, tmp_path):
    with pytest.raises(ValueError, match="the start: k = 101 lies outside"):
        train(env, out=tmp_path, start=[101])
    with pytest.raises(ValueError, match="needs the argument teacher"):
        rl.train(env, "imitation", out=tmp_path)
    assert not list(tmp_path.iterdir())
