"""The `model` option of an agent: true, nominal or identified parameters."""

import numpy as np
import pytest
import sympy
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

from qcodesign.agents import FixedAgent, QuantumCoDesignAgent, tune_constant
from qcodesign.agents.rl import make_sb3_env
from qcodesign.envs import Change, Uncertain, make_env
from qcodesign.evaluation import run_episode


@pytest.mark.parametrize(
    ("model", "first", "later"),
    [("true", 0.12, 0.12), ("nominal", 0.24, 0.24), ("identified", 0.24, 0.12)],
)
def test_only_the_true_model_reads_the_true_parameters(model, first, later):
    env = make_env("motor", duration=0.4)
    episode = run_episode(env, QuantumCoDesignAgent(env, model=model, solver="local"))
    inductances = [decision["physical"][4] for decision in episode.decisions]
    assert inductances == pytest.approx([first, later], rel=0.02)


def test_true_model_warns_on_observations_of_another_environment():
    env, other_env = make_env("consensus1-random"), make_env("consensus1-random")
    agent = QuantumCoDesignAgent(env, solver="local")
    agent.act(env.reset(seed=0)[0])
    np.testing.assert_array_equal(agent.last_decision.physical, env.physical)
    with pytest.warns(UserWarning, match="They are identified instead"):
        agent.act(other_env.reset(seed=1)[0])


def test_identification_beats_the_best_constant_after_a_fault():
    env = make_env("consensus1-fault")
    constant = FixedAgent(env, tune_constant(env, draws=4, generations=12).params)
    adaptive = QuantumCoDesignAgent(env, model="identified", solver="local")
    adaptive_cost, constant_cost = (
        run_episode(env, agent, 40).totals["cost"] for agent in (adaptive, constant)
    )
    assert adaptive_cost < 0.85 * constant_cost


def test_fallback_to_identification_is_hedged():
    env = make_env("consensus1-fault")
    envs = VecMonitor(make_sb3_env(env, 1))
    envs.seed(1)
    with pytest.warns(UserWarning, match="They are identified instead"):
        reward, _ = evaluate_policy(QuantumCoDesignAgent(env, seed=0, solver="local"), envs, 1)
    identifying = QuantumCoDesignAgent(env, model="identified", solver="local")
    assert -reward < 1.25 * run_episode(env, identifying, 1).totals["cost"]


def test_parameter_change_is_extrapolated_for_one_interval(make_decay):
    x, u, k, a = sympy.symbols("x u k a")
    plant = make_decay(
        dynamics=[a * x + u],
        control={u: -k * x},
        gains={k: (0, 30)},
        parameters={a: Uncertain(1.0, (0, 20))},
    )
    env = make_env(plant, scenario={"changes": [Change(0.5, {"a": 2.0})]})
    hedged_gains, unhedged_gains = (
        run_episode(env, QuantumCoDesignAgent(env, search=search)).intervals.params[:, 0]
        for search in (None, {"hedge": 0})
    )
    riccati = 2 + np.sqrt(14)
    assert hedged_gains[1] > 1.08 * riccati
    assert [unhedged_gains[1], hedged_gains[2]] == pytest.approx([riccati] * 2, rel=0.05)
