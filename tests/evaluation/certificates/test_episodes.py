"""Jumps of V along episodes, the agent's two stability options, and the examples."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy

from qcodesign.agents import Agent, FixedAgent, QuantumCoDesignAgent, Stability
from qcodesign.envs import CoDesignEnv, make_env
from qcodesign.evaluation.certificates import CounterexampleFinder, certify, switching
from qcodesign.evaluation.episodes.runner import run_episode

EXAMPLES = Path(__file__).parents[3] / "examples"
PENDULUM = str(EXAMPLES / "pendulum.py")
x, a = sympy.symbols("x a")


class WeightScheduleAgent(Agent):
    def design(self, observation):
        return np.array([[1.0, 1.5, 6.0, 2.0][self.plant.epoch_at(observation.time)]])


def test_jumps_match_the_closed_form(system):
    plant = system([-x], a * x**2, weights={a: (0, 10)})
    env = CoDesignEnv(plant)
    report = switching(run_episode(env, WeightScheduleAgent(env)), plant)
    squared_states = 0.25 * np.exp(-2 * np.array([0, 0.25, 0.5, 0.75]))
    np.testing.assert_allclose(report.jumps, [0.5, 4.5, -4] * squared_states[1:], rtol=1e-5)
    np.testing.assert_allclose(report.decays, [1, 1.5, 6] * -np.diff(squared_states), rtol=1e-5)
    assert report.outweighed.tolist() == [True, False, True] and not report.holds
    assert "2 of 3" in str(report) and "at time 0.5" in str(report)


def test_single_interval_has_no_jump_and_another_plant_is_rejected(system):
    env = make_env(PENDULUM, duration=0.25)
    episode = run_episode(env, FixedAgent(env))
    assert "no redesign" in str(switching(episode, env.plant))
    with pytest.raises(ValueError, match="inverted pendulum"):
        switching(episode, system([-x], x**2))


# Only the cost penalties shape V here, so only the stability options under test can make it valid.
PENALTY_ONLY_SEARCH = {"commission": False, "fit_lyapunov": False}


def run_quantum_agent(env, seed=0, search=None, **stability_options):
    agent = QuantumCoDesignAgent(env, search=search, stability=Stability(**stability_options))
    return run_episode(env, agent, seed)


def test_counterexamples_turn_refuted_designs_into_proved_ones():
    env = make_env(PENDULUM, duration=1.0, cost={"decay": 0})
    finder = CounterexampleFinder(env.plant, level=1.0)
    baseline, guided = (
        run_quantum_agent(env, 0, PENALTY_ONLY_SEARCH),
        run_quantum_agent(env, 0, PENALTY_ONLY_SEARCH, counterexamples=finder),
    )
    assert "refuted" in {
        certify(env.plant, design, 1.0).status for design in baseline.intervals.params
    }
    assert "refuted" in {certificate.status for certificate in finder.certificates}
    assert {certify(env.plant, design, 1.0).status for design in guided.intervals.params} == {
        "proved"
    }


def test_outweigh_jumps_keeps_jumps_below_decay():
    env = make_env(PENDULUM, duration=3.0, cost={"decay": 0})
    seeds = range(3)
    assert not all(
        switching(run_quantum_agent(env, seed, PENALTY_ONLY_SEARCH), env.plant).holds
        for seed in seeds
    )
    for seed in seeds:
        assert switching(
            run_quantum_agent(env, seed, PENALTY_ONLY_SEARCH, outweigh_jumps=True), env.plant
        ).holds


def test_default_agent_stabilizes_satellite():
    episode = run_quantum_agent(make_env(str(EXAMPLES / "satellite.py")))
    assert episode.outcome != "failed" and episode.intervals.error_norm[-1] < 5e-3


@pytest.mark.parametrize("name", ["pendulum", "satellite"])
def test_example_ends_with_proof(name, capsys):
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    assert "proved at level" in "".join(lines[-2:])
    if name == "pendulum":  # Its first run is the default agent's.
        assert float(lines[0].split("final error")[1]) < 5e-3
