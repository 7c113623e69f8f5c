import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

from qcodesign.agents import FixedAgent
from qcodesign.agents.rl import make_sb3_env
from qcodesign.envs import make_env
from qcodesign.envs.env import unwrap_env
from qcodesign.envs.wrappers.learnable import Learnable
from qcodesign.evaluation.episodes.runner import run_episode


@pytest.mark.parametrize("learnable", [False, True])
def test_adapter_matches_dummy_vec_env(learnable):
    def make_single_env():
        env = make_env("consensus1-noisy", duration=1.0)
        return Learnable(env) if learnable else env

    adapter, reference = (
        make_sb3_env(make_single_env(), 3, learnable=learnable),
        DummyVecEnv([make_single_env] * 3),
    )
    for envs in (adapter, reference):
        envs.seed(4)
        envs.set_options([{}, {"state": np.arange(5.0)}, {}])
    np.testing.assert_array_equal(adapter.reset(), reference.reset())
    rng, info_keys = np.random.default_rng(0), set()
    for step in range(12):
        actions = rng.uniform(-1, 1, (3, 5))
        actions[0] = -1 if step < 4 else 0
        actual, expected = adapter.step(actions), reference.step(actions)
        np.testing.assert_allclose(actual[1], expected[1], rtol=1e-6)  # DummyVecEnv uses float32.
        np.testing.assert_equal((actual[0], *actual[2:]), (expected[0], *expected[2:]))
        np.testing.assert_equal(adapter.reset_infos, reference.reset_infos)
        info_keys |= {key for info in actual[3] for key in info}
    assert {"failure", "terminal_observation"} <= info_keys


def test_evaluate_policy_scores_agent_on_batched_env():
    env = make_env("consensus2")
    envs = VecMonitor(make_sb3_env(env, 3))
    assert unwrap_env(envs) is env
    mean, _ = evaluate_policy(FixedAgent(envs), envs, n_eval_episodes=3)
    assert -mean == pytest.approx(run_episode(env, FixedAgent(env)).totals["cost"], rel=1e-5)


def test_only_shared_attributes_are_accessible():
    envs = make_sb3_env(make_env("consensus1"), 2)
    assert envs.env_method("to_params", -np.ones(5), indices=1)[0].tolist() == [0] * 5
    with pytest.raises(AttributeError, match="one episode"):
        envs.get_attr("state")
    with pytest.raises(AttributeError, match="cannot set"):
        envs.set_attr("plant", None)


def test_stock_ppo_stays_finite_under_failure_rewards():
    env = gym.make("qcodesign/FirstOrderConsensus-v0")
    model = PPO("MlpPolicy", env, n_steps=256, n_epochs=3, seed=0).learn(512)
    assert min(episode["r"] for episode in model.ep_info_buffer) < -1e17
    assert all(torch.isfinite(weights).all() for weights in model.policy.parameters())


def test_subprocesses_resolve_env_id_by_module():
    name = "qcodesign.envs:qcodesign/SecondOrderConsensus-v0"
    envs, env = make_vec_env(name, 2, vec_env_cls=SubprocVecEnv), make_env("consensus2")
    try:
        envs.reset(), env.reset()
        np.testing.assert_array_equal(envs.step(np.zeros((2, 5)))[0][1], env.step(np.zeros(5))[0])
    finally:
        envs.close()
