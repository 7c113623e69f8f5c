"""How environments report a plant's required margins and penalize their violation."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
import sympy

from qcodesign.agents.rl.identity import describe_training_env, find_env_mismatch
from qcodesign.envs import CoDesignVectorEnv, Cost, Plant, make_env

x, u, k = sympy.symbols("x u k")
# With the gain k it has a peak sensitivity of 2 / (2 − k/10), and a gain margin of 20 / k.
PLANT = Plant(
    states=[x],
    dynamics=[u],
    control={u: -k * x},
    gains={k: (1, 25)},
    sample_time=0.1,
    lyapunov=x**2,
    error=[x],
    initial_state=[1.0],
    interval=1.0,
    duration=2.0,
    cost=Cost(decay=0),
)


def run_first_step(gain, **options):
    env = make_env(PLANT, **options)
    env.reset(seed=0)
    _, reward, _, _, info = env.step(env.to_action([gain]))
    return -reward, info


@pytest.mark.parametrize(
    ("required", "gain", "violation"),
    [
        ({"sensitivity": 2}, 9, 0),
        ({"sensitivity": 2}, 15, 0.5),
        ({"sensitivity": 2}, 21, 1),
        ({"gain": 4}, 10, 0.5),
        ({"phase": 80, "gain": 1.5}, 10, 0.25),
        ({"delay": 0.1}, 15, 1 / 3),
    ],
)
def test_penalty_is_proportional_to_margin_violation(required, gain, violation):
    (base_cost, base_info), (cost, info) = (
        run_first_step(gain),
        run_first_step(gain, margins=required),
    )
    assert "margins" not in base_info and info["performance"] == base_info["performance"]
    assert cost == pytest.approx(base_cost * (1 + 10 * violation), rel=2e-3)
    assert info["constraint_penalty"] == pytest.approx(cost - base_cost)
    assert info["margins"]["stable"] == (gain < 20)
    assert info["margins"]["gain"] == pytest.approx(max(20 / gain, 1), rel=1e-3)
    assert run_first_step(gain, margins=required, cost={"robustness": 0})[0] == base_cost


def test_margins_include_hidden_delay():
    _, info = run_first_step(5, margins={"gain": 3}, scenario={"hidden_delay": 0.1})
    assert info["margins"]["gain"] == pytest.approx(2, rel=1e-3)  # z² − z + k/10 needs k < 10.


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_vector_env_margins_and_rewards_match_single_env(mode):
    def make_single_env():
        return make_env(PLANT, margins={"sensitivity": 2})

    batched = CoDesignVectorEnv(make_single_env(), 3, autoreset_mode=mode)
    reference = gym.vector.SyncVectorEnv([make_single_env] * 3, autoreset_mode=mode)
    for envs in (batched, reference):
        envs.reset(seed=0)
    for _ in range(4):
        steps = [envs.step(np.array([[-0.5], [0.2], [0.7]])) for envs in (batched, reference)]
        assert steps[0][1] == pytest.approx(steps[1][1])
        actual, expected = (step[4].get("final_info", step[4]).get("margins", {}) for step in steps)
        assert actual.keys() == expected.keys()
        for key in actual:
            assert actual[key] == pytest.approx(expected[key], nan_ok=True)


def test_required_margins_are_part_of_plant_identity():
    required = dataclasses.replace(PLANT, margins={"Phase": 45, "gain": None})
    assert pickle.loads(pickle.dumps(required)).margins == {"phase": 45}
    assert make_env(required, margins=None).plant.margins == {}
    with_margins, without_margins = make_env(required), make_env(PLANT)
    assert "margins" in find_env_mismatch(describe_training_env(with_margins), without_margins)
    assert "margins" in find_env_mismatch(describe_training_env(without_margins), with_margins)
    assert not find_env_mismatch(describe_training_env(with_margins), with_margins)


@pytest.mark.parametrize(
    ("required", "message"),
    [
        (2, "must map names to limits"),
        ({"sensitivty": 2}, "did you mean 'sensitivity'"),
        ({"sensitivity": 0.5}, "a ratio, must be greater than 1"),
        ({"phase": 200}, "under 180"),
        ({"delay": 0}, "greater than 0"),
    ],
)
def test_invalid_margin_requirements_raise(required, message):
    with pytest.raises(ValueError, match=message):
        make_env(PLANT, margins=required)


def test_requiring_margins_without_feedback_or_operating_point_raises():
    with pytest.raises(ValueError, match="none acts"):
        dataclasses.replace(PLANT, dynamics=[-k * x], margins={"gain": 2})
    with pytest.raises(ValueError, match="need feedback"):
        make_env(dataclasses.replace(PLANT, control={u: -k * sympy.sign(x)}, margins={"gain": 2}))
    with pytest.raises(ValueError, match="need an operating point"):
        make_env("motor", margins={"gain": 2})
