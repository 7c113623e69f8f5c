import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from qcodesign.envs import make_env
from qcodesign.envs.env import unwrap_env
from qcodesign.envs.registry import resolve_env_id
from qcodesign.envs.vector import CoDesignVectorEnv
from qcodesign.envs.wrappers.learnable import Learnable, LearnableVector

ENV_COUNT = 4


def assert_nested_equal(actual, expected):
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        actual, expected = [actual[key] for key in expected], list(expected.values())
    if isinstance(expected, tuple | list) or getattr(expected, "dtype", None) == np.dtype(object):
        for actual_item, expected_item in zip(actual, expected, strict=True):
            assert_nested_equal(actual_item, expected_item)
    else:
        np.testing.assert_array_equal(actual, expected, strict=True)


def run_side_by_side(actual, expected, steps):
    """Step both with random actions, some out of bounds; return the failure and end counts."""
    rng, failure_count, end_count = np.random.default_rng(0), 0, 0
    assert_nested_equal(actual.reset(seed=5), expected.reset(seed=5))
    for _ in range(steps):
        actions = rng.uniform(-1.1, 1.1, actual.action_space.shape)
        actions[0] = -1.0  # The lowest gains let the unstable plants diverge.
        result = actual.step(actions)
        assert_nested_equal(result, expected.step(actions))
        ended, info = result[2] | result[3], result[4]
        failure_count += np.sum(info.get("final_info", info).get("failed", 0))
        end_count += ended.sum()
        if ended.any() and actual.metadata["autoreset_mode"] is AutoresetMode.DISABLED:
            assert_nested_equal(
                *(envs.reset(options={"reset_mask": ended}) for envs in (actual, expected))
            )
    return failure_count, end_count


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("name", ["consensus1", "consensus1-fault", "motor-noisy"])
def test_batch_matches_sync_vector_env(name, mode):
    env_id, options = resolve_env_id(name)[0], {"duration": 1.6 if "motor" in name else 4.0}
    actual = gym.make_vec(env_id, ENV_COUNT, autoreset_mode=mode, **options)
    expected = SyncVectorEnv([lambda: gym.make(env_id, **options)] * ENV_COUNT, autoreset_mode=mode)
    assert isinstance(actual, CoDesignVectorEnv)
    assert actual.observation_space == expected.observation_space
    assert actual.action_space == expected.action_space
    failure_count, end_count = run_side_by_side(actual, expected, steps=24)
    assert 0 < failure_count < end_count


@pytest.mark.parametrize("mode", AutoresetMode)
def test_learnable_vector_matches_learnable(mode):
    def make_single_env():
        return make_env("consensus1-noisy", duration=1.5)

    actual = LearnableVector(CoDesignVectorEnv(make_single_env(), ENV_COUNT, autoreset_mode=mode))
    expected = SyncVectorEnv(
        [lambda: Learnable(make_single_env())] * ENV_COUNT, autoreset_mode=mode
    )
    failure_count, end_count = run_side_by_side(actual, expected, steps=16)
    assert 0 < failure_count < end_count


def test_next_step_autoreset_with_one_env():
    actual = CoDesignVectorEnv(make_env("consensus1"), 1)
    assert run_side_by_side(actual, SyncVectorEnv([lambda: make_env("consensus1")]), 4) == (2, 2)


def test_reset_accepts_seed_list_and_initial_state():
    actual = CoDesignVectorEnv(make_env("consensus1-random"), 2)
    expected = SyncVectorEnv([lambda: make_env("consensus1-random")] * 2)
    for call in ({"seed": [7, 3]}, {"seed": [None, 3]}, {"options": {"state": np.arange(5.0)}}):
        assert_nested_equal(actual.reset(**call), expected.reset(**call))


def test_make_vec_accepts_custom_plant():
    plant = make_env("consensus2").plant
    env_id, options = resolve_env_id(plant)
    assert unwrap_env(gym.make_vec(env_id, 2, **options)).plant is plant


def test_frames_match_single_env():
    envs = CoDesignVectorEnv(make_env("consensus2", render_mode="rgb_array"), 2)
    single, actions = make_env("consensus2", render_mode="rgb_array"), np.zeros((2, 5))
    actions[1] = -0.8
    envs.reset(), single.reset()
    envs.step(actions), single.step(actions[1])
    frames = envs.render()
    np.testing.assert_array_equal(frames[1], single.render())
    assert (frames[0] != frames[1]).any()


def test_invalid_arguments_raise_and_preserve_state():
    env = make_env("consensus1")
    with pytest.raises(ValueError, match="num_envs"):
        CoDesignVectorEnv(env, 0)
    with pytest.raises(ValueError, match="did you mean 'SameStep'"):
        CoDesignVectorEnv(env, 2, autoreset_mode="same_step")
    envs = CoDesignVectorEnv(env, 2, autoreset_mode="Disabled")
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 5)))
    with pytest.raises(ValueError, match="or 2 integers"):
        envs.reset(seed=[1, 2, 3])
    with pytest.raises(ValueError, match="reset_mask"):
        envs.reset(options={"reset_mask": [0, 1]})
    envs.reset(seed=0)
    with pytest.raises(ValueError, match=r"shape \(2, 5\)"):
        envs.step(np.zeros(5))
    with pytest.raises(ValueError, match="NaN"):
        envs.step(np.full((2, 5), np.nan))
    observations, _, terminated, _, _ = envs.step([[-1.0] * 5, [0.0] * 5])
    assert observations[1, 5] == env.plant.interval
    assert terminated.tolist() == [True, False]
    with pytest.raises(gym.error.ResetNeeded, match=r"\[0\]"):
        envs.step(np.zeros((2, 5)))
