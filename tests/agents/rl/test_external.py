"""Externally trained policies, checked against SB3's own ``evaluate_policy``."""

import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sympy
import torch
from sb3_contrib import ARS, TQC, TRPO, CrossQ, RecurrentPPO
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from qcodesign.agents import ExternalAgent, make_agent
from qcodesign.agents.rl import make_sb3_env
from qcodesign.envs import CoDesignEnv, Learnable, Scaling, make_env
from qcodesign.evaluation import run_episode

pytestmark = pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
SEED = 100
SMALL_BUFFER_OPTIONS = {"learning_starts": 4, "buffer_size": 64, "batch_size": 4}
x, k, other = sympy.symbols("x k other")


@pytest.fixture(autouse=True)
def empty_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def make_test_env(make_decay):
    plant = make_decay(gains={k: (0, 10)}, name="decay")
    return lambda: CoDesignEnv(plant, scenario={"start": 0.5})


def train_model(envs, model_class=PPO, policy="MlpPolicy", callback=None, **options):
    options = options or (
        {"n_steps": 8, "batch_size": 8} if model_class is PPO else SMALL_BUFFER_OPTIONS
    )
    model = model_class(policy, envs, seed=0, **options).learn(16, callback=callback)
    with torch.no_grad():  # A new network's output hardly depends on its input.
        for weights in model.policy.parameters():
            weights += 0.1 * torch.randn_like(weights)
    return model


def compute_sb3_cost(model, envs):
    """Return the approximate cost of the episode SEED under SB3's evaluate_policy."""
    costs = []

    def record_cost(local, _):
        costs.append(sum(local["info"][name] for name in ("performance", "decay_penalty")))

    envs.training = False
    envs.seed(SEED)
    evaluate_policy(model, envs, n_eval_episodes=1, callback=record_cost)
    return pytest.approx(sum(costs), rel=1e-6)


def compute_cost(env, agent, **options):
    agent = make_agent(agent, env, **options) if options else agent
    return run_episode(env, agent, SEED).totals["cost"]


@pytest.mark.parametrize(
    ("model_class", "options"),
    [
        (PPO, {}),
        (A2C, {"use_sde": True}),
        (SAC, SMALL_BUFFER_OPTIONS | {"use_sde": True}),
        (TD3, {}),
        (DDPG, {}),
        (TQC, {}),
        (CrossQ, SMALL_BUFFER_OPTIONS | {"policy_kwargs": {"net_arch": [8]}}),
        (TRPO, {"n_steps": 8, "batch_size": 8}),
        (ARS, {"n_delta": 2}),
        (RecurrentPPO, {"n_steps": 8, "batch_size": 8, "policy_kwargs": {"lstm_hidden_size": 8}}),
    ],
)
def test_model_cost_matches_sb3_evaluation(make_test_env, model_class, options):
    envs, env = DummyVecEnv([make_test_env]), make_test_env()
    model = train_model(
        envs,
        model_class,
        "MlpLstmPolicy" if model_class is RecurrentPPO else "MlpPolicy",
        **options,
    )
    model.save("model")
    expected, state = compute_sb3_cost(model, envs), torch.get_rng_state()
    agent = make_agent("model.zip", env)
    assert torch.equal(state, torch.get_rng_state())
    # The second run of one agent shows that a recurrent state is reset.
    assert [compute_cost(env, policy) for policy in (model, agent, agent, Path("model.zip"))] == [
        expected
    ] * 4
    assert agent.training == {"steps": model.num_timesteps}


@pytest.mark.parametrize("model_class", [PPO, SAC])
def test_statistics_are_applied_and_required(make_test_env, model_class):
    envs, env = VecNormalize(DummyVecEnv([make_test_env])), make_test_env()
    model = train_model(envs, model_class)
    model.save("model")
    envs.save("elsewhere.pkl")
    expected = compute_sb3_cost(model, envs)
    assert compute_cost(env, model) == expected
    assert compute_cost(env, "model.zip", statistics="elsewhere.pkl") == expected
    assert compute_cost(env, model_class.load("model"), statistics=envs) == expected
    assert compute_cost(env, "model.zip", statistics=False) != expected
    for policy in ("model.zip", model_class.load("model")):
        with pytest.raises(ValueError, match="trained through VecNormalize"):
            make_agent(policy, env)


def test_statistics_are_found_in_sb3_and_zoo_layouts(make_test_env):
    envs, env = VecNormalize(DummyVecEnv([make_test_env])), make_test_env()
    model = train_model(envs, callback=CheckpointCallback(8, "logs", save_vecnormalize=True))
    model.save("model")
    envs.save("saved.pkl")
    statistics_path = make_agent("logs/rl_model_8_steps.zip", env).statistics_file
    assert statistics_path.name == "rl_model_vecnormalize_8_steps.pkl"
    expected = compute_sb3_cost(model, envs)
    layouts = {
        "docs/ppo.zip": "docs/vec_normalize.pkl",
        "own/ppo.zip": "own/ppo_vecnormalize.pkl",
        "zoo/Env-v0.zip": "zoo/Env-v0/vecnormalize.pkl",
        "zoo/best_model.zip": "zoo/Env-v0/vecnormalize.pkl",
    }
    for file, statistics in layouts.items():
        Path(statistics).parent.mkdir(parents=True, exist_ok=True)
        Path(statistics).with_name("args.yml").touch()
        shutil.copy("model.zip", file), shutil.copy("saved.pkl", statistics)
        assert compute_cost(env, file) == expected


@pytest.mark.parametrize("norm_obs", [None, False])
def test_unneeded_statistics_file_is_ignored(make_test_env, norm_obs):
    envs = DummyVecEnv([make_test_env])
    envs = envs if norm_obs is None else VecNormalize(envs, norm_obs=False)
    model = train_model(envs)
    model.save("model")
    Path("vecnormalize.pkl").write_bytes(b"not a pickle")
    assert compute_cost(make_test_env(), "model.zip") == compute_sb3_cost(model, envs)


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize("batched", [False, True])
def test_model_restores_scaling_of_its_learnable(make_test_env, batched, normalized):
    def make_scaled_env():
        env = make_test_env()
        env = CoDesignEnv(env.plant, scenario=env.scenario, summary=True)
        return Learnable(env, Scaling(gain_decades=3, harmonics=2, centre=[2.0]))

    envs = make_sb3_env(make_scaled_env(), 1) if batched else DummyVecEnv([make_scaled_env])
    envs = VecNormalize(envs) if normalized else envs
    model, env = train_model(envs), make_scaled_env().unwrapped
    model.save("model")
    if normalized:
        with pytest.raises(ValueError, match="trained through VecNormalize"):
            make_agent("model.zip", env)
        envs.save("vecnormalize.pkl")
    assert compute_cost(env, "model.zip") == compute_sb3_cost(model, envs)


def test_space_mismatch_is_reported(make_test_env, make_decay):
    train_model(DummyVecEnv([make_test_env])).save("model")
    train_model(VecFrameStack(DummyVecEnv([make_test_env]), 3)).save("stacked")
    train_model(DummyVecEnv([lambda: gym.make("Pendulum-v1")])).save("gyms")
    train_model(DummyVecEnv([lambda: gym.wrappers.RescaleAction(make_test_env(), 0.0, 1.0)])).save(
        "rescaled"
    )
    renamed = make_decay(gains={other: (0, 10)}, dynamics=[-other * x])
    cases = [
        ("model", CoDesignEnv(make_decay()), r"trained on decay, but the ranges of \['k'\] differ"),
        ("model", CoDesignEnv(renamed), r"action of this .* lacks \['k'\] and adds \['other'\]"),
        (
            "model",
            CoDesignEnv(make_test_env().plant, summary=True),
            r"observation .* adds \['last\(k\)'",
        ),
        ("stacked", make_test_env(), r"observation space Box.*\(6,\).* for \['x', 'time'\]"),
        ("gyms", make_test_env(), r"observation space Box"),
        ("rescaled", make_test_env(), r"action space Box\(0\.0, 1\.0"),
    ]
    for name, env, message in cases:
        with pytest.raises(ValueError, match=rf"the policy {name}\.zip .*{message}"):
            make_agent(f"{name}.zip", env)


def test_invalid_files_and_options_are_reported(make_test_env):
    env = make_test_env()
    Path("text.zip").write_text("no archive")
    shutil.make_archive("archive", "zip", ".", "text.zip")
    train_model(DummyVecEnv([make_test_env])).save("model")
    VecNormalize(DummyVecEnv([lambda: make_env("consensus1")])).save("other.pkl")
    for name, options, message in [
        ("none.zip", {}, "there is no model at none.zip"),
        ("text.zip", {}, "cannot load text.zip"),
        ("archive.zip", {}, "holds no Stable-Baselines3 policy"),
        ("model.zip", {"statistic": "a"}, "did you mean 'statistics'"),
        ("model.zip", {"statistics": "none.pkl"}, "no VecNormalize statistics at none.pkl"),
        ("model.zip", {"statistics": "text.zip"}, "cannot load text.zip"),
        ("model.zip", {"statistics": True}, "must be a VecNormalize"),
        ("model.zip", {"statistics": "other.pkl"}, "VecNormalize other.pkl was trained on"),
    ]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            make_agent(name, env, **options)


class StepCountingPolicy:
    """A recurrent policy whose action encodes the step count in its state."""

    def __init__(self):
        self.starts = []

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic and observation.shape == (1, 2)
        self.starts.append(episode_start.item())
        return np.full((1, 1), (state or 0) / 5 - 1), (state or 0) + 1


def test_recurrent_state_is_reset_between_episodes(make_test_env):
    env, policy = make_test_env(), StepCountingPolicy()
    agent = ExternalAgent(env, policy)
    agent.act(env.reset(seed=SEED)[0])  # An episode that ends in its first step.
    agent.act(env.reset(seed=SEED)[0])
    for _ in range(2):
        assert run_episode(env, agent).intervals.params[:, 0] == pytest.approx([0, 1, 2, 3])
    assert policy.starts == [True, True] + 2 * [True, False, False, False]


def test_regressor_in_user_file_runs_as_agent(make_test_env):
    Path("mine.py").write_text(
        "class Line:\n"
        "    def predict(self, rows):\n"
        "        return rows[:, 1] - 0.2\n"
        "line = Line()\n"
        "def build(env, seed):\n"
        "    return line\n"
    )
    env = make_test_env()
    for name in ("mine.py:line", "mine.py:build"):
        agent = make_agent(name, env)
        assert run_episode(env, agent).intervals.params[:, 0] == pytest.approx([4, 6.5, 9, 10])
        assert agent.act(env.reset()[0]) in env.action_space


@pytest.mark.parametrize(("prediction", "cause"), [([np.nan], "NaN"), ([0, 0], "shape")])
def test_invalid_prediction_is_reported(make_test_env, prediction, cause):
    policy = type("Odd", (), {"predict": lambda self, observation: prediction})()
    with pytest.raises(ValueError, match=f"the action of Odd .*{cause}"):
        run_episode(make_test_env(), policy)


def make_vector_env(make_test_env, scaled, normalized, env_count=1):
    factory = (lambda: Learnable(make_test_env(), Scaling(cost=1.0))) if scaled else make_test_env
    envs = DummyVecEnv([factory] * env_count)
    return VecNormalize(envs) if normalized else envs


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(("step_count", "env_count"), [(8, 1), (9, 1), (11, 1), (12, 2)])
def test_off_policy_model_is_rejected_only_if_it_lacks_statistics(
    make_test_env, scaled, normalized, step_count, env_count
):
    envs, env = make_vector_env(make_test_env, scaled, normalized, env_count), make_test_env()
    model = SAC("MlpPolicy", envs, buffer_size=32, policy_kwargs={"net_arch": [8]}, seed=0)
    model.learn(step_count).save("model")
    reloaded = SAC.load("model", env=make_vector_env(make_test_env, scaled, False))
    rewrapped = SAC.load("model", env=make_vector_env(make_test_env, scaled, True))
    for policy in ("model.zip", SAC.load("model"), reloaded, rewrapped):
        if normalized:
            with pytest.raises(ValueError, match="trained through VecNormalize"):
                make_agent(policy, env)
        else:
            assert not make_agent(policy, env).settings["normalised"]


@pytest.mark.parametrize("model_class", [PPO, SAC])
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("file", ["vecnormalize.pkl", "model_vecnormalize.pkl"])
def test_statistics_of_another_training_are_rejected(make_test_env, model_class, scaled, file):
    env, own_envs = make_test_env(), make_vector_env(make_test_env, scaled, True)
    other_envs = make_vector_env(make_test_env, scaled, True)
    train_model(other_envs, model_class).learn(8)
    other_envs.save(file)
    train_model(make_vector_env(make_test_env, scaled, False), model_class).save("model")
    assert make_agent("model.zip", env).statistics_file is None
    train_model(own_envs, model_class).save("model")
    with pytest.raises(ValueError, match="may be of another training"):
        make_agent("model.zip", env)
    own_envs.save(file)
    assert make_agent("model.zip", env).statistics_file == Path(file)


def test_checkpoint_uses_shared_statistics_only_if_it_is_the_only_model(make_test_env):
    envs = make_vector_env(make_test_env, False, True)
    train_model(envs, callback=CheckpointCallback(12, "logs"))
    envs.save("logs/vecnormalize.pkl")
    assert make_agent("logs/rl_model_12_steps.zip", make_test_env()).settings["normalised"]
    shutil.copy("logs/rl_model_12_steps.zip", "logs/other.zip")
    with pytest.raises(ValueError, match="may be of another training"):
        make_agent("logs/other.zip", make_test_env())
