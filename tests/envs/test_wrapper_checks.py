"""Agents and vector copies either work unchanged under a wrapper, or report that wrapper."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as single
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import vector
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

from qcodesign.agents import FixedAgent, PolicyAgent, tune_constant
from qcodesign.agents.rl import make_sb3_env, train
from qcodesign.envs import CoDesignEnv, CoDesignVectorEnv, Learnable, LearnableVector, Scaling

GAIN = 3.0


class Counting(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


class Halving(gym.Wrapper):
    def step(self, action):
        return self.env.step(action / 2)


class Doubling(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return 2 * observation, *rest


class Bonus(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward + 1, *rest


def make_rescaler(low):
    return lambda env: single.RescaleAction(env, np.float32(low), np.float32(1))


MODIFYING_WRAPPERS = {
    "NormalizeObservation": single.NormalizeObservation,
    "RescaleAction": make_rescaler(0),
    "TransformAction": lambda env: single.TransformAction(env, np.negative, None),
    "DelayObservation": lambda env: single.DelayObservation(env, 1),
    "FrameStackObservation": lambda env: single.FrameStackObservation(env, 2),
    "TimeAwareObservation": lambda env: single.TimeAwareObservation(single.TimeLimit(env, 9)),
    "StickyAction": lambda env: single.StickyAction(env, 0.5),
    "Learnable": Learnable,
}
MODIFYING_VECTOR_WRAPPERS = [
    ("VecNormalize", lambda env: VecMonitor(VecNormalize(DummyVecEnv([lambda: env])))),
    ("VecNormalize", lambda env: VecNormalize(make_sb3_env(env, 2))),
    ("VecFrameStack", lambda env: VecFrameStack(make_sb3_env(env, 2), 2)),
    ("LearnableVector", lambda env: make_sb3_env(env, 2, learnable=True)),
    ("NormalizeObservation", lambda env: vector.NormalizeObservation(CoDesignVectorEnv(env, 2))),
    (
        "RescaleAction",
        lambda env: vector.RescaleAction(CoDesignVectorEnv(env, 2), *np.float32([0, 1])),
    ),
    ("RescaleAction", lambda env: SyncVectorEnv([lambda: make_rescaler(0)(env)])),
]


@pytest.fixture
def env(make_decay):
    return CoDesignEnv(make_decay())


def collect_applied_gains(agent, env):
    """Run an episode, and return the gain applied in each interval."""
    observation, applied, done = env.reset(seed=0)[0], [], False
    while not done:
        observation, _, terminated, truncated, info = env.step(agent.act(observation))
        applied.append(info["params"][0])
        done = terminated or truncated
    return applied


@pytest.mark.parametrize(
    ("name", "wrap"), [*MODIFYING_WRAPPERS.items(), *MODIFYING_VECTOR_WRAPPERS]
)
def test_wrapper_that_changes_units_is_rejected(env, name, wrap, tmp_path):
    wrapped = wrap(env)
    consumers = [FixedAgent, tune_constant, lambda env: PolicyAgent.load(tmp_path, env)]
    consumers.append(lambda env: CoDesignVectorEnv(env, 2))
    if "Learnable" not in name:
        consumers += [lambda env: train(env, out=tmp_path), lambda env: make_sb3_env(env, 2)]
    if isinstance(wrapped, gym.Env | gym.vector.VectorEnv):
        consumers.append(Learnable if isinstance(wrapped, gym.Env) else LearnableVector)
    for consume in consumers:
        with pytest.raises(ValueError, match=f"wrapper {name} changes"):
            consume(wrapped)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: single.TimeLimit(single.OrderEnforcing(single.PassiveEnvChecker(env)), 9),
        lambda env: Monitor(single.RecordEpisodeStatistics(env, stats_key="other")),
        lambda env: single.ClipAction(single.FlattenObservation(env)),
        single.NormalizeReward,
        make_rescaler(-1),
        Counting,
        Bonus,
    ],
)
def test_transparent_wrapper_preserves_gain(env, wrap):
    wrapped = wrap(env)
    assert collect_applied_gains(FixedAgent(wrapped, [GAIN]), wrapped) == pytest.approx([GAIN] * 4)


def test_transparent_vector_wrappers_preserve_gain(env):
    envs = VecCheckNan(VecNormalize(VecMonitor(make_sb3_env(env, 2)), norm_obs=False))
    agent, observations = FixedAgent(envs, [GAIN]), envs.reset()
    for _ in range(6):
        observations, _, _, infos = envs.step(agent.predict(observations)[0])
        assert [info["params"][0] for info in infos] == pytest.approx([GAIN] * 2)
    batch = vector.ClipAction(vector.RecordEpisodeStatistics(CoDesignVectorEnv(env, 2)))
    assert FixedAgent(batch).env is env


@pytest.mark.parametrize("wrap", [Halving, Doubling, single.NormalizeObservation, make_rescaler(0)])
def test_agent_detects_wrapper_at_run_time(env, wrap):
    agent, wrapped = FixedAgent(env, [GAIN]), wrap(env)
    with pytest.raises(ValueError, match=f"wrapper {type(wrapped).__name__} changes"):
        collect_applied_gains(agent, wrapped)


def test_agent_detects_vector_wrapper_at_run_time(env):
    agent, envs = FixedAgent(env, [GAIN]), VecNormalize(make_sb3_env(env, 2))
    actions, _ = agent.predict(envs.reset())
    with pytest.raises(ValueError, match="wrapper VecNormalize changes the observations"):
        agent.predict(envs.step(actions)[0])


def test_keeps_units_allows_perturbing_wrapper(env):
    wrapped = MODIFYING_WRAPPERS["TransformAction"](env)
    wrapped.keeps_units = True
    assert collect_applied_gains(FixedAgent(wrapped, [GAIN]), wrapped) == pytest.approx([-GAIN] * 4)


def test_pickled_step_record_omits_callers(env):
    wrapped = single.TransformAction(env, lambda action: action, None)
    wrapped.reset(), wrapped.step(np.zeros(1))
    assert wrapped in env.traffic.callers
    assert not pickle.loads(pickle.dumps(env.traffic)).callers


@pytest.mark.parametrize("wrap", [Learnable, Halving, make_rescaler(0)])
def test_caller_may_change_action_while_unused_wrapper_exists(env, wrap):
    agent, unused, observation = FixedAgent(env, [GAIN]), wrap(env), env.reset()[0]
    for _ in range(3):
        observation, *_, info = unused.env.step(agent.act(observation) / 2)
        assert info["params"] == pytest.approx([GAIN / 2])


@pytest.mark.parametrize("wrap", [Halving, Doubling, Bonus, single.NormalizeReward])
def test_learnable_rejects_inner_wrapper(env, wrap):
    with pytest.raises(ValueError, match=f"wrapper {wrap.__name__} changes"):
        scaled = Learnable(wrap(env))
        scaled.reset()
        scaled.step([0.5])


def test_vector_env_reports_omitted_wrapper(env):
    with pytest.warns(UserWarning, match="without the wrapper Counting"):
        CoDesignVectorEnv(Counting(env), 2)
    with pytest.raises(ValueError, match="NormalizeReward changes the rewards"):
        make_sb3_env(single.NormalizeReward(env), 2)


def test_sb3_env_copies_learnable_scaling(env):
    scaled = Learnable(Counting(env), Scaling(harmonics=1, gain_decades=3))
    with pytest.warns(UserWarning, match="Counting"):
        envs = make_sb3_env(scaled, 1)
    envs.reset(), scaled.reset()
    actual, expected = envs.step(np.array([[0.5]])), scaled.step([0.5])
    np.testing.assert_equal((actual[0][0], actual[1][0]), expected[:2])


def test_training_preserves_scaling_and_step_limit(env, tmp_path):
    wrapped = Learnable(single.TimeLimit(env, 1), Scaling(harmonics=1))
    agent = train(wrapped, out=tmp_path, steps=1)
    assert agent.scaler.scaling.harmonics == 1
    reward = env.step(agent.act(env.reset()[0]))[1]
    assert agent.training["best"][1] == pytest.approx(-reward)
    assert train(wrapped, out=tmp_path, steps=1).training == agent.training
    with pytest.raises(ValueError, match="max_episode_steps 1, not None"):
        train(env, out=tmp_path, steps=1)
