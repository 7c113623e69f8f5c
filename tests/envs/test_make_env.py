"""The keywords of ``gym.make``, and an ``EnvSpec`` through JSON."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from qcodesign.envs import (
    Asymptotic,
    Change,
    CoDesignVectorEnv,
    Cost,
    Exponential,
    FiniteTime,
    FixedTime,
    Learnable,
    Ramps,
    Scaling,
    Scenario,
    Steps,
    Uncertain,
    make_env,
)
from qcodesign.envs.specs import decode_option, encode_option

MOTOR, CONSENSUS = "qcodesign/InductionMotor-v0", "qcodesign/FirstOrderConsensus-v0"
DATA_SHEET = {"R_s": 2.9338, "R_r": 1.355, "L_m": 0.14375, "L_ls": 0.00587, "L_lr": 0.00587}
FAULT = Change((0.0, 0.2), {"R_s": (3.0, 3.8)}, kick=np.full(5, 0.01))


@dataclass(frozen=True)
class Sheet:
    resistance: Uncertain
    poles: int = 2


def round_trip_json(spec):
    return EnvSpec.from_json(spec.to_json())


def run_two_steps(env):
    action = np.full(env.action_space.shape, 0.2)
    return [env.reset(seed=3)[0], *(env.step(action)[:4] for _ in range(2))]


def test_make_env_truncation_matches_gymnasium():
    limited, action = make_env("motor", max_episode_steps=3), np.zeros(4)
    for env in (
        limited,
        limited,
        gym.make(MOTOR, max_episode_steps=3),
        gym.make(round_trip_json(limited.spec)),
    ):
        env.reset()
        assert [env.step(action)[2:4] for _ in range(3)] == [(False, False)] * 2 + [(False, True)]
    with pytest.raises(gym.error.ResetNeeded):
        limited.step(action)
    assert make_env("motor", max_episode_steps=-1).max_episode_steps is None


@pytest.mark.parametrize("mode", AutoresetMode)
def test_vector_env_truncation_matches_gymnasium(mode):
    options = {"max_episode_steps": 2, "disable_env_checker": True}
    sync = gym.make_vec(CONSENSUS, 2, "sync", {"autoreset_mode": mode}, **options)
    batches = [gym.make_vec(CONSENSUS, 2, autoreset_mode=mode, **options)]
    batches.append(CoDesignVectorEnv(gym.make(CONSENSUS, **options), 2, autoreset_mode=mode))
    records = []
    for envs in (sync, *batches):
        envs.reset(seed=0)
        steps = 2 if mode is AutoresetMode.DISABLED else 5
        records.append([envs.step(np.zeros((2, 5)))[:4] for _ in range(steps)])
    assert records[0][1][3].all()
    np.testing.assert_equal(records[1:], [records[0]] * 2)


@pytest.mark.parametrize("make", [make_env, gym.make_vec])
def test_unsupported_gym_options_are_reported(make):
    for mode in ("human", "rgb_array_list"):
        with pytest.raises(ValueError, match=f"{mode}.*use gym.make"):
            make(CONSENSUS, render_mode=mode)
    with pytest.raises(ValueError, match="max_episode_steps must be an integer"):
        make(CONSENSUS, max_episode_steps=0)
    with pytest.warns(UserWarning, match="checker"):
        make(CONSENSUS, disable_env_checker=False)


def test_excessive_num_envs_raises():
    with pytest.raises(ValueError, match="num_envs must be at most 1,000,000"):
        gym.make_vec(CONSENSUS, 10**8)
    with pytest.raises(ValueError, match="16 GB, must be at most"):
        gym.make_vec(CONSENSUS, 10**6, duration=1000)


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        (MOTOR, {"condition": FiniteTime(2.0, 0.25), "speed": Ramps([(0, 0), (1, 90)])}),
        (MOTOR, {"speed": Steps([(0, 0), (0.1, 90)]), "cost": Cost(effort=np.float32(0.5))}),
        (MOTOR, {"scenario": Scenario(start=np.full(5, 0.01), spread=0.5, changes=[FAULT])}),
        (MOTOR, {"scenario": {"changes": [FAULT]}, "parameters": {"R_s": Uncertain(2, (1, 4))}}),
        (MOTOR, {"data_sheet": DATA_SHEET | {"J": np.float32(0.0011), "pole_pairs": np.int64(2)}}),
        (CONSENSUS, {"initial_state": np.arange(5.0), "condition": FixedTime(q=2)}),
    ],
)
def test_spec_json_round_trip(env_id, options):
    env = Learnable(gym.make(env_id, **options), Scaling(harmonics=2, cost=7.0))
    restored = gym.make(round_trip_json(env.spec))
    assert restored.spec == env.spec
    assert restored.scaler.scaling == env.scaler.scaling
    assert restored.unwrapped.plant.condition == env.unwrapped.plant.condition
    np.testing.assert_equal(run_two_steps(restored), run_two_steps(env))
    assert all(env.unwrapped.spec.kwargs[key] is options[key] for key in options)


@pytest.mark.parametrize("vectorization", ["vector_entry_point", "sync"])
def test_vector_spec_json_round_trip(vectorization):
    mode = {"autoreset_mode": AutoresetMode.SAME_STEP}
    options = {"vector_kwargs": mode} if vectorization == "sync" else mode
    envs = gym.make_vec(CONSENSUS, 2, vectorization, condition=Exponential(40.0), **options)
    restored = gym.make_vec(round_trip_json(envs.spec))
    assert restored.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    np.testing.assert_equal(run_two_steps(restored), run_two_steps(envs))


@pytest.mark.parametrize("value", [Asymptotic(), Sheet(Uncertain(1.0, (0.5, 2.0)))])
def test_encoding_preserves_dataclass_type(value):
    assert decode_option(encode_option({"option": [value]})) == {"option": [value]}


def test_unserializable_options_raise(make_decay):
    with pytest.raises(ValueError, match="a Plant cannot be written as JSON"):
        make_env(make_decay()).spec.to_json()
    with pytest.raises(ValueError, match="not a settings class"):
        make_env("motor", cost={"__type__": "make_env"})
