"""The interface on which external tools rely: spaces, names and the layout of ``info``."""

import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from sympy import Symbol

from qcodesign.agents import FixedAgent, make_agent
from qcodesign.agents.registry import AGENTS, PREDICTIVE_AGENT_NAMES
from qcodesign.envs import CoDesignEnv, CoDesignVectorEnv, make_env

k = Symbol("k")


def get_layout(entry):
    if isinstance(entry, dict):
        return {key: get_layout(item) for key, item in entry.items() if "final_" not in key}
    return type(entry), getattr(entry, "shape", None), getattr(entry, "dtype", None)


@pytest.mark.parametrize("name", ["consensus1", "servo-v1"])
def test_info_layout_is_constant(name):
    env = make_env(name)
    first = env.reset(seed=100)[1]
    assert first["performance"] == 0 and np.isnan(first["params"]).all() and not first["failure"]
    for level in (0.0, -1.0):
        info = env.step(np.full(env.action_space.shape, level))[4]
        assert get_layout(info) == get_layout(first)
        assert bool(info["failure"]) == info["failed"]
        env.reset(seed=100)
    assert info["failed"] or name != "consensus1"


def test_reset_info_has_initial_error_norm(make_decay):
    env = CoDesignEnv(make_decay())
    assert env.reset(options={"state": [-3.0]})[1]["error_norm"] == 3


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_vector_info_layout_is_constant(mode):
    envs = CoDesignVectorEnv(make_env("consensus1", summary=True), 2, autoreset_mode=mode)
    first, failures = envs.reset(seed=100)[1], 0
    for levels in ([-1, 0], [-1, 0], [-1, -1], [-1, -1]):
        info = envs.step(np.repeat(levels, 5).reshape(2, 5))[4]
        assert get_layout(info) == get_layout(first) and info["_params"].all()
        failures += info.get("final_info", info)["failed"].sum()
    assert failures


def test_observation_names_match_entries():
    env = make_env("servo-v1")
    env.reset(seed=100)
    observation, *_, info = env.step(np.zeros(env.action_space.shape))
    by_name = dict(zip(env.observation_names, observation, strict=True))
    assert len(by_name) == len(observation) and by_name["time"] == env.plant.interval
    assert [by_name[f"last({name})"] for name in env.action_names] == info["params"].tolist()
    speed, voltage = info["readings"][:-1, 2], info["log"]["commands"][:, 3]
    assert by_name["mean(omega)"] == pytest.approx(speed.mean())
    assert by_name["std(v_q)"] == pytest.approx(np.nanstd(voltage))


@pytest.mark.parametrize("name", [name for name in AGENTS if "qaoa" not in name])  # It is slow.
def test_agent_actions_are_in_action_space(make_decay, name):
    env = CoDesignEnv(make_decay(gains={k: (0, 10)}, duration=1.0))
    agent, (observation, info) = make_agent(name, env, seed=0), env.reset(seed=100)
    action = agent.act(observation, info)
    assert action in env.action_space and action.dtype == np.float32


def test_each_search_agent_has_identified_variant(make_decay):
    env = CoDesignEnv(make_decay())
    assert {"quantum-annealing", "quantum-random", "cma", "evolution"} < set(PREDICTIVE_AGENT_NAMES)
    for name in PREDICTIVE_AGENT_NAMES:
        oracle, identified = make_agent(name, env), make_agent(f"{name}-identified", env)
        assert (oracle.sees, identified.sees, type(identified)) == (
            "parameters",
            "measurements",
            type(oracle),
        )
    assert type(make_agent("quantum-random-identified", env).solver).__name__ == "RandomSolver"


@pytest.mark.parametrize("bounds", [(0, 1e9), (1e-6, 100)])
def test_wide_range_preserves_small_values(make_decay, bounds):
    env, gain = CoDesignEnv(make_decay(gains={k: bounds})), bounds[0] + 1e-9 * bounds[1]
    weights = np.mean(env.plant.bounds, axis=0)[1:]
    action = FixedAgent(env, [gain, *weights]).predict(env.reset()[0])[0]
    assert action in env.action_space
    assert env.step(action)[4]["params"][0] == pytest.approx(gain, rel=1e-6)
