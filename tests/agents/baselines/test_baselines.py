"""The classical agents, and the interface that all agents share."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from qcodesign.agents import FixedAgent, ForesightAgent, make_agent, tune_constant
from qcodesign.agents.registry import BASE_AGENTS
from qcodesign.envs import Change, CoDesignEnv, Uncertain, make_env
from qcodesign.evaluation import run_episode

AGENTS = [*BASE_AGENTS, "quantum-identified", "quantum-nominal"]
AGENTS.remove("quantum-qaoa")  # It takes seconds a decision, and has its own test.


x, u, k, a = sympy.symbols("x u k a")
RICCATI_GAIN = 1 + np.sqrt(11)  # for dx = x + u and the cost x² + 0.1 u²


@pytest.fixture(scope="module")
def regulator(make_decay):
    return make_decay(
        dynamics=[a * x + u],
        control={u: -k * x},
        gains={k: (0, 30)},
        parameters={a: Uncertain(1.0, (0, 12))},
        duration=3.0,
    )


def test_best_constant_matches_lqr(regulator):
    tuned = tune_constant(CoDesignEnv(regulator))
    assert tuned.params[0] == pytest.approx(RICCATI_GAIN, rel=0.01)
    assert tuned.cost == pytest.approx(0.1 * RICCATI_GAIN, rel=1e-3)


@pytest.mark.parametrize("name", [name for name in AGENTS if name not in ("fixed", "random")])
def test_every_optimizing_agent_approaches_lqr_cost(regulator, name):
    env = CoDesignEnv(regulator)
    cost = run_episode(env, make_agent(name, env, seed=0)).totals["cost"]
    # The paper's grid is coarse, and an identifying agent is cautious before its first data.
    tolerance = 0.06 if name in ("quantum-paper", "quantum-identified") else 2e-3
    assert cost == pytest.approx(0.1 * RICCATI_GAIN, rel=tolerance)


@pytest.mark.parametrize(
    ("name", "assumed_pole"), [("quantum-identified", 5), ("quantum-nominal", 1)]
)
def test_gain_matches_lqr_for_identified_or_nominal_parameter(regulator, name, assumed_pole):
    mismatched = {a: Uncertain(5.0, (0, 12), nominal=1.0)}
    env = CoDesignEnv(replace(regulator, parameters=mismatched, interval=0.1, duration=1.0))
    agent = make_agent(name, env, seed=0, search={"hedge": 0})
    gains = run_episode(env, agent).intervals.params[:, 0]
    assert gains[2:4] == pytest.approx(assumed_pole + np.sqrt(assumed_pole**2 + 10), rel=0.1)


def test_classical_searches_use_quantum_agent_budget():
    env, evaluation_counts = make_env("consensus2"), []
    for name in ("quantum-local", "evolution", "black-hole"):
        agent = make_agent(name, env, seed=0)
        agent.act(env.reset()[0])
        evaluation_counts.append(agent.evaluations)
    assert max(evaluation_counts) < 1.1 * min(evaluation_counts)


def test_foresight_anticipates_fault(regulator):
    env = CoDesignEnv(regulator, scenario={"changes": [Change(1.5, {"a": 10.0}, kick=0.3)]})
    constant = tune_constant(env, draws=4, generations=15).params
    planned = run_episode(env, ForesightAgent(env, constant), seed=3)
    assert planned.totals["cost"] < run_episode(env, FixedAgent(env, constant), 3).totals["cost"]
    assert planned.intervals.params[3, 0] == pytest.approx(10 + np.sqrt(110), rel=0.05)


@pytest.mark.parametrize("name", AGENTS)
def test_every_agent_runs_in_evaluate_policy(make_decay, name):
    plant = make_decay(gains={k: (0, 10)}, duration=1.0)
    envs = make_vec_env(lambda: CoDesignEnv(plant, scenario={"start": 0.1}), 3, seed=0)
    agent_env = CoDesignEnv(plant) if name == "foresight" else envs
    returns, lengths = evaluate_policy(
        make_agent(name, agent_env, seed=0), envs, n_eval_episodes=6, return_episode_rewards=True
    )
    assert lengths == [2] * 6 and -2 < min(returns) <= max(returns) < 0


def test_predict_keeps_separate_state_per_environment():
    env = make_env("motor")
    agent = make_agent("quantum-paper", env, seed=0)
    first = np.tile(env.reset()[0], (2, 1))
    actions, state = agent.predict(first)
    assert actions.shape == (2, 4) and not np.array_equal(*actions)
    later = np.tile(env.step(actions[0])[0], (2, 1))
    agent.predict(later, state, episode_start=[False, True])
    assert [clone.last_decision.held_cost is None for clone in state] == [False, True]
    assert agent.predict(first[0])[0].shape == (4,)


def test_fixed_agent_matches_published_baseline():
    env = make_env("motor")
    assert run_episode(env, FixedAgent(env)).totals["performance"] == pytest.approx(
        161_061, rel=1e-4
    )
    with pytest.raises(ValueError, match="k_omega = 2000 lies outside"):
        FixedAgent(env, [1, 2000, 1, 1])


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("quantun", {}, "did you mean 'quantum'"),
        ("quantum", {"modell": "true"}, "did you mean 'model'"),
        ("random", {"preset": "paper"}, "unknown option of random"),
    ],
)
def test_unknown_names_and_options_are_rejected(name, options, cause):
    with pytest.raises(ValueError, match=cause):
        make_agent(name, make_env("motor"), **options)


def test_best_constant_respects_step_limit(regulator):
    env = make_env(regulator, max_episode_steps=1)
    tuned = tune_constant(env, generations=8)
    assert tuned.cost == pytest.approx(
        run_episode(env, FixedAgent(env, tuned.params)).totals["cost"], rel=1e-3
    )
    assert tuned.params[0] < 0.99 * RICCATI_GAIN
