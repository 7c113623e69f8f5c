"""The Gymnasium contract."""

import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_checker import check_env as check_for_sb3

from qcodesign.envs import Ramps, make_env
from qcodesign.envs.plants.catalogue import CATALOGUE, PAPER_PLANTS

MOTOR = "qcodesign/InductionMotor-v0"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", CATALOGUE)
def test_gymnasium_and_sb3_checkers_pass(name):
    env = gym.make(CATALOGUE[name].id)
    check_env(env.unwrapped, skip_render_check=name not in PAPER_PLANTS)
    check_for_sb3(env)


def test_observation_contains_state_time_and_references():
    env = gym.make(MOTOR)
    assert env.reset()[0].tolist() == [0, 0, 0.9, 0, 0, 0, 0.9, 0, 0]
    for _ in range(4):
        observation, *_, info = env.step(np.full(4, 0.5))
    np.testing.assert_allclose(observation, [*info["state"], 0.8, 0.9, 260, 2])


@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4))
def test_action_and_params_round_trip(action):
    env = make_env("motor")
    expected = [-100, -100, 0.01, 0.01] + (np.array(action) + 1) / 2 * [1100, 1100, 99.99, 99.99]
    np.testing.assert_allclose(env.to_params(action), expected, atol=1e-10)
    np.testing.assert_allclose(env.to_action(env.to_params(action)), action, atol=1e-14)


def test_float64_action_keeps_precision_and_is_clipped():
    env = make_env("motor")
    env.reset()
    assert env.step(env.to_action([500, 500, 0.0100001, 1]))[4]["params"][2] == pytest.approx(
        0.0100001, rel=1e-11
    )
    assert env.step([7, 7, -7, 7])[4]["params"].tolist() == [1000, 1000, 0.01, 100]


@pytest.mark.parametrize(
    ("action", "cause"),
    [([0, 0, np.nan, 0], "NaN"), ([0, 0, 0], "shape"), ([[0] * 4], "shape"), ("a", "numbers")],
)
def test_invalid_action_leaves_state_unchanged(action, cause):
    env, reference = make_env("motor"), make_env("motor")
    env.reset(), reference.reset()
    with pytest.raises(ValueError, match=cause):
        env.step(action)
    np.testing.assert_array_equal(env.step(np.ones(4))[0], reference.step(np.ones(4))[0])


def test_step_requires_running_episode():
    env = make_env("motor", duration=0.3)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.ones(4))
    env.reset()
    assert [env.step(np.ones(4))[3] for _ in range(2)] == [False, True]
    assert env.time == 0.3
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.ones(4))


@pytest.mark.parametrize("name", PAPER_PLANTS)
def test_corner_actions_are_finite_and_failure_has_highest_cost(name):
    env, returns = make_env(name), {True: [], False: []}
    for corner in itertools.product((-1.0, 1.0), repeat=env.action_space.shape[0]):
        env.reset()
        total, done = 0.0, False
        while not done:
            observation, reward, terminated, truncated, info = env.step(corner)
            assert observation in env.observation_space
            assert all(np.isfinite(item).all() for key, item in info.items() if key != "failure")
            total, done = total + reward, terminated or truncated
        returns[info["failed"]].append(total)
    assert bool(returns[True]) == (name != "consensus2")
    assert max(returns[True], default=-np.inf) < min(returns[False])


def test_returned_arrays_are_copies():
    env, reference = make_env("consensus1"), make_env("consensus1")
    for result in (env.reset(), env.step(np.zeros(5))):
        for array in (result[0], *result[-1].values()):
            if isinstance(array, np.ndarray):
                array[:] = 99
    reference.reset(), reference.step(np.zeros(5))
    np.testing.assert_array_equal(env.step(np.zeros(5))[0], reference.step(np.zeros(5))[0])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_cloned_env_continues_identically(clone):
    env = gym.make("qcodesign/InductionMotorNoisy-v0")
    env.reset(seed=3)
    env.step(np.ones(4))
    reference = clone(env)
    np.testing.assert_array_equal(env.step(np.ones(4))[0], reference.step(np.ones(4))[0])
    np.testing.assert_array_equal(env.reset()[0], reference.reset()[0])


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_subprocess_env_works_after_threads_started(context, monkeypatch):
    monkeypatch.setenv("QCODESIGN_THREADS", "2")
    env = make_env("motor")
    expected = env.horizon_cost(0, env.reset()[0][:5], np.full((8, 4), 50.0))
    remote = gym.vector.AsyncVectorEnv([lambda: env], context=context)
    (costs,) = remote.call("horizon_cost", 0, env.state, np.full((8, 4), 50.0))
    remote.close()
    np.testing.assert_array_equal(costs, expected)


def test_rendered_frame_changes_after_step():
    env = gym.make(MOTOR, render_mode="rgb_array")
    env.reset()
    before = env.render()
    env.step(np.ones(4))
    assert before.shape == (480, 640, 3) and before.dtype == np.uint8
    assert (env.render() != before).any()


def test_options_are_applied_to_plant():
    env = gym.make(MOTOR, parameters={"L_m": 0.24}, speed=Ramps([(0, 0), (1, 100)]), load=1.5)
    env.reset()
    observation, *_, info = env.step(env.unwrapped.to_action([100, 100, 1, 1]))
    np.testing.assert_allclose(observation[4:], [20, 0.2, 0.9, 20, 1.5], atol=1e-3)
    assert info["error_norm"] < 1e-3


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("moter", {}, "did you mean 'motor'"),
        ("motor", {"duraton": 1}, "did you mean 'duration'"),
        ("motor", {"parameters": {"Lm": 1}}, "did you mean 'L_m'"),
        ("motor", {"cost": {"efort": 1}}, "did you mean 'effort'"),
        ("motor", {"cost": {"effort": -1}}, "effort must be at least 0"),
        ("motor", {"condition": "fast"}, "unknown decay condition"),
        ("motor", {"scenario": {"noise": [1, 2]}}, "noise must have shape"),
        ("missing.py", {}, "no file missing.py"),
        ("math:pi", {}, "not a qcodesign Plant"),
    ],
)
def test_invalid_options_raise(name, options, cause):
    with pytest.raises(ValueError, match=cause):
        make_env(name, **options)


def test_failure_time_uses_plant_time_unit():
    env = make_env("reactor", initial_state=[1.0, 2000.0, 0.0], cost={"ceiling": 1e-3})
    env.reset(seed=100)
    assert " min, " in str(env.step(env.to_action([6, 12]))[-1]["failure"])
